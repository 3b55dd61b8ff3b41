"""A job that is ready to run: its settings are checked, its folder is held, JAX has started."""

from __future__ import annotations

import contextlib
import dataclasses
import shlex
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Generic, TypeVar

from qrjax.commands.interrupts import Interrupts
from qrjax.commands.request import (
    Request,
    arguments_of,
    config_of,
    current_config,
    layouts_of,
    read_request,
    rule_sheet_of,
)
from qrjax.commands.runtime import keeping_programs, start_jax
from qrjax.commands.settings import (
    Distributed,
    Settings,
    TrainSettings,
)
from qrjax.maps.reading import Map
from qrjax.physics.hardware import Hardware
from qrjax.runs import folder as folders
from qrjax.runs.claim import Claim
from qrjax.runs.files import Json, input_digest

if TYPE_CHECKING:
    from qrjax.runs.policy_file import SavedPolicy

CommandSettings = TypeVar("CommandSettings", bound=Settings, covariant=True)


@dataclasses.dataclass(frozen=True)
class Job(Generic[CommandSettings]):
    command: str
    settings: CommandSettings
    hardware: Hardware
    folder: Path
    claim: Claim | None  # only the first process of a distributed run has one, and writes
    saved: SavedPolicy | None  # the policy of `run=` or `init=`
    interrupts: Interrupts
    started: float
    map: Map | None = None  # read from `route=`
    typed: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()
    layouts: Sequence[Hardware] = ()  # the chains found by `place`, for `design.vary=sites`
    arguments: Sequence[str] = ()  # the arguments that repeat the job, without its input files

    @property
    def config(self) -> Json:
        return config_of(self.settings, self.hardware)

    @property
    def files(self) -> Claim:
        """The claim on the folder, through which every file is written."""
        assert self.claim is not None
        return self.claim


class AlreadyFinishedError(Exception):
    """The job's result already exists. This is not a failure."""


def _inputs(command: str, config: Json) -> dict[str, Path]:
    """The files that a job reads, by their keys. The keys of an `env=` file are in the config."""
    named = (key for key in folders.INPUT_KEYS if config.get(key) and not config.get("resume"))
    if command == "report":  # report reads a run's result, not its policy
        return {"run": Path(config["run"]).expanduser() / folders.RESULT_FILE}
    return {key: folders.policy_path(config[key], config.get("update")) for key in named}


@contextlib.contextmanager
def prepared(request: Request, interrupts: Interrupts) -> Iterator[Job[Settings]]:
    """Makes the checks that need no JAX, then locks the folder and starts JAX."""
    started = time.monotonic()
    settings, hardware, saved, folder, fibres, remarks = read_request(request)
    layouts = layouts_of(request, settings)
    inputs = _inputs(request.command, config := config_of(settings, hardware))
    digests = {key: input_digest(path) for key, path in inputs.items()}
    wanted = folders.JobIdentity(request.command, config, digests, request.launch, current_config)
    resumes = isinstance(settings, TrainSettings) and bool(settings.resume)
    hosts = settings.distributed if isinstance(settings, TrainSettings) else Distributed()
    if resumes and (folders.to_resume(folder) / folders.RESULT_FILE).exists():
        raise AlreadyFinishedError(folder)
    # JAX starts last if possible, so that a run killed while JAX loads can already be resumed.
    writes = hosts.coordinator is None or start_jax(settings.devices or 1, hosts)
    if writes and request.point is not None and not resumes:
        folder = request.point.place(
            wanted, folder, ("devices",) if "devices" in request.given else ()
        )
        if (folder / folders.RESULT_FILE).exists() and not wanted.overwrites(folder):
            raise AlreadyFinishedError(folder)
    reads = [*inputs.values(), *([Path(request.env_file)] if request.env_file else [])]
    if (sheet := rule_sheet_of(settings)) is not None:
        reads.append(sheet.parent / folders.CONFIG_FILE)
    with contextlib.ExitStack() as held:
        if claim := Claim(folder, wanted, reads) if writes else None:
            held.callback(claim.release)
        if request.command == "train":
            resume = shlex.quote(f"resume={folder}")
            interrupts.message = f"Interrupted. Go on with: python -m qrjax.train {resume}"
        if hosts.coordinator is None:
            start_jax(settings.devices or 1, hosts)
        if request.is_first_to_load_jax:
            held.enter_context(keeping_programs())
        yield Job(
            request.command,
            settings,
            hardware,
            folder,
            claim,
            saved,
            interrupts,
            started,
            fibres,
            request.typed,
            (*request.remarks, *remarks),
            layouts,
            arguments_of(request, settings, hardware, fibres),
        )
