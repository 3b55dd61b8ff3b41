"""Rules simple enough to state in a line."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qrjax.chain.rules import MAX_AGE, Links, Rows, row_numbers
from qrjax.errors import InputError, count
from qrjax.policies.base import Policy

NEVER = MAX_AGE + 1


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Cutoff(Policy):
    """Drops each link whose age is `age` or more. `Cutoff()` drops nothing.

    `age` is one integer, or a matrix [n + 1, n + 1] with a cut-off for each link (i, j).
    """

    age: Any = NEVER

    def __post_init__(self) -> None:
        if isinstance(self.age, int | float) and not isinstance(self.age, bool):
            object.__setattr__(self, "age", count("cutoff", self.age, 1, NEVER))

    @classmethod
    def by_length(cls, ages: Any) -> Cutoff:
        """One cut-off for each link length from 1 to n − 1."""
        nodes = np.arange(len(ages) + 2)
        length = np.clip(nodes[None] - nodes[:, None], 0, None)
        return cls(np.array([1, *ages, 1], np.int32)[length])

    @classmethod
    def sequential(cls, segments: int) -> Cutoff:
        """The paper's sequential scheme: only the link that grows from node 0 is ever stored."""
        ages = np.ones((segments + 1, segments + 1), np.int32)
        ages[0] = NEVER
        return cls(ages)

    def keep(self, links: Links) -> Rows:
        if np.ndim(self.age) == 0:
            return links.age < self.age
        return links.age < jnp.asarray(self.age)[row_numbers(links.far), links.far]

    @property
    def horizon(self) -> int | None:
        if isinstance(self.age, jax.core.Tracer):
            raise InputError("The cut-off is traced: close over the policy, or give age_cap.")
        oldest = int(np.max(np.asarray(self.age)))
        return None if oldest >= NEVER else oldest

    @property
    def segments(self) -> int | None:
        return len(self.age) - 1 if np.ndim(self.age) else None

    @property
    def keeps_everything(self) -> bool:
        return np.ndim(self.age) == 0 and self.horizon is None
