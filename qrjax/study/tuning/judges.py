"""Two ways to score candidates for a search: the solver, one by one, or a race of samples."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from qrjax.arrays import HostVector
from qrjax.chain.bits import Seed
from qrjax.physics.finite_key import finite_key_bits
from qrjax.physics.objectives import Means, Objective, fidelity, tangent
from qrjax.physics.pairs import youngest_pair
from qrjax.physics.steps import Physics
from qrjax.progress import detail
from qrjax.sampling.race import LANES, Entrant, Race
from qrjax.sampling.rare_pairs import effective_count
from qrjax.sampling.spread import three_sigma

GENERATION_SHARE = 1 / 16  # of a quoted sample
_GOOD_PAIRS = 30  # that the winner of a generation should have, or the next generations grow longer
_LONGEST = 16  # times the usual generation
_AMPLE = 16  # times those pairs, from which the generations shrink again
_TIE_BREAK = 1e-9  # the weight of the asymptotic key, which leads where a block has none


class Judge(Protocol):
    @property
    def precision(self) -> float:
        """The smallest relative change of a number that a compass search should try."""

    @property
    def is_noisy(self) -> bool: ...

    @property
    def relative_error(self) -> float:
        """About 1σ of a score among a full field of entrants."""

    @property
    def is_thin(self) -> bool:
        """Whether even the longest generations have too few pairs for a fine search."""

    def scores(self, entrants: Sequence[Entrant], effort: float = 1) -> HostVector:
        """Higher is better. A noisy judge's scores compare only within one call."""


def is_rough(judge: Judge) -> bool:
    """Whether the scores are uncertain by several per cent."""
    return judge.relative_error**2 > 1 / (_AMPLE * _GOOD_PAIRS)


def merit(physics: Physics, objective: Objective, means: HostVector) -> float:
    """The key rate, taken over a finite block if the objective has a duration.

    With no key it is the key of a pair, below zero, so that a search can climb.
    """
    key, sums = tangent(objective, means)[0], Means(*means)
    if key > 0 and (duration := objective.duration_s) is not None:
        pairs = float(sums.pairs * physics.steps_per_second) * duration
        bits = finite_key_bits(
            pairs, float(sums.xx / sums.pairs), float(sums.zz / sums.pairs), objective
        )
        return bits / duration + _TIE_BREAK * key * float(physics.steps_per_second)
    if key > 0 or not sums.pairs:
        return key * float(physics.steps_per_second) if key > 0 else -math.inf
    # An objective that is clipped pair by pair stays at 0, and there the fidelity leads the way.
    quality = fidelity(*(field / sums.pairs for field in (sums.xx, sums.yy, sums.zz)))
    return float(key / sums.pairs + 1e-6 * (quality - 1))


class SolverJudge:
    is_noisy, is_thin, relative_error = False, False, 0.0

    def __init__(
        self, objective: Objective, means_of: Callable[[Entrant], HostVector], precision: float
    ) -> None:
        self.objective, self._means_of, self.precision = objective, means_of, precision

    def scores(self, entrants: Sequence[Entrant], effort: float = 1) -> HostVector:
        return np.array(
            [merit(entrant[0], self.objective, self._means_of(entrant)) for entrant in entrants]
        )


class RaceJudge:
    precision, is_noisy = 0.0, True

    def __init__(
        self, objective: Objective, seed: Seed, jumps: float, precision: float = 0
    ) -> None:
        """A generation of effort 1 takes so many jumps over all its entrants.

        It takes fewer if they are more than its share of a sample with that relative 3σ.
        """
        self._objective, self._race, self._jumps = objective, Race(objective, seed), jumps
        self._longer, self._wanted_error = 1.0, precision
        self._enough = math.inf  # jumps, by the last winner
        self._pairs_a_lane = math.inf  # of the last winner, for each unit of effort

    @property
    def is_thin(self) -> bool:
        return self._longer >= _LONGEST and self._pairs_a_lane < _GOOD_PAIRS

    @property
    def relative_error(self) -> float:
        return float(max(self._pairs_a_lane, 1) ** -0.5)

    def _generation(self, entrants: Sequence[Entrant], effort: float) -> HostVector:
        jumps = min(self._jumps * self._longer, self._enough)
        means, steps, by_chain, run = self._race.generation(entrants, jumps * effort)
        rows = zip(entrants, means, strict=True)
        scores = np.array([merit(physics, self._objective, row) for (physics, _), row in rows])
        self._race.go_on_from(best := int(scores.argmax()))
        youngest = youngest_pair(entrants[best][0], self._objective)[1]
        good_pairs = abs(means[best, 1] * steps[best] / (youngest or 1))
        if self._race.has_odds:
            good_pairs = effective_count(by_chain[best][1])
        self._pairs_a_lane = good_pairs / (LANES // len(entrants)) / effort
        self._enough = math.inf
        if self._wanted_error and scores[best] > 0 and good_pairs > _AMPLE * _GOOD_PAIRS:
            error = three_sigma(self._objective, by_chain[best])[0]
            shortfall = (error / tangent(self._objective, means[best])[0] / self._wanted_error) ** 2
            self._enough = GENERATION_SHARE * shortfall * run * (LANES // len(entrants)) / LANES
        if good_pairs < _GOOD_PAIRS and self._longer < _LONGEST:
            self._longer *= 4
            return self._generation(entrants, effort)
        if good_pairs > _AMPLE * _GOOD_PAIRS:  # it was only an earlier field that was poor
            self._longer = max(self._longer / 4, 1)
        return scores

    def scores(self, entrants: Sequence[Entrant], effort: float = 1) -> HostVector:
        if len(entrants) <= LANES:
            return self._generation(entrants, effort)
        # The first runs in every generation, and puts their scores on one scale.
        first = self._generation(entrants[:LANES], effort)
        rest = self.scores([entrants[0], *entrants[LANES:]], effort)
        shift = first[0] - rest[0] if np.isfinite([first[0], rest[0]]).all() else 0
        return np.append(first, rest[1:] + shift)


def knock_out(entrants: Sequence[Entrant], judge: Judge, effort: float = 1) -> int:
    """The winner's index. The best quarter go on to the next generation, with more lanes each.

    The first entrant is the best so far, and stays so as soon as it leads a second generation.
    """
    field = list(range(len(entrants)))
    while len(field) > 1:
        detail(f"{len(field)} of {len(entrants)} candidates left")
        scores = judge.scores([entrants[at] for at in field], effort * (1 + (len(field) <= 4)))
        if len(field) < len(entrants) and field[int(scores.argmax())] == 0:
            return 0
        field = [field[at] for at in np.argsort(-scores, kind="stable")[: -(-len(field) // 4)]]
    return field[0]
