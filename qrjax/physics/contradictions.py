"""Refuses `env.` keys that are each valid, but cannot stand together."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TypeAlias

from qrjax.errors import InputError, raise_all
from qrjax.keys import Key, equals, is_tracer
from qrjax.physics.alternative_keys import (
    ALTERNATIVES,
    ATTENUATION_KEYS,
    IDLE_BESIDE_P,
    LENGTH_KEYS,
    MEMORY_KEYS,
    UNUSED_BY,
    is_rate_alone,
)

Values: TypeAlias = Mapping[str, object]  # by key, with None for one that is not set


def for_json(value: object) -> object:
    if isinstance(value, tuple):
        return [for_json(entry) for entry in value]
    return "inf" if equals(value, math.inf) else value


def shown(values: Values, *names: str) -> str:
    """The first of these keys that is set, with its value, for an error to quote."""
    name = next(name for name in names if values[name] is not None)
    return f"env.{name}={for_json(values[name])}"


def _contradiction(values: Values, first: str, second: str, mend: str) -> InputError:
    return InputError(f"{shown(values, first)} contradicts {shown(values, second)}: {mend}.")


def check_herald(values: Values) -> None:
    raise_all(
        str(_contradiction(values, name, "herald", mend))
        for name, mend in UNUSED_BY[str(values["herald"])].items()
        if values[name] is not None
    )
    if (values["dark_count_hz"] is None) != (values["window_ns"] is None):
        raise InputError(
            f"{shown(values, 'dark_count_hz', 'window_ns')} is half of a dark count's chance: "
            "give both env.dark_count_hz and env.window_ns, or env.dark_count alone."
        )
    for name in ("attempt_ms", "p"):
        if values["clock"] == "own" and values[name] is not None:
            mend = "that clock goes by the lengths, so drop it and list env.attempt_ms"
            raise _contradiction(values, "clock", name, mend)


def not_set(group: tuple[str, ...]) -> InputError:
    return InputError(
        f"env.{group[0]} is not set: name a preset, as in Hardware.preset('L20_tau1'), "
        f"or give one of {', '.join(f'env.{name}' for name in group)}."
    )


def check_alternatives(values: Values, declared: Mapping[str, Key], needs_lengths: bool) -> None:
    def is_idle(name: str) -> bool:
        value = values[name]
        return name in IDLE_BESIDE_P and (is_tracer(value) or value == declared[name].default)

    for group in ALTERNATIVES:
        given = [name for name in group if values[name] is not None]
        if "segment_db" in given[1:] and values["link_rate_km"] is not None:
            given.remove("segment_db")  # the attenuation is that of the measured link
        if len(given) > 1 and not (given[1] == "p" and is_idle(given[0])):
            mend = f"they give one quantity, so drop one, as in env.{given[0]}=null"
            raise _contradiction(values, given[0], given[1], mend)
        if not given and (group == MEMORY_KEYS or (group == LENGTH_KEYS and needs_lengths)):
            raise not_set(group)


def check_untimed(values: Values, declared: Mapping[str, Key]) -> None:
    """For a chain whose step has no duration."""
    for name, value in values.items():
        if (
            (declared[name].unit == "ms" or name == "duty_cycle")
            and value is not None
            and not equals(value, math.inf)
        ):
            mend = "with no length a step has no duration, so give env.attempt_ms too"
            in_steps = name.replace("t2", "coherence").replace("_ms", "_steps")
            if in_steps != name and in_steps in declared:
                mend += f", or env.{in_steps} instead"
            raise _contradiction(values, name, "p", mend)


def check_model(values: Values) -> None:
    local, several = values["knowledge"] == "local", values["memories"] != 1
    for name, mend, clashes in (
        ("swap_control", "it holds links back by itself, so drop one", values["swap_control"]),
        ("memories", "it needs two links side by side, so give env.memories=2", not several),
    ):
        if values["distillation"] and clashes:
            raise _contradiction(values, "distillation", name, mend)
    if values["distillation_fidelity"] is not None and not values["distillation"]:
        mend = "add env.distillation=true, or give env.distillation_fidelity=null"
        raise _contradiction(values, "distillation_fidelity", "distillation", mend)
    if values["swap_control"] and (local or several):
        mend = (
            "no model has both. Give env.swap_control=false, or else env.knowledge=global and "
            "env.memories=1"
        )
        raise _contradiction(values, "knowledge" if local else "memories", "swap_control", mend)


def check_measured(values: Values, of_single_qubits: Sequence[str]) -> None:
    """The keys that a laboratory measures."""
    if of_single_qubits and values["knowledge"] == "global":
        mend = "only nodes that act alone have a model of it, so give env.knowledge=local"
        raise _contradiction(values, of_single_qubits[0], "knowledge", mend)
    if values["link_rate_km"] is not None and values["link_rate_hz"] is None:
        raise InputError(
            f"{shown(values, 'link_rate_km')} is the length of a measured link: add its "
            "env.link_rate_hz, or drop the length."
        )
    if values["link_rate_km"] is not None and all(
        values[name] is None for name in ATTENUATION_KEYS
    ):
        raise InputError(
            f"{shown(values, 'link_rate_km')} says nothing of that fibre's loss, which may differ "
            "from that of the segments: add the measured link's env.attenuation_db_per_km."
        )
    measured = [name for name in ("link_rate_hz", "measured_fidelity") if values[name] is not None]
    is_open = values["herald"] == "single_click" and isinstance(values["bright_state"], str)
    if is_open and len(measured) == 1:
        other = "measured_fidelity" if measured == ["link_rate_hz"] else "link_rate_hz"
        raise InputError(
            f"{shown(values, *measured)} holds for one bright state, so that cannot be tuned: "
            f"give the measurement's env.bright_state, or its env.{other}."
        )
    if is_rate_alone(values) and values["herald"] != "direct" and len(measured) == 1:
        mend = "its errors need a fibre, so give env.segment_km or env.measured_fidelity"
        raise _contradiction(values, "herald", "link_rate_hz", mend)


def check_stations(values: Values) -> None:
    stations, lengths, count = values["station_km"], values["segment_km"], values["segments"]
    if stations is not None and (values["p"] is not None or is_rate_alone(values)):
        mend = "a station needs a fibre to stand on, so give env.segment_km, or drop the station"
        raise _contradiction(
            values, "station_km", "link_rate_hz" if values["p"] is None else "p", mend
        )
    if (
        lengths is None
        and isinstance(total := values["total_km"], float)
        and isinstance(count, int)
    ):
        lengths = total / count
    if not isinstance(stations, float | tuple) or not isinstance(lengths, float | tuple):
        return
    if is_tracer([stations, lengths]) or not isinstance(count, int):
        return
    stations, lengths = (
        km if isinstance(km, tuple) else (km,) * count for km in (stations, lengths)
    )
    for segment, (station, length) in enumerate(zip(stations, lengths, strict=True)):
        if station > length * (1 + 1e-12):
            raise InputError(
                f"{shown(values, 'station_km')} lies past the end of segment {segment}, which has "
                f"{length:g} km: count from that segment's own left node."
            )
