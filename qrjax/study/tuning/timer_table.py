"""Tunes a timer for each node, side and reach."""

from __future__ import annotations

import dataclasses

import numpy as np

from qrjax.arrays import HostInts, HostMatrix, HostVector
from qrjax.physics.steps import Physics
from qrjax.policies.timers import Timers
from qrjax.study.tuning.judges import Judge
from qrjax.study.tuning.tuner import Tunable, smooth_directions, tune

_MOST_ALONE, _KNOTS = 12, 4


def _directions(ahead: HostInts, reach: HostInts) -> HostMatrix:
    """A few timers move each alone. Many move as profiles, in the reach and in what it lacks."""
    if len(reach) <= _MOST_ALONE:
        return np.eye(len(reach))
    profile = smooth_directions(int(ahead.max()), _KNOTS)
    return np.concatenate(
        [profile[:, reach - 1], profile[1:, ahead - reach], profile[-1:, ahead - 1]]
    )


def tuned_timers(physics: Physics, rule: Timers, starts: list[HostMatrix], judge: Judge) -> Timers:
    """The rule with the best table of timers found. On an even chain it is mirror-symmetric."""
    inner = physics.segments - 1
    # A timer is named by the segments from its node to the end that it faces, and by its reach.
    row, column = np.tril_indices(inner)
    sides = 1 if physics.is_even else 2
    if sides * len(row) > 2 * _MOST_ALONE:  # then the starts' differences between sides stay
        directions = np.tile(_directions(row + 1, column + 1), sides)
    else:
        directions = np.kron(np.eye(sides), _directions(row + 1, column + 1))

    def numbers_of(table: HostMatrix) -> list[float]:
        return np.ravel([table[0][row, column], table[1, ::-1][row, column]][:sides]).tolist()

    def with_numbers(numbers: HostVector) -> Timers:
        halves = np.zeros((sides, inner, inner))
        halves[:, row, column] = numbers.reshape(sides, -1)
        # No link reaches past the end of the chain, so those entries repeat the last that can.
        reach = np.minimum(np.arange(inner), np.arange(inner)[:, None])
        halves = np.take_along_axis(halves, reach[None], axis=2)
        return dataclasses.replace(rule, steps=np.stack([halves[0], halves[-1, ::-1]]))

    tunable = Tunable(
        lambda numbers: (physics, with_numbers(numbers)),
        [numbers_of(table) for table in starts],
        high=4 * max(np.max(table) for table in starts),
        directions=directions,
    )
    return with_numbers(tune(tunable, judge))
