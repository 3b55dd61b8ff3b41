"""Cut-offs in steps of √2, from which the search for a single one starts."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from qrjax.arrays import HostInts, HostVector
from qrjax.policies.baselines import LONGEST_CUTOFF


def ladder(first: int = 1) -> list[int]:
    """1, 2, 3, 4, 6, 8, 11, 16, 23, 32, ..., or rungs as far apart that `first` is one of."""
    rungs = {round(first * 2 ** (half / 2)) for half in range(-100, 100)}
    return sorted(rung for rung in rungs if 1 <= rung <= LONGEST_CUTOFF)


def best_rung(score: Callable[[int], tuple[float, bool]], segments: int, first: int = 1) -> int:
    """Climbs the ladder from `first`, for a solver whose cost grows steeply with the cut-off.

    `score` also says whether a cut-off is too long to matter. Below about 2n the curve can have two
    peaks, since each cut-off lets longer links stand. Past that it is taken to have one.
    """
    rungs = ladder(first)
    bottom = top = rungs.index(first)
    for at in range(bottom, len(rungs)):
        top = at if score(rungs[at])[0] > score(rungs[top])[0] else top
        past_peak = at > top and score(rungs[top])[0] > -math.inf
        if score(rungs[at])[1] or (past_peak and rungs[at] >= 2 * segments):
            break
    while top == bottom > 0 and -math.inf < score(rungs[top])[0] <= score(rungs[top - 1])[0]:
        top = bottom = top - 1
    return rungs[top]


def ramps(level: float, lengths: HostInts) -> list[HostVector]:
    """Starts for cut-offs by length, around the best single one.

    The flat one alone lies on a plateau, since short links seldom reach the cut-off of long ones.
    """
    shares = lengths / lengths.max(initial=1)
    shapes = [scale * shares**power for power in (0.5, 0.9) for scale in (0.7, 1, 1.4)]
    least = np.minimum(lengths + 1, level)
    return [0 * shares + level, *(np.maximum(level * shape, least) for shape in shapes)]
