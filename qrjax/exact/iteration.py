"""Relative value iteration, for actions that take different times."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qrjax.arrays import HostVector
from qrjax.progress import detail

_MOST_SWEEPS, _LEAST_SWEEPS = 50_000, 20_000
_MOST_WORK = 3e10  # transitions times sweeps
# Staying put with some chance changes no average, and keeps a periodic chain from cycling.
PACE = 0.97
_SWEEPS_A_CHECK, _SWEEPS_A_WORD = 4, 64

# For each kind of wait: (Tv − v) over its mean steps in every state, and those steps.
Gains = Callable[[HostVector], list[tuple[HostVector, HostVector]]]


class Values(NamedTuple):
    """Relative values, and bounds on the reward per step that hold whatever the values are."""

    relative: HostVector
    low: float
    high: float
    settled: bool  # whether the bounds came as close as was asked


def sweeps_allowed(transitions: int) -> int:
    return int(min(max(_MOST_WORK / max(transitions, 1), _LEAST_SWEEPS), _MOST_SWEEPS))


def iterate(
    gains: Gains, values: HostVector, tolerance: float, sweeps: int, enough: float = -math.inf
) -> Values:
    """For any v, the reward per step lies between the least and the greatest of the best gains.

    It stops when they agree to `tolerance`, once the greatest is below `enough`, or after
    `sweeps`.
    """
    values, paces = values.copy(), list[HostVector | float]()
    for sweep in range(sweeps):
        kinds = gains(values)
        if not paces:
            shortest = float(kinds[0][1].min())
            paces = [
                PACE * shortest,
                *(PACE * np.minimum(steps, shortest) for _, steps in kinds[1:]),
            ]
            least = min(float(steps.min()) for _, steps in kinds)
        if sweep % _SWEEPS_A_CHECK == 0:
            best = kinds[0][0] if len(kinds) == 1 else np.maximum(kinds[0][0], kinds[1][0])
            rounding = 8 * np.finfo(float).eps * max(values.max(), -values.min()) / least
            low, high = float(best.min() - rounding), float(best.max() + rounding)
            if high - low <= tolerance * abs(high) + 8 * rounding or high < enough:
                return Values(values, low, high, True)
            if sweep and sweep % _SWEEPS_A_WORD == 0:
                detail(f"sweep {sweep:,} of at most {sweeps:,}")
        reference = kinds[0][0][0]
        moves = [(gain - reference) * pace for (gain, _), pace in zip(kinds, paces, strict=True)]
        values += moves[0] if len(moves) == 1 else np.maximum(*moves)
    return Values(values, low, high, False)
