"""Tunes a timer for each node, side and reach."""

from __future__ import annotations

import dataclasses

import numpy as np

from qrjax.arrays import HostInts, HostMatrix, HostVector
from qrjax.physics.steps import Physics
from qrjax.policies.timers import Timers
from qrjax.study.tuning.judges import Judge, knock_out
from qrjax.study.tuning.tuner import Tunable, smooth_directions, tune

# Up to the first count each timer moves alone, and up to the second it may still move by a step.
_MOST_ALONE, _MOST_STEPPED = 20, 56
_KNOTS, _FURTHEST = 4, 4  # of a profile; and the factor by which a timer may grow or shrink


def _profiles(ahead: HostInts, reach: HostInts) -> HostMatrix:
    """Smooth in the reach, in what a link lacks of the chain's end, and in its node's place."""
    knots = smooth_directions(int(ahead.max()), _KNOTS)
    return np.concatenate([knots[:, reach - 1], knots[:-1, ahead - reach], knots[-1:, ahead - 1]])


def tuned_timers(physics: Physics, rule: Timers, starts: list[HostMatrix], judge: Judge) -> Timers:
    """The rule with the best table of timers found. On an even chain it is mirror-symmetric."""
    inner, sides = physics.segments - 1, 1 if physics.is_even else 2
    # A timer is named by the segments from its node to the end that it faces, and by its reach.
    row, column = np.tril_indices(inner)
    profiles = np.tile(_profiles(row + 1, column + 1), sides)

    def with_timers(timers: HostVector) -> Timers:
        halves = np.zeros((sides, inner, inner))
        halves[:, row, column] = np.maximum(timers.round(), 1).reshape(sides, -1)
        # No link reaches past the end of the chain, so those entries repeat the last that can.
        reach = np.minimum(np.arange(inner), np.arange(inner)[:, None])
        halves = np.take_along_axis(halves, reach[None], axis=2)
        return dataclasses.replace(rule, steps=np.stack([halves[0], halves[-1, ::-1]]))

    field = [
        np.ravel([table[0][row, column], table[1, ::-1][row, column]][:sides]) for table in starts
    ]
    start = field[knock_out([(physics, with_timers(timers)) for timers in field], judge)]
    if len(start) <= _MOST_STEPPED:
        timers = Tunable(
            lambda timers: (physics, with_timers(timers)),
            [start.tolist()],
            high=_FURTHEST * start.max(),
            directions=None if len(start) <= _MOST_ALONE else profiles,
        )
        return with_timers(tune(timers, judge))

    def scaled(factors: HostVector) -> Timers:
        return with_timers(start * np.exp(np.log(factors) @ profiles))

    ones = [[1.0] * len(profiles)]
    factors = Tunable(lambda by: (physics, scaled(by)), ones, 1 / _FURTHEST, _FURTHEST, whole=False)
    return scaled(tune(factors, judge))
