"""Builds a job's settings and hardware from the user's keys and from any saved run."""

from __future__ import annotations

import dataclasses
import json
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from qrjax.commands.runtime import default_devices
from qrjax.commands.settings import (
    SETTINGS,
    DesignSettings,
    PlaceSettings,
    PolicySettings,
    ReportSettings,
    Settings,
    TrainSettings,
)
from qrjax.errors import InputError
from qrjax.keys import keys_of
from qrjax.maps.reading import Map, read_map
from qrjax.physics.alternative_keys import LENGTH_KEYS, alternatives_to, overlaid
from qrjax.physics.env_files import as_given, read_env_file
from qrjax.physics.goal import Goal
from qrjax.physics.hardware import Hardware, nominal_keys
from qrjax.physics.open_keys import PAPERS, settled_keys
from qrjax.ppo.config import NETWORKS
from qrjax.ranges import plain
from qrjax.runs import folder as folders
from qrjax.runs.files import Json, read_json
from qrjax.runs.migration.chains import saved_chain, saved_keys
from qrjax.runs.points import Point
from qrjax.runs.repeating import as_words, env_words

if TYPE_CHECKING:
    from qrjax.runs.policy_file import SavedPolicy


@dataclasses.dataclass(frozen=True)
class Request:
    """Everything that a job needs from Hydra, so that another process can run the job."""

    command: str
    keys: dict[str, object]  # dotted, with the presets and defaults merged in
    given: frozenset[str]  # the keys and groups on the command line
    folder: Path
    launch: str = ""  # an id shared by all jobs of a command, even after one is queued again
    env_file: str | None = None
    point: Point | None = None  # set only in a sweep
    typed: tuple[str, ...] = ()  # the arguments as the user gave them; none in a sweep
    remarks: tuple[str, ...] = ()  # warnings about `env_file`
    is_first_to_load_jax: bool = False  # then no other code can have patched qrjax

    def is_given(self, key: str) -> bool:
        """Whether the user set a key, or chose a preset for its whole section."""
        return key in self.given or key.split(".")[0] in self.given


def config_of(settings: Settings, hardware: Hardware) -> Json:
    """Every key, as config.json holds it."""
    return json.loads(json.dumps({"env": hardware.as_dict(), **dataclasses.asdict(settings)}))


def _env_keys(flat: Mapping[str, object]) -> dict[str, object]:
    return {
        key.removeprefix("env."): value for key, value in flat.items() if key.startswith("env.")
    }


def _chain(request: Request, base: Mapping[str, object]) -> Hardware:
    """The hardware of a preset, file or saved run, overridden by the command line's keys."""
    overrides = {
        name: as_given(name, value)
        for name, value in _env_keys(request.keys).items()
        if f"env.{name}" in request.given
    }
    return Hardware.over(base, overrides, request.env_file)


def current_config(saved: Json) -> Json:
    """The config in a config.json of any release, with the keys added since at their defaults."""
    flat = saved_keys(saved)
    return config_of(SETTINGS[saved["command"]].of(flat), saved_chain(_env_keys(flat)))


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
    if changed := folders.differences(config, config_of(settings, hardware)):
        raise InputError(
            f"resume={folder} cannot change {', '.join(changed)}: drop that, or start a new run."
        )
    return settings, hardware


def rule_sheet_of(settings: Settings) -> Path | None:
    given = settings.run if isinstance(settings, PolicySettings) else None
    return Path(given).expanduser() if given and folders.is_rule_sheet(given) else None


def _made_for(settings: Settings, saved: SavedPolicy | None) -> tuple[Hardware, Goal] | None:
    """The hardware and goal that the policy was made for. A rule.csv takes those of its run."""
    if saved is not None:
        return None if isinstance(settings, TrainSettings) else (saved.hardware, saved.goal)
    if (sheet := rule_sheet_of(settings)) is None or not (
        sheet.parent / folders.CONFIG_FILE
    ).is_file():
        return None
    config = current_config(read_json(sheet.parent / folders.CONFIG_FILE))
    # Only result.json has the values that a search chose, such as the sites of `place`.
    result = sheet.parent / folders.RESULT_FILE
    return saved_chain((read_json(result) if result.is_file() else config)["env"]), Goal(
        **{name: config[name] for name in keys_of(Goal)}
    )


def _protocol_keys(settings: Settings, saved: SavedPolicy | None) -> Mapping[str, object] | None:
    """The protocol keys of the given policy, if any. A bare cut-off implies the paper's values."""
    if saved is not None:
        return saved.hardware.protocol_keys
    if (sheet := rule_sheet_of(settings)) is not None:
        from qrjax.runs.rule_sheet import read_rule

        with warnings.catch_warnings(action="ignore"):  # the command itself warns later
            return read_rule(sheet).protocol_keys or PAPERS
    return PAPERS if isinstance(settings, PolicySettings) and settings.policy_keys else None


def _unlike_solve(hardware: Hardware, objective: str) -> tuple[str, ...]:
    """A warning if a bare cut-off is scored on another chain than the one that `solve` takes."""
    usual = settled_keys(vars(hardware), objective)
    keys = [
        f"env.{name}={value}" for name, value in usual.items() if value not in (None, PAPERS[name])
    ]
    warning = (
        "A bare cut-off is scored on the paper's kind of chain, and qrjax solve assumes another. "
        f"To compare with the answer of solve, add {' '.join(keys)}."
    )
    return (warning,) if keys else ()


def _network_in(source: Path) -> Path:
    """The path of a run's network, which is not policy.npz if the nodes' sheet scored higher."""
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
    if not settings.source or resumes or rule_sheet_of(settings):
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


def _along_route(request: Request, fibres: Map, base: dict[str, object]) -> dict[str, object]:
    """The `env.` keys, with the route's spans in place of the lengths of a preset or file."""
    keys = (sites := fibres.paths[0]).env_keys(fibres.datasheet)
    others = [other for column in sites.columns for other in alternatives_to(column.key)]
    fillers = {column.key for column in sites.columns if None in column.values}
    for name in sorted({*LENGTH_KEYS, *keys, *others} - fillers):
        if f"env.{name}" in request.given and base[name] is not None:
            raise InputError(
                f"env.{name}={base[name]} contradicts route={request.keys['route']}, which "
                "also sets that key: drop one of the two."
            )
    return overlaid(base, keys)


def layouts_of(request: Request, settings: Settings) -> list[Hardware]:
    """For `design.vary=sites`: the chains that `place` found, overridden by the typed keys."""
    if not isinstance(settings, DesignSettings) or "sites" not in (settings.design.vary or ()):
        return []
    files = sorted(Path(settings.run or "").expanduser().glob("datasheets/repeaters_*.yaml"))
    if files and settings.run and "env" in request.given:
        raise InputError(
            "design.vary=sites takes its chains from the run, so drop env=, and give single keys "
            "such as env.t2_ms=500."
        )
    return [_chain(request, read_env_file(file, Hardware)) for file in files if settings.run]


def arguments_of(
    request: Request, settings: Settings, hardware: Hardware, fibres: Map | None
) -> list[str]:
    """The arguments that repeat a job: non-default keys that affect the result, except files."""
    usual = folders.flatten(settings.defaults())
    given = {
        name: value
        for name, value in folders.flatten(dataclasses.asdict(settings)).items()
        if value not in (usual.get(name), [])
        and not (folders.is_incidental(name) or name in (*folders.INPUT_KEYS, "encoding"))
    }
    typed = {key: value for key, value in request.keys.items() if key in request.given}
    if isinstance(settings, DesignSettings) and "sites" in (settings.design.vary or ()):
        # The layouts come from the run, and one layout's lengths would replace them all.
        return as_words({f"env.{name}": value for name, value in _env_keys(typed).items()} | given)
    if fibres is None:
        return [*env_words(hardware), *as_words(given)]
    parts = overlaid(_env_keys(request.keys), _env_keys(typed))
    sites = fibres.paths[0]
    of_the_route = {*LENGTH_KEYS, "segments", "node_names", *["segment_db"] * bool(sites.span_db)}
    keys = {f"env.{name}": value for name, value in parts.items() if name not in of_the_route}
    keys = {name: value for name, value in keys.items() if value not in (None, plain(usual[name]))}
    return as_words(keys | given)


class Reading(NamedTuple):
    """What a request and its files say."""

    settings: Settings
    hardware: Hardware
    saved: SavedPolicy | None
    folder: Path
    fibres: Map | None
    remarks: tuple[str, ...] = ()


def read_request(request: Request) -> Reading:
    keys, folder = dict(request.keys), request.folder
    if keys.get("init"):
        keys["init"] = str(Path(str(keys["init"])).expanduser().resolve())
    hardware = None
    if keys.get("resume"):
        folder = Path(str(keys["resume"])).expanduser()
        settings, hardware = _resumed(dataclasses.replace(request, keys=keys), folder)
    else:
        settings = SETTINGS[request.command].of(keys)
    if isinstance(settings, ReportSettings):
        settings = dataclasses.replace(settings, devices=settings.devices or default_devices())
        result = folders.finished_result(Path(str(settings.run)).expanduser())
        return Reading(settings, saved_chain(result["env"]), None, folder, None)
    base = _env_keys(keys)
    fibres = read_map(settings, settings.encoding) if isinstance(settings, PlaceSettings) else None
    if fibres:
        typed = {name: value for name, value in base.items() if f"env.{name}" in request.given}
        sheet_keys = nominal_keys(dict.fromkeys(base) | overlaid(base, typed))
        settled = settled_keys(sheet_keys, str(request.keys.get("objective")))
        fibres = fibres._replace(datasheet=sheet_keys | settled)
        base = _along_route(request, fibres, base) | {"ranges": sheet_keys.get("ranges")}
        # A typed key has filled the empty cells of a route's column, and must not replace the rest.
        filled = {f"env.{column.key}" for column in fibres.paths[0].columns}
        if fibres.network and fibres.paths[0].span_db:  # likewise for edges with no measured loss
            filled |= {"env.attenuation_km", "env.attenuation_db_per_km"}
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
    if (sheet := rule_sheet_of(settings)) is not None:
        from qrjax.runs.rule_sheet import env_keys_in

        base = {**base, **env_keys_in(sheet)}
    settings = dataclasses.replace(settings, devices=settings.devices or default_devices())
    hardware = hardware or _chain(request, base)
    of_the_policy = _protocol_keys(settings, saved)
    remarks = _unlike_solve(hardware, settings.objective) if of_the_policy is PAPERS else ()
    hardware = hardware.settled(settings.objective, of_the_policy)
    return Reading(settings, hardware, saved, folder, fibres, remarks)
