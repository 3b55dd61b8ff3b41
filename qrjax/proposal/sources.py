"""The findings of a run's folder, or of a result in Python."""

from __future__ import annotations

import dataclasses
import math
import shlex
from pathlib import Path
from typing import NamedTuple

from qrjax.chain.layout import Layout
from qrjax.errors import InputError
from qrjax.keys import keys_of
from qrjax.physics.goal import Goal
from qrjax.physics.objectives import Objective
from qrjax.policies.entries import rule_for
from qrjax.proposal.findings import Findings, Provenance
from qrjax.proposal.versions import versions
from qrjax.runs.earlier import rate_in
from qrjax.runs.files import Json, digest_of, drawn, figure_files, read_json
from qrjax.runs.folder import (
    CONFIG_FILE,
    INPUT_KEYS,
    POLICY_FILE,
    RESULT_FILE,
    finished_result,
    flatten,
)
from qrjax.runs.migration.chains import saved_chain, saved_keys
from qrjax.runs.repeating import as_words, env_words, goal_words
from qrjax.study.band.band import Band
from qrjax.study.comparing.comparison import Comparison
from qrjax.study.comparing.families import SHEET
from qrjax.study.comparing.node_sheet import NodeSheet
from qrjax.study.placing.layouts import Layouts
from qrjax.study.scoring.scorer import Scorer

_EFFORT = {"seed": "seed", "precision": "precision", "rival_clock_hz": "rival_clock_hz"}
_EFFORT |= {"steps": "sampler.steps", "memory_gb": "solver.memory_gb"}


def _command(name: str, words: list[str]) -> str:
    return f"qrjax {name} {shlex.join(words)}"


class _Run(NamedTuple):
    folder: Path
    result: Json
    config: Json

    @classmethod
    def read(cls, folder: Path) -> _Run:
        return cls(folder, finished_result(folder), read_json(folder / CONFIG_FILE))

    @property
    def keys(self) -> dict[str, object]:
        return flatten(self.config["config"])

    def earlier(self) -> _Run | None:
        """The run whose policy this run has read, if that policy is still there unchanged."""
        given, digest = self.keys.get("run"), self.config.get("inputs", {}).get("run")
        folder = Path(str(given)).expanduser()
        places = {folder.resolve(), (self.folder.parent / folder.name).resolve()}
        for place in sorted(places - {self.folder.resolve()}) if given else ():
            is_whole = all((place / name).is_file() for name in (POLICY_FILE, RESULT_FILE))
            if is_whole and digest_of(place / POLICY_FILE) == digest:
                return _Run.read(place)
        return None

    def warnings(self) -> list[str]:
        route = str(Path(str(self.keys.get("route") or "route")).expanduser())
        told = self.result.get("warnings", ())
        return [warning.replace(route, Path(route).name) for warning in told]


def _commands(run: _Run, folder: str) -> tuple[list[str], dict[str, str]]:
    """The commands that repeat a run into `folder`, and the digests of the files that they read.

    A file is named without its folder, which means nothing to whoever gets the page.
    """
    keys, command = run.keys, run.config["command"]
    files = {key: Path(str(keys[key])).name for key in INPUT_KEYS if keys.get(key)}
    if (words := run.result.get("arguments")) is None:  # an earlier release noted none
        command, scorer = "solve" if command == "place" else command, _scorer_of(run)
        words = [*env_words(scorer.hardware), *goal_words(scorer.objective), f"seed={scorer.seed}"]
        words += as_words({key: keys[key] for key in ("cutoff",) if keys.get(key)})
        files.pop("route", None)
    inputs = run.config.get("inputs", {})
    digests = {key: inputs[key] for key in files if key in inputs}
    commands, before = list[str](), dict[str, str]()
    if (earlier := run.earlier()) is not None:
        files["run"] = f"{earlier.config['command']}_for_{folder}"
        commands, before = _commands(earlier, files["run"])
        del digests["run"]
    commands.append(_command(command, [*words, *as_words(files), f"hydra.run.dir={folder}"]))
    names = {
        key: f"The policy in {name}" if key != "route" else name for key, name in files.items()
    }
    return commands, before | {names[key]: digest for key, digest in digests.items()}


def _scorer_of(run: _Run) -> Scorer:
    keys = saved_keys(run.config)
    goal = Objective(**{name: keys[name] for name in keys_of(Goal) if name in keys})  # type: ignore[arg-type]
    effort = {name: keys[key] for name, key in _EFFORT.items() if keys.get(key) is not None}
    return Scorer(saved_chain(run.result["env"]), goal, **effort)  # type: ignore[arg-type]


def _placing_of(run: _Run) -> _Run | None:
    """The run of `place` that chose this chain's sites. Its map and its doubts still hold."""
    if run.result["command"] == "place":
        return run
    if (earlier := run.earlier()) is None:
        return None
    env, before = run.result["env"], earlier.result["env"]
    return _placing_of(earlier) if env["segment_km"] == before["segment_km"] else None


def _findings_in(run: _Run) -> Findings:
    result, scorer, placing = run.result, _scorer_of(run), _placing_of(run) or run
    entries = result["policies"]
    rates = {name: rate_in(entry, scorer) for name, entry in entries.items()}
    own = (name for name in rates if name != "all_knowing")
    answer = result.get("answer") or max(own, key=lambda name: rates[name].sort_key)
    sheet = None
    if name := next((one for one in (answer, SHEET) if "timers" in entries.get(one, {})), None):
        sheet = NodeSheet(rule_for(entries[name], Layout.of(scorer.physics)), rates[name])
    pictures = (placing.folder / name for name in ("map.png", "route.png"))
    has_map = placing.result["command"] == "place"
    commands, digests = _commands(run, "proposal")
    commands.append(_command("report", ["run=proposal"]))
    return Findings(
        scorer,
        rates,
        answer,
        Provenance(commands, result.get("versions", {}), digests),
        sheet,
        Band.from_dict(result["band"]) if "band" in result else None,
        result.get("layouts", ()),
        next((file.read_bytes() for file in pictures if has_map and file.is_file()), None),
        placing.result.get("route", {}).get("least_db", math.inf) * math.log(10) / 10,
        result if result.get("plans") else None,
        list(dict.fromkeys([*placing.warnings(), *run.warnings()])),
    )


def findings_of_run(folder: Path) -> Findings:
    try:
        return _findings_in(_Run.read(folder))
    except (KeyError, TypeError) as error:
        raise InputError(
            f"run={folder} has an incomplete {RESULT_FILE} ({error}): run the job again."
        ) from None


def findings_of_comparison(comparison: Comparison) -> Findings:
    hardware, goal = comparison.hardware, comparison.objective
    command = _command("solve", [*env_words(hardware), *goal_words(goal)])
    return Findings(
        Scorer(hardware, goal, rival_clock_hz=comparison.rival_clock_hz),
        {name: scored.rate for name, scored in comparison.policies.items()},
        comparison.best,
        Provenance([command], versions(), {}),
        comparison.node_sheet,
        comparison.band,
        least_nepers=comparison.least_nepers,
    )


def findings_of_layouts(layouts: Layouts) -> Findings:
    if (best := layouts.best).scored is None or best.hardware is None:
        raise InputError("result: no layout could be scored. Give more sites, or better hardware.")
    draw = layouts.plot_map if layouts.network else layouts.plot_route
    return dataclasses.replace(
        findings_of_comparison(layouts.comparison()),
        layouts=layouts.rows(),
        map_png=figure_files(drawn(draw), None)[".png"],
        warnings=layouts.doubts(),
    )
