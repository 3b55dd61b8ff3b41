"""Starts a command under Hydra, and turns bad input into a short error. Imports no JAX."""

from __future__ import annotations

import atexit
import contextlib
import gc
import os
import secrets
import sys
from concurrent.futures import BrokenExecutor
from pathlib import Path
from typing import NamedTuple

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from qrjax import __version__
from qrjax.commands import arguments
from qrjax.commands.execute import BAD_INPUT, execute, execute_apart, report
from qrjax.commands.help import command_help
from qrjax.commands.request import Request
from qrjax.commands.runtime import can_have_devices
from qrjax.commands.settings import PATH_KEYS, SETTINGS
from qrjax.commands.streams import guard_streams
from qrjax.commands.sweep import Sweep, wait_for_local_jobs
from qrjax.errors import InputError
from qrjax.physics.env_files import CONF
from qrjax.runs.folder import flatten
from qrjax.runs.points import Point

_TRIES = 3  # attempts at a sweep whose pool of workers breaks
_REQUEUES = 10  # how often Slurm may queue a training again after a timeout
_OBJECTS_A_COLLECTION = 50_000


class JobFailedError(Exception):
    """A job of a sweep has no result. Unlike an exit, this error lets the other jobs run."""


class _Launch(NamedTuple):
    """What all the jobs of one command share."""

    name: str
    typed: tuple[str, ...]
    is_first_to_load_jax: bool


def _request(config: DictConfig, launch: _Launch) -> Request:
    hydra_config = HydraConfig.get()
    keys = flatten(OmegaConf.to_container(config, resolve=True, throw_on_missing=True))  # type: ignore[arg-type]
    env_file = keys.pop(f"env.{arguments.FILE_KEY}", None)
    remarks: tuple[str, ...] = tuple(keys.pop(f"env.{arguments.REMARKS_KEY}", ()))  # type: ignore[arg-type]
    if os.getcwd() != hydra_config.runtime.cwd:  # hydra.job.chdir
        env_file = env_file and os.path.join(hydra_config.runtime.cwd, str(env_file))
        keys |= {
            key: os.path.join(hydra_config.runtime.cwd, str(keys[key]))
            for key in PATH_KEYS
            if keys.get(key)
        }
    point = None
    if hydra_config.mode == RunMode.MULTIRUN:
        point = Point.of(
            Path(os.path.abspath(Path(hydra_config.runtime.cwd, hydra_config.sweep.dir))),
            hydra_config.overrides.task,
        )
    given = frozenset(override.partition("=")[0] for override in hydra_config.overrides.task)
    folder, file = (
        Path(hydra_config.runtime.output_dir),
        None if env_file is None else str(env_file),
    )
    command, typed = str(hydra_config.job.config_name), launch.typed if point is None else ()
    return Request(
        command,
        keys,
        given,
        folder,
        launch.name,
        file,
        point,
        typed,
        remarks,
        launch.is_first_to_load_jax,
    )


def run_job(config: DictConfig, launch: _Launch, apart: bool) -> None:
    """Runs one job, with all its set-up, since launchers call this in fresh processes."""
    guard_streams()
    request = _request(config, launch)
    apart = apart or not can_have_devices(request.keys["devices"])
    try:
        done = execute_apart(request) if apart else execute(request)
    finally:
        with contextlib.suppress(OSError):  # Hydra made the folder; leave no empty one behind
            os.rmdir(request.folder)
    if not done and request.point is None:
        sys.exit(BAD_INPUT)
    if not done:
        raise JobFailedError


def _run_hydra(command: str) -> None:
    """If one worker is killed, joblib ends all. The sweep then retries, one process per job."""
    launch = _Launch(secrets.token_hex(6), tuple(sys.argv[1:]), "jax" not in sys.modules)
    given = arguments.for_hydra(sys.argv[1:], command)
    for attempt in range(_TRIES):

        def job(config: DictConfig, apart: bool = attempt > 0) -> None:
            run_job(config, launch, apart)

        sys.argv[1:] = given
        try:
            hydra.main(str(CONF), command, version_base="1.3")(job)()
            return
        except BrokenExecutor:
            print(
                "A worker was killed, perhaps for lack of memory. The sweep goes on.",
                file=sys.stderr,
            )
            pinned = arguments.for_hydra([f"hydra.sweep.dir={Sweep.folder}"], command)
            given = pinned + [word for word in given if not word.startswith("hydra.sweep.dir=")]
    raise JobFailedError


def _short(error: Exception) -> str:
    lines = str(error).split("Config search path")[0].strip().splitlines()
    words = [
        getattr(error, "override", ""),
        *(line.strip() for line in lines[:4] if "https:" not in line),
    ]
    return " ".join(words).strip()


def _collect_less() -> None:
    """Collects garbage rarely: importing and tracing make many objects but little garbage."""
    gc.set_threshold(_OBJECTS_A_COLLECTION)
    atexit.register(gc.freeze)


def launch(command: str) -> None:
    """The body of `python -m qrjax.<command>`."""
    guard_streams()
    if "--version" in sys.argv[1:]:
        print(f"qrjax {__version__}")
        return
    _collect_less()
    os.environ["HYDRA_FULL_ERROR"] = "1"  # hands errors to us, instead of printing a traceback
    store, settings = ConfigStore.instance(), SETTINGS[command]
    store.store(name=f"{command}_schema", node=settings.defaults())
    store.store(group="env", name="blank", node={})
    # Only train has checkpoints. Any other command would restart and run out of time again.
    requeue = {"max_num_timeout": _REQUEUES if command == "train" else 0}
    store.store(group="hydra/launcher", name="requeue", node=requeue)
    presets = "\n\n$APP_CONFIG_GROUPS" * ("env.segments" in settings.own_keys())
    template = command_help(command, settings.own_keys()) + presets
    store.store(name="help", node={"hydra": {"help": {"template": template}}})
    try:
        _run_hydra(command)
        return
    except (InputError, OSError) as error:
        report(error)
    except JobFailedError:
        report(Sweep.verdict())
    except (HydraException, OmegaConfBaseException) as error:
        report(_short(error))
    except KeyboardInterrupt:
        sys.exit(130)
    except RuntimeError as error:
        if 'Could not detect "srun"' in str(error):  # submitit has no class for this error
            report(
                "hydra/launcher=slurm needs Slurm's srun, and this machine has none: start the "
                "sweep on the cluster, or give hydra/launcher=joblib to run it here."
            )
        elif type(error).__module__.startswith("submitit."):
            wait_for_local_jobs()
            report(f"A job was killed or could not be queued: {_short(error)}\n{Sweep.verdict()}")
        else:
            raise
    sys.exit(BAD_INPUT)
