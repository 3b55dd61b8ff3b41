"""The one search for the best numbers of a rule. It finds a local best.

Sampled scores are climbed by CMA-ES (Hansen, 2016) on the numbers' logarithms, and a knock-out
picks among its last guesses. The solver scores one candidate at a time and has no noise, so there a
compass search takes far fewer scores, and ends on the very best whole numbers nearby.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from qrjax.arrays import HostFlags, HostMatrix, HostVector
from qrjax.progress import counted
from qrjax.sampling.race import LANES, Entrant
from qrjax.study.tuning.judges import Judge, knock_out

_SPREAD = 0.25  # of the logarithms along a direction, in the first generation
_MOST_GENERATIONS = 20
_FIRST_FACTOR = 1.5  # of the compass search
_FINEST = 0.01  # relative step of a number that need not be whole
_NO_GAIN = 1e-9  # relative; the solver's rounding
# Whole numbers below which a step of 1 matters. It does less where links are rare, since their ages
# then seldom coincide.
_SMALL, _SMALL_IF_RARE = 16, 4
_MOST_STEPS = 4  # of 1, after the last generation


class Space(NamedTuple):
    """Rules that differ only in some positive numbers."""

    build: Callable[[HostVector], Entrant]
    starts: Sequence[HostVector]
    # [direction, number]: how the logarithms move together. Directions may overlap, and a shorter
    # one is explored more narrowly.
    directions: HostMatrix
    low: HostVector | float = 1
    high: HostVector | float = math.inf
    whole: HostFlags | bool = True
    # [corner, number]. With these, the directions move the corners of straight lines instead.
    lines: HostMatrix | None = None
    has_rare_links: bool = False

    @property
    def small(self) -> int:
        return _SMALL_IF_RARE if self.has_rare_links else _SMALL

    def allowed(self, numbers: HostVector) -> HostVector:
        inside = np.clip(numbers, self.low, self.high)
        return np.where(self.whole, np.round(inside), inside)

    def moved(self, start: HostVector, logs: HostVector) -> HostVector:
        if self.lines is None:
            return self.allowed(start * np.exp(logs))
        corners = np.maximum(start @ np.linalg.pinv(self.lines), 1)
        return self.allowed(corners * np.exp(logs) @ self.lines)

    def distinct(self, candidates: Sequence[HostVector]) -> list[HostVector]:
        return list(
            {numbers.tobytes(): numbers for numbers in map(self.allowed, candidates)}.values()
        )

    def neighbours(self, numbers: HostVector, below: float) -> list[HostVector]:
        """With one of the whole numbers below a limit moved by 1."""
        small = np.flatnonzero(self.whole & (numbers < below))
        steps = (1.0 * (np.arange(len(numbers)) == at) for at in small[: 2 * LANES])
        return [numbers + sign * step for step in steps for sign in (1, -1)]


def _evolved(space: Space, start: HostVector, judge: Judge, generations: int) -> list[HostVector]:
    """The finalists, with the likeliest first."""
    from cmaes import CMA  # slow to import

    strategy = CMA(np.zeros(len(space.directions)), _SPREAD, seed=0, population_size=LANES)
    means, leaders = [], []

    def numbers(point: HostVector) -> HostVector:
        return space.moved(start, point @ space.directions)

    for _ in counted("generation", range(generations)):
        points = [strategy.ask() for _ in range(LANES // 2)]
        points += [2 * strategy.mean - point for point in points]  # which cancels the curvature
        scores = judge.scores([space.build(numbers(point)) for point in points])
        strategy.tell(list(zip(points, -scores, strict=True)))
        means.append(strategy.mean.copy())
        leaders.append(points[int(scores.argmax())])
    # Near a flat peak the mean jitters with the noise, and its average lies closer.
    settled = np.mean(means[generations // 2 :], axis=0)
    finalists = [settled, means[-1], 0 * settled]
    if np.any(space.whole & (numbers(settled) < space.small)):  # the rate is jagged in such numbers
        finalists += [*means[generations // 2 :], *leaders[generations // 2 :]]
    return list(map(numbers, finalists))


def _by_samples(space: Space, start: HostVector, judge: Judge, generations: int) -> HostVector:
    field = _evolved(space, start, judge, generations)
    # Where the rate is smooth, the knock-out need only catch a search that has gone astray.
    effort = generations / 6 if space.neighbours(field[0], space.small) or judge.is_rough else 1 / 2
    for _ in range(1 if judge.is_thin else _MOST_STEPS):
        field = space.distinct([*field, *space.neighbours(field[0], space.small)])
        winner = knock_out(list(map(space.build, field)), judge, effort)
        if not winner:
            break
        field = [field[winner]]
    return field[0]


def _by_compass(space: Space, judge: Judge) -> HostVector:
    @functools.cache
    def score(numbers: tuple[float, ...]) -> float:
        return float(judge.scores([space.build(np.array(numbers))])[0])

    def best_of(field: Sequence[HostVector]) -> HostVector:
        return max(space.distinct(field), key=lambda numbers: score(tuple(numbers)))

    def polished(best: HostVector, around: Callable[[HostVector], list[HostVector]]) -> HostVector:
        """Tries all moves, and then the best one, the best two together, and so on."""
        while True:
            now = score(tuple(best))
            field = sorted(space.distinct(around(best)), key=lambda near: -score(tuple(near)))
            gains = [
                near - best
                for near in field
                if score(tuple(near)) > now
                and not math.isclose(score(tuple(near)), now, rel_tol=_NO_GAIN)
            ]
            if not gains:
                return best
            best = best_of([best + total for total in np.cumsum(gains, axis=0)])

    best = best_of(space.starts)
    directions = space.directions / space.directions.max(axis=1, keepdims=True)
    # Steps shrink until they are too fine to matter, or move no whole number.
    finest = max(judge.precision, 1 / best.max() if np.all(space.whole) else _FINEST)
    factor = _FIRST_FACTOR if len(best) > 1 else math.sqrt(_FIRST_FACTOR)
    while factor - 1 > finest:
        moves = math.log(factor) * np.concatenate([directions, -directions])
        best = polished(best, lambda at, moves=moves: [space.moved(at, move) for move in moves])  # type: ignore[misc]
        factor = math.sqrt(factor)
    below = _SMALL if judge.precision else math.inf
    return polished(best, lambda at: space.neighbours(at, below))


def maximise(space: Space, judge: Judge, generations: int | None = None) -> HostVector:
    """The best numbers that were found. Score them afresh before quoting a rate."""
    if not space.directions.size:
        return space.allowed(space.starts[0])
    if not judge.is_noisy:
        return _by_compass(space, judge)
    starts = space.distinct(space.starts)
    start = starts[int(judge.scores(list(map(space.build, starts))).argmax()) if starts[1:] else 0]
    generations = generations or min(5 + len(space.directions), _MOST_GENERATIONS)
    return _by_samples(space, start, judge, min(generations, 3) if judge.is_thin else generations)
