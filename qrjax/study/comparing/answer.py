"""The sentences with which a comparison begins: the rate, and the rule that makes it."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping

from qrjax.limits import RULES
from qrjax.pictures.style import label_of
from qrjax.study.comparing.drop_times import drop_times_text
from qrjax.study.scoring.optimum import is_far_below
from qrjax.study.scoring.rate import Rate
from qrjax.study.scoring.solution import Scored
from qrjax.tables import in_digits

_SHORT = 40  # characters of a list that fits into a sentence
_IN_WORDS = {
    "node_sheet": "the nodes' sheet",
    "no_cutoff": "no cut-off",
    "sequential": "the sequential rule",
    "thresholds": "the threshold rule",
    "optimum": "the optimal policy",
    "learned": "the learned policy",
    "saved": "the given policy",
    "given": "the given policy",
    "policy": "the given policy",
}


def _is_wide(rate: Rate) -> bool:
    return rate.merit + (rate.error or 0) > 0 and is_far_below(rate, rate.upper_bound)


def _in_words(name: str, scored: Scored) -> str:
    """A policy, and when it drops links if that is quickly said."""
    words = _IN_WORDS.get(name) or (f"the {label_of(name)}" if name in RULES else name)
    if name == "saved" and "timers" in scored.details:
        return "the given sheet"
    if name == "optimum" and _is_wide(scored.rate):
        return "the solver's best policy"
    if "drop_after_steps" not in scored.details or name == "node_sheet":
        return words
    times = drop_times_text(scored.details)
    if times == "never" or len(times) > _SHORT:
        return words
    age = f" ({scored.details['cutoff']})" if "cutoff" in scored.details else ""
    return f"{words}{age}, which drops unjoined links after {times}"


def says_it_all(scored: Scored) -> bool:
    """Whether the sentence about a rule leaves nothing for a table."""
    return "cutoff" in scored.details and len(drop_times_text(scored.details)) <= _SHORT


def lines(policies: Mapping[str, Scored], name: str, best_rule: str | None) -> Iterator[str]:
    rate = policies[name].rate
    outcome = "No rate is known" if rate.key_rate is None else rate.text
    if rate.key_rate == 0 and not rate.error:
        outcome = "No key" if rate.objective.counted == "bits" else "No pair counts"
    finite = ""
    if rate.key_rate and (bits := rate.finite_key_bits) is not None:
        finite = f", and {in_digits(bits, 3)} bits from a block of {rate.objective.duration_s:g} s"
    yield f"{outcome} with {_in_words(name, policies[name])}{finite}."
    simple = policies[best_rule or name]
    if best_rule and name not in RULES and simple.rate.key_rate and simple.rate is not rate:
        yield f"{simple.rate.cells()[0]} {rate.unit} with {_in_words(best_rule, simple)}."
    if rate.key_rate == 0 and not any(scored.rate.key_rate for scored in policies.values()):
        yield from itertools.islice(rate.error_budget.advice(), 1)  # the cause; remedies follow
    yield from dict.fromkeys(_bounds(policies, rate))  # a saved optimum repeats its bound


def _bounds(policies: Mapping[str, Scored], rate: Rate) -> Iterator[str]:
    nominal = " at the nominal values" * bool(rate.hardware.figures)
    for other, (_, bounded, details) in policies.items():
        if bounded.upper_bound and other == "all_knowing":
            swaps_fail = bounded.hardware.swap_success != 1 and bounded.hardware.segments > 2
            which = " that swaps at once" if swaps_fail and not details["swap_control"] else ""
            yield (
                f"The ceiling: even with instant news, no policy{which} makes more than "
                f"{bounded.shown_bound} {rate.unit}{nominal}."
            )
            if _is_wide(bounded):
                yield (
                    "That ceiling may be far too high: the best policy found with instant news "
                    f"makes {bounded.cells()[0]} {rate.unit}."
                )
        elif bounded.upper_bound:
            yield f"No policy makes more than {bounded.shown_bound} {rate.unit}{nominal}."
