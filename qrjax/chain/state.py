"""The state of a chain: a row for each link that it has room for."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qrjax.arrays import AgeRows, FlagRows, FloatRows, Floats, HostInts, NodeRows, Rows
from qrjax.chain.rows import like_rows, row_numbers
from qrjax.physics.hardware import Hardware
from qrjax.physics.steps import Physics, physics_of

LINK_FIELDS = 3  # a link as heard of: its reach, its age, and the weight of its far end
RELAYED, SWAPS_IN_FLIGHT = 3, 2  # the nodes and the swaps that a message tells of
MESSAGE_FIELDS = (RELAYED + SWAPS_IN_FLIGHT) * (1 + LINK_FIELDS)


class Layout(NamedTuple):
    """Which node each row belongs to. A link stands in a row of its left node, one for each memory.

    An end that measures is never busy, so node 0 then has a row for every link it can be part of.
    """

    segments: int
    measuring_ends: bool = False
    memories: int = 1
    local: bool = False  # whether a node knows only what it has heard
    distils: bool = False

    @classmethod
    def of(cls, physics: Physics) -> Layout:
        return cls(
            physics.segments,
            physics.measuring_ends,
            physics.memories,
            physics.local,
            physics.distils,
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
    def qubit_rows(self) -> int:
        """Where qubits are lost and dropped one by one, each inner node has a row for that."""
        return (self.segments - 1) * self.local

    @property
    def near(self) -> HostInts:
        """The left node of each row."""
        return np.maximum(np.arange(self.rows) - self.spare, 0) // self.memories


class Qubits(NamedTuple):
    """The memories on one side of the inner nodes, where a link's death takes time to be known."""

    timer: FloatRows  # the steps for which the qubit has been stored, its first included; 0 if free
    notice: FloatRows  # the steps until notice of its link's death arrives; 0 while the link lives


class Side(NamedTuple):
    """What the inner nodes know of one direction. docs/local.md describes the fields."""

    link: Floats  # [field · node, *batch], of the link that its qubit on this side is part of
    inbox: Floats  # the last message from the neighbour there
    swapped: Floats  # `link` as it was, if the node swapped in the last step


class News(NamedTuple):
    left: Side
    right: Side
    fresh: FlagRows  # whether a node has just seen or heard of a change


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
    """The links (near, far) of any chain, with their ages. Both are 0 in a row with no link.

    With local knowledge these are the links that live, and `qubits` has what the memories hold.
    `news` is kept only for a policy that listens.
    """

    far: NodeRows
    age: AgeRows
    layout: Layout = dataclasses.field(metadata={"static": True})
    qubits: tuple[Qubits, Qubits] | None = None  # left, right
    news: News | None = None
    logs: tuple[FloatRows, ...] | None = None  # ln xx, ln yy and ln zz, unless the age fixes them
    # With distillation: xx, yy, zz and the age, as they were when it was made, swapped or
    # distilled.
    graded: tuple[FloatRows, ...] | None = None

    @classmethod
    def empty(cls, layout: Layout, *batch: int, listens: bool = True) -> State:
        """No links. A float32 age is exact to 1.6e7 steps, and then to 6e-8 of its size."""

        def zeros(rows: int, dtype: type = np.float32) -> Rows:
            return np.zeros((rows, *batch), dtype)

        links, inner = (
            (zeros(layout.rows, np.int32), zeros(layout.rows), layout),
            layout.segments - 1,
        )
        if layout.distils:
            return cls(*links, logs=(links[1],) * 3, graded=(links[1],) * 4)
        if not layout.local:
            return cls(*links)
        qubits = Qubits(zeros(inner), zeros(inner))
        side = Side(
            *(zeros(fields * inner) for fields in (LINK_FIELDS, MESSAGE_FIELDS, LINK_FIELDS))
        )
        return cls(
            *links, (qubits, qubits), News(side, side, zeros(inner, bool)) if listens else None
        )

    @classmethod
    def start(cls, physics: Physics, *batch: int, listens: bool = True) -> State:
        """Empty chains, with all the rows that this physics needs."""
        state = cls.empty(Layout.of(physics), *batch, listens=listens)
        if physics.age_fixes_state:
            return state
        return dataclasses.replace(state, logs=(state.age,) * 3)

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
        if self.layout.rows == self.segments:
            return rows
        return like_rows(jnp.asarray(self.layout.near, jnp.int32), self.far)

    @property
    def stands(self) -> FlagRows:
        return self.far > 0

    @property
    def correlations(self) -> list[FloatRows]:
        """Each link's xx, yy and zz, on a chain that distils."""
        assert self.logs is not None
        return [jnp.exp(own) for own in self.logs]

    @property
    def fidelity(self) -> FloatRows:
        xx, yy, zz = self.correlations
        return (1 + xx + yy + zz) / 4

    @property
    def grade(self) -> FloatRows:
        """The fidelity when it was last made, swapped or distilled, after that step's ageing."""
        assert self.graded is not None
        xx, yy, zz, _ = self.graded
        return (1 + xx + yy + zz) / 4

    @property
    def asked(self) -> FlagRows:
        """Where the policy decides: the rows with a link, or locally the nodes with a qubit."""
        if self.qubits is None:
            return self.stands
        return self.qubits[0].timer + self.qubits[1].timer > 0

    @property
    def clock(self) -> AgeRows:
        """What a cut-off looks at in those rows: a link's age, or a node's timer."""
        return self.age if self.qubits is None else self.qubits[0].timer + self.qubits[1].timer

    def with_links(self, far: NodeRows, age: AgeRows) -> State:
        return dataclasses.replace(self, far=far, age=age)
