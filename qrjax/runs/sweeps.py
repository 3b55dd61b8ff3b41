"""One table and one picture from the many folders of a sweep."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

from qrjax.errors import InputError
from qrjax.physics.open_keys import PAPERS
from qrjax.pictures import sweeps as pictures
from qrjax.runs.files import Json, digest_of, drawn, read_json, write_csv, write_figure, write_json
from qrjax.runs.folder import (
    CONFIG_FILE,
    INPUT_KEYS,
    REPORT_FILE,
    RESULT_FILE,
    files_under,
    flatten,
    is_incidental,
)
from qrjax.runs.points import Point
from qrjax.runs.record import Record

_COLUMNS = (
    "key_rate",
    "error",
    "method",
    "upper_bound",
    "cutoff",
    "raw_rate",
    "xx",
    "zz",
    "fidelity",
    "key_per_step",
)
_RECORD = ".gathered.json"  # the digests of the files that `gather` wrote
_OF_A_LAYOUT = ("repeaters", "sites", "site_names", "segment_km")


class Gathered(NamedTuple):
    runs: int
    problems: list[str]
    table: Path
    picture: Path
    set_aside: list[Path]


def _rows(run: Path, folder: Path) -> tuple[Json, list[Json]]:
    """A run's settings, and a row for each of its policies or layouts."""
    result = read_json(run / RESULT_FILE)
    config = (
        read_json(run / CONFIG_FILE)["config"]
        if (run / CONFIG_FILE).exists()
        else {"env": result["env"]}
    )
    settings = {
        key: value
        for key, value in flatten(config).items()
        if key == "devices" or not is_incidental(key)
    }
    # The kind of ends may have been chosen by a search, and is then not an axis of the sweep.
    settled = {f"env.{name}": result["env"].get(name, papers) for name, papers in PAPERS.items()}
    head = {"folder": str(run.relative_to(folder)), "rate_unit": result["rate_unit"]}
    if result["rate_unit"] == "bits/s":
        head |= {name: result.get(name) for name in ("direct_ceiling", "one_station_ceiling")}
    layouts = {f"{layout['repeaters']} repeaters": layout for layout in result.get("layouts", ())}
    columns = (*_COLUMNS, *_OF_A_LAYOUT) if layouts else _COLUMNS
    return settings, [
        {**head, "policy": name, **{column: entry.get(column) for column in columns}, **settings}
        | settled
        | {"answer": result.get("answer"), "assumptions": " ".join(result.get("assumptions", ()))}
        for name, entry in (layouts or result["policies"]).items()
    ]


def _inputs(run: Path) -> dict[str, str | None]:
    """The digest of each file that a run has read, by its key and its path."""
    if (record := Record.found_in(run)) is None:
        return {}
    config, digests = record.content["config"], record.content.get("inputs", {})
    return {f"{key}={config[key]}": digests.get(key) for key in INPUT_KEYS if config.get(key)}


def _is_a_report(run: Path) -> bool:
    return (record := Record.found_in(run)) is not None and record.content["command"] == "report"


def _set_aside(path: Path) -> Path:
    (aside := path.parent / f"replaced_{digest_of(path)[:12]}").mkdir(exist_ok=True)
    return path.replace(aside / path.name)


def gather(folder: Path, form: str | None = None) -> Gathered:
    """Writes a row for each run and policy. Runs that failed or cannot be read are listed."""
    runs = {
        file.parent for name in (RESULT_FILE, CONFIG_FILE) for file in files_under(folder, name)
    }
    runs -= {file.parent for file in files_under(folder, REPORT_FILE) if _is_a_report(file.parent)}
    points = list(Point.all_in(folder))
    settings, rows = [], []
    problems = [
        f"{point.name} is missing: {why}" for point in points if (why := point.why_missing())
    ]
    named = {point.folder() for point in points}
    latest = {name: digest for run in named if run for name, digest in _inputs(run).items()}
    for run in sorted(runs, key=lambda path: (len(str(path)), path)):
        edited = [name for name, then in _inputs(run).items() if latest.get(name, then) != then]
        if edited and run not in named:
            problems.append(f"{run} ran before {edited[0]} was changed.")
            continue
        try:
            if not (run / RESULT_FILE).exists():
                if run not in named:
                    problems.append(f"{run} has not finished.")
                continue
            run_settings, new = _rows(run, folder)
            settings.append(run_settings)
            rows += new
        except InputError as error:
            problems.append(str(error))
        except KeyError as error:
            problems.append(f"{run} lacks {error}, so qrjax did not write it.")
    if not rows:
        mend = problems[0] if problems else "give the folder that a multirun wrote."
        raise InputError(f"{folder} holds no finished run: {mend}")
    shared = [key for key in settings[0] if all(key in other for other in settings)]
    varied = [key for key in shared if any(other[key] != settings[0][key] for other in settings)]
    axes = (
        [key for key in varied if key not in ("seed", "devices", "env.ranges")]
        or varied
        or ["folder"]
    )
    unit = " or ".join(sorted({row["rate_unit"] for row in rows}))
    figure = drawn(lambda figure: pictures.sweep(figure, rows, axes, unit))
    outputs = [folder / f"sweep.{kind}" for kind in sorted({"csv", "png", form or "png"})]
    own = read_json(folder / _RECORD) if (folder / _RECORD).exists() else {}
    there = filter(Path.exists, outputs)
    aside = [_set_aside(path) for path in there if digest_of(path) != own.get(path.name)]
    table = write_csv(folder / "sweep.csv", rows)
    picture = write_figure(figure, folder / "sweep.png", form)
    write_json(folder / _RECORD, own | {path.name: digest_of(path) for path in outputs})
    return Gathered(len(settings), problems, table, picture.with_suffix(f".{form or 'png'}"), aside)
