"""The searches for a target rate: over continuous keys, over a count, or for each key alone."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

from qrjax.errors import InputError
from qrjax.physics.hardware import Hardware
from qrjax.physics.rate import unit_of
from qrjax.progress import counted
from qrjax.study.comparing.baselines import Baselines
from qrjax.study.designing.requirement_search import Search, knobs_named, policies_for
from qrjax.study.designing.requirements import Alternatives, Requirements
from qrjax.study.designing.whole_numbers import WHOLE_KEYS, least_that_suffices
from qrjax.study.scoring.scorer import Scorer


def require_variable(hardware: Hardware, names: Sequence[str]) -> None:
    names = [name.removeprefix("env.") for name in names]
    if len(names) > 1 and (whole := set(names) & set(WHOLE_KEYS) - {"modes"}):
        raise InputError(f"`vary`={names}: {min(whole)} acts in whole numbers, so vary it alone.")
    if len(names) > 1 and hardware.distillation:
        raise InputError(
            f"`vary`={names}: with env.distillation=true the rate has no slopes to mix keys by, so "
            "vary one at a time."
        )
    for name in (name for name in names if name not in WHOLE_KEYS):
        knobs_named(hardware, name)


def required(
    scorer: Scorer, names: Sequence[str], target: float, only_first: bool = False
) -> Requirements:
    require_variable(scorer.hardware, names)
    names = [name.removeprefix("env.") for name in names]
    if len(names) > 1 or names[0] not in WHOLE_KEYS:
        return Search(scorer, names, target).run(only_first)
    several = scorer.hardware.replace(memories=2) if names[0] == "memories" else scorer.hardware
    model = dataclasses.replace(scorer, hardware=several)
    policies = policies_for(model)[1]
    if names[0] == "memories":  # with no cut-off, more of them can lock up or lower the rate
        policies = (Baselines(model).strongest_rule,)
    needs = {
        name: least_that_suffices(scorer, names[0], name, target)
        for name in counted("policy", policies[: 1 if only_first else None])
    }
    return Requirements(
        scorer.hardware, names, target, unit_of(scorer.physics, scorer.objective), needs
    )


def each_alone(scorer: Scorer, names: Sequence[str], target: float) -> Alternatives:
    by_key = {
        name: required(scorer, [name], target, only_first=True)
        for name in counted("key", names, named=True)
    }
    return Alternatives(target, unit_of(scorer.physics, scorer.objective), by_key)
