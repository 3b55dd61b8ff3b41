"""The families of simple rules: which chains can run each, and how its best is found.

A new family is a line here, its name in `limits.RULES`, and its line in `pictures.style`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qrjax.errors import InputError
from qrjax.physics.hardware import Hardware
from qrjax.physics.timing import Timing
from qrjax.policies.baselines import Cutoff
from qrjax.policies.rule import Rule
from qrjax.policies.thresholds import LISTS, Thresholds
from qrjax.policies.timers import Timers
from qrjax.study.comparing.cutoff_search import CutoffSearch
from qrjax.study.comparing.drop_times import in_real_time, with_ms
from qrjax.study.scoring.scorer import Scorer
from qrjax.study.tuning import ladder, ties
from qrjax.tables import Row

SHEET = "node_sheet"


class Need(NamedTuple):
    is_met: Callable[[Hardware], bool]
    otherwise: str


_INSTANT_NEWS = Need(
    lambda chain: not chain.has_delays,
    "sees the whole chain, which no node can with env.knowledge=local: give cutoff_by_node or "
    "cutoff_by_reach, or add env.knowledge=global",
)
_NODES_ALONE = Need(
    lambda chain: chain.knowledge == "local",
    "goes by what a node has heard: add env.knowledge=local, or give cutoff_by_link",
)
_INNER_NODES = Need(lambda chain: chain.segments > 1, "needs a repeater: give more env.segments")
_SWAP_CONTROL = Need(lambda chain: chain.swap_control, "puts swaps off: add env.swap_control=true")
_DISTILLATION = Need(lambda chain: chain.distillation, "distils: add env.distillation=true")


class Family(NamedTuple):
    best: Callable[[CutoffSearch], Rule]
    needs: tuple[Need, ...] = ()


def _doubling(search: CutoffSearch) -> Rule:
    tied = ties.doubling(search.physics)
    longest = search.best_age + tied.lengths.max()  # it takes a step for each level
    return search.tuned(tied, ladder.ramps(longest, tied.lengths))


_TIMERS = (_NODES_ALONE, _INNER_NODES)
FAMILIES = {
    SHEET: Family(lambda search: search.protocol.rule, (_NODES_ALONE,)),
    "no_cutoff": Family(lambda _: Cutoff()),
    "best_cutoff": Family(lambda search: Cutoff(search.best_age)),
    "sequential": Family(lambda search: Cutoff.sequential(search.segments), (_INSTANT_NEWS,)),
    "cutoff_by_length": Family(lambda search: search.by_length, (_INSTANT_NEWS,)),
    "cutoff_by_link": Family(lambda search: search.by_link, (_INSTANT_NEWS,)),
    "cutoff_by_node": Family(lambda search: search.tuned(ties.by_node(search.physics)), _TIMERS),
    "cutoff_by_reach": Family(lambda search: search.tuned(ties.by_reach(search.physics)), _TIMERS),
    "doubling": Family(_doubling, (_INSTANT_NEWS, _SWAP_CONTROL)),
    "thresholds": Family(lambda search: search.thresholds, (_DISTILLATION,)),
}


def strongest_family(scorer: Scorer) -> str:
    physics = scorer.physics
    if scorer.hardware.knowledge == "local":
        return SHEET
    if physics.distils:
        return "thresholds"
    if physics.segments > 1 and not physics.is_even:
        return "cutoff_by_link"
    return "cutoff_by_length" if physics.segments > 2 else "best_cutoff"


def usual_families(scorer: Scorer) -> list[str]:
    """The rules that are shown unasked: the sheet alone, or with instant news the paper's rules."""
    physics, strongest = scorer.physics, strongest_family(scorer)
    if strongest == SHEET:
        return [SHEET]
    names = ["no_cutoff", "best_cutoff"]
    names += [strongest] * (scorer.optimum_method.grid is None or not physics.age_fixes_state)
    return names + ["doubling"] * (physics.swap_control and physics.segments > 2)


def require_rules(hardware: Hardware, names: tuple[str, ...]) -> None:
    """Refuses baselines that this chain cannot run."""
    for name in names:
        for need in FAMILIES[name].needs:
            if not need.is_met(hardware):
                raise InputError(f"baselines={name} {need.otherwise}.")


def entry_in(name: str, rule: Rule) -> Row:
    """A rule's numbers in result.json, as its family ties them."""
    if isinstance(rule, Cutoff) and name == "cutoff_by_link":
        return {"cutoffs": rule.by_link}
    if not isinstance(rule, Timers):
        return {} if name == "sequential" else rule.entry()
    if name == SHEET:
        return rule.as_sheet()
    if name == "cutoff_by_reach":
        return {"cutoffs": np.asarray(rule.table[0, 0], int).tolist()}
    left, right = np.asarray(rule.steps, int).tolist()
    return {"cutoffs": left if left == right[::-1] else [left, right]}


def rule_rows(rule: Rule, timing: Timing) -> list[Row]:
    """A rule by age, as rule.csv holds it."""
    if isinstance(rule, Thresholds):
        return [
            {"length": length, **dict(zip(("cutoff", *LISTS[1:]), numbers, strict=True))}
            | {"doubling": int(rule.doubling), "one_round": int(rule.one_round[length - 1])}
            for length, numbers in enumerate(zip(*rule.lists.values(), strict=True), 1)
        ]
    assert isinstance(rule, Cutoff)
    return [
        {"left": int(near), "right": int(far)}
        | with_ms({"cutoff": (cutoff := int(rule.age[near, far]))}, timing)
        | in_real_time(cutoff, float(timing.paces[near, far]), far - near == 1, timing)
        for near, far in zip(*ties.stored_links(len(rule.age) - 1), strict=True)
    ]
