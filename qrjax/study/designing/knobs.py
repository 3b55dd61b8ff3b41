"""A knob is one number of the hardware that can be varied, in the keys that its user gave."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from qrjax.arrays import Scalar, Vector
from qrjax.keys import keys_of
from qrjax.physics.hardware import Hardware
from qrjax.physics.stations import with_stations_moved
from qrjax.ranges import Along, Pauli

_NEARLY_OFF = 1e-18  # a rate whose time constant is finite, so that it can be differentiated
WITH_A_BEST_VALUE = ("bright_state", "station_km")  # so that neither more nor less is better
_LISTED_IF_GIVEN = ("modes", "flights", "overhead_ms", "dark_count", "phase_noise_rad")


class Knob(NamedTuple):
    """A key or one entry. θ is added to a value that is zero or off, and scales others by e^θ."""

    key: str
    entry: int | None
    is_zero: bool
    on_error: bool = False  # a fidelity whose distance from 1 is divided by e^θ instead

    @property
    def is_pauli(self) -> bool:
        return isinstance(keys_of(Hardware)[self.key].accepts, Pauli)

    @property
    def is_fidelity(self) -> bool:
        return self.key.endswith(("fidelity", "visibility"))

    @property
    def name(self) -> str:
        if self.entry is not None:
            return f"{self.key}.{'xyz'[self.entry] if self.is_pauli else self.entry}"
        return f"1/{self.key}" if self.is_zero else self.key

    @property
    def nodes(self) -> tuple[int, ...]:
        """The node that an entry of a list belongs to, or the two ends of its segment."""
        accepts = keys_of(Hardware)[self.key].accepts
        if self.entry is None or not isinstance(accepts, Along):
            return ()
        if accepts.part == "segment":
            return self.entry, self.entry + 1
        return (self.entry + (accepts.more < 0),)

    @property
    def part(self) -> str | None:
        """Such as "node 2" or "segment 0"."""
        kind = "segment" if len(self.nodes) > 1 else "node"
        return f"{kind} {self.nodes[0]}" if self.nodes else None

    @property
    def is_of_one_memory(self) -> bool:
        accepts = keys_of(Hardware)[self.key].accepts
        return self.entry is not None and isinstance(accepts, Along) and accepts.part == "node"

    @property
    def flips(self) -> str:
        """The bases in which this flaw makes errors."""
        if self.is_pauli:
            return ("z", "xz", "x")[self.entry or 0]
        if self.key.startswith("depolarizing") or self.key.endswith("fidelity"):
            return "xz"
        return "x" if self.key.startswith(("coherence", "t2", "visibility", "dephasing")) else ""


def knobs_of(hardware: Hardware) -> list[Knob]:
    """A listed key has one knob for the whole list, and one for each entry with any effect."""
    knobs, given = [], hardware.given()
    for name, declared in keys_of(Hardware).items():
        value = getattr(hardware, name)
        idle = name in hardware.keys_in_a_given_rate or (
            name == "bright_state" and not hardware.has_bright_state
        )
        if (
            value is None
            or not (declared.improves or name in WITH_A_BEST_VALUE)
            or idle
            or declared.is_rounded
            or (name in _LISTED_IF_GIVEN and name not in given)
        ):
            continue
        if isinstance(declared.accepts, Pauli):
            knobs += [Knob(name, axis, chance == 0) for axis, chance in enumerate(value)]
            continue
        knobs.append(Knob(name, None, value == math.inf))
        by_node = isinstance(declared.accepts, Along) and declared.accepts.part == "node"
        of_memories = by_node and name != "readout_fidelity"
        ends = (0, hardware.segments) if of_memories and hardware.end_nodes == "measure" else ()
        for entry, number in enumerate(value if isinstance(value, tuple) else ()):
            if number < math.inf and entry not in ends:
                knobs.append(Knob(name, entry, False))
    for process in ("depolarizing", "loss"):
        if not {f"{process}_ms", f"{process}_steps"} & set(given):
            knobs.append(Knob(f"{process}_{'ms' if hardware.is_timed else 'steps'}", None, True))
    return knobs


def finite(hardware: Hardware) -> Hardware:
    """Replaces each infinite time by a huge one, since infinity makes other derivatives NaN."""
    return jax.tree.map(lambda leaf: min(leaf, 1e100), hardware)


def turned(hardware: Hardware, knobs: Sequence[Knob], theta: Vector | Sequence[float]) -> Hardware:
    """The hardware, unchecked, with each knob moved by its entry of θ."""
    exp = jnp.exp if isinstance(theta, jax.Array) else math.exp

    def moved(knob: Knob, value: Scalar | None, by: Scalar) -> Scalar | None:
        if knob.is_zero:
            return by if knob.is_pauli else 1 / (by + _NEARLY_OFF)
        if value is None or (isinstance(value, float) and value == math.inf):
            return value
        return 1 - (1 - value) * exp(-by) if knob.on_error else value * exp(by)

    for knob, by in zip(knobs, theta, strict=True):
        value, before = getattr(hardware, knob.key), hardware
        if isinstance(value, tuple):
            entries = enumerate(value)
            value = tuple(
                moved(knob, old, by) if knob.entry in (None, at) else old for at, old in entries
            )
        else:
            value = moved(knob, value, by)
        hardware = hardware.unchecked(**{knob.key: value})
        if hardware.station_km is not None and knob.key in ("segment_km", "total_km"):
            hardware = with_stations_moved(hardware, before)
    return hardware
