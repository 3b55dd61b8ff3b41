"""A simple protocol: every number that a chain leaves free, in a form that a search can move."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from qrjax.arrays import HostMatrix, HostVector
from qrjax.physics.conversion import physics_of
from qrjax.physics.hardware import Hardware
from qrjax.physics.objectives import Objective, fidelity
from qrjax.physics.pumping import Rounds, pumped
from qrjax.physics.steps import Physics
from qrjax.policies.rule import Rule
from qrjax.policies.thresholds import Thresholds
from qrjax.policies.timers import ORDERS, Timers
from qrjax.study.tuning import ties
from qrjax.study.tuning.first_guess import (
    BRIGHTEST,
    Guess,
    cleanest_bright_state,
    guessed_cutoffs,
    guessed_cutoffs_for_twins,
    guesses,
)
from qrjax.study.tuning.nesting import Nesting, mirrored

_DIGITS = 4  # of α, as it is printed, so that a user who copies it gets the same chain


class Levels(NamedTuple):
    """Two thresholds, each as a multiple of the infidelity of a link that was never distilled.

    In this form they follow α and the layout. One round leaves about 0.7, and two about 0.3.
    """

    hold_above: float = math.inf
    distil_above: float = math.inf
    one_round: bool = False  # in their place
    between_equals: bool = False


def _infidelities(physics: Physics, by_segment: bool) -> HostVector:
    """The infidelity of each segment's new link; or by length, of a link of new parts."""
    born = physics.link_logs + physics.first_decay
    swap = physics.swap_logs.sum(axis=1) / max(physics.segments - 1, 1)
    lengths = np.arange(1, physics.segments + 1)
    logs = (
        born if by_segment else np.outer(born.mean(axis=1), lengths) + np.outer(swap, lengths - 1)
    )
    return np.maximum(1 - fidelity(*np.exp(logs)), 1e-12)


def _levels_for(physics: Physics, rounds: Rounds, by_segment: bool) -> tuple[Levels, ...]:
    """Half way between a link before its last round and after it."""

    def errors(rounds: Rounds) -> tuple[HostVector, float]:
        after = pumped(physics, physics.link_logs, rounds)
        return np.asarray(1 - fidelity(*after.singles)), float(1 - fidelity(*after.pair))

    levels, scale = [Levels()] * physics.segments, _infidelities(physics, by_segment)
    if rounds.singles:
        between = (errors(rounds)[0] + errors(rounds._replace(singles=rounds.singles - 1))[0]) / 2
        if by_segment:
            return tuple(Levels(at, at, False, rounds.nested) for at in (between / scale).tolist())
        worst = float(between[physics.stored_segments].max() / scale[0])
        levels[0] = Levels(worst, worst)
    if rounds.whole:
        before = rounds._replace(whole=rounds.whole - 1)
        level = (errors(rounds)[1] + errors(before)[1]) / 2 / scale[-1]
        levels[-1] = Levels(level, level)
    return tuple(levels)


def rounded(bright: HostVector | tuple[float, ...]) -> tuple[float, ...]:
    return tuple(float(f"{value:.{_DIGITS}g}") for value in bright)


@dataclasses.dataclass(frozen=True)
class Protocol:
    """A chain and its rule: the nodes' sheet with delays, or else cut-offs by age."""

    hardware: Hardware = dataclasses.field(hash=False)  # with `bright_state=best` still in it
    objective: Objective
    is_sheet: bool
    bright: tuple[float, ...] = ()  # empty unless α is left open
    cutoffs: tuple[float, ...] = ()  # the numbers of its `ties`
    levels: tuple[Levels, ...] = ()  # by length, or on a sheet by segment; empty if none distils
    doubling: bool = False
    # The rest is a sheet's alone.
    nesting: Nesting = ()
    order: str | None = None  # of joining; None for the chain's own
    queue: float = 0  # what a place in the queue takes off a timer, in waits for a partner

    @classmethod
    def guessed(
        cls,
        hardware: Hardware,
        objective: Objective,
        guess: Guess | None = None,
        may_be_sheet: bool = True,
    ) -> Protocol:
        """By default from the most promising guess."""
        hardware = hardware.with_bright_state_left_open()
        guess = guess or guesses(hardware, objective)[0]
        bare = cls(hardware, objective, hardware.has_delays and may_be_sheet, rounded(guess.bright))
        if hardware.distillation:
            bare = bare.changed(levels=_levels_for(bare.physics, guess.rounds, bare.is_sheet))
        return bare.with_cutoffs(bare.usual_cutoffs)

    def from_guess(self, guess: Guess) -> Protocol:
        """Another start for the same search."""
        return Protocol.guessed(self.hardware, self.objective, guess, self.is_sheet)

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

    @property
    def may_nest(self) -> bool:
        """Waiting can pay only where a swap can fail, and so costs the links that it joins."""
        physics = self.physics
        swaps_fail = physics.swap_success is not None or physics.qubit_fading is not None
        return self.is_sheet and swaps_fail and physics.segments > 2

    @property
    def has_queues(self) -> bool:
        return self.is_sheet and self.hardware.memories != 1 and self.physics.segments > 1

    @property
    def partner_waits(self) -> HostMatrix:
        """[side, inner node]: a qubit's partner comes from the segment on its node's other side."""
        return 1 / np.stack([self.physics.links_a_step[1:], self.physics.links_a_step[:-1]])

    @functools.cached_property
    def ties(self) -> ties.Ties:
        physics = self.physics
        if self.is_sheet:
            is_symmetric = physics.is_even and self.nesting == mirrored(self.nesting)
            return ties.sheet(physics.segments, is_symmetric and len(set(self.levels[1:-1])) < 2)
        if physics.distils:
            return ties.for_thresholds(physics)
        return ties.by_link(physics, apart=not physics.is_even)

    def _grades(self) -> HostMatrix:
        """The rule's `use_above` and `distil_below`."""
        levels = np.array(self.levels).T[:2]
        is_set = (levels < math.inf) & (self.physics.stored_segments | (not self.is_sheet))
        errors = np.where(is_set, levels, 0) * _infidelities(self.physics, self.is_sheet)
        return np.where(is_set, 1 - errors, 0).clip(0).round(5)

    def _sheet(self, timers: Rule) -> Timers:
        """With every array that another entrant in the same race may need."""
        assert isinstance(timers, Timers)
        inner, arrays = self.physics.segments - 1, dict[str, np.ndarray]()
        if self.may_nest:
            arrays["join_from"] = np.array(self.nesting or [(1, 1)] * inner).T
        if self.has_queues:
            arrays["ranking"] = np.full(inner, ORDERS.index(self.order or self.physics.ranking))
            arrays["queue_steps"] = (self.queue * self.partner_waits).round(2)
        if self.levels:
            arrays["use_above"], arrays["distil_below"] = self._grades()
            equals = [levels.between_equals for levels in self.levels]
            arrays["between_equals"] = 1 * (equals & (arrays["distil_below"] > 0))
        return dataclasses.replace(timers, **arrays)  # type: ignore[arg-type]

    @functools.cached_property
    def entrant(self) -> tuple[Physics, Rule]:
        ages = np.maximum(np.round(self.cutoffs), 1)
        if self.is_sheet:
            return self.physics, self._sheet(self.ties.rule(ages))
        if not self.levels:
            return self.physics, self.ties.rule(ages)
        one_round = np.array([levels.one_round for levels in self.levels])
        use_above, distil_below = self._grades()
        return self.physics, Thresholds(ages, use_above, distil_below, self.doubling, one_round)

    @property
    def rule(self) -> Rule:
        rule = self.entrant[1]
        return rule.plain() if isinstance(rule, Timers) else rule

    @functools.cached_property
    def usual_cutoffs(self) -> HostVector:
        """The formulas' guess for its bright states."""
        if self.distils:
            return guessed_cutoffs_for_twins(self.physics)[self.ties.lengths - 1]
        ramp = guessed_cutoffs(self.physics, self.objective)
        # Thresholds have one more, for a finished pair, which here never waits.
        by_length = np.append(ramp, ramp.max(initial=2))[self.ties.lengths - 1]
        if not self.is_sheet:
            return by_length
        return np.maximum(by_length * self.slowness, 2 * self.ties.lengths)

    @property
    def slowness(self) -> HostVector:
        """For each timer, the wait for its link's segments over the wait for as many average ones.

        A link that is slow to make again is worth keeping for longer.
        """
        rows, waits = ties.SheetRows.of(self.physics.segments), 1 / self.physics.links_a_step
        upto = np.append(0, np.cumsum(waits / waits.mean()))
        return (np.abs(upto[rows.far_end] - upto[rows.node]) / rows.reach).round(9)

    def changed(self, **changes: object) -> Protocol:
        """On the same chain. It keeps what a search would else work out for each candidate."""
        changed = dataclasses.replace(self, **changes)  # type: ignore[arg-type]
        object.__setattr__(changed, "physics", self.physics)
        if changed.distils == self.distils and "usual_cutoffs" in vars(self):
            object.__setattr__(changed, "usual_cutoffs", self.usual_cutoffs)
        if "ties" in vars(self) and not self.is_sheet:
            object.__setattr__(changed, "ties", self.ties)
        return changed

    def with_cutoffs(self, ages: HostVector) -> Protocol:
        return self.changed(cutoffs=tuple(ages.tolist()))

    def longer(self, factors: HostVector | float) -> Protocol:
        return self.with_cutoffs(np.maximum(np.round(np.multiply(self.cutoffs, factors)), 1))

    def with_bright(self, bright: HostVector) -> Protocol:
        new = rounded(bright)
        return self if new == self.bright else dataclasses.replace(self, bright=new)

    def with_levels(self, places: Iterable[int], levels: Levels) -> Protocol:
        """At some lengths less 1, or on a sheet at some segments."""
        chosen = set(places)
        old = enumerate(self.levels)
        return self.changed(levels=tuple(levels if at in chosen else was for at, was in old))

    def brighter(self, factor: float) -> Protocol:
        """The protocol with every α scaled, as far as is of any use."""
        if not self.bright:
            return self
        scaled = factor * np.array(self.bright)
        return self.with_bright(scaled.clip(cleanest_bright_state(self.hardware), BRIGHTEST))

    def carried_to(self, guess: Protocol) -> Protocol:
        """What tuning has found, put on a nearby chain of as many segments.

        The α keep their sum, and so the pair its errors. They are shared out as in that chain's
        `guess`. The cut-offs keep their ratio to the formulas'.
        """
        kept = ("levels", "doubling", "nesting", "order", "queue")
        moved = guess.changed(**{name: getattr(self, name) for name in kept})
        moved = moved.brighter(sum(self.bright) / (sum(guess.bright) or 1))
        return moved.with_cutoffs(np.array(self.cutoffs) * moved.usual_cutoffs / self.usual_cutoffs)
