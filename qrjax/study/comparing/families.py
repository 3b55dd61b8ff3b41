"""The families of simple rules. Each knows which chains can run it, and how to tune and write it.

A new family is a class here, its name in `limits.RULES`, and its line in `pictures.style`.
"""

from __future__ import annotations

import abc
import functools
from typing import ClassVar

import numpy as np

from qrjax.errors import InputError
from qrjax.physics.steps import Physics
from qrjax.physics.timing import Timing
from qrjax.policies.baselines import Cutoff
from qrjax.policies.doubling import doubled_lengths
from qrjax.policies.rule import Rule
from qrjax.policies.thresholds import LISTS, Thresholds
from qrjax.policies.timers import SIDES, Timers
from qrjax.study.comparing.cutoff_search import CutoffSearch
from qrjax.study.comparing.drop_times import in_real_time, with_ms
from qrjax.study.scoring.rate import Rate
from qrjax.study.tuning import cutoffs
from qrjax.tables import Row


class Family(abc.ABC):
    name: ClassVar[str]  # in result.json

    def refusal(self, physics: Physics) -> str | None:
        """Why the chain cannot run it."""
        if not physics.local:
            return None
        return (
            "sees the whole chain, which no node can with env.knowledge=local: give "
            "cutoff_by_node or cutoff_by_reach"
        )

    def is_usual(self, physics: Physics, has_optimum: bool) -> bool:
        """Whether it is shown unasked, on a chain that can run it."""
        return False

    def is_strongest(self, physics: Physics) -> bool:
        """Whether it is the best that is quick to find, unless a later family says the same."""
        return False

    @abc.abstractmethod
    def best(self, search: CutoffSearch) -> Rule: ...

    def rate(self, rule: Rule, search: CutoffSearch) -> Rate:
        return search.rate(rule)

    def entry(self, rule: Rule) -> Row:
        """Its numbers in result.json."""
        return rule.entry()

    def sheet(self, rule: Rule, timing: Timing) -> list[Row]:
        """Its rows in rule.csv."""
        raise NotImplementedError(f"{self.name} is never the short rule of a policy")


class NoCutoff(Family):
    name = "no_cutoff"

    def refusal(self, physics: Physics) -> None:
        return None

    def is_usual(self, physics: Physics, has_optimum: bool) -> bool:
        return True

    def best(self, search: CutoffSearch) -> Rule:
        return Cutoff()

    def rate(self, rule: Rule, search: CutoffSearch) -> Rate:
        return search.uncut_rate


class BestCutoff(NoCutoff):
    name = "best_cutoff"

    def is_strongest(self, physics: Physics) -> bool:
        return True

    def best(self, search: CutoffSearch) -> Rule:
        return Cutoff(search.best_age)

    def rate(self, rule: Rule, search: CutoffSearch) -> Rate:
        return search.best_rate


class Sequential(Family):
    name = "sequential"

    def best(self, search: CutoffSearch) -> Rule:
        return Cutoff.sequential(search.segments)

    def entry(self, rule: Rule) -> Row:
        return {}


class ByLength(Family):
    name = "cutoff_by_length"

    def is_usual(self, physics: Physics, has_optimum: bool) -> bool:
        return self.is_strongest(physics) and not has_optimum

    def is_strongest(self, physics: Physics) -> bool:
        return physics.segments > 2  # on two it is the best cut-off

    def best(self, search: CutoffSearch) -> Rule:
        return search.by_length

    def sheet(self, rule: Rule, timing: Timing) -> list[Row]:
        assert isinstance(rule, Cutoff)
        return [
            {"left": int(near), "right": int(far)}
            | with_ms({"cutoff": (cutoff := int(rule.age[near, far]))}, timing)
            | in_real_time(cutoff, float(timing.paces[near, far]), far - near == 1, timing)
            for near, far in zip(*cutoffs.stored_links(len(rule.age) - 1), strict=True)
        ]


class ByLink(Family):
    name = "cutoff_by_link"

    def best(self, search: CutoffSearch) -> Rule:
        start = search.by_length.age[cutoffs.stored_links(search.segments)].astype(float)
        rule = functools.partial(cutoffs.by_link, segments=search.segments)
        return rule(search.tuned(rule, [start], profiles=max(len(start), 1)))

    def entry(self, rule: Rule) -> Row:
        assert isinstance(rule, Cutoff)
        return {"cutoffs": rule.by_link}

    def sheet(self, rule: Rule, timing: Timing) -> list[Row]:
        return ByLength().sheet(rule, timing)


class ByNode(Family):
    name = "cutoff_by_node"

    def refusal(self, physics: Physics) -> str | None:
        if physics.local and physics.segments > 1:
            return None
        return "is a timer at each node: add env.knowledge=local, or give cutoff_by_link"

    def is_usual(self, physics: Physics, has_optimum: bool) -> bool:
        return not physics.distils

    def is_strongest(self, physics: Physics) -> bool:
        return physics.segments > 2

    def best(self, search: CutoffSearch) -> Rule:
        """On an even chain each node's timer to the right is its mirror image's to the left."""
        sides = 1 if search.physics.is_even else 2
        rule = functools.partial(cutoffs.by_node, sides=sides)
        return rule(search.tuned(rule, [np.tile(ramp, sides) for ramp in search.ramps], sides))

    def entry(self, rule: Rule) -> Row:
        assert isinstance(rule, Timers)
        left, right = np.asarray(rule.steps, int).tolist()
        return {"cutoffs": left if left == right[::-1] else [left, right]}

    def sheet(self, rule: Rule, timing: Timing) -> list[Row]:
        assert isinstance(rule, Timers)
        return [
            {"node": node, "side": side, **with_ms({"cutoff": int(steps)}, timing)}
            | in_real_time(int(steps), 1.0, True, timing)
            for node, both in enumerate(np.transpose(rule.steps), 1)
            for side, steps in zip(SIDES, both, strict=True)
        ]


class ByReach(Family):
    name = "cutoff_by_reach"

    def refusal(self, physics: Physics) -> str | None:
        if physics.local and physics.segments > 1:
            return None
        return "goes by what a node has heard: add env.knowledge=local, or give cutoff_by_length"

    def is_usual(self, physics: Physics, has_optimum: bool) -> bool:
        return physics.segments > 2  # on two it is the best cut-off

    def is_strongest(self, physics: Physics) -> bool:
        return physics.segments > 2 and cutoffs.default_name(physics) == self.name

    def best(self, search: CutoffSearch) -> Rule:
        return cutoffs.by_reach(search.tuned(cutoffs.by_reach, search.ramps))

    def entry(self, rule: Rule) -> Row:
        assert isinstance(rule, Timers)
        return {"cutoffs": np.asarray(rule.table[0, 0], int).tolist()}


class Doubling(Family):
    name = "doubling"

    def refusal(self, physics: Physics) -> str | None:
        if refusal := super().refusal(physics):
            return refusal
        return None if physics.swap_control else "puts swaps off: add env.swap_control=true"

    def is_usual(self, physics: Physics, has_optimum: bool) -> bool:
        return physics.segments > 2

    def best(self, search: CutoffSearch) -> Rule:
        lengths = np.array(doubled_lengths(search.segments))
        rule = functools.partial(cutoffs.doubling, segments=search.segments)
        longest = search.best_age + lengths.max()  # it takes a step for each level
        return rule(search.tuned(rule, cutoffs.ramps(longest, len(lengths))))


class ByThresholds(Family):
    name = "thresholds"

    def refusal(self, physics: Physics) -> str | None:
        return None if physics.distils else "distils: add env.distillation=true"

    def is_usual(self, physics: Physics, has_optimum: bool) -> bool:
        return True

    def is_strongest(self, physics: Physics) -> bool:
        return True

    def best(self, search: CutoffSearch) -> Rule:
        return search.protocol.rule

    def rate(self, rule: Rule, search: CutoffSearch) -> Rate:
        return search.whole.rate(rule, precise=False)

    def sheet(self, rule: Rule, timing: Timing) -> list[Row]:
        assert isinstance(rule, Thresholds)
        return [
            {"length": length, **dict(zip(("cutoff", *LISTS[1:]), numbers, strict=True))}
            | {"doubling": int(rule.doubling), "one_round": int(rule.one_round[length - 1])}
            for length, numbers in enumerate(zip(*rule.lists.values(), strict=True), 1)
        ]


FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        *(NoCutoff(), BestCutoff(), Sequential(), ByLength(), ByLink(), ByNode()),
        *(ByReach(), Doubling(), ByThresholds()),
    )
}


def families_of(physics: Physics) -> list[Family]:
    """Those that the chain can run."""
    return [family for family in FAMILIES.values() if family.refusal(physics) is None]


def strongest_family(physics: Physics) -> Family:
    return [family for family in families_of(physics) if family.is_strongest(physics)][-1]


def require_rules(physics: Physics, names: tuple[str, ...]) -> None:
    """Refuses baselines that this chain cannot run."""
    for name in names:
        if refusal := FAMILIES[name].refusal(physics):
            raise InputError(f"baselines={name} {refusal}.")
