"""What an answer assumes, in a few plain lines that make a slip in a datasheet show."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from qrjax.physics.conversion import physics_of
from qrjax.physics.fibre import step_ms, try_ms
from qrjax.physics.hardware import Hardware
from qrjax.physics.segments import segments_of
from qrjax.tables import in_digits

_MOST_LISTED = 8  # segments
_SAYS = {
    "local": "News takes time, so each node acts only on what it has heard",
    "global": "News is instant, which no real chain has",
    "measure": "The two ends measure their qubits at once",
    "store": "The two ends store their qubits",
    "own": "Each segment tries at its own pace",
    "shared": "All segments try in step with the slowest",
}


def _by_segment(values: Sequence[float] | np.ndarray) -> str:
    shown = [in_digits(value, 3) for value in values]
    if len(set(shown)) == 1:
        return shown[0]
    if len(shown) <= _MOST_LISTED:
        return ", ".join(shown)
    return f"{in_digits(min(values), 3)} to {in_digits(max(values), 3)}"


def _clock(hardware: Hardware) -> str:
    if hardware.is_listed("attempt_ms"):
        return "Each segment tries at the pace of its own attempt_ms."
    return (
        f"{_SAYS[str(hardware.protocol_keys['clock'])]} (clock={hardware.protocol_keys['clock']})."
    )


def has_a_station_at_a_node(hardware: Hardware) -> bool:
    if hardware.station_km is None:
        return False
    shares = np.asarray(hardware.station_km) / np.array([one.km for one in segments_of(hardware)])
    return bool(np.any(np.isclose(shares, 0) | np.isclose(shares, 1)))


def _stations(hardware: Hardware) -> str:
    if not hardware.has_fibre:
        name = "link_rate_hz" if hardware.p is None else "p"
        return f"No fibre or station is modelled, since {name} gives the chance of a link."
    if hardware.station_km is None:
        return "Each segment's station stands in its middle."
    km = _by_segment(np.broadcast_to(np.asarray(hardware.station_km), hardware.segments))
    if not np.any(np.asarray(hardware.station_km)):
        return "Each segment's station stands at its left node, which doubles a try's flight."
    cost = " A station at a node doubles a try's flight." * has_a_station_at_a_node(hardware)
    return f"The stations stand {km} km from their segments' left nodes.{cost}"


def _tries(hardware: Hardware) -> str:
    chances = _by_segment([segment.chance for segment in segments_of(hardware)])
    time = f"{_by_segment(try_ms(hardware))} ms" if hardware.is_timed else "one step"
    modes = f", in each of {hardware.modes:g} modes" if hardware.modes != 1 else ""
    line = f"A try takes {time}, and makes a link with the chance {chances}{modes}."
    if hardware.is_timed and (step := float(physics_of(hardware).step_ms)) > 1.000001 * step_ms(
        hardware
    ):
        line += f" To hold a reset, each step is lengthened to {in_digits(step, 4)} ms."
    return line


def _efficiency(hardware: Hardware) -> list[str]:
    if not hardware.has_fibre:
        return []
    if hardware.link_rate_hz is not None:
        if hardware.link_rate_km is None:
            return ["The link_rate_hz was measured over each segment's own length."]
        km = _by_segment(np.ravel(np.asarray(hardware.link_rate_km, float)))
        law = "the root of the" if hardware.herald == "single_click" else "the"
        line = (
            f"The link was measured over {km} km. A try's chance follows {law} fibre's transmission"
        )
        is_all_flight = hardware.attempt_ms is None and not np.any(hardware.overhead_ms)
        return [
            line + ", and with no overhead_ms its time follows the length" * is_all_flight + "."
        ]
    name = "efficiency" if hardware.herald == "direct" else "photon_efficiency"
    value = _by_segment(np.ravel(np.asarray(getattr(hardware, name), float)))
    if hardware.herald != "direct":
        return [f"The photon_efficiency of {value} is one photon's, without the fibre's loss."]
    return [
        f"The efficiency of {value} is that of a whole link, not of one photon. For a photon's, "
        "give herald and photon_efficiency."
    ]


def _nodes(hardware: Hardware) -> list[str]:
    lines = [
        "A node has one emitter, so it tries on only one side at a time."
    ] * hardware.one_emitter
    if "dephasing_power" in hardware.keys_of_single_qubits:
        powers = _by_segment(np.ravel(np.asarray(hardware.dephasing_power, float)))
        lines.append(f"A stored qubit dephases as exp(−(t/T2)^k), with k = {powers}.")
    if hardware.duty_cycle is not None:
        lines.append(f"The chain runs for {100 * np.asarray(hardware.duty_cycle):g}% of the time.")
    if hardware.has_delays and (names := hardware.keys_of_single_qubits):
        lines.append(f"No ceiling is shown, since the solver has no model of {', '.join(names)}.")
    return lines


def assumptions_of(hardware: Hardware) -> list[str]:
    keys = hardware.protocol_keys
    lines = [
        f"{_SAYS[str(keys[name])]} ({name}={keys[name]})." for name in ("knowledge", "end_nodes")
    ]
    if keys["ages"] == "wear":
        lines.append("A link's age counts all the noise and loss of its nodes (ages=wear).")
    lines += [_clock(hardware), _stations(hardware), _tries(hardware)]
    return [*lines, *_efficiency(hardware), *_nodes(hardware)]
