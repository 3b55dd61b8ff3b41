"""The keys of each command, as Hydra structured configs, and the checks on their values.

Values are typed Any and checked here, since OmegaConf refuses 1e6 for a count and words its
errors for programmers.
"""

from __future__ import annotations

import dataclasses
from typing import Any

from hydra.core.config_store import ConfigStore

from qrjax import limits
from qrjax.errors import InputError, choice, count, flag, number, unknown_key
from qrjax.physics.hardware import Hardware
from qrjax.ppo.config import PPOConfig
from qrjax.runs.folder import flatten

OBJECTIVE_NAMES = ("bb84", "six_state", "bb84_binned")
EXTRA_BASELINES = ("sequential", "cutoff_by_length", "cutoff_by_link")


def _section(kind: type) -> Any:
    return dataclasses.field(default_factory=kind)


def _keys_of(kind: type) -> Any:
    """The fields of a record that checks itself, as a plain section that Hydra can fill."""
    return dataclasses.field(
        default_factory=lambda: {f.name: f.default for f in dataclasses.fields(kind)}
    )


@dataclasses.dataclass
class Wandb:
    mode: Any = "auto"
    project: Any = "qrjax"
    entity: Any = None
    group: Any = None
    name: Any = None


@dataclasses.dataclass
class Sampler:
    steps: Any = None
    chains: Any = limits.SAMPLER_CHAINS


@dataclasses.dataclass
class Solver:
    memory_gb: Any = limits.SOLVER_MEMORY_GB


@dataclasses.dataclass
class Distributed:
    coordinator: Any = None
    processes: Any = None
    process_id: Any = None


@dataclasses.dataclass
class Target:
    target_rate: Any = None
    vary: Any = None


@dataclasses.dataclass
class Common:
    env: Any = _keys_of(Hardware)
    objective: Any = "bb84"
    seed: Any = 0
    baselines: Any = ()
    sampler: Sampler = _section(Sampler)
    solver: Solver = _section(Solver)
    wandb: Wandb = _section(Wandb)
    devices: Any = None
    overwrite: Any = False


@dataclasses.dataclass
class Train(Common):
    ppo: Any = _keys_of(PPOConfig)
    seeds: Any = 1
    init: Any = None
    resume: Any = None
    checkpoint_every: Any = 32
    distributed: Distributed = _section(Distributed)


@dataclasses.dataclass
class Saved(Common):
    run: Any = None
    update: Any = None


@dataclasses.dataclass
class Design(Saved):
    design: Target = _section(Target)


SCHEMAS: dict[str, type] = {
    "train": Train,
    "simulate": Common,
    "solve": Common,
    "evaluate": Saved,
    "explain": Saved,
    "design": Design,
}

_COUNTS = {
    "seed": (0, 2**32 - 1),
    "seeds": (1, 256),
    "devices": (1, 4096),
    "update": (1, 2**30),
    "checkpoint_every": (1, 10**6),
    "sampler.steps": (1, limits.MAX_SAMPLER_STEPS),
    "sampler.chains": (limits.MIN_SAMPLER_CHAINS, limits.MAX_SAMPLER_CHAINS),
    "distributed.processes": (1, 4096),
    "distributed.process_id": (0, 4095),
}
PATH_KEYS = ("run", "init", "resume")


def register(command: str) -> None:
    store = ConfigStore.instance()
    store.store(name=f"{command}_schema", node=SCHEMAS[command])
    store.store(group="env", name="blank", node={})


def defaults(command: str) -> dict[str, Any]:
    """Every key of a command, dotted, with its default."""
    return flatten(dataclasses.asdict(SCHEMAS[command]()))


def _names(key: str, value: Any) -> list[str]:
    names = [value] if isinstance(value, str) else value
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise InputError(f"{key}={value!r}: give a name, or a list of names in brackets.")
    return list(dict.fromkeys(names))


def _checked(key: str, value: Any) -> Any:
    if key in _COUNTS:
        return count(key, value, *_COUNTS[key])
    if key in ("solver.memory_gb", "design.target_rate"):
        return number(key, value, 0, above=True)
    if key == "baselines":
        return [choice(key, name, EXTRA_BASELINES) for name in _names(key, value)]
    if key == "design.vary":
        return [name.removeprefix("env.") for name in _names(key, value)]
    if key == "objective":
        return choice(key, value, OBJECTIVE_NAMES)
    if key == "wandb.mode":
        return choice(key, value, ("auto", "online", "offline", "disabled"))
    return flag(key, value) if key == "overwrite" else str(value)


def checked_config(command: str, flat: dict[str, Any]) -> dict[str, Any]:
    """The nested config from dotted keys, all but `env` checked. That may yet come from a run."""
    known, config = defaults(command), dict[str, Any]()
    for key, value in {**known, **flat}.items():
        if key not in known:
            raise unknown_key(key, value, known)
        section, _, name = key.rpartition(".")
        if section not in ("env", "ppo") and (value is not None or known[key] is not None):
            value = _checked(key, value)
        (config.setdefault(section, {}) if section else config)[name] = value
    if "ppo" in config:
        config["ppo"] = dataclasses.asdict(PPOConfig(**config["ppo"]))
    if command in ("evaluate", "explain") and config["run"] is None:
        raise InputError("run is not set: give run=DIR, the folder that train or solve wrote.")
    if command == "design" and (config["design"]["target_rate"] is None) != (
        not config["design"]["vary"]
    ):
        raise InputError(
            "design.target_rate and design.vary go together: give both, "
            "as in design.vary=coherence_ms."
        )
    return config
