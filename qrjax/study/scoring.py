"""Scores policies and finds the baselines, exactly where that is quick, else by sampling."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from qrjax import limits
from qrjax.exact import size
from qrjax.exact.evaluate import exact_rate, has_moments, steady_means
from qrjax.exact.optimum import solve_optimum
from qrjax.exact.shapes import Layout
from qrjax.exact.space import build_space
from qrjax.physics.hardware import Hardware
from qrjax.physics.objectives import Objective, bb84, tangent
from qrjax.physics.rate import Rate
from qrjax.physics.steps import Physics, physics_of
from qrjax.policies import search
from qrjax.policies.base import Policy
from qrjax.policies.baselines import Cutoff
from qrjax.sampling.sampler import burn_in_steps, default_steps, sampled_rate

# Transitions times the wait for a link, at which the work is a few seconds on two cores.
_QUICK_EVALUATION = 1e7
_QUICK_OPTIMUM = 3e6
_QUICK_SEGMENTS = 6
# Branches of the seed: a choice is made on one sample and scored on another.
CHOOSING, SCORING = 1, 2


class Scored(NamedTuple):
    """A policy with its rate, and what else result.json says of it."""

    policy: Policy
    rate: Rate
    details: dict[str, Any]

    def as_dict(self) -> dict[str, Any]:
        return {**self.details, **self.rate.as_dict()}


@dataclasses.dataclass(frozen=True)
class Scorer:
    """One chain and objective. `method` is "exact", "sampled" or "auto"."""

    hardware: Hardware
    objective: Objective = bb84
    method: str = "auto"
    seed: int = 0
    steps: int | None = None
    chains: int = limits.SAMPLER_CHAINS
    memory_gb: float = limits.SOLVER_MEMORY_GB
    progress: Callable[[str], None] = lambda _: None

    @functools.cached_property
    def physics(self) -> Physics:
        return physics_of(self.hardware)

    def _is_quick(self, layout: Layout, cap: int, limit: float) -> bool:
        if self.method != "auto":
            return self.method == "exact"
        if layout.segments > _QUICK_SEGMENTS or not size.fits(layout, cap, self.memory_gb):
            return False
        return size.transition_count(layout, cap) * min(self.physics.waiting_steps, cap) <= limit

    @property
    def solves(self) -> bool:
        """Whether the optimum is computed."""
        return self._is_quick(
            Layout.of(self.physics), size.expected_cap(self.physics), _QUICK_OPTIMUM
        )

    @property
    def solver_reaches(self) -> bool:
        """Whether the optimum can be had within minutes."""
        return self._is_quick(
            Layout.of(self.physics), size.expected_cap(self.physics), 40 * _QUICK_OPTIMUM
        )

    def require_reach(self) -> None:
        """Refuses a chain that could be neither solved nor sampled, before it is trained on."""
        if not self._searches_exactly:
            burn_in_steps(self.physics, Cutoff())

    @property
    def _searches_exactly(self) -> bool:
        layout = Layout.of(self.physics, controls_swaps=False)
        return self._is_quick(layout, size.expected_cap(self.physics), _QUICK_OPTIMUM)

    def _is_exact(self, policy: Policy) -> bool:
        layout = Layout.of(self.physics, policy.controls_swaps)
        if has_moments(self.physics, policy, self.objective):
            return self._is_quick(layout, 1, math.inf)
        cap = policy.horizon or math.ceil(8 * layout.segments * self.physics.waiting_steps)
        return self._is_quick(layout, cap, _QUICK_EVALUATION)

    def _sampled(self, policy: Policy, branch: int, share: float) -> Rate:
        steps = self.steps or default_steps(self.hardware.segments, policy)
        return sampled_rate(
            self.hardware,
            policy,
            self.objective,
            seed=(self.seed, branch),
            steps=math.ceil(steps * share),
            max_steps=steps * (32 if branch == SCORING else 4),
            chains=self.chains if share == 1 else max(limits.MIN_SAMPLER_CHAINS, self.chains // 4),
        )

    def rate(self, policy: Policy) -> Rate:
        """The rate to quote, from samples that no choice was made on."""
        if self._is_exact(policy):
            return exact_rate(self.hardware, policy, self.objective, memory_gb=self.memory_gb)
        return self._sampled(policy, SCORING, 1)

    def trial(self, policy: Policy, exact: bool) -> Rate:
        """A cheaper rate to choose by. Samples share their luck, which steadies comparisons."""
        if not exact or policy.horizon is None:
            return self._sampled(policy, CHOOSING, 1 / 4)
        layout = Layout.of(self.physics, policy.controls_swaps)
        cap = size.cap_for(layout, policy.horizon)
        size.require_fit(layout, cap, self.memory_gb)
        means = steady_means(self.physics, build_space(layout, cap), policy)
        return Rate.of(self.physics, means, tangent(self.objective, means)[0], 0.0, "exact")

    def best_of(self, policies: list[Any]) -> int:
        """The index of the best policy; the first wins a tie."""
        exact = all(self._is_exact(policy) for policy in policies)
        return int(np.argmax([merit(self.trial(policy, exact)) for policy in policies]))

    @functools.cached_property
    def no_cutoff(self) -> Scored:
        self.progress("no cut-off")
        return Scored(Cutoff(), self.rate(Cutoff()), {})

    @functools.cached_property
    def cutoff_trial(self) -> Callable[[int], Rate]:
        """The trial rate of each cut-off, remembered."""

        @functools.cache
        def trial(cutoff: int) -> Rate:
            self.progress(f"cut-off {cutoff}")
            return self.trial(Cutoff(cutoff), self._searches_exactly)

        return trial

    @functools.cached_property
    def _uncut_raw_rate(self) -> float:
        return (
            self.no_cutoff.rate if self._searches_exactly else self.trial(Cutoff(), False)
        ).raw_rate

    def is_moot(self, cutoff: int) -> bool:
        """Whether a cut-off so rarely acts that longer ones are no different."""
        margin = 1e-8 if self._searches_exactly else 1e-3
        lost = abs(self.cutoff_trial(cutoff).raw_rate - self._uncut_raw_rate)
        return lost <= margin * self._uncut_raw_rate

    def at_cutoff(self, cutoff: int) -> Scored:
        return Scored(Cutoff(cutoff), self.rate(Cutoff(cutoff)), {"cutoff": cutoff})

    @functools.cached_property
    def best_cutoff(self) -> Scored:
        def score(cutoff: int) -> tuple[float, bool]:
            return merit(self.cutoff_trial(cutoff)), self.is_moot(cutoff)

        effort = (1, 0.0) if self._searches_exactly else (2, 0.03)
        cutoff = search.best_cutoff(score, self.hardware.segments, *effort)
        best = self.at_cutoff(cutoff)
        shorter = max((rung for rung in search.ladder() if rung < cutoff), default=cutoff)
        if best.rate.key_rate is None or self.cutoff_trial(shorter).key_rate is not None:
            return best
        note = "a shorter one may be better, but gave too few pairs to tell. Raise sampler.steps"
        return best._replace(rate=dataclasses.replace(best.rate, note=note))

    def _family_score(self, policy: Cutoff) -> float:
        self.progress("a cut-off for each link")
        # A link kept far longer than the single cut-off would cost much and gain next to nothing.
        if (policy.horizon or math.inf) > 4 * self.best_cutoff.details["cutoff"] + 4 * len(
            policy.age
        ):
            return -math.inf
        return merit(self.trial(policy, self._searches_exactly))

    @functools.cached_property
    def cutoff_by_length(self) -> Scored:
        start, segments = self.best_cutoff.details["cutoff"], self.hardware.segments
        policy = search.best_cutoff_by_length(self._family_score, segments, start)
        return Scored(policy, self.rate(policy), {"cutoffs": policy.age[0, 1:-1].tolist()})

    @functools.cached_property
    def cutoff_by_link(self) -> Scored:
        start: Any = self.cutoff_by_length.policy
        policy = search.best_cutoff_by_link(self._family_score, start)
        pairs = zip(*np.triu_indices(len(policy.age), 1), strict=True)
        cutoffs = {
            f"{i}-{j}": int(policy.age[i, j]) for i, j in pairs if j - i < len(policy.age) - 1
        }
        return Scored(policy, self.rate(policy), {"cutoffs": cutoffs})

    @functools.cached_property
    def sequential(self) -> Scored:
        policy = Cutoff.sequential(self.hardware.segments)
        return Scored(policy, self.rate(policy), {})

    @functools.cached_property
    def optimum(self) -> Scored:
        solution = solve_optimum(
            self.hardware, self.objective, memory_gb=self.memory_gb, progress=self.progress
        )
        return Scored(*solution, {"age_cap": solution.policy.horizon})

    def baselines(self, extra: Iterable[str] = ()) -> dict[str, Scored]:
        """No cut-off, the best cut-off, and the extra baselines named."""
        return {name: getattr(self, name) for name in ("no_cutoff", "best_cutoff", *extra)}

    def beside_baselines(
        self, name: str, scored: Scored, extra: Iterable[str]
    ) -> dict[str, Scored]:
        """The baselines, a policy under `name`, and the optimum where that is quick."""
        policies = {**self.baselines(extra), name: scored}
        if self.solves:
            policies["optimum"] = self.optimum
            best, own = self.optimum.rate.key_rate, scored.rate.key_rate
            if best and own is not None:
                scored.details["percent_of_optimum"] = 100 * own / best
        return policies


def merit(rate: Rate) -> float:
    """For ranking: a sample with no rate comes last."""
    return -math.inf if rate.key_rate is None else rate.key_rate


def cutoff_curve(scorer: Scorer) -> dict[int, Rate]:
    """Trial rates at every cut-off to well past the best, then on a ladder until they level off."""
    best, cutoffs = scorer.best_cutoff.details["cutoff"], []
    for rung in search.ladder():
        cutoffs.append(rung)
        if scorer.is_moot(rung):
            break
    every = range(1, min(max(3 * best, 20), cutoffs[-1]) + 1)
    return {cutoff: scorer.cutoff_trial(cutoff) for cutoff in sorted({*every, *cutoffs})}


def shortfalls(name: str, policies: dict[str, Scored]) -> list[str]:
    """A warning for each baseline that beats the named policy by more than the errors."""
    own, warnings = policies[name].rate, []
    for other, (_, rate, _) in policies.items():
        if other in (name, "optimum") or not rate.key_rate:
            continue
        if own.key_rate is None:
            # A pair is worth one bit at most. An exact rate may be too small for any sample.
            if rate.method == "sampled" and own.raw_rate < rate.key_rate:
                warnings.append(f"The {name} policy delivered too few pairs to match {other}.")
            continue
        margin = math.hypot(rate.error or 0, own.error or 0) + 1e-6 * rate.key_rate
        if rate.key_rate - own.key_rate > margin:
            loss = 1 - own.key_rate / rate.key_rate
            warnings.append(f"The {name} policy is {100 * loss:.3g}% worse than {other}.")
    return warnings
