"""Policies that each node runs alone, on what it has heard."""

from __future__ import annotations

import abc
import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np

from qrjax.arrays import AgeRows, FlagRows, Floats, HostVector, Rows
from qrjax.chain.layout import Layout
from qrjax.chain.local.heard import Heard, heard_of
from qrjax.chain.rows import like_rows
from qrjax.chain.state import Links, State
from qrjax.errors import InputError
from qrjax.policies.base import Policy


class LocalPolicy(Policy):
    """It answers for each inner node, not for each link, and its clock is the node's timer."""

    @abc.abstractmethod
    def keep_qubit(self, heard: Heard) -> Rows:
        """The chance that each node keeps its qubit."""

    def next_timer(self, heard: Heard) -> AgeRows:
        """For each node, a time of storage before which it surely keeps, unless news arrives."""
        return heard.stored

    def keep(self, links: Links | State) -> Rows:
        return self.keep_qubit(heard_of(State.of(links)))

    def next_look(self, links: Links | State, acted: FlagRows) -> AgeRows:
        return self.next_timer(heard_of(State.of(links)))

    @property
    def listens(self) -> bool:
        return True

    def for_layout(self, layout: Layout) -> Policy:
        require_local(self, layout)
        return self.for_chain(layout.segments)


def require_local(policy: Policy, layout: Layout) -> None:
    if not layout.local:
        raise InputError(
            f"policy={policy!r} acts on what a node has heard: add env.knowledge=local and "
            "env.end_nodes=measure, on two segments or more."
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Timers(LocalPolicy):
    """Each node drops its qubit once it has stored it for so many steps, the first included."""

    steps: Floats  # [left or right, inner node]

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

    def __repr__(self) -> str:
        if self.age is not None:
            return "Cutoff()" if self.age == math.inf else f"Cutoff({self.age})"
        left, right = (", ".join(f"{own:.0f}" for own in side) for side in self.steps)
        return f"Cutoff.by_node([{left}], [{right}])"
