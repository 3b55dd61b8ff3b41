"""A job's folder: who may write there, and what it holds."""

from __future__ import annotations

import secrets
import shutil
from pathlib import Path
from typing import Any

from qrjax.errors import InputError
from qrjax.runs.files import read_json, write_json

CONFIG_FILE = "config.json"
RESULT_FILE = "result.json"
POLICY_FILE = "policy.npz"
PICTURES = ("learning_curve", "cutoffs", "sensitivity", "drop_ages", "two_links", "timeline")
_OWN = (
    RESULT_FILE,
    POLICY_FILE,
    "metrics.csv",
    "cutoffs.csv",
    "census.csv",
    "checkpoints",
    "policies",
)
# These change where and how a run is watched, not what it computes.
_FREE_KEYS = ("wandb", "resume", "overwrite", "distributed", "devices", "checkpoint_every")


def flatten(config: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested keys joined by dots."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        flat |= (
            flatten(value, f"{prefix}{key}.")
            if isinstance(value, dict)
            else {f"{prefix}{key}": value}
        )
    return flat


def is_free(key: str) -> bool:
    return key.split(".")[0] in _FREE_KEYS


def differences(saved: dict[str, Any], config: dict[str, Any]) -> list[str]:
    """The keys on which a new config departs from a saved one, with both values."""
    old = flatten(saved)
    return [
        f"{key}={value} (the run has {old[key]})"
        for key, value in flatten(config).items()
        if key in old and old[key] != value and not is_free(key)
    ]


def claim(folder: Path, command: str, config: dict[str, Any]) -> str:
    """Takes a folder for a job and returns the run's id. The same unfinished job carries on."""
    path, mend = folder / CONFIG_FILE, "choose another hydra.run.dir, or add overwrite=true"
    sources = [Path(config[key]).resolve() for key in ("run", "init") if config.get(key)]
    if any(
        folder.resolve() in (source, *source.parents[:2]) and (folder / POLICY_FILE).exists()
        for source in sources
    ):
        raise InputError(
            f"hydra.run.dir={folder} holds the policy being read: choose another folder."
        )
    if config["overwrite"]:
        for name in (*_OWN, *(f"{picture}.png" for picture in PICTURES), CONFIG_FILE):
            if (folder / name).is_dir():
                shutil.rmtree(folder / name)
            (folder / name).unlink(missing_ok=True)
    elif (folder / RESULT_FILE).exists():
        raise InputError(f"hydra.run.dir={folder} holds a finished run: {mend}.")
    elif path.exists():
        saved = read_json(path)
        changed = differences(saved["config"], config) or [command] * (saved["command"] != command)
        if not changed:
            return str(saved["id"])
        if any(folder.glob("checkpoints/*")):
            raise InputError(
                f"hydra.run.dir={folder} holds an unfinished run, unlike {changed[0]}: {mend}."
            )
    run_id = secrets.token_hex(6)
    write_json(path, {"command": command, "id": run_id, "config": config})
    return run_id
