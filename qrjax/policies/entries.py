"""The rule that a number, a list or an entry of result.json stands for."""

from __future__ import annotations

from collections.abc import Mapping

from qrjax.chain.layout import Layout
from qrjax.errors import InputError
from qrjax.physics.steps import Physics
from qrjax.policies.base import Policy
from qrjax.policies.baselines import Cutoff, rule_of
from qrjax.policies.doubling import Doubling, doubled_lengths
from qrjax.policies.thresholds import Thresholds
from qrjax.policies.timers import Timers


def _timers(listed: list[float] | list[list[float]]) -> Policy:
    """For each node's left, or for both its sides."""
    sides = [side for side in listed if isinstance(side, list)]
    return Cutoff.by_node(*sides) if len(sides) == len(listed) == 2 else Cutoff.by_node(listed)  # type: ignore[arg-type]


def rule_for(given: object, layout: Layout) -> Policy:
    """A bare list holds cut-offs by length, or with local knowledge timers."""
    entry = given if isinstance(given, Mapping) else {"cutoffs": given}
    rule, listed = rule_of(entry), entry.get("cutoffs")
    if "timers" in entry:
        return Timers.of(entry)
    if rule == "node_sheet" and layout.segments == 1:  # no repeater, and so no timer
        return Cutoff()
    if rule == "cutoff_by_reach" and isinstance(listed, list):
        return Cutoff.by_reach(listed)
    if "use_above" in entry or "one_round" in entry:
        return Thresholds.of(entry)
    if rule == "sequential":
        return Cutoff.sequential(layout.segments)
    if rule == "doubling":
        return Doubling(Cutoff(listed))
    timers = rule == "cutoff_by_node" or (rule is None and layout.local)
    return _timers(listed) if timers and isinstance(listed, list) and listed else Cutoff(given)


def require_named_rule(given: object, physics: Physics) -> None:
    """An entry of format 2 does not name its rule, and two rules have cut-offs by length."""
    if not isinstance(given, Mapping) or rule_of(given) or "key_rate" not in given:
        return
    if isinstance(listed := given.get("cutoffs"), list) and physics.swap_control:
        stored = doubled_lengths(len(listed) + 1)
        if all(age == 1 for length, age in enumerate(listed, 1) if length not in stored):
            raise InputError(
                f"policy with cutoffs={listed}: this entry does not say which rule it is. Add "
                "'rule': 'doubling' or 'rule': 'cutoff_by_length' to it."
            )
