"""A layout under trial, with the numbers that it is run with."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qrjax.arrays import HostVector
from qrjax.errors import InputError
from qrjax.physics.hardware import Hardware
from qrjax.physics.objectives import Objective
from qrjax.physics.steps import physics_of
from qrjax.sampling.race import Entrant
from qrjax.study.scoring.bright_state import joint_family, rounded
from qrjax.study.scoring.first_guess import guessed_bright_state, guessed_cutoffs
from qrjax.study.scoring.remedies import can_be_of_use, margin_of
from qrjax.study.tuning.judges import Judge, knock_out
from qrjax.study.tuning.tuner import Family, tune

_FEWEST_PAIRS = 1e-4  # for each link made; with fewer, a race cannot tell its lanes apart


class Prospect(NamedTuple):
    """What formulas alone say of a layout. The larger is the better."""

    has_key: bool
    can_race: bool
    promise: float  # the margin of the best pair if there is no key, and else a rough rate


@dataclasses.dataclass(frozen=True)
class Candidate:
    sites: tuple[int, ...]
    hardware: Hardware  # with `bright_state=best` still in it
    objective: Objective
    bright: HostVector  # the first guesses; this is empty unless the bright states are tuned
    cutoffs: HostVector
    # What tuning has made of the guesses. A nearby layout starts from the same factors.
    factors: HostVector

    @classmethod
    def of(cls, sites: Sequence[int], hardware: Hardware, objective: Objective) -> Candidate | None:
        """None where a link is too rare for any method. Sites are chosen with no distillation."""
        hardware = hardware.without_distillation()
        try:
            bright = (
                guessed_bright_state(hardware, objective) if hardware.lacks_bright_state else []
            )
            physics = physics_of(hardware.replace(bright_state=bright) if bright else hardware)
        except InputError:
            return None
        guesses = np.array(bright), np.array(guessed_cutoffs(physics, objective))
        return cls(tuple(sites), hardware, objective, *guesses, np.ones(sum(map(len, guesses))))

    @property
    def _guesses(self) -> HostVector:
        return np.append(self.bright, self.cutoffs)

    def _family(self, each_alone: bool = False) -> Family:
        bright, cutoffs = np.split(self._guesses * self.factors, [len(self.bright)])
        return joint_family(self.hardware, bright.tolist(), cutoffs.tolist(), each_alone)

    @functools.cached_property
    def _numbers(self) -> HostVector:
        numbers = self._family().allowed(self._guesses * self.factors)
        numbers[: len(self.bright)] = rounded(numbers[: len(self.bright)].tolist())
        return numbers

    @functools.cached_property
    def entrant(self) -> Entrant:
        return self._family().build(self._numbers)

    @property
    def built(self) -> Hardware:
        """With numbers for the bright states."""
        bright = self._numbers[: len(self.bright)].tolist()
        return self.hardware.replace(bright_state=bright) if bright else self.hardware

    @functools.cached_property
    def prospect(self) -> Prospect:
        physics = self.entrant[0]
        if not can_be_of_use(physics, self.objective):
            return Prospect(
                False, False, margin_of(physics, self.objective, np.asarray(physics.log_at_birth))
            )
        # The chance that all the other links come while the slowest is still good.
        chances, window = np.sort(physics.link_success), max(self.cutoffs, default=1)
        meeting = np.prod(-np.expm1(-chances[1:] * physics.memories * window / 2))
        meeting *= float(1 if physics.swap_success is None else physics.swap_success) ** math.log2(
            len(chances)
        )
        pairs = chances[0] * meeting
        can_race = pairs / np.minimum(chances, 2 / window + pairs).sum() > _FEWEST_PAIRS
        return Prospect(True, bool(can_race), float(pairs * physics.steps_per_second))

    def like(self, other: Candidate) -> Candidate:
        return dataclasses.replace(self, factors=other.factors)

    def tuned(self, judge: Judge, each_alone: bool, heats: int | None = None) -> Candidate:
        best = tune(self._family(each_alone), judge, heats)
        return dataclasses.replace(self, factors=best / self._guesses)


def winner_of(candidates: Sequence[Candidate], judge: Judge) -> Candidate:
    return candidates[knock_out([own.entrant for own in candidates], judge)]
