"""The words and figures of each section. The template only lays them out."""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from qrjax.keys import keys_of
from qrjax.limits import RULES
from qrjax.physics.flaws import FIBRE_KEYS
from qrjax.physics.hardware import Hardware
from qrjax.physics.labels import key_in_words, key_with_unit
from qrjax.physics.segments import segments_of
from qrjax.pictures.style import label_of
from qrjax.proposal.findings import Findings
from qrjax.study.band.band import POINTS
from qrjax.study.designing.halving import Halving
from qrjax.study.scoring.rate import ERROR_KINDS
from qrjax.tables import (
    TextTable,
    count_of,
    in_digits,
    in_hertz,
    in_one_line,
    rounded_up,
    with_error,
)

_SHOWN_ELSEWHERE = (
    *("segments", "segment_km", "segment_db", "node_names", "station_km", "station_loss_share"),
    *("knowledge", "end_nodes", "clock", "ages", "ranges"),
    *("bright_state_tuned_for", "reset_break_even"),
)
_HOW_DRAWN = (
    "A range a..b is drawn evenly in the logarithm, or evenly if a is 0. A figure m ± s is normal. "
    "A figure's share is how much of the band's width goes once that figure is known."
)
_CAUSES = {"readout": "read-out", "tries": "tries beside a stored qubit", "links": "new links"}


class Bar(NamedTuple):
    """A row of a table, with a bar whose length is a share of the full width."""

    cells: list[str]
    share: float


def _numbers(value: object) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(_numbers, value))
    if isinstance(value, float):
        return in_digits(value, 4 if 0.99 < value < 1 else 3)
    return str(value).lower() if isinstance(value, bool) else str(value).replace("+-", "±")


def title(findings: Findings) -> str:
    chain = findings.hardware
    if chain.node_names is None:
        return f"A repeater chain of {count_of(chain.segments, 'segment')}"
    return " to ".join(in_one_line(chain.node_names[at]) for at in (0, -1))


def subtitle(findings: Findings) -> str:
    chain, goal = findings.hardware, findings.scorer.objective
    parts = [count_of(chain.segments - 1, "repeater")]
    if chain.has_fibre:
        km, db = np.array([(one.km, one.db) for one in segments_of(chain)], float).sum(axis=0)
        parts += [f"{in_digits(km, 4)} km of fibre", f"{in_digits(db, 3)} dB"]
    return " · ".join([*parts, f"objective: {goal.objective}"])


def answer(findings: Findings) -> dict[str, Any]:
    """With no key, the cause and the mend stand in place of the rate."""
    rate, band = findings.rate, findings.band
    lines = list(band.sentences) if band else []
    if not rate.key_rate:
        advice = list(rate.error_budget.advice()) or [f"{rate.note or 'No pair arrived'}."]
        best = next((one for one in findings.improvements if one.rate.key_rate), None)
        if best is not None:
            mend = f"With {best.key} = {_numbers(best.value)} the chain makes {best.outcome}."
            advice.insert(1, mend)
        headline = "No key" if rate.key_rate == 0 else "Too few pairs for a rate"
        return {"headline": headline, "cause": advice[0], "mends": advice[1:], "lines": lines}
    policy = label_of(findings.answer) + " policy" * (findings.answer not in (*RULES, "optimum"))
    policy = "rule of no cut-off" if findings.answer == "no_cutoff" else policy
    how = f"with the {policy} ({ERROR_KINDS[rate.method]})"
    if findings.hardware.knowledge == "global" and (sheet := findings.sheet) is not None:
        lines.append(f"The answer assumes instant news. Real nodes would make {sheet.rate.text}.")
    if (plans := findings.plans) is not None:
        target, changes = plans["target_rate"], plans["plans"][0]["changes"]  # type: ignore[index]
        lines.append(f"The cheapest plan found for {target:g} {rate.unit}: {changes}.")
    if rate.first_key_sentence:
        lines.append(rate.first_key_sentence)
    if (bits := rate.finite_key_bits) is not None:
        lines.append(f"A block of {rate.objective.duration_s:g} s gives {in_digits(bits, 3)} bits.")
    return {"headline": f"{rate.cells()[0]} {rate.unit}", "how": how, "lines": lines}


def band(findings: Findings) -> dict[str, Any] | None:
    """The points lie on a logarithmic scale, in per cent of its width."""
    if (band := findings.band) is None or not band.high:
        return None
    points = [getattr(band, name) for name in POINTS]
    least = min(point for point in (*points, band.high / 3) if point)
    left, span = (8 if points[0] else 30), math.log(band.high / least)
    places = [left + (92 - left) * math.log(p / least) / span if p else 8 for p in points]
    shares = band.shares.items()
    return {
        "places": [round(place, 1) for place in places],
        "points": band.evidence()[0],
        "shares": [
            Bar([key_with_unit(name), _numbers(band.ranges[name]), f"{share:.0%}"], share)
            for name, share in shares
        ],
        "labels": band.labels,
        "remarks": [_HOW_DRAWN, *band.remarks],
    }


def datasheet(findings: Findings) -> TextTable:
    """The fibre's loss is listed even at its default, since the rate hangs on that figure."""
    chain = findings.hardware
    keys, ranged = chain.as_written(), {figure.key for figure in chain.figures}
    if chain.has_fibre and chain.attenuation_db_per_km is None and chain.segment_db is None:
        keys.setdefault("attenuation_km", chain.attenuation_km)

    def row(name: str) -> list[str]:
        value = f"{_numbers(keys[name])} {keys_of(Hardware)[name].unit}".strip()
        nominal = f", nominally {_numbers(getattr(chain, name))}" if name in ranged else ""
        return [key_in_words(name), name, value + nominal]

    rows = [row(name) for name in keys if name not in _SHOWN_ELSEWHERE]
    return [["figure", "key", "value"], *rows]


def segments(findings: Findings) -> TextTable:
    chain = findings.hardware
    names = [in_one_line(chain.node_name(node)) for node in range(chain.segments + 1)]
    best = next((row for row in findings.layouts if row["repeaters"] == chain.segments - 1), {})
    stations: Any = best.get("station_names") or [""] * chain.segments
    rows = [
        [*ends, *(in_digits(n, 3) * chain.has_fibre for n in (one.km or 0, one.db or 0)), station]
        for ends, one, station in zip(
            itertools.pairwise(names), segments_of(chain), stations, strict=True
        )
    ]
    fibre = [heading * chain.has_fibre for heading in ("km", "dB")]
    return [["from", "to", *fibre, "station" * any(stations)], *rows]


def layouts(findings: Findings) -> TextTable:
    rows: list[Any] = [row for row in findings.layouts if row.get("segment_km")]
    return rows and [
        ["repeaters", findings.rate.unit, "sites"],
        *(
            [
                str(row["repeaters"]),
                "no rate" if row["key_rate"] is None else with_error(row["key_rate"], row["error"]),
                ", ".join(map(in_one_line, row["site_names"])),
            ]
            for row in rows
        ),
    ]


def sheet(findings: Findings) -> list[TextTable]:
    """A long chain's sheet has no short table, so its timers are gathered from nodes.csv's rows."""
    assert findings.sheet is not None
    if tables := findings.sheet.tables():
        return tables
    unit = "ms" if findings.hardware.is_timed else "steps"
    sides = itertools.groupby(findings.sheet.rows(), lambda row: (row["name"], row["side"]))
    rows = (
        [*map(str, side), _numbers([row[f"drop_after_{unit}"] for row in rows])]
        for side, rows in sides
    )
    return [[["node", "side", f"timers by reach ({unit})"], *rows]]


def errors(findings: Findings) -> dict[str, Any]:
    rate, budget = findings.rate, findings.rate.error_budget
    bars = [
        Bar(
            [
                _CAUSES.get(cause, cause),
                *(f"{figures[f'error_rate_{basis}']:z.1%}" for basis in "xz"),
                f"{figures['share']:.0%}",
            ],
            figures["share"],
        )
        for cause, figures in budget.causes.items()
    ]
    lines = []
    if rate.xx is not None and rate.zz is not None:
        lines.append(
            f"The delivered pairs have a fidelity of {rate.fidelity:.3f}, with errors of "
            f"{(1 - rate.xx) / 2:.1%} in X and {(1 - rate.zz) / 2:.1%} in Z."
        )
    if budget.threshold is not None:
        lines.append(f"The rate falls to zero once both error rates reach {budget.threshold:.1%}.")
    if (step := budget.distillation) is not None:
        lines.append(f"Distillation removes {step['share_mended']:.0%} of the errors above.")
    return {"bars": bars, "lines": lines}


def improvements(findings: Findings) -> dict[str, Any]:
    own = [one for one in findings.improvements if one.key not in FIBRE_KEYS]
    now = findings.rate.key_rate and max(own[0].now.merit, 0) if own else 0
    most = max((one.rate.merit - (now or 0) for one in own), default=0)

    def bar(change: Halving) -> Bar:
        values = f"{_numbers(getattr(findings.hardware, change.key))} → {_numbers(change.value)}"
        gain = "" if change.gain is None else f"{change.gain:+z.0%}"
        share = max(change.rate.merit - (now or 0), 0) / most if most > 0 else 0
        return Bar([key_with_unit(change.key), values, change.rate.cells()[0], gain], share)

    lines = [
        f"No laboratory can change the fibre. Half its loss would give {one.outcome}."
        for one in findings.improvements
        if one.key in FIBRE_KEYS and one.rate.key_rate
    ]
    if own and own[0].now is not findings.rate:
        lines.insert(0, f"Each gain is over the best simple rule, which makes {own[0].now.text}.")
    result: Any = findings.plans or {"plans": []}
    plans = [
        [
            plan["changes"],
            in_digits(plan["cost"], 2),
            with_error(plan["key_rate"], plan["error"] or 0),
        ]
        for plan in result["plans"]
    ]
    if plans:
        unit = findings.rate.unit
        plans.insert(0, [f"plans for {result['target_rate']:g} {unit}", "cost", unit])
        lines.append(result["cost_in_words"])
    return {"bars": list(map(bar, own)), "plans": plans, "lines": lines}


def rivals(findings: Findings) -> TextTable:
    """Other policies on this chain, and what the same fibre could carry with no memory."""
    rows = [["", findings.rate.unit, "kind of figure"]]
    for name, rate in sorted(findings.rates.items(), key=lambda one: one[0] != findings.answer):
        if name != "all_knowing":
            rows.append([f"this chain, {label_of(name)}", *rate.cells()[:2]])
        elif rate.upper_bound:
            at_once = ", swaps at once" * (findings.hardware.swap_success != 1)
            rows.append([f"this chain with instant news{at_once}", rate.shown_bound, "upper bound"])
    others = findings.rivals
    if others.direct is None or others.ceilings is None or findings.rate.unit != "bits/s":
        return rows
    source = f"a {in_hertz(others.clock_hz)} source"
    tries = others.direct.tries_per_second
    bounds = {
        f"no repeater, at the chain's {tries:,.0f} tries/s": others.direct.bound,
        f"no repeater, {source}": others.ceilings[0],
        f"twin-field QKD, {source}": others.ceilings[1],
    }
    return rows + [
        [what, f"{rounded_up(bound, 3):,.12g}", "upper bound"] for what, bound in bounds.items()
    ]


def verdict(findings: Findings) -> str:
    others = findings.rivals
    if others.ceilings is None or not findings.rate.key_rate:
        return ""
    if others.beats(others.ceilings[1]):
        return "The chain beats every bound for a link with no memory."
    if others.beats(others.ceilings[0]):
        return "The chain beats any direct link at that clock, but not the twin-field bound."
    return "A fast source with no memory could make more key than this chain, in principle."
