"""The sizes of a chain's state, and the node that each of its rows belongs to."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qrjax.arrays import HostInts
from qrjax.physics.steps import Physics


class Layout(NamedTuple):
    """A link stands in a row of its left node, which has one for each memory.

    An end that measures is never busy, so node 0 then has a row for every link it can be part of.
    With local knowledge each side of the nodes that store also has a row for each memory.
    """

    segments: int
    measuring_ends: bool = False
    memories: int = 1
    local: bool = False  # whether a node knows only what it has heard
    distils: bool = False
    fades: bool = False
    resets: bool = False
    swaps_wait: bool = False  # whether the policy lets a node wait for a longer reach

    @classmethod
    def of(cls, physics: Physics) -> Layout:
        return cls(
            physics.segments,
            physics.measuring_ends,
            physics.memories,
            physics.local,
            physics.distils,
            physics.qubit_fading is not None,
            physics.reset_steps is not None,
        )

    @property
    def spare(self) -> int:
        """The rows that node 0 has more than the others. Its rows come first."""
        return max(self.segments - 2, 0) * self.memories * self.measuring_ends

    @property
    def first_rows(self) -> int:
        return self.memories + self.spare

    @property
    def rows(self) -> int:
        return self.segments * self.memories + self.spare

    @property
    def near(self) -> HostInts:
        """The left node of each row."""
        return np.maximum(np.arange(self.rows) - self.spare, 0) // self.memories

    @property
    def storing_nodes(self) -> HostInts:
        first = int(self.measuring_ends)
        return np.arange(first, self.segments + 1 - first)

    @property
    def side_nodes(self) -> HostInts:
        """The node of each row of the qubits on one side."""
        return np.repeat(self.storing_nodes, self.memories)

    @property
    def is_one_sided(self) -> bool:
        """Whether the swaps leave each node with qubits on one side at most, as none is held."""
        return not (self.distils or self.swaps_wait)

    @property
    def qubit_nodes(self) -> HostInts:
        """The node of each row in which a qubit is kept or lost. Empty with instant news.

        The two sides share their rows if they can. Else the left side's come first.
        """
        return np.tile(self.side_nodes, 0 if not self.local else 1 if self.is_one_sided else 2)

    @property
    def widest(self) -> int:
        """The most rows that any decision has."""
        return max(self.rows, len(self.qubit_nodes))

    @property
    def needs_reach(self) -> bool:
        """Whether the rules themselves ask how long a link is known to be."""
        return self.local and (self.memories > 1 or not self.measuring_ends)
