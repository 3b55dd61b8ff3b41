"""The state of a chain: a row for each link that it has room for."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from qrjax.arrays import AgeRows, FlagRows, Flags, FloatRows, NodeRows, Rows
from qrjax.chain.beliefs import Hearing, News, Qubits
from qrjax.chain.layout import Layout
from qrjax.chain.rows import like_rows, over_rows, row_numbers
from qrjax.physics.conversion import physics_of
from qrjax.physics.hardware import Hardware
from qrjax.physics.pairs import Pairs
from qrjax.physics.steps import Physics

TwoFlags: TypeAlias = tuple[FlagRows, FlagRows]  # left, right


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


class Resets(NamedTuple):
    """By the ends of the segments, as `resets.py` lays them out."""

    steps_left: FloatRows  # a row for each memory: the tries that it must still sit out
    in_use: NodeRows  # the memories that have held a qubit in this step


class Untaken(NamedTuple):
    """Finished pairs that wait for their ends, while the ends' further tries disturb the pairs.

    A pair has the row of its qubit at the end that takes it last: node 0's memories come first.
    """

    pairs: Pairs
    waits: tuple[FloatRows, FloatRows]  # the steps until node 0 takes its qubit, and node n


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class State:
    """The links (near, far) of any chain, with their ages. Both are 0 in a row with no link.

    These are the truth. With instant news they are also what policies see. With local knowledge
    `qubits` and `news` hold what the nodes believe, and policies see only that.
    """

    far: NodeRows
    age: AgeRows
    layout: Layout = dataclasses.field(metadata={"static": True})
    qubits: tuple[Qubits, Qubits] | None = None  # left, right
    news: News | None = None
    logs: tuple[FloatRows, ...] | None = None  # those of `Pairs`
    # With distillation: xx, yy, zz and the age, as they were when it was made, swapped or
    # distilled.
    graded: tuple[FloatRows, ...] | None = None
    distilled: FlagRows | None = None  # whether the last of those three was a round
    far_memory: NodeRows | None = None  # that of each link's right qubit, where nodes have several
    faded: TwoFlags | None = None  # `retrieval.py` explains these
    resets: Resets | None = None
    untaken: Untaken | None = None

    @classmethod
    def empty(cls, layout: Layout, *batch: int, hearing: Hearing = Hearing.EVERYTHING) -> State:
        """No links. A float32 age is exact to 1.6e7 steps, and then to 6e-8 of its size."""
        far, age = (np.zeros((layout.rows, *batch), kind) for kind in (np.int32, np.float32))
        state = cls(far, age, layout)
        if layout.distils:
            state = dataclasses.replace(
                state, logs=(age,) * 3, graded=(age,) * 4, distilled=far > 0
            )
        if layout.fades:
            none = np.zeros((len(layout.side_nodes) if layout.local else layout.rows, *batch), bool)
            state = dataclasses.replace(state, faded=(none, none))
        if layout.resets:
            in_use = np.zeros((2 * layout.segments, *batch), np.int32)
            steps_left = np.repeat(in_use, layout.memories, axis=0).astype(np.float32)
            state = dataclasses.replace(state, resets=Resets(steps_left, in_use))
        if not layout.local:
            return state
        qubits = Qubits.empty(layout, batch, hearing)
        return dataclasses.replace(
            state,
            qubits=(qubits, qubits),
            news=News.empty(layout, batch) if hearing is Hearing.EVERYTHING else None,
            far_memory=far if layout.memories > 1 else None,
        )

    @classmethod
    def start(cls, physics: Physics, *batch: int, hearing: Hearing = Hearing.EVERYTHING) -> State:
        """Empty chains, with all the rows that this physics needs."""
        state = cls.empty(Layout.of(physics), *batch, hearing=hearing)
        if physics.age_fixes_state:
            return state
        state = dataclasses.replace(
            state, logs=(state.age,) * (3 + (physics.disturbance is not None))
        )
        ends_try = physics.memories > 1 and not physics.measuring_ends and physics.segments > 1
        if physics.disturbance is None or not ends_try:
            return state
        none = np.zeros((2 * physics.memories, *batch), np.float32)
        return dataclasses.replace(state, untaken=Untaken(Pairs(none, (none,) * 4), (none, none)))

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
    def is_empty(self) -> Flags:
        """[*batch]: whether nothing is stored, being reset, or waiting for an end."""
        busy = [self.stands, self.ranked]
        busy += [] if self.resets is None else [jnp.asarray(self.resets.steps_left) > 0]
        busy += [] if self.untaken is None else [jnp.asarray(self.untaken.pairs.age) > 0]
        return ~over_rows(jnp.logical_or, jnp.concatenate(busy))

    @property
    def no_pairs(self) -> Pairs:
        """In the rows in which a step delivers."""
        rows = self.layout.first_rows if self.layout.memories > 1 else 1
        none = jnp.zeros_like(self.age[:rows] if self.untaken is None else self.untaken.pairs.age)
        return Pairs(none, self.logs and (none,) * len(self.logs))

    @property
    def correlations(self) -> list[FloatRows]:
        """Each link's xx, yy and zz, on a chain that distils."""
        assert self.logs is not None
        return [jnp.exp(log) for log in self.logs[:3]]

    @property
    def fidelity(self) -> FloatRows:
        xx, yy, zz = self.correlations
        return (1 + xx + yy + zz) / 4

    @property
    def grade(self) -> FloatRows:
        """A link's fidelity when last made, swapped or distilled, after that step's ageing."""
        assert self.graded is not None
        xx, yy, zz, _ = self.graded
        return (1 + xx + yy + zz) / 4

    @property
    def sides(self) -> tuple[Qubits, Qubits]:
        assert self.qubits is not None
        return self.qubits

    @property
    def timers(self) -> FloatRows:
        """In the rows of `Layout.qubit_nodes`."""
        left, right = (side.timer for side in self.sides)
        return left + right if self.layout.is_one_sided else jnp.concatenate([left, right])

    @property
    def asked(self) -> FlagRows:
        """What can be dropped: any link, or locally an inner node's qubit that does not wait."""
        if self.qubits is None:
            return self.stands
        nodes = self.layout.qubit_nodes
        asked = (self.timers > 0) & like_rows(nodes % self.segments > 0, self.timers)
        waits = [side.waits for side in self.sides if side.waits is not None]
        return asked & ~jnp.concatenate(waits) if waits else asked

    @property
    def clock(self) -> AgeRows:
        """What a cut-off looks at in each row: a link's age, or a qubit's timer."""
        return self.age if self.qubits is None else self.timers * self.asked

    @property
    def ranked(self) -> FlagRows:
        """What a node ranks: the links, or locally the qubits on the left and then on the right."""
        if self.qubits is None:
            return self.stands
        return jnp.concatenate([side.stored for side in self.sides])

    @property
    def contents(self) -> Rows:
        """Rows that differ after any swap, delivery, round or drop."""
        return self.far if self.qubits is None else self.ranked

    @property
    def visible(self) -> State:
        """The state without what no node can know, as a policy is shown it."""
        return dataclasses.replace(self, faded=None, untaken=None)

    def with_swaps_waiting(self, swaps_wait: bool) -> State:
        """The state in a layout where a node may hold qubits on both sides, as its swap waits."""
        return dataclasses.replace(self, layout=self.layout._replace(swaps_wait=swaps_wait))

    def with_links(self, far: NodeRows, age: AgeRows) -> State:
        return dataclasses.replace(self, far=far, age=age)
