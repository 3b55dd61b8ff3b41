"""A job's folder: who may write there, and what it holds."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

from qrjax.errors import InputError
from qrjax.limits import PICTURE_FORMS
from qrjax.runs.files import FORMAT, Json, read_json, write_json

CONFIG_FILE = "config.json"
RESULT_FILE = "result.json"
POLICY_FILE = "policy.npz"
PICTURES = (
    "learning_curve",
    "cutoffs",
    "sensitivity",
    "drop_ages",
    "two_links",
    "timeline",
    "route",
    "map",
    "repeaters",
    "distillation",
    "rates",
    "errors",
)
_OWN = (
    RESULT_FILE,
    POLICY_FILE,
    "metrics.csv",
    "cutoffs.csv",
    "census.csv",
    "policy.csv",
    "rule.csv",
    "nodes.csv",
    "layouts.csv",
    "best.yaml",
    "best.geojson",
    "checkpoints",
    "policies",
)
# These change where and how a run is watched, not what it computes.
_FREE_KEYS = (
    "wandb",
    "resume",
    "overwrite",
    "distributed",
    "devices",
    "checkpoint_every",
    "pictures",
)


def flatten(config: Mapping[str, object], prefix: str = "") -> dict[str, object]:
    """Nested keys joined by dots."""
    flat: dict[str, object] = {}
    for key, value in config.items():
        flat |= (
            flatten(value, f"{prefix}{key}.")
            if isinstance(value, dict)
            else {f"{prefix}{key}": value}
        )
    return flat


def is_rule_sheet(path: str | os.PathLike[str]) -> bool:
    return Path(path).suffix.lower() in (".csv", ".tsv", ".txt") and not Path(path).is_dir()


def is_free(key: str) -> bool:
    return key.split(".")[0] in _FREE_KEYS


def differences(saved: Json, config: Json, also: tuple[str, ...] = ()) -> list[str]:
    """The keys on which a new config departs from a saved one: those not free, and those named."""
    old = flatten(saved)
    return [
        f"{key}={value} (the run has {old.get(key)})"
        for key, value in flatten(config).items()
        if old.get(key) != value and (key in also or not is_free(key))
    ]


def checkpoints_in(folder: Path) -> dict[int, Path]:
    """By update. Those of format 1 are folders."""
    paths = (path for path in (folder / "checkpoints").glob("*") if path.suffix in ("", ".npz"))
    return {int(path.stem): path for path in paths if path.stem.isdigit()}


class JobIdentity(NamedTuple):
    """What tells one job from another, when it looks for its folder."""

    command: str
    config: Json
    launch: str
    current_config: Callable[[Json], Json]  # reads the config in a config.json of any release

    def departs_from(self, saved: Json, also: tuple[str, ...] = ()) -> list[str]:
        if saved.get("command") != self.command:
            return [self.command]
        return differences(self.current_config(saved), self.config, also)

    def overwrites(self, folder: Path) -> bool:
        """A job that is queued again must not wipe what it has itself saved."""
        try:
            again = read_json(folder / CONFIG_FILE).get("launch") == self.launch
        except InputError:
            again = False
        return bool(self.config["overwrite"]) and not again


class Claim(NamedTuple):
    run_id: str
    continues: bool  # whether the run had started before
    format: int  # of the release that started it


def claim(folder: Path, wanted: JobIdentity) -> Claim:
    """Takes a folder for a job. The same unfinished job carries on."""
    path, mend = folder / CONFIG_FILE, "choose another hydra.run.dir, or add overwrite=true"
    sources = [
        Path(wanted.config[key]).resolve() for key in ("run", "init") if wanted.config.get(key)
    ]
    if any(
        folder.resolve() in (source, *source.parents[:2]) and (folder / POLICY_FILE).exists()
        for source in sources
    ):
        raise InputError(
            f"hydra.run.dir={folder} holds the policy being read: choose another folder."
        )
    if wanted.overwrites(folder):
        pictures = (f"{picture}.{form}" for picture in PICTURES for form in PICTURE_FORMS)
        for name in (*_OWN, *pictures, CONFIG_FILE):
            if (folder / name).is_dir():
                shutil.rmtree(folder / name)
            (folder / name).unlink(missing_ok=True)
        for datasheet in folder.glob("datasheets/repeaters_*.yaml"):  # users keep theirs there too
            datasheet.unlink()
    elif (folder / RESULT_FILE).exists():
        raise InputError(f"hydra.run.dir={folder} holds a finished run: {mend}.")
    elif path.exists():
        saved = read_json(path)
        if not (changed := wanted.departs_from(saved)):
            return Claim(str(saved["id"]), True, saved["format"])
        if checkpoints_in(folder):
            raise InputError(
                f"hydra.run.dir={folder} holds an unfinished run, unlike {changed[0]}: {mend}."
            )
    run_id = secrets.token_hex(6)
    write_json(
        path,
        {"command": wanted.command, "id": run_id, "launch": wanted.launch, "config": wanted.config},
    )
    return Claim(run_id, False, FORMAT)
