"""A job's settings, merged with those of the run that it builds on, and checked."""

from __future__ import annotations

import dataclasses
import shlex
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qrjax.commands import schema
from qrjax.commands.interrupts import Interrupts
from qrjax.commands.runtime import default_devices, start_jax
from qrjax.errors import InputError
from qrjax.physics.hardware import Hardware
from qrjax.runs import folder as folders
from qrjax.runs.files import read_json

if TYPE_CHECKING:
    from qrjax.runs.policy_file import SavedPolicy


@dataclasses.dataclass(frozen=True)
class Job:
    command: str
    config: dict[str, Any]
    hardware: Hardware
    folder: Path
    run_id: str
    writes: bool  # only the first process of a distributed run does
    saved: SavedPolicy | None  # the policy of `run=` or `init=`
    interrupts: Interrupts
    started: float


def _is_given(key: str, given: set[str]) -> bool:
    """Whether the user set a key, or chose a preset for its whole section."""
    return key in given or key.split(".")[0] in given


def _resumed(config: dict[str, Any], given: set[str]) -> dict[str, Any]:
    """The saved config, with the new values of the keys that may change."""
    folder = Path(config["resume"]).expanduser()
    if not (folder / folders.CONFIG_FILE).is_file():
        raise InputError(f"resume={folder} holds no run: give the folder of an interrupted train.")
    saved = read_json(folder / folders.CONFIG_FILE)
    if saved.get("command") != "train":
        raise InputError(f"resume={folder} holds no training run: only train can be resumed.")
    old = folders.flatten(saved["config"])
    new = {key: value for key, value in folders.flatten(config).items() if _is_given(key, given)}
    session = {
        key: value
        for key, value in schema.defaults("train").items()
        if key.startswith("distributed.")
    }
    merged = schema.checked_config("train", {**old, **session, **new, "overwrite": False})
    merged["env"] = {
        key: list(value) if isinstance(value, tuple) else value
        for key, value in merged["env"].items()
    }
    if changed := folders.differences(saved["config"], merged):
        raise InputError(
            f"resume={folder} cannot change {', '.join(changed)}: drop that, or start a new run."
        )
    return merged


def _hardware(keys: dict[str, Any], env_file: str | None) -> Hardware:
    try:
        return Hardware(**keys)
    except InputError as error:
        raise InputError(f"{env_file}: {error}" if env_file else str(error)) from None


def _policy_to_read(config: dict[str, Any], folder: Path) -> SavedPolicy | None:
    source = config.get("run") or config.get("init")
    if config.get("update") and not source:
        raise InputError(f"update={config['update']} picks a policy of a run: give run=DIR too.")
    # A checkpoint replaces the starting weights, whose folder may be gone by now.
    if not source or (config.get("resume") and any(folder.glob("checkpoints/[0-9]*[0-9]"))):
        return None
    from qrjax.runs.policy_file import read_policy

    return read_policy(source, config.get("update"))


def _adopt_network(ppo: dict[str, Any], saved: SavedPolicy) -> None:
    """Unless the user chose one, training goes on with the network that it starts from."""
    network = getattr(saved.policy, "network", None)
    if network is not None:
        ppo["network"] = network.kind if ppo["network"] == "auto" else ppo["network"]
        ppo["width"] = ppo["width"] or network.width


def prepare(
    command: str,
    flat: dict[str, Any],
    given: set[str],
    env_file: str | None,
    folder: Path,
    interrupts: Interrupts,
) -> Job:
    """Checks all that needs no JAX first, then takes the folder and starts JAX."""
    started = time.monotonic()
    config = schema.checked_config(command, flat)
    if config.get("init"):
        config["init"] = str(Path(config["init"]).expanduser().resolve())
    if config.get("resume"):
        config, folder = _resumed(config, given), Path(config["resume"]).expanduser()
    config["devices"] = config["devices"] or default_devices()
    saved = _policy_to_read(config, folder)
    if saved is not None and config.get("run"):
        mine = {
            key: value for key, value in config["env"].items() if _is_given(f"env.{key}", given)
        }
        config["env"] = {**saved.hardware.as_dict(), **mine}
        if "objective" not in given:
            config["objective"] = saved.objective
    if saved is not None and config.get("init"):
        _adopt_network(config["ppo"], saved)
    hardware = _hardware(config["env"], env_file)
    config["env"] = hardware.as_dict()
    if config.get("resume") and (folder / folders.RESULT_FILE).exists():
        return Job(command, config, hardware, folder, "", True, saved, interrupts, started)
    # JAX starts last if it can, so that a run killed while importing it can already be resumed.
    distributed = config.get("distributed", {}).get("coordinator") is not None
    writes = start_jax(config) if distributed else True
    run_id = folders.claim(folder, command, config) if writes else ""
    if command == "train":
        resume = shlex.quote(f"resume={folder}")
        interrupts.message = f"Interrupted. Go on with: python -m qrjax.train {resume}"
    if not distributed:
        start_jax(config)
    return Job(command, config, hardware, folder, run_id, writes, saved, interrupts, started)
