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
from qrjax.progress import at
from qrjax.sampling.race import LANES, Entrant
from qrjax.study.tuning.judges import Judge, is_rough, knock_out

_SPREAD = 0.25  # of the logarithms along a direction, in the first generation
_MOST_GENERATIONS = 20  # near the peak, and as many again on the way there
_FEW_GENERATIONS = 3
_FAR_BEHIND = 0.05  # relative to a generation's best score
_SHORTER = (0.45, 0.65, 0.8)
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

    @property
    def unit_directions(self) -> HostMatrix:
        return self.directions / self.directions.max(axis=1, keepdims=True)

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
        steps = (1.0 * (np.arange(len(numbers)) == one) for one in small[: 2 * LANES])
        return [numbers + sign * step for step in steps for sign in (1, -1)]


def _is_spread_out(scores: HostVector, judge: Judge) -> bool:
    """Whether the typical candidate is far behind the best, and by more than noise explains."""
    behind = max(_FAR_BEHIND, 2 * judge.relative_error)
    return bool(scores.max() > 0 and np.median(scores) < (1 - behind) * scores.max())


def _evolved(
    space: Space, start: HostVector, judge: Judge, generations: int, most_extra: int
) -> list[HostVector]:
    """The finalists, with the likeliest first.

    A generation that is still spread out earns an extra one. Such a search is on a narrow ridge, as
    on a long chain with little key, and its mean is not yet near the peak.
    """
    from cmaes import CMA  # slow to import

    strategy = CMA(np.zeros(len(space.directions)), _SPREAD, seed=0, population_size=LANES)
    means: list[HostVector] = []
    leaders, extra = [], 0

    def numbers(point: HostVector) -> HostVector:
        return space.moved(start, point @ space.directions)

    while len(means) < generations + extra:
        points = [strategy.ask() for _ in range(LANES // 2)]
        points += [2 * strategy.mean - point for point in points]  # which cancels the curvature
        with at(f"generation {len(means) + 1} of {generations + extra}"):
            scores = judge.scores([space.build(numbers(point)) for point in points])
        extra += extra < most_extra and _is_spread_out(scores, judge)
        strategy.tell(list(zip(points, -scores, strict=True)))
        means.append(strategy.mean.copy())
        leaders.append(points[int(scores.argmax())])
    # Near a flat peak the mean jitters with the noise, and its average lies closer.
    late = slice(extra + generations // 2, None)
    settled = np.mean(means[late], axis=0)
    finalists = [settled, means[-1], 0 * settled]
    if np.any(space.whole & (numbers(settled) < space.small)):  # the rate is jagged in such numbers
        finalists += [*means[late], *leaders[late]]
    field = list(map(numbers, finalists))
    if extra:  # it may have drifted onto the plateau of cut-offs that are too long to matter
        field += [
            space.moved(field[0], math.log(factor) * direction)
            for factor in _SHORTER
            for direction in space.unit_directions
        ]
    return field


def _by_samples(
    space: Space, start: HostVector, judge: Judge, generations: int, most_extra: int
) -> HostVector:
    field = _evolved(space, start, judge, generations, most_extra)
    # Where the rate is smooth, the knock-out need only catch a search that has gone astray.
    effort = (
        generations / 6 if space.neighbours(field[0], space.small) or is_rough(judge) else 1 / 2
    )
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
    # Steps shrink until they are too fine to matter, or move no whole number.
    finest = max(judge.precision, 1 / best.max() if np.all(space.whole) else _FINEST)
    factor = _FIRST_FACTOR if len(best) > 1 else math.sqrt(_FIRST_FACTOR)
    while factor - 1 > finest:
        moves = math.log(factor) * np.concatenate([space.unit_directions, -space.unit_directions])
        best = polished(best, lambda at, moves=moves: [space.moved(at, move) for move in moves])  # type: ignore[misc]
        factor = math.sqrt(factor)
    below = _SMALL if judge.precision else math.inf
    return polished(best, lambda at: space.neighbours(at, below))


def maximise(space: Space, judge: Judge, thorough: bool = True) -> HostVector:
    """The best numbers that were found. Score them afresh before quoting a rate."""
    if not space.directions.size:
        return space.allowed(space.starts[0])
    if not judge.is_noisy:
        return _by_compass(space, judge)
    starts = space.distinct(space.starts)
    start = starts[int(judge.scores(list(map(space.build, starts))).argmax()) if starts[1:] else 0]
    if judge.is_thin or not thorough:  # with very few pairs, more would only follow the noise
        return _by_samples(space, start, judge, _FEW_GENERATIONS, 0)
    generations = min(5 + len(space.directions), _MOST_GENERATIONS)
    return _by_samples(space, start, judge, generations, _MOST_GENERATIONS)
