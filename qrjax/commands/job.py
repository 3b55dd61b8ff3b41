"""A job's settings, merged with those of the run that it builds on, and checked."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import shlex
import time
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Generic, TypeVar

from qrjax.commands.interrupts import Interrupts
from qrjax.commands.runtime import default_devices, keeping_programs, start_jax
from qrjax.commands.settings import (
    SETTINGS,
    Distributed,
    PlaceSettings,
    PolicySettings,
    Settings,
    TrainSettings,
)
from qrjax.errors import InputError
from qrjax.keys import keys_of
from qrjax.maps.reading import Map, read_map
from qrjax.maps.sites import Sites
from qrjax.physics.env_files import as_given
from qrjax.physics.goal import Goal
from qrjax.physics.hardware import Hardware
from qrjax.physics.open_keys import PAPERS, settled_keys
from qrjax.physics.rivals import LENGTH_KEYS, overlaid, rivals_of
from qrjax.ppo.config import NETWORKS
from qrjax.runs import folder as folders
from qrjax.runs.claim import Claim
from qrjax.runs.files import Json, digest_of, read_json
from qrjax.runs.migration.chains import saved_chain, saved_keys
from qrjax.runs.points import Point

if TYPE_CHECKING:
    from qrjax.runs.policy_file import SavedPolicy

CommandSettings = TypeVar("CommandSettings", bound=Settings, covariant=True)


@dataclasses.dataclass(frozen=True)
class Request:
    """All that a job needs of Hydra, so that another process can run it too."""

    command: str
    keys: dict[str, object]  # dotted, with the presets and defaults merged in
    given: frozenset[str]  # the keys and groups on the command line
    folder: Path
    launch: str = ""  # the same for all jobs of a command, also when one is queued again
    env_file: str | None = None
    point: Point | None = None  # in a sweep
    typed: tuple[str, ...] = ()  # the arguments as the user gave them; none in a sweep
    remarks: tuple[str, ...] = ()  # on whatever is doubtful in `env_file`
    is_plain: bool = False  # whether the command began before any other code had loaded JAX

    def is_given(self, key: str) -> bool:
        """Whether the user set a key, or chose a preset for its whole section."""
        return key in self.given or key.split(".")[0] in self.given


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
    map: Map | None = None  # that of `route=`
    typed: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()

    @property
    def config(self) -> Json:
        return _config(self.settings, self.hardware)

    @property
    def files(self) -> Claim:
        """Every file is written through this."""
        assert self.claim is not None
        return self.claim


class AlreadyFinishedError(Exception):
    """The job's result is there, which is no failure."""


def _config(settings: Settings, hardware: Hardware) -> Json:
    """Every key, as config.json holds it."""
    return json.loads(json.dumps({"env": hardware.as_dict(), **dataclasses.asdict(settings)}))


def _env_keys(flat: Mapping[str, object]) -> dict[str, object]:
    return {
        key.removeprefix("env."): value for key, value in flat.items() if key.startswith("env.")
    }


def _chain(request: Request, base: Mapping[str, object]) -> Hardware:
    """The keys on the command line over a preset, a file or a saved run's chain."""
    overrides = {
        name: as_given(name, value)
        for name, value in _env_keys(request.keys).items()
        if f"env.{name}" in request.given
    }
    return Hardware.over(base, overrides, request.env_file)


def current_config(saved: Json) -> Json:
    """The config in a config.json of any release, with the keys added since at their defaults."""
    flat = saved_keys(saved)
    return _config(SETTINGS[saved["command"]].of(flat), saved_chain(_env_keys(flat)))


def _resumed(request: Request, folder: Path) -> tuple[Settings, Hardware]:
    """The saved settings, with the new values of the keys that may change."""
    if not (path := folders.to_resume(folder) / folders.CONFIG_FILE).is_file():
        raise InputError(f"resume={folder} holds no run: give the folder of an interrupted train.")
    saved = read_json(path)
    if saved.get("command") != "train":
        raise InputError(f"resume={folder} holds no training run: only train can be resumed.")
    old = folders.flatten(config := current_config(saved))
    kept = {key: value for key, value in old.items() if not key.startswith("distributed.")}
    new = {key: value for key, value in request.keys.items() if request.is_given(key)}
    settings = TrainSettings.of({**kept, **new, "overwrite": False})
    hardware = _chain(request, _env_keys(request.keys if "env" in request.given else old))
    hardware = hardware.with_keys(
        {name: config["env"][name] for name in PAPERS if getattr(hardware, name) is None}
    )
    if changed := folders.differences(config, _config(settings, hardware)):
        raise InputError(
            f"resume={folder} cannot change {', '.join(changed)}: drop that, or start a new run."
        )
    return settings, hardware


def _rule_sheet(settings: Settings) -> Path | None:
    given = settings.run if isinstance(settings, PolicySettings) else None
    return Path(given).expanduser() if given and folders.is_rule_sheet(given) else None


def _made_for(settings: Settings, saved: SavedPolicy | None) -> tuple[Hardware, Goal] | None:
    """The chain of the policy to study. A rule.csv holds none, but the run around it does."""
    if saved is not None:
        return None if isinstance(settings, TrainSettings) else (saved.hardware, saved.goal)
    if (sheet := _rule_sheet(settings)) is None or not (
        sheet.parent / folders.CONFIG_FILE
    ).is_file():
        return None
    config = current_config(read_json(sheet.parent / folders.CONFIG_FILE))
    # Only the result has what a search has settled, such as the sites of `place`.
    result = sheet.parent / folders.RESULT_FILE
    return saved_chain((read_json(result) if result.is_file() else config)["env"]), Goal(
        **{name: config[name] for name in keys_of(Goal)}
    )


def _protocol_keys(settings: Settings, saved: SavedPolicy | None) -> Mapping[str, object] | None:
    """Those of the policy that is handed in, if any. A bare cut-off means the paper's."""
    if saved is not None:
        return saved.hardware.protocol_keys
    if (sheet := _rule_sheet(settings)) is not None:
        from qrjax.runs.rule_sheet import read_rule

        with warnings.catch_warnings(action="ignore"):  # they come when the command reads it
            return read_rule(sheet).protocol_keys or PAPERS
    return PAPERS if isinstance(settings, PolicySettings) and settings.policy_keys else None


def _network_in(source: Path) -> Path:
    """A run whose sheet was the better keeps its network among its other policies."""
    if not (source / folders.RESULT_FILE).is_file():
        return source
    result = read_json(source / folders.RESULT_FILE)
    if result.get("saved", "learned") == "learned" or "learned" not in result["policies"]:
        return source
    return source / folders.seed_name(result["policies"]["learned"]["seed"])


def _policy_to_read(settings: Settings, folder: Path) -> SavedPolicy | None:
    # A checkpoint replaces the starting weights, whose folder may be gone by now.
    resumes = getattr(settings, "resume", None) and folders.checkpoints_in(
        folders.to_resume(folder)
    )
    if not settings.source or resumes or _rule_sheet(settings):
        return None
    from qrjax.runs.policy_file import read_policy

    if isinstance(settings, PolicySettings):
        return read_policy(settings.source, settings.update)
    if not Path(settings.source).exists():
        raise InputError(f"init={settings.source} does not exist: give a run that train wrote.")
    return read_policy(_network_in(Path(settings.source)))


def _with_network(settings: TrainSettings, saved: SavedPolicy) -> TrainSettings:
    """Unless the user chose one, training goes on with the network that it starts from."""
    network, ppo = getattr(saved.policy, "network", None), settings.ppo
    if network is not None:
        kind = network.kind if ppo.network == "auto" and network.kind in NETWORKS else ppo.network
        ppo = dataclasses.replace(ppo, network=kind, width=ppo.width or network.width)
    return dataclasses.replace(settings, ppo=ppo)


def _along_route(request: Request, sites: Sites, base: dict[str, object]) -> dict[str, object]:
    """A route's spans displace the lengths of a preset or file."""
    keys = sites.env_keys(base | settled_keys(base, str(request.keys.get("objective"))))
    rivals = [rival for column in sites.columns for rival in rivals_of(column.key)]
    fillers = {column.key for column in sites.columns if None in column.values}
    for name in sorted({*LENGTH_KEYS, *keys, *rivals} - fillers):
        if f"env.{name}" in request.given and base[name] is not None:
            raise InputError(
                f"env.{name}={base[name]} contradicts route={request.keys['route']}, which "
                "gives that itself: drop one."
            )
    return overlaid(base, keys)


def _settled(request: Request) -> tuple[Settings, Hardware, SavedPolicy | None, Path, Map | None]:
    keys, folder = dict(request.keys), request.folder
    if keys.get("init"):
        keys["init"] = str(Path(str(keys["init"])).expanduser().resolve())
    hardware = None
    if keys.get("resume"):
        folder = Path(str(keys["resume"])).expanduser()
        settings, hardware = _resumed(dataclasses.replace(request, keys=keys), folder)
    else:
        settings = SETTINGS[request.command].of(keys)
    base = _env_keys(keys)
    fibres = read_map(settings, settings.encoding) if isinstance(settings, PlaceSettings) else None
    if fibres:
        base = _along_route(request, fibres.paths[0], base)
        # A key on the command line has filled its column's empty cells, and must not displace it.
        filled = {f"env.{column.key}" for column in fibres.paths[0].columns}
        request = dataclasses.replace(request, given=request.given - filled)
    saved = _policy_to_read(settings, folder)
    if saved is not None and isinstance(settings, TrainSettings):
        settings = _with_network(settings, saved)
    if (made_for := _made_for(settings, saved)) is not None:
        chain, goal = made_for
        base = base if "env" in request.given else {**chain.given(), "segments": chain.segments}
        inherited = () if "objective" in request.given else set(keys_of(Goal)) - request.given
        settings = dataclasses.replace(
            settings, **{name: getattr(goal, name) for name in inherited}
        )
    if (sheet := _rule_sheet(settings)) is not None:
        from qrjax.runs.rule_sheet import env_keys_in

        base = {**base, **env_keys_in(sheet)}
    settings = dataclasses.replace(settings, devices=settings.devices or default_devices())
    hardware = hardware or _chain(request, base)
    hardware = hardware.settled(settings.objective, _protocol_keys(settings, saved))
    return settings, hardware, saved, folder, fibres


def _inputs(config: Json) -> dict[str, Path]:
    """The files that a job reads, by their keys. The keys of an `env=` file are in the config."""
    named = (key for key in folders.INPUT_KEYS if config.get(key) and not config.get("resume"))
    return {key: folders.policy_path(config[key], config.get("update")) for key in named}


@contextlib.contextmanager
def prepared(request: Request, interrupts: Interrupts) -> Iterator[Job[Settings]]:
    """Checks all that needs no JAX first, then holds the folder and starts JAX."""
    started = time.monotonic()
    settings, hardware, saved, folder, fibres = _settled(request)
    inputs = _inputs(config := _config(settings, hardware))
    digests = {key: digest_of(path) for key, path in inputs.items()}
    wanted = folders.JobIdentity(request.command, config, digests, request.launch, current_config)
    resumes = isinstance(settings, TrainSettings) and bool(settings.resume)
    hosts = settings.distributed if isinstance(settings, TrainSettings) else Distributed()
    if resumes and (folders.to_resume(folder) / folders.RESULT_FILE).exists():
        raise AlreadyFinishedError(folder)
    # JAX starts last if it can, so that a run killed while importing it can already be resumed.
    writes = hosts.coordinator is None or start_jax(settings.devices or 1, hosts)
    if writes and request.point is not None and not resumes:
        folder = request.point.place(
            wanted, folder, ("devices",) if "devices" in request.given else ()
        )
        if (folder / folders.RESULT_FILE).exists() and not wanted.overwrites(folder):
            raise AlreadyFinishedError(folder)
    reads = [*inputs.values(), *([Path(request.env_file)] if request.env_file else [])]
    if (sheet := _rule_sheet(settings)) is not None:
        reads.append(sheet.parent / folders.CONFIG_FILE)
    with contextlib.ExitStack() as held:
        if claim := Claim(folder, wanted, reads) if writes else None:
            held.callback(claim.release)
        if request.command == "train":
            resume = shlex.quote(f"resume={folder}")
            interrupts.message = f"Interrupted. Go on with: python -m qrjax.train {resume}"
        if hosts.coordinator is None:
            start_jax(settings.devices or 1, hosts)
        if request.is_plain:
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
            request.remarks,
        )
