"""A simple protocol: every number that a chain leaves free, in a form that a search can move."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from qrjax.arrays import HostVector
from qrjax.physics.hardware import Hardware
from qrjax.physics.objectives import Objective, fidelity
from qrjax.physics.pumping import Rounds, pumped
from qrjax.physics.steps import Physics, physics_of
from qrjax.policies.rule import Rule
from qrjax.policies.thresholds import Thresholds
from qrjax.sampling.race import Entrant
from qrjax.study.tuning.cutoffs import by_default
from qrjax.study.tuning.first_guess import (
    BRIGHTEST,
    Guess,
    cleanest_bright_state,
    guessed_cutoffs,
    guessed_cutoffs_for_twins,
    guesses,
)

_DIGITS = 4  # of α, as it is printed, so that a user who copies it gets the same chain


class Levels(NamedTuple):
    """One length's two thresholds, each as an infidelity over that of a link never distilled.

    In this form they follow α and the layout. One round leaves about 0.7, and two about 0.3.
    """

    hold_above: float = math.inf
    distil_above: float = math.inf
    one_round: bool = False  # in their place


def _infidelities(physics: Physics) -> HostVector:
    """By length, of a typical link whose parts were all made in one step."""
    born = physics.link_logs + physics.first_decay
    swap = physics.swap_logs.sum(axis=1) / max(physics.segments - 1, 1)
    lengths = np.arange(1, physics.segments + 1)
    logs = np.outer(born.mean(axis=1), lengths) + np.outer(swap, lengths - 1)
    return np.asarray(1 - fidelity(*np.exp(logs)))


def _levels_for(physics: Physics, rounds: Rounds) -> tuple[Levels, ...]:
    """Half way between the worst link before its last round and after it."""

    def errors(rounds: Rounds) -> tuple[float, float]:
        after = pumped(physics, physics.link_logs, rounds)
        singles = 1 - fidelity(*after.singles[:, physics.stored_segments])
        return float(np.max(singles)), float(1 - fidelity(*after.pair))

    levels, scale = [Levels()] * physics.segments, np.maximum(_infidelities(physics), 1e-12)
    if rounds.singles:
        level = (errors(rounds)[0] + errors(Rounds(rounds.singles - 1))[0]) / 2 / scale[0]
        levels[0] = Levels(level, level)
    if rounds.whole:
        before = rounds._replace(whole=rounds.whole - 1)
        level = (errors(rounds)[1] + errors(before)[1]) / 2 / scale[-1]
        levels[-1] = Levels(level, level)
    return tuple(levels)


def rounded(bright: HostVector | tuple[float, ...]) -> tuple[float, ...]:
    return tuple(float(f"{value:.{_DIGITS}g}") for value in bright)


@dataclasses.dataclass(frozen=True)
class Protocol:
    """The bright states, the cut-offs by length, and on a chain that distils the thresholds."""

    hardware: Hardware = dataclasses.field(hash=False)  # with `bright_state=best` still in it
    objective: Objective
    bright: tuple[float, ...] = ()  # empty unless α is left open
    cutoffs: tuple[float, ...] = ()  # with local knowledge, the timers by node or by reach
    levels: tuple[Levels, ...] = ()  # by length; empty without distillation
    doubling: bool = False

    @classmethod
    def guessed(
        cls, hardware: Hardware, objective: Objective, guess: Guess | None = None
    ) -> Protocol:
        """By default from the most promising guess."""
        hardware = hardware.with_bright_state_left_open()
        guess = guess or guesses(hardware, objective)[0]
        bare = cls(hardware, objective, rounded(guess.bright))
        levels = _levels_for(bare.physics, guess.rounds) if hardware.distillation else ()
        bare = dataclasses.replace(bare, levels=levels)
        return bare.with_cutoffs(bare.usual_cutoffs)

    @functools.cached_property
    def physics(self) -> Physics:
        bright = {"bright_state": self.bright} if self.bright else {}
        return physics_of(self.hardware.unchecked(**bright))

    @property
    def built(self) -> Hardware:
        """With numbers for the bright states."""
        if not self.bright:
            return self.hardware
        return self.hardware.with_tuned_bright_state(self.bright, self.objective)

    @property
    def distils(self) -> bool:
        """Whether any link is ever marked."""
        return any(levels.distil_above < math.inf or levels.one_round for levels in self.levels)

    @property
    def lengths_to_distil(self) -> int:
        """Where news takes time, only neighbours can agree to distil."""
        return 1 if self.physics.local else len(self.levels)

    @property
    def may_double(self) -> bool:
        return self.lengths_to_distil > 2

    @functools.cached_property
    def rule(self) -> Rule:
        physics, ages = self.physics, np.maximum(np.round(self.cutoffs), 1)
        if not self.levels:
            return by_default(ages, physics)
        levels, one_round = np.array(self.levels).T[:2], [level.one_round for level in self.levels]
        errors = np.where(levels < math.inf, levels, 0) * _infidelities(physics)
        use_above, distil_below = np.where(levels < math.inf, 1 - errors, 0).clip(0).round(5)
        return Thresholds(ages, use_above, distil_below, self.doubling, np.array(one_round))

    @property
    def entrant(self) -> Entrant:
        return self.physics, self.rule

    @functools.cached_property
    def usual_cutoffs(self) -> HostVector:
        """The formulas' guess for its bright states."""
        if self.distils:
            return guessed_cutoffs_for_twins(self.physics)
        ramp = guessed_cutoffs(self.physics, self.objective)
        # Thresholds have one more, for a finished pair, which here never waits.
        return np.append(ramp, ramp.max(initial=2)) if self.levels else ramp

    def _on_the_same_chain(self, **changes: tuple[float | Levels, ...] | bool) -> Protocol:
        """It takes over what a search would otherwise work out again for each candidate."""
        changed = dataclasses.replace(self, **changes)  # type: ignore[arg-type]
        object.__setattr__(changed, "physics", self.physics)
        if changed.distils == self.distils and "usual_cutoffs" in vars(self):
            object.__setattr__(changed, "usual_cutoffs", self.usual_cutoffs)
        return changed

    def with_cutoffs(self, ages: HostVector) -> Protocol:
        return self._on_the_same_chain(cutoffs=tuple(ages.tolist()))

    def with_bright(self, bright: HostVector) -> Protocol:
        new = rounded(bright)
        return self if new == self.bright else dataclasses.replace(self, bright=new)

    def with_levels(self, length: int, levels: Levels) -> Protocol:
        changed = (*self.levels[: length - 1], levels, *self.levels[length:])
        return self._on_the_same_chain(levels=changed)

    def brighter(self, factor: float) -> Protocol:
        """With all its α scaled, as far as is of any use."""
        if not self.bright:
            return self
        scaled = factor * np.array(self.bright)
        return self.with_bright(scaled.clip(cleanest_bright_state(self.hardware), BRIGHTEST))

    def carried_to(self, guess: Protocol) -> Protocol:
        """What tuning has found, put on a nearby chain of as many segments.

        The α keep their sum, and so the pair its errors. They are shared out as in that chain's
        `guess`. The cut-offs keep their ratio to the formulas'.
        """
        moved = guess._on_the_same_chain(levels=self.levels, doubling=self.doubling)
        moved = moved.brighter(sum(self.bright) / (sum(guess.bright) or 1))
        return moved.with_cutoffs(np.array(self.cutoffs) * moved.usual_cutoffs / self.usual_cutoffs)
