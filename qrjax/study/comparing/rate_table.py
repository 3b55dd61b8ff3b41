"""The table of the policies' rates, and the sentences that set one rate against another."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from qrjax.limits import RULES, YARDSTICKS
from qrjax.physics.conversion import physics_of
from qrjax.physics.hardware import Hardware
from qrjax.pictures.style import label_of
from qrjax.study.comparing.families import SHEET
from qrjax.study.scoring.rate import Rate
from qrjax.study.scoring.solution import Scored
from qrjax.tables import TextTable, percent

_NEGLIGIBLE = 1e-3  # a shortfall that is worth no warning


def ratio_of(rate: Rate, over: Rate) -> tuple[float, float] | None:
    """With its error."""
    if rate.key_rate is None or not over.key_rate:
        return None
    ratio = rate.key_rate / over.key_rate
    return ratio, math.hypot(rate.error or 0, ratio * (over.error or 0)) / over.key_rate


def is_only_a_bound(ceiling: Scored, others: Iterable[Scored]) -> bool:
    """Whether the ceiling's row would mislead.

    Where the solver's policy is made for a nearby chain, nodes with delays may beat its rate. Where
    no policy has a key, the solver's policy keeps no link, and so shows next to no pairs.
    """
    if ceiling.rate.key_rate == 0:
        return True
    shares = (ratio_of(other.rate, ceiling.rate) for other in others)
    return any(share - error > 1 for share, error in filter(None, shares))


def worth_a_row(policies: Mapping[str, Scored]) -> dict[str, Scored]:
    """Without a ceiling that would mislead, and without a saved policy that is the sheet itself."""
    shown = dict(policies)
    if "all_knowing" in shown and is_only_a_bound(shown["all_knowing"], policies.values()):
        del shown["all_knowing"]
    if {"saved", SHEET} <= shown.keys() and shown["saved"].rate is shown[SHEET].rate:
        del shown["saved"]
    return shown


def rates_table(policies: Mapping[str, Scored], rule: str | None, hardware: Hardware) -> TextTable:
    """Gains are quoted over the policy that `rule` names."""
    rates = {name: scored.rate for name, scored in policies.items()}
    first = next(iter(rates.values()))
    has_gains = rule and len(rates) > 1 and rates[rule].key_rate
    cells = [["policy", *first.headings(), f"gain over {label_of(str(rule))}" if has_gains else ""]]
    for name, rate in rates.items():
        gain = ratio_of(rate, rates[rule]) if rule and name != rule else None
        cells.append(
            [label_of(name), *rate.cells(), percent(gain[0] - 1, gain[1], "+") if gain else ""]
        )
    if hardware.is_timed and hardware.coherence_steps is not None:
        cells[0].append(f"{first.objective.counted}/step")
        for row, rate in zip(cells[1:], rates.values(), strict=True):
            per_step = rate.as_dict()["key_per_step"]
            row.append("" if per_step is None else f"{per_step:.4g}")
    return cells


def _notes_on_thresholds(policies: Mapping[str, Scored]) -> Iterator[str]:
    _, rate, rule = policies["thresholds"]
    doubling = ", with doubling" if rule["doubling"] else ""
    yield (
        f"By length, the thresholds use a link from the grade {rule['use_above']}, and "
        f"distil it below {rule['distil_below']}{doubling}."
    )
    if "one_round" in rule:
        lengths = np.flatnonzero(np.asarray(rule["one_round"])) + 1
        yield f"Links of length {', '.join(map(str, lengths))} get exactly one round."
    others = (policies.get(name) for name in RULES if name != "thresholds")
    gains = [gain for other in others if other and (gain := ratio_of(rate, other.rate))]
    if any(ratio - error <= 1 for ratio, error in gains):
        yield "On this chain they gain nothing over a rule that does not distil."


def _subject(name: str) -> str:
    return f"The {label_of(name)} policy" if name in ("saved", "learned") else f"Policy {name}"


def notes_on(
    policies: Mapping[str, Scored], hardware: Hardware, is_hopeless: bool
) -> Iterator[str]:
    """`is_hopeless` says that no policy can have a key, so that a longer sample would not help."""
    for name, (_, rate, details) in policies.items():
        if rate.note:
            thin = rate.key_rate is None and not is_hopeless
            solver = " with env.knowledge=global" * hardware.has_delays
            mend = f". Raise `steps`, or use qrjax.solve_optimum{solver}" if thin else ""
            yield f"{label_of(name).capitalize()}: {rate.note}{mend}."
        for best in YARDSTICKS:
            if f"percent_of_{best}" in details and (share := ratio_of(rate, policies[best].rate)):
                yield f"{_subject(name)} reaches {percent(*share)} of the {label_of(best)}."
    if hardware.segments > 2 and policies.keys() & RULES == {"no_cutoff", "best_cutoff"}:
        family = "cutoff_by_length" if physics_of(hardware).is_even else "cutoff_by_link"
        yield f"Several cut-offs may beat the single one: add baselines=[{family}]."
    if "thresholds" in policies:
        yield from _notes_on_thresholds(policies)


def shortfalls(policies: Mapping[str, Scored], name: str) -> Iterator[str]:
    named = policies[name].rate
    for other, (_, rate, _) in policies.items():
        if other not in RULES or not rate.key_rate:
            continue
        rival = f"qrjax's own rule ({label_of(other)})"
        if named.key_rate is None:
            # A pair is worth one bit at most. An exact rate may be too small for any sample.
            if rate.method == "sampled" and named.raw_rate < rate.key_rate:
                yield f"{_subject(name)} delivered too few pairs to match {rival}."
            continue
        margin = math.hypot(rate.error or 0, named.error or 0) + _NEGLIGIBLE * rate.key_rate
        if rate.key_rate - named.key_rate > margin:
            loss = 1 - named.key_rate / rate.key_rate
            yield f"{_subject(name)} is {100 * loss:.2g}% worse than {rival}."
