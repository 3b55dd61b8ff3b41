"""Chooses how many repeaters to build along a fibre, and where."""

from __future__ import annotations

import dataclasses
import json
import math
from pathlib import Path

import yaml

from qrjax.commands.job import Job
from qrjax.commands.report import Report
from qrjax.commands.settings import PlaceSettings
from qrjax.commands.wording import for_shell
from qrjax.errors import InputError
from qrjax.physics.route import Route
from qrjax.physics.route_files import read_sites
from qrjax.runs.files import write_bytes, write_csv
from qrjax.runs.folder import POLICY_FILE
from qrjax.runs.policy_file import SavedPolicy, write_policy
from qrjax.study.comparing.comparison import Comparison
from qrjax.study.placing.layouts import Layouts
from qrjax.study.placing.search import layouts_along


def _save(folder: Path, layouts: Layouts) -> None:
    """After each row, so that an interrupt loses none."""
    rows = [
        {
            name: json.dumps(own, ensure_ascii=False) if isinstance(own, list) else own
            for name, own in row.items()
        }
        for row in layouts.rows()
    ]
    write_csv(folder / "layouts.csv", rows)
    if (chain := layouts.best.hardware) is not None:
        keys = {name: own for name, own in chain.as_dict().items() if name in chain.given()}
        names = json.dumps(layouts.names_of(layouts.best), ensure_ascii=False)
        text = yaml.safe_dump(keys, default_flow_style=None, sort_keys=False, width=math.inf)
        write_bytes(folder / "best.yaml", f"# The repeaters stand at {names}\n{text}".encode())


def run(job: Job[PlaceSettings]) -> None:
    settings = job.settings
    remarks: list[str] = []
    sites = read_sites(settings.route, settings.start, settings.end, remarks.append)
    route = Route.of(job.hardware, sites)
    with Report(job, has_one_chain=False) as report:
        report.warnings += remarks
        for layouts in layouts_along(route, report.scorer, settings.max_repeaters):
            _save(job.folder, layouts)
            so_far = dataclasses.replace(
                layouts, ending=f"These rows are in {job.folder / 'layouts.csv'}."
            )
            job.interrupts.message = f"Interrupted.\n\n{for_shell(so_far)}"
        if (best := layouts.best).scored is None or best.hardware is None:
            raise InputError(
                f"No layout could be scored.\n{layouts}\nGive more sites, or better hardware."
            )
        report.scorer = dataclasses.replace(report.scorer, hardware=best.hardware)
        write_policy(
            job.folder / POLICY_FILE, SavedPolicy(best.scored.policy, best.hardware, settings)
        )
        rule = str(best.scored.details.get("rule", "no_cutoff"))
        more = {
            "route": {"site_names": route.names, "position_km": route.position_km.tolist()},
            "layouts": layouts.rows(),
            "best_repeaters": best.repeaters,
            "tied_repeaters": layouts.ties,
        }
        report.finish(
            Comparison(best.hardware, report.scorer.objective, {rule: best.scored}),
            more,
            {"route": layouts.plot_route, "repeaters": layouts.plot},
            [for_shell(layouts)],
        )
