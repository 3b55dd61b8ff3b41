"""Finds the best of each simple rule, for other policies to be measured against."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from qrjax.arrays import HostVector
from qrjax.errors import InputError
from qrjax.exact.grid import rarely_reached
from qrjax.physics.margins import can_be_of_use
from qrjax.physics.steps import Physics
from qrjax.policies.base import Policy
from qrjax.policies.baselines import NEVER, Cutoff
from qrjax.policies.doubling import doubled_lengths
from qrjax.policies.thresholds import Thresholds
from qrjax.study.comparing.drop_times import by_link, cutoffs_of, real_times
from qrjax.study.scoring.optimum import nearly_best, solved
from qrjax.study.scoring.rate import Rate
from qrjax.study.scoring.scorer import Scorer
from qrjax.study.scoring.solution import Scored
from qrjax.study.tuning import families
from qrjax.study.tuning.best_protocol import best_protocol
from qrjax.study.tuning.judges import Judge
from qrjax.study.tuning.protocol import Protocol
from qrjax.study.tuning.tuner import tune
from qrjax.tables import Row

# By the method of the search: a change in the pairs too small to matter.
_MOOT = {"exact": 1e-8, "estimated": 1e-5, "sampled": 1e-3}
_AMPLE = 0.01  # a relative 3σ that takes hundreds of times the pairs which a rate needs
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
        if name == "thresholds" and not physics.distils:
            raise InputError(f"baselines={name} distils: add env.distillation=true.")
        if name == "doubling" and not physics.swap_control:
            raise InputError(f"baselines={name} puts swaps off: add env.swap_control=true.")


class Baselines:
    """Each is found when first asked for. Their names are those of result.json."""

    def __init__(self, scorer: Scorer) -> None:
        # The rules that do not distil are found on the same chain without it, which is quicker.
        self.scorer, self._method = scorer, scorer.searches_by
        plain = scorer.hardware.without_distillation()
        self._plain = (
            scorer if plain is scorer.hardware else dataclasses.replace(scorer, hardware=plain)
        )
        self._segments = scorer.hardware.segments
        self._trials: dict[int, Rate] = {}

    def _scored(self, rule: str, policy: Policy, cutoffs: Row) -> Scored:
        policy = policy.for_physics(self._plain.physics)
        details = {"rule": rule, **cutoffs, **real_times(policy, cutoffs, self._plain.timing)}
        return Scored(policy, self._plain.rate(policy, precise=False), details)

    @functools.cached_property
    def no_cutoff(self) -> Scored:
        self._plain.progress("no cut-off")
        return self._scored("no_cutoff", Cutoff(), {})

    def at_cutoff(self, cutoff: int) -> Scored:
        return self._scored("best_cutoff", Cutoff(cutoff), {"cutoff": cutoff})

    def trial(self, cutoff: int) -> Rate:
        if cutoff not in self._trials:
            self._plain.progress(f"cut-off {cutoff:,}")
            self._trials[cutoff] = self._plain.trial(Cutoff(cutoff), self._method)
        return self._trials[cutoff]

    @functools.cached_property
    def _uncut_raw_rate(self) -> float:
        exact = self._method != "sampled"
        return (self.no_cutoff.rate if exact else self._plain.trial(Cutoff(), "sampled")).raw_rate

    def _is_moot(self, cutoff: int) -> bool:
        """Whether a cut-off so rarely acts that longer ones are no different."""
        physics = self._plain.physics
        if cutoff > (1 if self._method == "estimated" else 3 * physics.segments) * rarely_reached(
            physics
        ):
            return True
        lost = abs(self.trial(cutoff).raw_rate - self._uncut_raw_rate)
        return lost <= _MOOT[self._method] * self._uncut_raw_rate

    def _rung_score(self, cutoff: int) -> tuple[float, bool]:
        return self.trial(cutoff).merit, self._is_moot(cutoff)

    @property
    def _first_rung(self) -> int:
        """Where links are rare, the cut-offs far below their wait and their decay are no use."""
        physics = self._plain.physics
        shortest = min(physics.waiting_steps, physics.memory_steps)
        return max(round(shortest / 4), 1) if physics.skips and shortest > 50 else 1

    @functools.cached_property
    def best_age(self) -> int:
        physics, first = self._plain.physics, self._first_rung
        if self._segments == 1:
            return 1
        if self._method == "sampled":
            last = max(rarely_reached(physics), 4 * self._segments)
            rungs = [rung for rung in families.ladder(first) if first / 8 <= rung <= last]
            judge = self._race
        else:
            rungs = [families.best_rung(self._rung_score, self._segments, first)]
            judge = self._plain.judge(self._method)
        self._plain.progress("the best cut-off")
        starts = [[rung] for rung in rungs]
        rule = functools.partial(families.single, physics=physics)
        return int(tune(families.of_cutoffs(physics, rule, starts, 1.5 * rungs[-1] + 1), judge)[0])

    @functools.cached_property
    def _race(self) -> Judge:
        return self._plain.judge("sampled")

    @functools.cached_property
    def best_cutoff(self) -> Scored:
        best = self.at_cutoff(cutoff := self.best_age)
        shorter = max(
            (rung for rung in families.ladder(self._first_rung) if rung < cutoff), default=cutoff
        )
        rate = best.rate.key_rate
        if rate is None or (best.rate.error or 0) < _AMPLE * rate:
            return best
        if self.trial(shorter).key_rate is not None:
            return best
        note = "a shorter one may be better, but gave too few pairs to tell. Raise `steps`"
        return best._replace(rate=dataclasses.replace(best.rate, note=note))

    def curve(self) -> dict[int, Rate]:
        """Trial rates to well past the best cut-off, then on a ladder until they level off."""
        best, cutoffs = self.best_age, []
        for rung in families.ladder(self._first_rung):
            if rung >= min(self._first_rung, best / _RISE):
                cutoffs.append(rung)
                if self._is_moot(rung):
                    break
        last = min(max(3 * best, 20), cutoffs[-1])
        every = (
            range(1, last + 1)
            if last <= _EVERY_CUTOFF or not self._plain.physics.skips
            else self._trials
        )
        return {cutoff: self.trial(cutoff) for cutoff in sorted({*every, *cutoffs})}

    def _tuned(
        self, rule: Callable[[HostVector], Policy], starts: list[HostVector], profiles: int = 1
    ) -> HostVector:
        """The best numbers of a rule of many cut-offs."""
        physics = self._plain.physics
        if not starts[0].size or not can_be_of_use(physics, self._plain.objective):
            return starts[0]
        self._plain.progress("a cut-off for each link")
        exact = self._method == "exact" and self._plain.is_exact(rule(starts[0]))
        # A grid takes long over so many candidates, so it serves only where samples are too thin.
        thin = self._method == "estimated" and self.best_cutoff.rate.method == "estimated"
        judge = self._plain.judge(self._method) if exact or thin else self._race
        # A link kept far longer than the single cut-off would cost much and gain next to nothing.
        longest = 4 * self.best_age + 4 * (self._segments + 1)
        return tune(families.of_cutoffs(physics, rule, starts, longest, profiles), judge)

    @functools.cached_property
    def _ramps(self) -> list[HostVector]:
        return families.ramps(self.best_age, self._segments - 1)

    @functools.cached_property
    def _by_length(self) -> Cutoff:
        return families.by_length(self._tuned(families.by_length, self._ramps))

    @functools.cached_property
    def cutoff_by_length(self) -> Scored:
        return self._scored(
            "cutoff_by_length", self._by_length, {"cutoffs": self._by_length.lengths}
        )

    @functools.cached_property
    def cutoff_by_node(self) -> Scored:
        """On an even chain each node's timer to the right is its mirror image's to the left."""
        sides = 1 if self._plain.physics.is_even else 2
        rule = functools.partial(families.by_node, sides=sides)
        timers = self._tuned(rule, [np.tile(own, sides) for own in self._ramps], sides)
        left, *right = timers.astype(int).reshape(sides, -1).tolist()
        cutoffs = [left, right[0][::-1]] if right else left
        return self._scored("cutoff_by_node", rule(timers), {"cutoffs": cutoffs})

    @functools.cached_property
    def doubling(self) -> Scored:
        lengths = np.array(doubled_lengths(self._segments))
        rule = functools.partial(families.doubling, segments=self._segments)
        # It takes a step for each level.
        policy = rule(
            self._tuned(rule, families.ramps(self.best_age + lengths.max(), len(lengths)))
        )
        return self._scored("doubling", policy, {"cutoffs": policy.cutoff.lengths})

    @functools.cached_property
    def cutoff_by_link(self) -> Scored:
        start = self._by_length.age[families.stored_links(self._segments)].astype(float)
        rule = functools.partial(families.by_link, segments=self._segments)
        policy = rule(self._tuned(rule, [start], profiles=max(len(start), 1)))
        return self._scored("cutoff_by_link", policy, {"cutoffs": by_link(policy)})

    @functools.cached_property
    def sequential(self) -> Scored:
        return self._scored("sequential", Cutoff.sequential(self._plain.hardware.segments), {})

    @functools.cached_property
    def threshold_rule(self) -> Thresholds:
        scorer, best = self.scorer, self.scorer.protocol
        if best is None or best.built != scorer.hardware:
            scorer.progress("the thresholds for distillation")
            held = scorer.hardware.unchecked(bright_state_tuned_for=None)
            best = best_protocol(Protocol.guessed(held, scorer.objective), scorer.judge("sampled"))
        assert isinstance(best.rule, Thresholds)
        return best.rule

    @functools.cached_property
    def thresholds(self) -> Scored:
        rule = self.threshold_rule
        details = cutoffs_of(rule) | real_times(rule, cutoffs_of(rule), self.scorer.timing)
        return Scored(rule, self.scorer.rate(rule, precise=False), details)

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
        if name == "thresholds":
            return self.threshold_rule
        return self._by_length if name == "cutoff_by_length" else getattr(self, name).policy

    @property
    def strongest_rule(self) -> str:
        """The name of the best rule that is quick to find."""
        if self.scorer.physics.distils:
            return "thresholds"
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
        names += ["thresholds"] * physics.distils
        return {name: getattr(self, name) for name in (*names, *extra)}
