"""The best of each family of simple rules, for other policies to be measured against."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping

from qrjax.policies.rule import Rule
from qrjax.progress import counted, say
from qrjax.study.comparing.cutoff_search import CutoffSearch
from qrjax.study.comparing.drop_times import real_times
from qrjax.study.comparing.families import FAMILIES, families_of, require_rules, strongest_family
from qrjax.study.scoring.optimum import nearly_best, solved
from qrjax.study.scoring.scorer import Scorer
from qrjax.study.scoring.solution import Scored


class Baselines:
    """Each is found when first asked for. Their names are those of result.json."""

    def __init__(self, scorer: Scorer, known: Mapping[str, Scored] | None = None) -> None:
        self.scorer, self.search = scorer, CutoffSearch(scorer)
        self._rules: dict[str, Rule] = {}
        self._scored: dict[str, Scored] = {}
        for name, scored in (known or {}).items():
            assert isinstance(scored.policy, Rule)
            self._rules[name] = scored.policy
            self._scored[name] = scored._replace(policy=scored.policy.for_physics(scorer.physics))

    def rule(self, name: str) -> Rule:
        """The best of a family, with no rate."""
        if name not in self._rules:
            self._rules[name] = FAMILIES[name].best(self.search)
        return self._rules[name]

    def __getitem__(self, name: str) -> Scored:
        if name not in self._scored:
            family, rule = FAMILIES[name], self.rule(name)
            numbers, fitted = family.entry(rule), rule.for_physics(self.scorer.physics)
            details = {"rule": name, **numbers, **real_times(fitted, numbers, self.scorer.timing)}
            say(f"the rate of {name}")
            self._scored[name] = Scored(fitted, family.rate(rule, self.search), details)
        return self._scored[name]

    @property
    def strongest_rule(self) -> str:
        """The name of the best rule that is quick to find."""
        return strongest_family(self.scorer.physics).name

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
        if not self.scorer.physics.local or self.scorer.physics.memories > 1:
            return None
        hardware = self.scorer.hardware.replace(knowledge="global")
        if (best := Baselines(dataclasses.replace(self.scorer, hardware=hardware)).optimum) is None:
            return None
        return best._replace(rate=dataclasses.replace(best.rate, upper_bound=None, note=None))

    def in_full(self, name: str) -> Scored:
        """A rule, or the optimum of a chain on which that is known to be quick."""
        return self[name] if name != "optimum" else self.optimum or self[self.strongest_rule]

    def roughly(self, name: str) -> Scored:
        """A rule, or for "optimum" a policy close to it, for a search that needs many such."""
        if name != "optimum":
            return self[name]
        if (policy := nearly_best(self.scorer)) is None:
            return self[self.strongest_rule]
        quick = dataclasses.replace(self.scorer, method="auto")
        return Scored(policy, quick.rate(policy, precise=False), {})

    def named(self, extra: tuple[str, ...] = ()) -> dict[str, Scored]:
        """The usual rules for this chain, and those named."""
        physics, has_optimum = self.scorer.physics, self.scorer.optimum_method.grid is not None
        require_rules(physics, extra)
        say("the simple rules")
        usual = (family for family in families_of(physics) if family.is_usual(physics, has_optimum))
        names = dict.fromkeys((*(family.name for family in usual), *extra))
        return {name: self[name] for name in counted("rule", names, named=True)}
