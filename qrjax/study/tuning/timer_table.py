"""Tunes a timer for each node, side and reach. With several memories, also how they queue."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from qrjax.arrays import HostInts, HostMatrix, HostVector
from qrjax.physics.steps import Physics
from qrjax.policies.timers import ORDERS, Timers
from qrjax.sampling.race import Entrant
from qrjax.study.tuning.judges import Judge, knock_out
from qrjax.study.tuning.tuner import Tunable, smooth_directions, tune

# Up to the first count each timer moves alone, and up to the second it may still move by a step.
_MOST_ALONE, _MOST_STEPPED = 20, 56
_KNOTS, _FURTHEST = 4, 4  # of a profile; and the factor by which a timer may grow or shrink
# Starts for what a place in the queue costs, in waits for a partner; and what the first gains then.
_QUEUES = ((0.0, 0.0), (0.5, 0.0), (0.5, 0.5), (1.0, 0.5), (1.0, 1.5), (2.0, 2.0))
_SLOPES = (0, 1 / 6, 1 / 3, 2 / 3)  # of timers over the reach, for an order that goes by them


def _profiles(ahead: HostInts, reach: HostInts) -> HostMatrix:
    """Smooth in the reach, in what a link lacks of the chain's end, and in its node's place."""
    knots = smooth_directions(int(ahead.max()), _KNOTS)
    return np.concatenate([knots[:, reach - 1], knots[:-1, ahead - reach], knots[-1:, ahead - 1]])


class _Choice(NamedTuple):
    timers: HostVector
    queue: float  # what a place in the queue costs, in waits for a partner
    order: str  # of joining


class _Table:
    """Turns a list of timers into a rule, which on an even chain is mirror-symmetric.

    A timer is named by the segments from its node to the end that it faces, and by its reach.
    """

    def __init__(self, physics: Physics, rule: Timers) -> None:
        self._physics, self._rule, self._sides = physics, rule, 1 if physics.is_even else 2
        self._row, self._column = np.tril_indices(physics.segments - 1)
        self.profiles = np.tile(_profiles(self._row + 1, self._column + 1), self._sides)
        self.reaches = np.tile(self._column + 1, self._sides)
        # [side, inner node]: a qubit's partner comes from the segment on its node's other side.
        self.partner_waits = 1 / np.stack([physics.links_a_step[1:], physics.links_a_step[:-1]])

    def timers_of(self, table: HostMatrix) -> HostVector:
        halves = [table[0], table[1, ::-1]][: self._sides]
        return np.ravel([half[self._row, self._column] for half in halves])

    def entrant(self, choice: _Choice) -> Entrant:
        (timers, queue, order), inner = choice, self._physics.segments - 1
        halves = np.zeros((self._sides, inner, inner))
        halves[:, self._row, self._column] = np.maximum(timers.round(), 1).reshape(self._sides, -1)
        # No link reaches past the end of the chain, so those entries repeat the last that can.
        reach = np.minimum(np.arange(inner), np.arange(inner)[:, None])
        halves = np.take_along_axis(halves, reach[None], axis=2)
        rule = dataclasses.replace(self._rule, steps=np.stack([halves[0], halves[-1, ::-1]]))
        if self._physics.memories > 1:
            ranking, queue_steps = np.full(inner, ORDERS.index(order)), queue * self.partner_waits
            rule = dataclasses.replace(rule, ranking=ranking, queue_steps=queue_steps.round(2))
        return self._physics, rule


def _best_start(table: _Table, starts: list[HostMatrix], physics: Physics, judge: Judge) -> _Choice:
    """The first in a field wins a tie, so the chain's own order and plain timers come first."""

    def best_of(field: list[_Choice]) -> _Choice:
        return field[knock_out([table.entrant(choice) for choice in field], judge)]

    waits = table.partner_waits[..., None]
    best = best_of(
        [
            _Choice(table.timers_of(start + longer * waits), queue, physics.ranking)
            for queue, longer in (_QUEUES if physics.memories > 1 else _QUEUES[:1])
            for start in starts
        ]
    )
    if physics.memories == 1:
        return best
    plain = [best._replace(order=order) for order in dict.fromkeys([best.order, *ORDERS[:-1]])]
    sloped = (best.timers * (1 + slope * (table.reaches - 1)) for slope in _SLOPES)
    return best_of(plain + [_Choice(timers, best.queue, ORDERS[-1]) for timers in sloped])


def tuned_timers(physics: Physics, rule: Timers, starts: list[HostMatrix], judge: Judge) -> Timers:
    """The rule with the best table found from these tables."""
    table = _Table(physics, rule)
    start, queue, order = _best_start(table, starts, physics, judge)
    # The numbers that move are the timers, or on a long chain factors on their profiles.
    is_stepped = len(start) <= _MOST_STEPPED
    first = start if is_stepped else np.ones(len(table.profiles))
    low, high = (1, _FURTHEST * start.max()) if is_stepped else (1 / _FURTHEST, _FURTHEST)
    count, queues = len(first), [queue] if queue else []
    directions = table.profiles if _MOST_ALONE < len(start) <= _MOST_STEPPED else np.eye(count)

    def entrant(numbers: HostVector) -> Entrant:
        moved = numbers[:count]
        timers = moved if is_stepped else start * np.exp(np.log(moved) @ table.profiles)
        return table.entrant(_Choice(timers, numbers[-1] if queue else 0, order))

    tunable = Tunable(
        entrant,
        [[*first, *queues]],
        low=[low] * count + [queue / _FURTHEST for queue in queues],
        high=[high] * count + [queue * _FURTHEST for queue in queues],
        whole=[is_stepped] * count + [False for _ in queues],
        directions=block_diag(directions, np.eye(len(queues))),
        has_rare_links=physics.skips,
    )
    best = entrant(tune(tunable, judge))[1]
    assert isinstance(best, Timers)
    return best if queue else dataclasses.replace(best, queue_steps=None)
