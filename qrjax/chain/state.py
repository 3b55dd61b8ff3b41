"""The state of a chain: a row for each link that it has room for."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qrjax.arrays import AgeRows, FlagRows, HostInts, NodeRows
from qrjax.chain.rows import row_numbers
from qrjax.physics.hardware import Hardware
from qrjax.physics.steps import Physics, physics_of


class Layout(NamedTuple):
    """Which node each row belongs to. A link stands in a row of its left node.

    An end that measures is never busy, so node 0 then has a row for every link it can be part of.
    """

    segments: int
    measuring_ends: bool = False

    @classmethod
    def of(cls, physics: Physics) -> Layout:
        return cls(physics.segments, physics.measuring_ends)

    @property
    def spare(self) -> int:
        """The rows that node 0 has more than the others. Its rows come first."""
        return max(self.segments - 2, 0) if self.measuring_ends else 0

    @property
    def rows(self) -> int:
        return self.segments + self.spare

    @property
    def near(self) -> HostInts:
        """The left node of each row."""
        return np.maximum(np.arange(self.rows) - self.spare, 0)


class Links(NamedTuple):
    """The links of a chain whose ends store: for each left node, the right node and the age.

    Both have n rows, then any batch axes. 0 means no link.
    """

    far: NodeRows
    age: AgeRows

    @classmethod
    def empty(cls, segments: int | Hardware, *batch: int) -> Links | State:
        """Chains that hold no link. Hardware that `Links` cannot describe gets a `State`."""
        if isinstance(segments, Hardware):
            physics = physics_of(segments)
            if physics.node_weights is not None or Layout.of(physics) != Layout(physics.segments):
                return jax.tree.map(jnp.asarray, State.empty(Layout.of(physics), *batch))
            segments = physics.segments
        return cls(*(jnp.zeros((segments, *batch), jnp.int32) for _ in range(2)))

    @property
    def near(self) -> NodeRows:
        """The left node of each row."""
        return row_numbers(self.far)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class State:
    """The links (near, far) of any chain, with their ages. Both are 0 in a row with no link."""

    far: NodeRows
    age: AgeRows
    layout: Layout = dataclasses.field(metadata={"static": True})

    @classmethod
    def empty(cls, layout: Layout, *batch: int) -> State:
        """Ages are floats: whole to 1.6e7 steps, and within 6e-8 of their size from there on."""
        shape = (layout.rows, *batch)
        return cls(np.zeros(shape, np.int32), np.zeros(shape, np.float32), layout)

    @classmethod
    def of(cls, links: Links | State) -> State:
        return links if isinstance(links, State) else cls(*links, Layout(len(links.far)))

    @property
    def segments(self) -> int:
        return self.layout.segments

    @property
    def near(self) -> NodeRows:
        """The left node of each row, shaped to broadcast."""
        rows = row_numbers(self.far)
        return jnp.maximum(rows - self.layout.spare, 0) if self.layout.spare else rows

    @property
    def stands(self) -> FlagRows:
        return self.far > 0

    def with_links(self, far: NodeRows, age: AgeRows) -> State:
        return dataclasses.replace(self, far=far, age=age)
