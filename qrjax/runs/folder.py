"""A run's folder: what it holds, and what tells one job from another."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from qrjax.errors import InputError
from qrjax.runs.files import Json, read_json

CONFIG_FILE = "config.json"
RESULT_FILE = "result.json"
POLICY_FILE = "policy.npz"
SHEET_FILE = "nodes.csv"
PLAN_FILE = "plan.yaml"
REPORT_FILE = "report.html"
INPUT_KEYS = ("run", "init", "route")  # each names a file that a job reads
PENDING = ".pending-"  # prefix of a subfolder whose run will replace the run in the parent folder
# These keys change where a job runs and how it is watched, not what it computes.
_INCIDENTAL_KEYS = (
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


def snapshot_name(update: int) -> str:
    return f"policies/update_{update:06d}.npz"


def seed_name(seed: int) -> str:
    return f"policies/seed_{seed}.npz"


def policy_path(source: str | os.PathLike[str], update: int | None = None) -> Path:
    """The file that `run=` and `update=` name."""
    if not (path := Path(source).expanduser()).is_dir():
        return path
    return path / (POLICY_FILE if update is None else snapshot_name(update))


def finished_result(folder: Path) -> Json:
    """The result.json of a run that has an answer."""
    if not (folder / RESULT_FILE).is_file():
        raise InputError(
            f"run={folder} holds no {RESULT_FILE}: give the folder of a finished run, such as one "
            "that solve or place wrote."
        )
    if "env" not in (result := read_json(folder / RESULT_FILE)):
        raise InputError(
            f"run={folder} holds no answer: give the run that this report was made of."
        )
    return result


def is_incidental(key: str) -> bool:
    return key.split(".")[0] in _INCIDENTAL_KEYS


def differences(saved: Json, config: Json, also: tuple[str, ...] = ()) -> list[str]:
    """The keys in which two configs differ. Incidental keys count only if they are in `also`."""
    old = flatten(saved)
    return [
        f"{key}={value} (the run has {old.get(key)})"
        for key, value in flatten(config).items()
        if old.get(key) != value and (key in also or not is_incidental(key))
    ]


def checkpoints_in(folder: Path) -> dict[int, Path]:
    """The paths of the checkpoints, by update. Checkpoints of format 1 are folders."""
    paths = (path for path in (folder / "checkpoints").glob("*") if path.suffix in ("", ".npz"))
    return {int(path.stem): path for path in paths if path.stem.isdigit()}


def files_under(folder: Path, name: str) -> Iterator[Path]:
    """All files of this name below a folder, except the files of pending runs."""
    return (path for path in folder.rglob(name) if not path.parent.name.startswith(PENDING))


def to_resume(folder: Path) -> Path:
    """The newest pending subfolder of an interrupted training, or else `folder` itself."""
    pending = folder.glob(f"{PENDING}*/{CONFIG_FILE}")
    trainings = (path for path in pending if read_json(path)["command"] == "train")
    return max(trainings, key=os.path.getmtime, default=folder / CONFIG_FILE).parent


class JobIdentity(NamedTuple):
    """What distinguishes one job from another, so that a job can recognise its own folder."""

    command: str
    config: Json
    inputs: dict[str, str]  # for each key that names a file, the digest of the file's contents
    launch: str
    current_config: Callable[[Json], Json]  # reads the config in a config.json of any release

    def departs_from(self, saved: Json, also: tuple[str, ...] = ()) -> list[str]:
        if saved.get("command") != self.command:
            return [self.command]
        return differences(self.current_config(saved), self.config, also) + [
            f"{key}={self.config[key]} (the run read other contents)"
            for key, digest in self.inputs.items()
            if saved.get("inputs", {}).get(key) != digest
        ]

    def overwrites(self, folder: Path) -> bool:
        """Whether the job may replace the folder's run. A requeued job never replaces its own."""
        try:
            again = read_json(folder / CONFIG_FILE).get("launch") == self.launch
        except InputError:
            again = False
        return bool(self.config["overwrite"]) and not again
