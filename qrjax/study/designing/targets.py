"""The searches for a target rate: over continuous keys, over a count, or for each key alone."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence

from qrjax.chain.bits import branch
from qrjax.errors import InputError
from qrjax.keys import keys_of
from qrjax.physics.hardware import Hardware
from qrjax.physics.rate import unit_of
from qrjax.policies.rule import entry_of
from qrjax.ranges import Count
from qrjax.study.comparing.baselines import Baselines
from qrjax.study.designing.requirement_search import Search, policies_for
from qrjax.study.designing.requirements import Alternatives, Requirement, Requirements
from qrjax.study.scoring.bright_state import moved_to
from qrjax.study.scoring.scorer import Scorer
from qrjax.study.scoring.solution import Scored

_COUNTS = ("memories", "modes")
_CONFIRMING = 5  # the seed's branch


def _least_count(scorer: Scorer, key: str, policy: str, target: float) -> Requirement:
    """Doubles the count until it is enough, and then bisects."""
    accepts = keys_of(Hardware)[key].accepts
    assert isinstance(accepts, Count)

    @functools.cache
    def scored(count: int) -> tuple[Scorer, Scored]:
        scorer.progress(f"{key}={count}")
        own = moved_to(scorer, scorer.hardware.replace(**{key: count}))
        own = dataclasses.replace(own, method="auto")
        return own, Baselines(own).roughly(policy)

    def suffices(count: int) -> bool:
        return scored(count)[1].rate.held_against(target) >= target

    too_few, enough = (
        int(key == "memories" and scorer.hardware.distillation),
        int(getattr(scorer.hardware, key)),
    )
    while not suffices(enough) and enough < accepts.high:
        saturated = scored(enough)[0].physics.link_success.min() > 1 - 1e-9 and key == "modes"
        if saturated:
            break
        too_few, enough = enough, min(enough * (2 if key == "memories" else 4), accepts.high)
    reached = suffices(enough)
    while reached and enough - too_few > 1:
        middle = (too_few + enough) // 2
        too_few, enough = (too_few, middle) if suffices(middle) else (middle, enough)
    own, best = scored(enough)
    rate = dataclasses.replace(own, seed=branch(own.seed, _CONFIRMING)).rate(best.policy)
    cost = math.log(enough / getattr(scorer.hardware, key)) ** 2
    found = (rate.held_against(target), reached, cost, rate.method, rate.error)
    return Requirement(own.hardware, *found, own.hardware, entry_of(best.policy))


def required(
    scorer: Scorer, names: Sequence[str], target: float, only_first: bool = False
) -> Requirements:
    names = [name.removeprefix("env.") for name in names]
    if len(names) > 1 and "memories" in names:
        raise InputError(f"`vary`={names}: memories change the model, so vary them alone.")
    if len(names) > 1 and scorer.hardware.distillation:
        raise InputError(
            f"`vary`={names}: with env.distillation=true the rate has no slopes to mix keys by, so "
            "vary one at a time."
        )
    if len(names) > 1 or names[0] not in _COUNTS:
        return Search(scorer, names, target).run(only_first)
    several = scorer.hardware.replace(memories=2) if names[0] == "memories" else scorer.hardware
    model = dataclasses.replace(scorer, hardware=several)
    policies = policies_for(model)[1]
    if names[0] == "memories":  # with no cut-off, more of them can lock up or lower the rate
        policies = (Baselines(model).strongest_rule,)
    needs = {
        name: _least_count(scorer, names[0], name, target)
        for name in policies[: 1 if only_first else None]
    }
    return Requirements(
        scorer.hardware, names, target, unit_of(scorer.physics, scorer.objective), needs
    )


def each_alone(scorer: Scorer, names: Sequence[str], target: float) -> Alternatives:
    found = {name: required(scorer, [name], target, only_first=True) for name in names}
    return Alternatives(target, unit_of(scorer.physics, scorer.objective), found)
