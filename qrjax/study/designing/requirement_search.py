"""The least hardware that reaches a target rate.

A parameter improves by the factor e^s: times and chances are multiplied by it; lengths, losses and
errors are divided. Several together cost Σ s², which is least where s points along the rate's
gradient.
"""

from __future__ import annotations

import dataclasses
import math
import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qrjax.arrays import HostVector
from qrjax.chain.bits import branch
from qrjax.errors import InputError
from qrjax.exact.method import FULL, QUICK, for_optimum
from qrjax.exact.optimum import Optimum
from qrjax.keys import keys_of
from qrjax.physics.hardware import Hardware
from qrjax.physics.rate import FoundBy, unit_of
from qrjax.physics.steps import physics_of
from qrjax.pictures.style import label_of
from qrjax.policies.base import Policy
from qrjax.policies.rule import entry_of
from qrjax.progress import at, counted
from qrjax.study.comparing.baselines import Baselines
from qrjax.study.comparing.families import SHEET
from qrjax.study.designing.knobs import WITH_A_BEST_VALUE, Knob, knobs_of, turned
from qrjax.study.designing.requirements import Requirement, Requirements
from qrjax.study.designing.root import first_reaching
from qrjax.study.designing.slopes import slopes_of, solver_slopes
from qrjax.study.scoring.open_keys import moved_to
from qrjax.study.scoring.optimum import optimum_on
from qrjax.study.scoring.rate import Rate
from qrjax.study.scoring.scorer import Scorer

_FURTHEST = math.log(1e9)
_MAX_TURNS = 12
_SECANT = 0.05  # of the improvement each way, for the rate's slope
_FINER = 1.5  # for the last samples, since a key's error is the rate's over a slope often below 1
_CONFIRMING = 4  # the seed's branch
# By the method of the rates: how closely the improvement is found, and its direction.
_TOLERANCES = {"exact": (1e-7, 2e-3), "estimated": (1e-3, 2e-2), "sampled": (4e-3, 0.15)}


class _Reached(NamedTuple):
    key_rate: float
    method: FoundBy
    error: float | None = 0.0  # None if the sample was too thin, and `key_rate` the most it allows


def _dotted(name: str) -> str:
    """`env.t2_ms[1]` is `t2_ms.1`."""
    return re.sub(r"\[(\d+)]$", r".\1", name.removeprefix("env."))


def knobs_named(hardware: Hardware, name: str) -> list[Knob]:
    """A key, an entry of a list such as `t2_ms.1`, or one of a Pauli channel."""
    name = _dotted(name)
    usable = [
        knob
        for knob in knobs_of(hardware)
        if not knob.is_zero and knob.key not in WITH_A_BEST_VALUE
    ]
    usable += [Knob(key, None, False) for key in ("modes", "flights") if getattr(hardware, key)]
    chosen = [knob for knob in usable if knob.name == name][:1]
    chosen = chosen or [knob for knob in usable if knob.key == name and knob.is_pauli]
    if not chosen:
        options = ", ".join(dict.fromkeys(knob.key for knob in usable))
        raise InputError(f"`vary`={name} is unknown, off or already zero: choose from {options}.")
    return [knob._replace(on_error=knob.is_fidelity) for knob in chosen]


def policies_for(scorer: Scorer) -> tuple[Scorer, tuple[str, ...]]:
    """The scorer to search with, and the policies to search for. The first is the one quoted."""
    physics, rule = scorer.physics, Baselines(scorer).strongest_rule
    if rule == SHEET:
        return dataclasses.replace(scorer, method="auto"), (SHEET,)
    budget = QUICK._replace(fewest_cells=FULL.fewest_cells, memory_gb=scorer.memory_gb)
    if for_optimum(physics, budget).kind != "sample":
        return dataclasses.replace(scorer, method="solver"), ("optimum", "best_cutoff", "no_cutoff")
    rules = dict.fromkeys((rule, "best_cutoff", "no_cutoff"))
    return dataclasses.replace(scorer, method="sampled"), tuple(rules)


class Search:
    """Moves the varied keys of one chain."""

    def __init__(self, scorer: Scorer, names: Sequence[str], target: float) -> None:
        self.scorer, self.policies = policies_for(scorer)
        self.target = target
        self._rates: dict[tuple[str | float, ...], _Reached] = {}
        self._baselines: dict[bytes, Baselines] = {}
        self.names = list(map(_dotted, names))
        groups = [knobs_named(scorer.hardware, name) for name in self.names]
        self.knobs = [knob for group in groups for knob in group]
        better = [keys_of(Hardware)[knob.key].improves for knob in self.knobs]
        # θ = spread · s
        self.spread = np.repeat(np.eye(len(groups)), list(map(len, groups)), axis=0) * np.c_[better]
        self.least, self.most = (
            np.array([self._room(axis * end) * end for axis in np.eye(len(groups))])
            for end in (-_FURTHEST, _FURTHEST)
        )

    def _turned(self, improvement: HostVector) -> Hardware:
        return turned(self.scorer.hardware, self.knobs, (self.spread @ improvement).tolist())

    def _checked(self, improvement: HostVector) -> Hardware:
        """With the modes rounded up, since only the search may take fractions of one."""
        moved = self._turned(improvement)
        return moved.replace(modes=math.floor(np.asarray(moved.modes) + 1 - 1e-9))

    def _built(self, improvement: HostVector) -> Hardware:
        """With the bright states that go with it."""
        return moved_to(self.scorer, self._checked(improvement)).hardware

    def _room(self, furthest: HostVector) -> float:
        """The share of a move that leaves valid hardware, errors below 1/2 and links in reach."""
        rarest = min(1e-3 / self.scorer.physics.waiting_steps, math.exp(-12))

        def is_valid(share: float) -> bool:
            try:
                hardware = self._checked(share * furthest)
                physics = physics_of(hardware)
            except InputError:
                return False
            errors = [np.sum(getattr(hardware, knob.key)) for knob in self.knobs if knob.is_pauli]
            usable = (
                physics.link_success.min() >= rarest and np.asarray(hardware.swap_success) >= 1e-3
            )
            return bool(
                furthest.sum() > 0
                or (
                    usable
                    and max(errors, default=0) <= 0.5
                    and np.asarray(self._turned(share * furthest).modes) >= 1
                )
            )

        low, high = 0.0, 1.0
        for _ in range(0 if is_valid(1) else 48):
            middle = (low + high) / 2
            low, high = (middle, high) if is_valid(middle) else (low, middle)
        return high if is_valid(high) else low

    def _baselines_at(self, improvement: HostVector) -> Baselines:
        """Kept, so that no rule is tuned twice."""
        if (place := improvement.tobytes()) not in self._baselines:
            self._baselines[place] = Baselines(moved_to(self.scorer, self._turned(improvement)))
        return self._baselines[place]

    def _scorer_at(self, improvement: HostVector) -> Scorer:
        return self._baselines_at(improvement).scorer

    @staticmethod
    def _optimum(scorer: Scorer) -> Optimum:
        budget = scorer.budget._replace(optimum_work=QUICK.optimum_work)
        return optimum_on(scorer, for_optimum(scorer.physics, budget).listed[1])

    def _reached(self, rate: Rate) -> _Reached:
        return _Reached(rate.held_against(self.target), rate.method, rate.error)

    def _rate(self, improvement: HostVector, policy: str) -> _Reached:
        """What the search goes by: the solver's rate, or a sample with the same luck each time."""
        scorer = self._scorer_at(improvement)
        if policy == "optimum":
            best = self._optimum(scorer)
            if not scorer.physics.age_fixes_state:  # that key is of a better chain
                trial = scorer.trial(best.policy, scorer.method_for(best.policy).found_by)
                return self._reached(trial)
            rate = max(best.key, 0) * float(scorer.physics.steps_per_second)
            return _Reached(rate, "exact" if best.exact else "estimated")
        rule = self._policy(improvement, policy)
        exact = policy == "no_cutoff" and scorer.is_exact(rule)
        trial = scorer.rate(rule) if exact else scorer.trial(rule, scorer.searches_by)
        return self._reached(trial)

    def _quoted(self, improvement: HostVector, policy: str, draw: int) -> Rate:
        """The policy on the true chain, scored on numbers that the search has not seen."""
        scorer = self._scorer_at(improvement)
        seed = branch(scorer.seed, _CONFIRMING, draw)
        fresh = dataclasses.replace(scorer, seed=seed, precision=scorer.precision / _FINER)
        tuned_policy = self._policy(improvement, policy)
        return fresh.rate(tuned_policy)

    def _policy(self, improvement: HostVector, name: str) -> Policy:
        scorer = self._scorer_at(improvement)
        if name == "optimum":
            return self._optimum(scorer).policy
        return self._baselines_at(improvement).rule(name).for_physics(scorer.physics)

    def _slopes(self, improvement: HostVector) -> HostVector:
        scorer, best = self._scorer_at(improvement), self.policies[0]
        if best != "optimum" or scorer.objective.min_fidelity:
            scored = self._baselines_at(improvement).in_full(best)
            slopes = slopes_of(scorer, best, scored, self.knobs)[0]
            return np.nan_to_num(slopes) @ self.spread
        return solver_slopes(scorer, self._optimum(scorer).policy, self.knobs) @ self.spread

    def along(
        self, direction: HostVector, policy: str, guess: float = 0.0, confirms: bool = True
    ) -> tuple[Requirement, float, HostVector]:
        """The least s = t · direction, within its room, at which the policy meets the target."""
        least = self.least if len(self.names) == 1 else 0 * self.least

        def improvement(distance: float) -> HostVector:
            return np.clip(distance * direction, least, self.most)

        def rate(distance: float) -> _Reached:
            if (place := (policy, *improvement(distance).tolist())) not in self._rates:
                with at(f"{label_of(policy)}, {math.exp(distance):.4g} times as good"):
                    self._rates[place] = self._rate(improvement(distance), policy)
            return self._rates[place]

        ends = (float((least / direction).min()), float((self.most / direction).max()))
        # An α that is tuned anew makes the rate as rough as a grid does.
        finest = _TOLERANCES["estimated"][0] if self.scorer.hardware.bright_state_follows else 0.0
        guess = min(max(guess, ends[0]), ends[1])
        distance = first_reaching(
            lambda distance: rate(distance).key_rate / self.target - 1,
            ends,
            guess,
            lambda distance: max(_TOLERANCES[rate(distance).method][0], finest),
        )
        key_rate, method, error = rate(distance)
        reached, doubt = key_rate >= self.target, 0.0
        if method != "exact" and confirms:
            quoted = self._quoted(improvement(distance), policy, 0)
            below, above = (float(np.clip(distance + by, *ends)) for by in (-_SECANT, _SECANT))
            slope = (rate(above).key_rate - rate(below).key_rate) / ((above - below) or 1)
            if reached and slope > 0 and quoted.key_rate is not None and distance > ends[0]:
                # One step of Newton's method takes out the bias of the grid or of the sample.
                distance = float(np.clip(distance + (self.target - quoted.key_rate) / slope, *ends))
                doubt = (quoted.error or 0) / slope
                quoted = self._quoted(improvement(distance), policy, 1)
            key_rate, method, error = self._reached(quoted)
        improved = improvement(distance)
        need = (self._built(improved), key_rate, reached, float(improved @ improved), method, error)
        cutoffs = (
            entry_of(self._policy(improved, policy)) if confirms and policy != "optimum" else {}
        )
        safe = self._built(improvement(distance + doubt))
        return Requirement(*need, safe, cutoffs), distance, improved

    def run(self, only_first: bool = False) -> Requirements:
        """What each policy needs. The others move in the direction that is best for the first."""
        direction, first = np.ones(len(self.names)), self.policies[0]
        best, distance, improved = self.along(direction, first, confirms=False)
        guess = 0.0
        for turns in range(_MAX_TURNS + 1):
            if len(self.names) == 1 or not best.reached or best.cost == 0:
                break
            slopes = np.maximum(self._slopes(improved), 1e-9)
            # Half a turn at a time, since an error's slope fades as it improves.
            turn = (direction + slopes / slopes.max()) / 2
            if np.abs(turn / turn.max() - direction).max() < _TOLERANCES[best.method][1]:
                break
            if turns == _MAX_TURNS:
                warnings.warn(
                    "The search had not settled: this hardware reaches the target, but a cheaper "
                    "mix of the keys may exist.",
                    stacklevel=1,
                )
                break
            direction = turn / turn.max()
            best, distance, improved = self.along(
                direction, first, guess := distance, confirms=False
            )
        # From the same guess the first policy's search meets only rates that it already has.
        needs = {
            name: self.along(direction, name, guess if name == first else distance)[0]
            for name in counted("policy", self.policies[: 1 if only_first else None])
        }
        unit = unit_of(self.scorer.physics, self.scorer.objective)
        return Requirements(self.scorer.hardware, self.names, self.target, unit, needs)
