"""The simple rule of a node that acts alone: timers."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from qrjax.arrays import AgeRows, Floats, HostVector, Rows
from qrjax.chain.local.heard import Heard
from qrjax.chain.rows import like_rows
from qrjax.policies.local import LocalPolicy
from qrjax.policies.rule import Rule, for_json

SIDES = ("left", "right")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Timers(LocalPolicy, Rule):
    """Each node drops its qubit once it has stored it for so many steps, the first included."""

    steps: Floats  # [left or right, inner node]
    kind = "timers"

    def __post_init__(self) -> None:
        if isinstance(self.steps, np.ndarray):
            object.__setattr__(self, "steps", self.steps.astype(float))

    @property
    def age(self) -> int | float | None:
        """The one timer of all nodes, if they share it."""
        first = float(self.steps[0, 0])
        return None if np.any(self.steps != first) else first if first == math.inf else int(first)

    def next_timer(self, heard: Heard) -> AgeRows:
        left, right = (like_rows(side, heard.stored) for side in self.steps)
        return jnp.where(heard.faces_left, left, right)

    def keep_qubit(self, heard: Heard) -> Rows:
        return heard.stored < self.next_timer(heard)

    @property
    def listens(self) -> bool:
        return False

    @property
    def horizon(self) -> int | None:
        return None if (longest := np.max(self.steps)) == math.inf else int(longest)

    @property
    def segments(self) -> int:
        return self.steps.shape[1] + 1

    def mend_for_length(self, segments: int) -> str:
        return f"Give {segments - 1} timers, one for each inner node."

    def segment_cutoffs(self, segments: int) -> HostVector:
        """A link dies with the first of its two qubits."""
        left, right = np.asarray(self.steps)
        return np.minimum(np.append(left, math.inf), np.append(math.inf, right))

    def entry(self) -> dict[str, object]:
        if self.horizon is None:
            return {}
        if self.age is not None:
            return {"cutoff": self.age}
        return {"cutoffs": [list(map(for_json, side)) for side in self.steps.tolist()]}

    def saved(self) -> tuple[dict[str, object], dict[str, object]]:
        return {}, {"steps": self.steps}

    @classmethod
    def restored(cls, header: Mapping[str, object], arrays: Mapping[str, np.ndarray]) -> Timers:
        steps = arrays["steps"]
        if (
            steps.ndim != 2
            or len(steps) != 2
            or not np.all((steps >= 1) & (steps == steps.round()))
        ):
            raise ValueError("its timers are malformed")
        return cls(steps)

    def __repr__(self) -> str:
        if self.age is not None:
            return "Cutoff()" if self.age == math.inf else f"Cutoff({self.age})"
        left, right = (", ".join(f"{own:.0f}" for own in side) for side in self.steps)
        return f"Cutoff.by_node([{left}], [{right}])"
