"""Starts a command under Hydra, and turns bad input into a short error. Imports no JAX."""

from __future__ import annotations

import contextlib
import importlib
import os
import sys
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from qrjax.commands import arguments, schema
from qrjax.commands.interrupts import Interrupts
from qrjax.commands.job import Job, prepare
from qrjax.errors import InputError
from qrjax.runs.folder import flatten

BAD_INPUT = 2


class JobFailedError(Exception):
    """A job of a sweep has reported bad input. Raised, not exited, so that the others still run."""


def _report(error: BaseException) -> None:
    print(f"error: {error}", file=sys.stderr)


def _job(config: DictConfig, interrupts: Interrupts) -> Job:
    hydra_config: Any = HydraConfig.get()
    nested: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    env_file = nested["env"].pop(arguments.FILE_KEY, None)
    given = {override.partition("=")[0] for override in hydra_config.overrides.task}
    folder = Path(hydra_config.runtime.output_dir)
    return prepare(
        hydra_config.job.config_name, flatten(nested), given, env_file, folder, interrupts
    )


def run_job(config: DictConfig) -> None:
    """One job. Launchers call this in their own processes, so it sets up all that it needs."""
    try:
        with Interrupts() as interrupts:
            job = _job(config, interrupts)
            importlib.import_module(f"qrjax.commands.{job.command}").run(job)
    except (InputError, OSError) as error:
        _report(error)
        if HydraConfig.get().mode != RunMode.MULTIRUN:
            sys.exit(BAD_INPUT)
        raise JobFailedError("a job of the sweep failed, as reported above") from None
    finally:
        with contextlib.suppress(OSError):  # Hydra made the folder; leave no empty one behind
            os.rmdir(HydraConfig.get().runtime.output_dir)


def launch(command: str) -> None:
    """The body of `python -m qrjax.<command>`."""
    os.environ["HYDRA_FULL_ERROR"] = "1"  # hands errors to us, instead of printing a traceback
    schema.register(command)
    try:
        sys.argv[1:] = arguments.for_hydra(sys.argv[1:], command)
        hydra.main(str(arguments.CONF), command, version_base="1.3")(run_job)()
    except (InputError, JobFailedError, OSError) as error:
        _report(error)
        sys.exit(BAD_INPUT)
    except (HydraException, OmegaConfBaseException) as error:
        lines = str(error).split("Config search path")[0].strip().splitlines()
        where = getattr(error, "override", "")
        _report(
            InputError(
                " ".join(
                    [where, *(line.strip() for line in lines[:4] if "https:" not in line)]
                ).strip()
            )
        )
        sys.exit(BAD_INPUT)
    except KeyboardInterrupt:
        sys.exit(130)
