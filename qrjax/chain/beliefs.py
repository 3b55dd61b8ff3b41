"""What the nodes believe, where news takes time. With instant news they see the links."""

from __future__ import annotations

import enum
from typing import NamedTuple

import numpy as np

from qrjax.arrays import FlagRows, FloatRows, Floats, NodeRows, Rows
from qrjax.chain.layout import Layout

WORD_BITS = 32
RELAYED, SUMMARY_FIELDS = 3, 4  # the nodes that a message tells of, and the numbers for each
AGES_ON_THEIR_WAY = 4  # the most that are kept for one qubit


class Hearing(enum.IntEnum):
    """How much a policy listens to. What none listens to is not simulated."""

    DEATHS = 0
    REACH = 1
    EVERYTHING = 2


class Qubits(NamedTuple):
    """The memories on one side of the nodes that store. All is 0 in a free one."""

    timer: FloatRows  # the steps for which the qubit has been stored, its first included
    notice: FloatRows  # the steps until notice of its link's death arrives; 0 while the link lives
    reach: NodeRows | None = None  # its link's length, as far as its node has heard
    swaps: tuple[Rows, ...] = ()  # when it will hear of each swap, as `reach.py` encodes that
    age: FloatRows | None = None  # its link's, if the qubit at that reach is still stored
    beyond: FloatRows | None = None  # the weight of the node there
    ages: tuple[NodeRows, ...] = ()  # those that come with the news of the swaps
    # With distillation: the grade of its link on its own segment, the steps since that was set,
    # whether it has been through a round, and whether it waits for the outcome.
    grade: FloatRows | None = None
    since_graded: FloatRows | None = None
    distilled: FlagRows | None = None
    waits: FlagRows | None = None

    @classmethod
    def empty(cls, layout: Layout, batch: tuple[int, ...], hearing: Hearing) -> Qubits:
        def zeros(dtype: type = np.float32) -> Rows:
            return np.zeros((len(layout.side_nodes), *batch), dtype)

        qubits = cls(zeros(), zeros())
        if hearing >= Hearing.REACH or layout.needs_reach:
            words = -(-2 * layout.segments // WORD_BITS)
            qubits = qubits._replace(reach=zeros(np.int32), swaps=(zeros(np.uint32),) * words)
        if hearing >= Hearing.EVERYTHING:
            slots = min(layout.segments - 1, AGES_ON_THEIR_WAY)
            qubits = qubits._replace(age=zeros(), beyond=zeros(), ages=(zeros(np.int32),) * slots)
        if layout.distils:
            qubits = qubits._replace(grade=zeros(), since_graded=zeros())
            qubits = qubits._replace(distilled=zeros(bool), waits=zeros(bool))
        return qubits

    @property
    def stored(self) -> FlagRows:
        return self.timer > 0


class News(NamedTuple):
    """Each storing node's last messages, as [entry · field · node, *batch]."""

    from_left: Floats
    from_right: Floats
    fresh: FlagRows  # whether a node has just seen or heard of a change

    @classmethod
    def empty(cls, layout: Layout, batch: tuple[int, ...]) -> News:
        nodes = len(layout.storing_nodes)
        inbox = np.zeros((RELAYED * SUMMARY_FIELDS * nodes, *batch), np.float32)
        return cls(inbox, inbox, np.zeros((nodes, *batch), bool))
