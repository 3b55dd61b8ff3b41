"""Finds the best cut-offs, given any way to score a policy."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np

from qrjax.policies.baselines import LONGEST_CUTOFF, Cutoff

# A cut-off's key, −inf if it is unknown, and whether the cut-off is too long to matter.
CutoffScore = Callable[[int], tuple[float, bool]]
_GOLDEN = (3 - math.sqrt(5)) / 2


def ladder(first: int = 1) -> list[int]:
    """1, 2, 3, 4, 6, 8, 11, 16, 23, 32, ..., or rungs as far apart that `first` is one of."""
    rungs = {round(first * 2 ** (half / 2)) for half in range(-100, 100)}
    return sorted(rung for rung in rungs if 1 <= rung <= LONGEST_CUTOFF)


def best_cutoff(
    score: CutoffScore,
    segments: int,
    first: int = 1,
    rungs_past_peak: int = 1,
    precision: float = 0,
) -> int:
    """Climbs a geometric ladder from `first`, then narrows in around its best rung.

    Below about 2n the curve can have two peaks, since each cut-off lets longer links stand. Past
    that it is taken to have one, so the climb ends `rungs_past_peak` rungs after the best.
    """
    score, rungs = functools.cache(score), ladder(first)
    bottom = top = rungs.index(first)
    for at in range(bottom, len(rungs)):
        top = at if score(rungs[at])[0] > score(rungs[top])[0] else top
        past_peak = at - top >= rungs_past_peak and score(rungs[top])[0] > -math.inf
        if score(rungs[at])[1] or (past_peak and rungs[at] >= 2 * segments):
            break
    while top == bottom > 0 and -math.inf < score(rungs[top])[0] <= score(rungs[top - 1])[0]:
        top = bottom = top - 1
    low, best, high = rungs[max(top - 1, 0)], rungs[top], rungs[min(top + 1, at)]
    while max(best - low, high - best) > max(1, precision * best):
        reach = high - best if high - best > best - low else low - best
        trial = best + int(math.copysign(max(1, round(abs(reach) * _GOLDEN)), reach))
        if score(trial)[0] > score(best)[0]:
            low, best, high = (best, trial, high) if reach > 0 else (low, trial, best)
        else:
            low, high = (low, trial) if reach > 0 else (trial, high)
    return best


def _descend(
    score: Callable[[tuple[int, ...]], float], start: tuple[int, ...], groups: list[list[int]]
) -> tuple[int, ...]:
    """Scales each group of entries up or down while that helps, in ever finer steps."""
    score, best = functools.cache(score), start
    for factor in (1.5, 1.2, 1.08, 1.0)[: 4 if max(start) < 100 else 3]:  # 1.0 moves by one step
        for _ in range(3):
            before = best
            for group in groups:
                for sign in (1, -1):
                    while score(trial := _scaled(best, group, factor, sign)) > score(best):
                        best = trial
            if best == before:
                break
    return best


def _scaled(ages: tuple[int, ...], group: list[int], factor: float, sign: int) -> tuple[int, ...]:
    moved = list(ages)
    for entry in group:
        change = max(1, round(abs(ages[entry] * factor**sign - ages[entry])))
        moved[entry] = max(1, ages[entry] + sign * change)
    return tuple(moved)


def best_profile(score: Callable[[list[int]], float], start: list[int]) -> list[int]:
    """A local best among lists of cut-offs, as by link length or by node.

    Of a long list it tunes about seven entries, and interpolates between them.
    """
    places = knots = np.arange(1, len(start) + 1)
    if len(start) > 7:
        knots = np.unique(np.round([1, 2, *np.linspace(0.2, 1, 5) * len(start)]).astype(int))

    def profile(ages: tuple[int, ...]) -> list[int]:
        return np.round(np.interp(places, knots, ages)).astype(int).tolist()

    if not start:
        return []
    entries = list(range(len(knots)))
    groups = [entries[:last] for last in range(len(knots), 1, -1)] + [[entry] for entry in entries]
    scored = functools.cache(lambda ages: score(profile(ages)))
    # A flat start lies on a plateau, since short links seldom reach the cut-off of long ones.
    level, share = np.array(start)[knots - 1], knots / len(start)
    ramps = [scale * level * share**power for power in (0.5, 0.8) for scale in (1, 1.4, 2)]
    starts = [level, *(np.maximum(np.round(ramp), np.minimum(knots + 1, level)) for ramp in ramps)]
    first = max((tuple(map(int, ages)) for ages in starts), key=scored)
    return profile(_descend(scored, first, groups))


def best_cutoff_by_link(score: Callable[[Cutoff], float], start: Cutoff) -> Cutoff:
    """A local best among one cut-off for each link (i, j), starting from such a matrix."""
    pairs = np.triu_indices(len(start.age), 1)

    def policy(ages: tuple[int, ...]) -> Cutoff:
        matrix = np.ones_like(start.age)
        matrix[pairs] = ages
        return Cutoff(matrix)

    stored = np.flatnonzero(pairs[1] - pairs[0] < len(start.age) - 1)
    first = tuple(start.age[pairs].tolist())
    return policy(_descend(lambda ages: score(policy(ages)), first, [[int(at)] for at in stored]))
