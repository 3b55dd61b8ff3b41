"""Finds the best of each simple rule, for other policies to be measured against."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable

from qrjax.errors import InputError
from qrjax.exact.grid import rarely_reached
from qrjax.physics.steps import Physics
from qrjax.policies import search
from qrjax.policies.base import Policy
from qrjax.policies.baselines import NEVER, Cutoff
from qrjax.policies.doubling import Doubling, doubled_lengths
from qrjax.study.comparing.drop_times import by_link, real_times
from qrjax.study.scoring.optimum import nearly_best, solved
from qrjax.study.scoring.rate import Rate
from qrjax.study.scoring.scorer import Scorer
from qrjax.study.scoring.solution import Scored
from qrjax.tables import Row

# By the method of the search: rungs past the peak, the last relative step, and a moot change.
_EFFORT = {"exact": (1, 0.0, 1e-8), "estimated": (1, 2e-3, 1e-5), "sampled": (2, 0.03, 1e-3)}
_RISE = 30  # a curve starts at the best cut-off over this, to show how the rate climbs to it
_EVERY_CUTOFF = 120  # a curve has each cut-off if that makes at most this many


def require_rules(physics: Physics, names: tuple[str, ...]) -> None:
    """Refuses baselines that this chain cannot run."""
    for name in names:
        if physics.local and name != "cutoff_by_node":
            raise InputError(
                f"baselines={name} sees the whole chain, which no node can with "
                "env.knowledge=local: give cutoff_by_node."
            )
        if name == "cutoff_by_node" and not physics.local:
            raise InputError(
                f"baselines={name} is a timer at each node: add env.knowledge=local, or give "
                "cutoff_by_link."
            )
        if name == "doubling" and not physics.swap_control:
            raise InputError(f"baselines={name} puts swaps off: add env.swap_control=true.")


class Baselines:
    """Each is found when first asked for. Their names are those of result.json."""

    def __init__(self, scorer: Scorer) -> None:
        self.scorer, self._method = scorer, scorer.searches_by
        self._segments = scorer.hardware.segments
        self._trials: dict[int, Rate] = {}

    def _scored(self, rule: str, policy: Policy, cutoffs: Row) -> Scored:
        policy = policy.for_physics(self.scorer.physics)
        details = {"rule": rule, **cutoffs, **real_times(policy, cutoffs, self.scorer.timing)}
        return Scored(policy, self.scorer.rate(policy, precise=False), details)

    @functools.cached_property
    def no_cutoff(self) -> Scored:
        self.scorer.progress("no cut-off")
        return self._scored("no_cutoff", Cutoff(), {})

    def at_cutoff(self, cutoff: int) -> Scored:
        return self._scored("best_cutoff", Cutoff(cutoff), {"cutoff": cutoff})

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
        note = "a shorter one may be better, but gave too few pairs to tell. Raise `steps`"
        return best._replace(rate=dataclasses.replace(best.rate, note=note))

    def curve(self) -> dict[int, Rate]:
        """Trial rates to well past the best cut-off, then on a ladder until they level off."""
        best, cutoffs = self.best_age, []
        for rung in search.ladder(self._first_rung):
            if rung >= min(self._first_rung, best / _RISE):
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

    def _family_score(self, policy: Policy) -> float:
        self.scorer.progress("a cut-off for each link")
        # A link kept far longer than the single cut-off would cost much and gain next to nothing.
        if (policy.horizon or math.inf) > 4 * self.best_age + 4 * (self._segments + 1):
            return -math.inf
        method = self._method
        if isinstance(policy, Doubling) and not self.scorer.is_exact(policy):
            method = "sampled"
        return self.scorer.trial(policy, method, 1 / 8).merit

    def _best(self, policy_of: Callable[[list[int]], Policy], start: list[int]) -> list[int]:
        return search.best_profile(lambda ages: self._family_score(policy_of(ages)), start)

    @functools.cached_property
    def _by_length(self) -> Cutoff:
        return Cutoff.by_length(
            self._best(Cutoff.by_length, [self.best_age] * (self._segments - 1))
        )

    @functools.cached_property
    def cutoff_by_node(self) -> Scored:
        """On an even chain each node's timer to the right is its mirror image's to the left."""
        left = self._best(Cutoff.by_node, [self.best_age] * (self._segments - 1))
        if self.scorer.physics.is_even:
            return self._scored("cutoff_by_node", Cutoff.by_node(left), {"cutoffs": left})
        right = self._best(lambda ages: Cutoff.by_node(left, ages[::-1]), left)[::-1]
        left = self._best(lambda ages: Cutoff.by_node(ages, right), left)
        return self._scored(
            "cutoff_by_node", Cutoff.by_node(left, right), {"cutoffs": [left, right]}
        )

    @functools.cached_property
    def doubling(self) -> Scored:
        lengths = doubled_lengths(self._segments)

        def by_length(ages: list[int]) -> list[int]:
            return [
                dict(zip(lengths, ages, strict=True)).get(at, 1) for at in range(1, self._segments)
            ]

        start = [self.best_age + length for length in lengths]  # it takes a step for each level
        ages = by_length(self._best(lambda own: Doubling(Cutoff.by_length(by_length(own))), start))
        return self._scored("doubling", Doubling(Cutoff.by_length(ages)), {"cutoffs": ages})

    @functools.cached_property
    def cutoff_by_length(self) -> Scored:
        return self._scored(
            "cutoff_by_length", self._by_length, {"cutoffs": self._by_length.age[0, 1:-1].tolist()}
        )

    @functools.cached_property
    def cutoff_by_link(self) -> Scored:
        policy = search.best_cutoff_by_link(self._family_score, self._by_length)
        return self._scored("cutoff_by_link", policy, {"cutoffs": by_link(policy)})

    @functools.cached_property
    def sequential(self) -> Scored:
        return self._scored("sequential", Cutoff.sequential(self.scorer.hardware.segments), {})

    @functools.cached_property
    def optimum(self) -> Scored | None:
        """None where it is not quick."""
        if (grid := self.scorer.optimum_method.grid) is None:
            return None
        solution = solved(self.scorer, grid)
        return Scored(*solution, {"age_cap": solution.policy.horizon})

    @functools.cached_property
    def all_knowing(self) -> Scored | None:
        """The optimum of a local chain's hardware if news took no time. None where not quick."""
        if not self.scorer.physics.local:
            return None
        hardware = self.scorer.hardware.replace(knowledge="global")
        if (best := Baselines(dataclasses.replace(self.scorer, hardware=hardware)).optimum) is None:
            return None
        return best._replace(rate=dataclasses.replace(best.rate, upper_bound=None, note=None))

    def rule(self, name: str) -> Policy:
        """The best of a family, with no rate."""
        if name in ("no_cutoff", "best_cutoff"):
            return Cutoff(self.best_age if name == "best_cutoff" else NEVER).for_physics(
                self.scorer.physics
            )
        return self._by_length if name == "cutoff_by_length" else getattr(self, name).policy

    @property
    def strongest_rule(self) -> str:
        """The name of the best rule that is quick to find."""
        if self._segments <= 2:
            return "best_cutoff"
        return "cutoff_by_node" if self.scorer.physics.local else "cutoff_by_length"

    def roughly(self, name: str) -> Scored:
        """A rule, or for "optimum" a policy close to it, for a search that needs many such."""
        if name != "optimum":
            return getattr(self, name)
        if (policy := nearly_best(self.scorer)) is None:
            return getattr(self, self.strongest_rule)
        quick = dataclasses.replace(self.scorer, method="auto")
        return Scored(policy, quick.rate(policy, precise=False), {})

    def named(self, extra: tuple[str, ...] = ()) -> dict[str, Scored]:
        """No cut-off, the best cut-off, the strongest rules for this chain, and those named."""
        physics, names = self.scorer.physics, ["no_cutoff", "best_cutoff"]
        require_rules(physics, extra)
        if physics.local:
            names.append("cutoff_by_node")
        elif physics.segments > 2:  # on two they are the best cut-off
            names += ["cutoff_by_length"] * (self.optimum is None) + [
                "doubling"
            ] * physics.swap_control
        return {name: getattr(self, name) for name in (*names, *extra)}
