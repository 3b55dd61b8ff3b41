"""Finds the best of each simple rule, for other policies to be measured against."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from qrjax.exact.grid import rarely_reached
from qrjax.physics.labels import step_ms
from qrjax.physics.rate import Rate
from qrjax.policies import search
from qrjax.policies.baselines import Cutoff
from qrjax.study.optimum import optimum_grid, solved
from qrjax.study.scorer import Scorer
from qrjax.study.solution import Scored

# By the method of the search: rungs past the peak, the last relative step, and a moot change.
_EFFORT = {"exact": (1, 0.0, 1e-8), "estimated": (1, 2e-3, 1e-5), "sampled": (2, 0.03, 1e-3)}
_EVERY_CUTOFF = 120  # a curve has each cut-off if that makes at most this many


class Baselines:
    """Each is found when first asked for. Their names are those of result.json."""

    def __init__(self, scorer: Scorer) -> None:
        self.scorer, self._method = scorer, scorer.searches_by
        self._trials: dict[int, Rate] = {}

    def _scored(self, policy: Cutoff, details: dict[str, Any]) -> Scored:
        """With the cut-offs in milliseconds too, where a step has a duration."""
        if (scale := step_ms(self.scorer.hardware)) is not None:
            for name, ages in list(details.items()):
                in_ms = (
                    {at: age * scale for at, age in ages.items()}
                    if isinstance(ages, dict)
                    else None
                )
                details[f"{name}_ms"] = in_ms or np.multiply(ages, scale).tolist()
        return Scored(policy, self.scorer.rate(policy, precise=False), details)

    @functools.cached_property
    def no_cutoff(self) -> Scored:
        self.scorer.progress("no cut-off")
        return self._scored(Cutoff(), {})

    def at_cutoff(self, cutoff: int) -> Scored:
        return self._scored(Cutoff(cutoff), {"cutoff": cutoff})

    def trial(self, cutoff: int) -> Rate:
        if cutoff not in self._trials:
            self.scorer.progress(f"cut-off {cutoff:,}")
            self._trials[cutoff] = self.scorer.trial(Cutoff(cutoff), self._method)
        return self._trials[cutoff]

    @functools.cached_property
    def _uncut_raw_rate(self) -> float:
        exact = self._method != "sampled"
        return (self.no_cutoff.rate if exact else self.scorer.trial(Cutoff(), "sampled")).raw_rate

    def _is_moot(self, cutoff: int) -> bool:
        """Whether a cut-off so rarely acts that longer ones are no different."""
        physics = self.scorer.physics
        if cutoff > (1 if self._method == "estimated" else 3 * physics.segments) * rarely_reached(
            physics
        ):
            return True
        lost = abs(self.trial(cutoff).raw_rate - self._uncut_raw_rate)
        return lost <= _EFFORT[self._method][2] * self._uncut_raw_rate

    @property
    def _first_rung(self) -> int:
        """Where links are rare, the cut-offs far below their wait and their decay are no use."""
        physics = self.scorer.physics
        shortest = min(physics.waiting_steps, physics.memory_steps)
        return max(round(shortest / 4), 1) if physics.skips and shortest > 50 else 1

    @functools.cached_property
    def best_age(self) -> int:
        def score(cutoff: int) -> tuple[float, bool]:
            return self.trial(cutoff).merit, self._is_moot(cutoff)

        effort = _EFFORT[self._method][:2]
        return search.best_cutoff(score, self.scorer.hardware.segments, self._first_rung, *effort)

    @functools.cached_property
    def best_cutoff(self) -> Scored:
        best = self.at_cutoff(cutoff := self.best_age)
        shorter = max(
            (rung for rung in search.ladder(self._first_rung) if rung < cutoff), default=cutoff
        )
        if best.rate.key_rate is None or self.trial(shorter).key_rate is not None:
            return best
        note = "a shorter one may be better, but gave too few pairs to tell. Raise sampler.steps"
        return best._replace(rate=dataclasses.replace(best.rate, note=note))

    def curve(self) -> dict[int, Rate]:
        """Trial rates to well past the best cut-off, then on a ladder until they level off."""
        best, cutoffs = self.best_age, []
        for rung in search.ladder(self._first_rung):
            if rung >= min(self._first_rung, best) / 2:
                cutoffs.append(rung)
                if self._is_moot(rung):
                    break
        last = min(max(3 * best, 20), cutoffs[-1])
        every = (
            range(1, last + 1)
            if last <= _EVERY_CUTOFF or not self.scorer.physics.skips
            else self._trials
        )
        return {cutoff: self.trial(cutoff) for cutoff in sorted({*every, *cutoffs})}

    def _family_score(self, policy: Cutoff) -> float:
        self.scorer.progress("a cut-off for each link")
        # A link kept far longer than the single cut-off would cost much and gain next to nothing.
        if (policy.horizon or math.inf) > 4 * self.best_age + 4 * len(policy.age):
            return -math.inf
        return self.scorer.trial(policy, self._method, 1 / 8).merit

    @functools.cached_property
    def _by_length(self) -> Cutoff:
        return search.best_cutoff_by_length(
            self._family_score, self.scorer.hardware.segments, self.best_age
        )

    @functools.cached_property
    def cutoff_by_length(self) -> Scored:
        return self._scored(self._by_length, {"cutoffs": self._by_length.age[0, 1:-1].tolist()})

    @functools.cached_property
    def cutoff_by_link(self) -> Scored:
        policy = search.best_cutoff_by_link(self._family_score, self._by_length)
        pairs = zip(*np.triu_indices(len(policy.age), 1), strict=True)
        cutoffs = {
            f"{i}-{j}": int(policy.age[i, j]) for i, j in pairs if j - i < len(policy.age) - 1
        }
        return self._scored(policy, {"cutoffs": cutoffs})

    @functools.cached_property
    def sequential(self) -> Scored:
        return self._scored(Cutoff.sequential(self.scorer.hardware.segments), {})

    @functools.cached_property
    def optimum(self) -> Scored | None:
        """None where it is not quick."""
        if (grid := optimum_grid(self.scorer)) is None:
            return None
        solution = solved(self.scorer, grid)
        return Scored(*solution, {"age_cap": solution.policy.horizon})

    def named(self, extra: tuple[str, ...] = ()) -> dict[str, Scored]:
        """No cut-off, the best cut-off, and the extra baselines named."""
        return {name: getattr(self, name) for name in ("no_cutoff", "best_cutoff", *extra)}
