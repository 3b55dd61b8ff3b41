"""Ages in cells. A policy that sees only the cell can act only at its edges, so jumps are long."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from qrjax.arrays import AgeRows, Floats, NodeRows, Reals
from qrjax.chain.rows import by_link
from qrjax.chain.state import State


class Cells(NamedTuple):
    """Cell k of a link holds the ages from start + k · width up to the next cell's."""

    start: Floats  # one for all links, or [n + 1, n + 1]
    width: Floats

    @classmethod
    def from_age(cls, age: Reals, width: float) -> Cells:
        """Cells that begin just below `age`, so that no whole or half age lies on an edge."""
        return cls(np.asarray(age - min(width, 1) / 32, np.float32), np.asarray(width, np.float32))

    def _starts(self, state: State) -> Floats:
        if self.start.ndim == 0:
            return self.start
        return by_link(self.start, state.layout.near, state.far)

    def holding(self, state: State, last: Reals) -> NodeRows:
        """Each link's cell, at most `last`."""
        cell = jnp.floor((state.age - self._starts(state)) / self.width)
        return jnp.clip(cell, 0, last).astype(jnp.int32)

    def age_at(self, state: State, index: Reals) -> AgeRows:
        """The age at which each link reaches a cell, or a fraction of one."""
        return self._starts(state) + index * self.width
