"""One tuner for any rule with positive numbers in it. It finds a local best.

The best of the tunable rule's starts is taken first. Where scores are sampled, all numbers are then
varied at once, and a response surface leads to the peak. Where the solver scores, a pattern search
tries each number up and down, in ever finer steps.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qrjax.arrays import HostMatrix, HostVector
from qrjax.progress import counted
from qrjax.sampling.race import LANES, Entrant
from qrjax.study.tuning.judges import Judge
from qrjax.study.tuning.surface import Surface

# The spread of the logarithms in a first generation and in a last one. With many numbers moving
# at once it is narrower, or most candidates would fall over some cliff.
_WIDE, _NARROW = (0.3, 0.2), (0.1, 0.04)
_WIDER = 1.4  # for a long cut-off, whose peak is so flat that it would hide in the noise
_REACH = 1.25  # spreads, by which a generation may move the centre
_FIRST_FACTOR = 1.5
_FINEST = 0.01  # relative step of a number that need not be whole
_NO_GAIN = 1e-9  # relative; the solver's rounding
_SMALL = 24  # a whole number below which a step of 1 matters
_TINY = 6  # and below which it is too large for a smooth surface
_LAST_NUDGE = 0.025  # the spread of the logarithms among the ways to round
_AROUND = (1, 0.95, 1.05, 0.9, 1.1, 0.85, 1.15, 0.8)
_BROAD_GENERATIONS, _MOST_GENERATIONS, _MOST_STEPS = 3, 20, 4
_MOST_KNOTS = 6
_CORNERS, _GENERATIONS, _ELITE = 5, 16, 6  # of the search among straight profiles


class Tunable(NamedTuple):
    """A rule with numbers in it."""

    build: Callable[[HostVector], Entrant]
    starts: Sequence[Sequence[float]]
    low: Sequence[float] | float = 1
    high: Sequence[float] | float = math.inf
    whole: Sequence[bool] | bool = True
    # [direction, number]: how the logarithms may move together. By default each moves alone.
    directions: HostMatrix | None = None
    # A few that move many numbers at once. Their slopes stand out of the noise, so they go first.
    broad_directions: HostMatrix | None = None
    has_rare_links: bool = False
    # [corner, number]: for a long profile, how its numbers follow straight lines between a few.
    lines: HostMatrix | None = None

    def allowed(self, numbers: HostVector) -> HostVector:
        inside = np.clip(numbers, self.low, self.high)
        return np.where(self.whole, np.round(inside), inside)


def smooth_directions(count: int, most_knots: int = _MOST_KNOTS) -> HostMatrix:
    """For a profile, as by link length: a few knots move, and the entries between them follow."""
    if count <= most_knots:
        return np.eye(count)
    knots = np.log(np.unique(np.round(np.geomspace(1, count, most_knots))))
    places = np.log(np.arange(1, count + 1))
    return np.array([np.interp(places, knots, heights) for heights in np.eye(len(knots))])


def straight_lines(count: int) -> HostMatrix | None:
    """Their corners lie closer at the start, where a step of 1 matters most."""
    if count < 2 * _CORNERS:
        return None
    corners = np.round((count - 1) * np.linspace(0, 1, _CORNERS) ** 1.3)
    return np.array([np.interp(np.arange(count), corners, one) for one in np.eye(_CORNERS)])


class _Search:
    def __init__(self, tunable: Tunable, judge: Judge) -> None:
        self.tunable, self.judge = tunable, judge
        size = len(tunable.starts[0])
        self.directions = np.eye(size) if tunable.directions is None else tunable.directions
        self._known: dict[bytes, float] = {}

    def scores(self, candidates: Sequence[HostVector], effort: float = 1) -> HostVector:
        candidates = [self.tunable.allowed(candidate) for candidate in candidates]
        if self.judge.is_noisy:
            return self.judge.scores(
                [self.tunable.build(candidate) for candidate in candidates], effort
            )
        for numbers in candidates:
            if numbers.tobytes() not in self._known:
                self._known[numbers.tobytes()] = self.judge.scores([self.tunable.build(numbers)])[0]
        return np.array([self._known[candidate.tobytes()] for candidate in candidates])

    def _distinct(self, candidates: Sequence[HostVector]) -> list[HostVector]:
        firsts: dict[bytes, HostVector] = {}
        for candidate in candidates:
            firsts.setdefault(self.tunable.allowed(candidate).tobytes(), candidate)
        return list(firsts.values())

    def best_of(self, candidates: Sequence[HostVector]) -> HostVector:
        """The first wins a tie."""
        distinct = self._distinct(candidates)
        return distinct[int(self.scores(distinct).argmax()) if len(distinct) > 1 else 0]

    def climbed(
        self,
        start: HostVector,
        directions: HostMatrix,
        generations: int,
        spreads: tuple[float, float],
    ) -> HostVector:
        """Along a response surface, unrounded so that a profile stays smooth.

        A point says how far the logarithms lie along each direction.
        """
        rng = np.random.default_rng(0)
        surface, back = Surface(size := len(directions)), np.linalg.pinv(directions)
        leading = directions.argmax(axis=1)  # the number that each direction moves most
        low, high = (
            np.log(np.divide(limit, start))[leading]
            for limit in (self.tunable.low, self.tunable.high)
        )

        def numbers(point: HostVector) -> HostVector:
            return self.tunable.allowed(start * np.exp(point @ directions))

        is_long = np.broadcast_to(self.tunable.whole, start.shape) & (start >= _SMALL)
        widths, centres = np.where(is_long[leading], _WIDER, 1), []
        for spread in counted("generation", np.geomspace(*spreads, generations)):
            moves = spread * widths * np.clip(rng.normal(size=(LANES // 2, size)), -1.7, 1.7)
            candidates = [numbers(surface.centre + move) for move in (*moves, *-moves)]
            points = np.log(np.array(candidates) / start) @ back  # once rounded and clipped
            scores = self.scores(candidates)
            if np.mean(scores > 0) < 3 / 4:  # too few have any key for a smooth surface
                if scores.max() > np.median(scores):
                    surface.centre = points[np.argsort(scores)[-LANES // 8 :]].mean(axis=0)
                continue
            surface.add(points, np.maximum(scores, 0) / scores.max())
            surface.fit()
            reach = (surface.centre - _REACH * spread, surface.centre + _REACH * spread)
            surface.centre = surface.towards_peak(*np.clip(reach, low, high))
            centres.append(surface.centre)
        # Near a flat peak the centre jitters with the noise, and its mean lies closer.
        settled = [*centres[(generations + 1) // 2 : -1], surface.centre]
        return start * np.exp(np.mean(settled, axis=0) @ directions)

    def _below(self, best: HostVector, limit: float) -> HostVector:
        return np.broadcast_to(self.tunable.whole, best.shape) & (best < limit)

    def _neighbours(self, best: HostVector, limit: int) -> list[HostVector]:
        """With one of the whole numbers below the limit moved by 1."""
        steps = np.eye(len(best))[self._below(best, limit)]
        return [best + sign * step for step in steps for sign in (1, -1)]

    def stepped(self, best: HostVector) -> HostVector:
        """Settles the whole numbers that are too small for a smooth surface."""
        best = np.where(self._below(best, _TINY), self.tunable.allowed(best), best)
        for _ in range(_MOST_STEPS):
            before, best = best, self.best_of([best, *self._neighbours(best, _TINY)])
            if best is before:
                break
        return best

    def rounded(self, best: HostVector, effort: float) -> HostVector:
        """A knock-out among ways to round. The rate is jagged, so the nearest need not be best.

        It is less so where links are rare, since their ages then seldom coincide.
        """
        if not self._below(best, _SMALL // 2 if self.tunable.has_rare_links else _SMALL).any():
            lone = len(best) == 1 and np.all(self.tunable.whole)
            return self._walked_to_the_peak(best, effort) if lone else best
        rng, free = np.random.default_rng(0), ~self._below(best, _TINY - 1)
        moves = _LAST_NUDGE * rng.normal(size=(4 * LANES, len(self.directions))) @ self.directions
        shifts = rng.uniform(-0.6, 0.6, (len(moves), 1)) * self._below(best, math.inf)
        nudged = best + free * (best * np.expm1(moves) + shifts)
        return self._knocked_out([best, *self._neighbours(best, _SMALL // 2), *nudged], effort)

    def straightened(self, best: HostVector, lines: HostMatrix) -> HostVector:
        """The cross-entropy method (Rubinstein, 1999) among straight lines, rounded.

        Ages add in a swap, so small cut-offs do best when they too add up. Such profiles are peaks
        of 1% to 3% on the smooth surface, and moving one number at a time does not reach them.
        """
        rng, finalists = np.random.default_rng(0), []
        mean = best @ np.linalg.pinv(lines)
        spread = 0.3 + 0.05 * np.abs(mean)
        for _ in counted("generation", range(_GENERATIONS)):
            corners = mean + spread * rng.normal(size=(LANES, len(mean)))
            elite = corners[np.argsort(-self.scores([*corners @ lines], 2))[:_ELITE]]
            mean = 0.4 * mean + 0.6 * elite.mean(axis=0)
            spread = 0.75 * spread + 0.25 * elite.std(axis=0, ddof=1)
            finalists += [elite[0] @ lines, mean @ lines]
        return self._knocked_out([best, *finalists[::-1]], 4)

    def _walked_to_the_peak(self, best: HostVector, effort: float) -> HostVector:
        """A lone cut-off's peak is lopsided, which leads a quadratic surface astray."""
        for _ in range(_MOST_STEPS):
            before, best = best, self._knocked_out([best * factor for factor in _AROUND], effort)
            if abs(best[0] / before[0] - 1) < 0.12:  # not at the edge of the field
                break
        return best

    def _knocked_out(self, candidates: Sequence[HostVector], effort: float) -> HostVector:
        field = self._distinct(candidates)[:LANES]
        while len(field) > 1:
            order = np.argsort(-self.scores(field, effort), kind="stable")
            field = [field[at] for at in order[: -(-len(field) // 3)]]
        return field[0]

    def _steadied(self, best: HostVector, coarse: HostVector) -> list[HostVector]:
        """With half or all of the fine search's moves undone, but for their broad part.

        Noise scatters the numbers one by one. A real gain in the cut-offs can hide a loss in the
        other numbers, so those are also steadied alone.
        """
        if (broad := self.tunable.broad_directions) is None:
            return []
        even = coarse * np.exp(np.log(best / coarse) @ np.linalg.pinv(broad) @ broad)
        halfway = np.sqrt(best * even)
        return [halfway, *(np.where(self.tunable.whole, best, other) for other in (halfway, even))]

    def raced(self, best: HostVector, generations: int | None) -> HostVector:
        start = best
        if (broad := self.tunable.broad_directions) is not None:
            best = self.climbed(best, broad, _BROAD_GENERATIONS, _WIDE)
        if self.judge.is_thin:
            if broad is None:
                best = self.climbed(best, self.directions, _BROAD_GENERATIONS, _WIDE)
            return self.tunable.allowed(best)
        best = coarse = self.stepped(best)
        directions = self.directions * ~self._below(best, _TINY)
        directions = directions[directions.max(axis=1) > 0.5]
        generations = generations or min(2 + 2 * len(best), _MOST_GENERATIONS)
        if len(directions):
            best = self.climbed(best, directions, generations, _WIDE if broad is None else _NARROW)
        if self.judge.is_rough and len(best) > 1:  # many numbers may have wandered with the noise
            field = [best, *self._steadied(best, coarse), coarse, start]
            best = self._knocked_out(field, generations / 2)
        best = self.rounded(best, generations / 3)
        if self.tunable.lines is not None and self._below(best, _SMALL).any():
            best = self.straightened(best, self.tunable.lines)
        return self.tunable.allowed(best)

    def _moves(self, best: HostVector, factor: float) -> Iterator[HostVector]:
        """With the factor 1, each whole number moves by 1."""
        whole = np.eye(len(best))[np.broadcast_to(self.tunable.whole, best.shape)]
        together = [np.ones(len(best))] if len(best) > 1 else []
        for direction in whole if factor == 1 else [*self.directions, *together]:
            for sign in (1, -1):
                moved = (
                    best + sign * direction if factor == 1 else best * factor ** (sign * direction)
                )
                if np.any(move := self.tunable.allowed(moved) - best):
                    yield move

    def polished(self, best: HostVector, factor: float) -> HostVector:
        """Tries all moves, and then the best one, the best two together, and so on."""
        while moves := list(self._moves(best, factor)):
            present, *scores = self.scores([best, *(best + move for move in moves)])
            gaining = [
                moves[at]
                for at in np.argsort(scores)[::-1]
                if scores[at] > present and not math.isclose(scores[at], present, rel_tol=_NO_GAIN)
            ]
            if not gaining:
                break
            best = self.best_of(
                [self.tunable.allowed(best + total) for total in np.cumsum(gaining, axis=0)]
            )
        return best


def tune(tunable: Tunable, judge: Judge, generations: int | None = None) -> HostVector:
    """The tunable rule's best numbers. Score them afresh before quoting a rate."""
    search = _Search(tunable, judge)
    best = search.best_of([np.array(start, float) for start in tunable.starts])
    if judge.is_noisy:
        return search.raced(np.clip(best, tunable.low, tunable.high), generations)
    best = tunable.allowed(best)
    # Steps shrink until they are too fine to matter, or move no whole number.
    finest = max(judge.precision, 1 / best.max() if np.all(tunable.whole) else _FINEST)
    factor = _FIRST_FACTOR if len(best) > 1 else math.sqrt(_FIRST_FACTOR)
    while factor - 1 > finest:
        best, factor = search.polished(best, factor), math.sqrt(factor)
    return search.polished(best, 1) if best.min() < _SMALL or not judge.precision else best
