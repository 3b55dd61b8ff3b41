"""Which part of the hardware to improve, and how good it must be."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from qrjax.commands.evaluate import score_saved
from qrjax.commands.job import Job
from qrjax.commands.report import Report, print_table, with_error
from qrjax.errors import TooLargeError
from qrjax.runs import plots
from qrjax.runs.style import POLICY_LINES
from qrjax.study.requirements import Search
from qrjax.study.scoring import Scored
from qrjax.study.sensitivity import SECANT_STEP, Sensitivity, sensitivities

_RELATIVE = "% of key rate per % of the parameter"
_PER_UNIT = "relative change of key rate per unit of an error that is now zero"


def _subject(report: Report, must_solve: bool) -> tuple[str, Scored]:
    """The saved policy if one is named; else the optimum; else the best cut-off."""
    if report.job.saved is not None:
        return "saved", score_saved(report)
    exact = dataclasses.replace(report.scorer, method="exact")
    try:
        if must_solve or report.scorer.solver_reaches:
            optimum = exact.optimum
            report.scorer = exact
            return "optimum", optimum
    except TooLargeError:
        if must_solve:
            raise
    return "best_cutoff", report.scorer.best_cutoff


def _show_sensitivities(report: Report, name: str, found: list[Sensitivity]) -> dict[str, Any]:
    groups: dict[str, list[dict[str, Any]]] = {_RELATIVE: [], _PER_UNIT: []}
    for knob, value, error, unbounded in found:
        if value is not None:
            row = {
                "key": knob.name,
                "name": knob.name + " *" * unbounded,
                "value": value,
                "error": error,
            }
            groups[_PER_UNIT if knob.is_zero else _RELATIVE].append(row)
    label = POLICY_LINES[name]["label"]
    for heading, rows in groups.items():
        if rows:
            cells = [
                [row["name"], with_error(float(f"{row['value']:.5g}"), row["error"])]
                for row in rows
            ]
            print_table([[f"{label}:", heading], *cells])
            print()
    unbounded_keys = [entry.knob.name for entry in found if entry.unbounded]
    footnote = f"* The slope at zero is infinite, so this is the mean from 0 to {SECANT_STEP:g}."
    footnote *= bool(unbounded_keys)
    if footnote:
        print(footnote)
    if unknown := [entry.knob.name for entry in found if entry.value is None]:
        print(
            f"No sample can tell the effect of {', '.join(unknown)} while a chance is 1: try 0.99."
        )
    if found:
        title = f"{report.title}: {label}"
        report.pictures.append(
            plots.sensitivity_bars(report.job.folder / "sensitivity.png", groups, title, footnote)
        )
    else:
        print(
            "There is no key rate, so there are no sensitivities. "
            "design.target_rate finds what would give one."
        )
    return {
        "sensitivity": {row["key"]: row["value"] for row in groups[_RELATIVE]},
        "sensitivity_per_unit": {row["key"]: row["value"] for row in groups[_PER_UNIT]},
        "sensitivity_error": {row["key"]: row["error"] for rows in groups.values() for row in rows},
        "unbounded_slopes": unbounded_keys,
    }


def _show_requirements(report: Report, search: Search) -> dict[str, Any]:
    found, unit = search.run(), report.unit

    def values(hardware: Any) -> dict[str, Any]:
        return {key: hardware.as_dict()[key] for key in search.keys}

    def cells(hardware: Any) -> list[str]:
        return [
            ", ".join(f"{entry:.5g}" for entry in np.ravel(value))
            for value in values(hardware).values()
        ]

    rows = [
        [f"for {search.target:g} {unit}", *search.keys, ""],
        ["now", *cells(report.job.hardware), ""],
    ]
    for name, need in found.items():
        beyond = [*["-"] * len(search.keys), f"out of reach: at most {need.key_rate:.6g} {unit}"]
        rows.append(
            [
                POLICY_LINES[name]["label"],
                *([*cells(need.hardware), ""] if need.reached else beyond),
            ]
        )
    report.clear_status()
    print()
    print_table(rows)
    print()
    best = found.pop("optimum")
    if not best.reached:
        report.warnings.append(
            f"design.target_rate={search.target:g} cannot be reached through "
            f"{', '.join(search.keys)}: "
            f"the most is {best.key_rate:.6g} {unit}. Lower the target, or vary more."
        )
    return {
        "target_rate": search.target,
        "required": values(best.hardware) if best.reached else None,
        "required_by_baseline": {
            name: values(need.hardware) if need.reached else None for name, need in found.items()
        },
        **({"cost": best.cost} if best.reached else {"most_reachable": best.key_rate}),
    }


def run(job: Job) -> None:
    with Report(job) as report:
        target, search = job.config["design"], None
        if target["vary"]:
            search = Search(
                dataclasses.replace(report.scorer, method="exact"),
                target["vary"],
                target["target_rate"],
            )
        name, scored = _subject(report, must_solve=search is not None)
        report.status("sensitivities")
        found = sensitivities(report.scorer, scored)
        report.show({name: scored})
        if name == "best_cutoff":
            print(
                "This chain is too large to solve. "
                "Give run=DIR to study a learned policy instead.\n"
            )
        more = _show_sensitivities(report, name, found)
        report.finish(
            {name: scored}, **more, **(_show_requirements(report, search) if search else {})
        )
