"""Relative value iteration, for actions that take different times."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qrjax.arrays import HostVector

MAX_SWEEPS = 200_000
# Staying put with some chance changes no average, and keeps a periodic chain from cycling.
PACE = 0.97
_SWEEPS_A_CHECK = 4

# For each kind of wait: (Tv − v) over its mean steps in every state, and those steps.
Gains = Callable[[HostVector], list[tuple[HostVector, HostVector]]]


class Values(NamedTuple):
    """Relative values, and bounds on the reward per step that hold whatever the values are."""

    relative: HostVector
    low: float
    high: float


def iterate(
    gains: Gains, values: HostVector, tolerance: float, enough: float = -math.inf
) -> Values:
    """For any v, the reward per step lies between the least and the greatest of the best gains.

    It stops when they agree to `tolerance`, or once the greatest is below `enough`.
    """
    values, paces = values.copy(), list[HostVector | float]()
    for sweep in range(MAX_SWEEPS):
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
                break
        reference = kinds[0][0][0]
        moves = [(gain - reference) * pace for (gain, _), pace in zip(kinds, paces, strict=True)]
        values += moves[0] if len(moves) == 1 else np.maximum(*moves)
    return Values(values, low, high)
