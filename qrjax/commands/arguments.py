"""Smooths the command line before Hydra reads it.

Hydra accepts only one of `+env=X` and `env=X`, lets any key through behind a `+`, and reads files
as UTF-8 alone. So known keys lose their `+`, unknown ones are refused, and users' env files are
read here and handed over as stored configs.
"""

from __future__ import annotations

import hashlib
import itertools
import os
from pathlib import Path

from hydra.core.config_store import ConfigStore

from qrjax.commands import schema
from qrjax.commands.env_files import preset_path, read_env_file
from qrjax.errors import InputError, unknown_key

_PACKAGE = Path(__file__).resolve().parents[1]
# In a wheel the configs lie inside the package, and in a checkout beside it.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
FILE_KEY = "file"  # carries a user's file name through Hydra, for error messages
_FOLDER_FLAGS = ("--config-dir", "-cd")


def _quoted(value: str) -> str:
    """A path as one Hydra string, whatever it holds."""
    return value if value[:1] in "'\"" else "'" + value.replace("'", "\\'") + "'"


def _env_option(name: str, folders: list[Path]) -> str:
    """The name under which Hydra finds a preset or a user's file."""
    name = name.strip("'\"")
    own = [folder / "env" / f"{name}.yaml" for folder in folders]
    path = next((file for file in own if file.is_file()), Path(name).expanduser())
    if path not in own and os.sep not in name and path.suffix not in (".yaml", ".yml"):
        return preset_path(CONF / "env", "env", name).stem
    option = f"file_{hashlib.sha256(os.fsencode(path)).hexdigest()[:8]}"
    keys = {**read_env_file(path, CONF / "env"), FILE_KEY: str(path).replace("${", "\\${")}
    ConfigStore.instance().store(group="env", name=option, node=keys)
    return option


def _override(argument: str, command: str, folders: list[Path], sweeps: bool) -> str:
    key, _, value = argument.partition("=")
    key, known = key.lstrip("+"), schema.defaults(command)
    if key in ("hydra.run.dir", "hydra.sweep.dir"):
        return f"{key}={_quoted(value)}"
    if key.startswith(("hydra.", "hydra/", "~")):
        return argument
    is_one = not sweeps or "," not in value or os.path.exists(value)
    if key == "env" and not value.startswith(("glob(", "choice(")):
        names = (
            [value] if is_one and (os.path.exists(value) or "," not in value) else value.split(",")
        )
        return "env=" + ",".join(_env_option(name, folders) for name in names)
    if key == "ppo" and command == "train":
        for name in value.split(","):
            if not any((folder / "ppo" / f"{name}.yaml").is_file() for folder in folders):
                preset_path(CONF / "ppo", "ppo", name)
    elif key != "env" and key not in known:
        raise unknown_key(key, value, [*known, "env"])
    elif key in schema.PATH_KEYS and is_one and value != "null":
        value = _quoted(value)
    elif not sweeps and "," in value and value[0] not in "[{'\"":
        raise InputError(
            f"{key}={value}: write a decimal point, not a comma; put a list in brackets; "
            "or add -m to sweep."
        )
    return f"{key}={value}"


def for_hydra(arguments: list[str], command: str) -> list[str]:
    """The arguments as Hydra must see them: flags last, since it allows none among overrides."""
    folders = [
        Path(value) for flag, value in itertools.pairwise(arguments) if flag in _FOLDER_FLAGS
    ]
    folders += [
        Path(flag.partition("=")[2]) for flag in arguments if flag.startswith("--config-dir=")
    ]
    sweeps = bool({"-m", "--multirun", "hydra.mode=MULTIRUN"} & set(arguments))
    flags: list[str] = []
    overrides = []
    for argument in arguments:
        if "=" in argument and not argument.startswith("-"):
            overrides.append(_override(argument, command, folders, sweeps))
        elif argument.startswith("-") or (
            flags and flags[-1].startswith("-") and flags[-1] not in ("-m", "--multirun")
        ):
            flags.append(argument)
        else:
            raise InputError(
                f"{argument}: write settings as key=value, as in +env=L20_tau1. "
                "--help lists the keys."
            )
    return overrides + flags
