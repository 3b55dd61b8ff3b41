"""Each key's distance from perfection: an infidelity, a loss, a rate of decay or an overhead."""

from __future__ import annotations

import numpy as np

from qrjax.keys import keys_of
from qrjax.physics.fibre import flight_ms
from qrjax.physics.hardware import Hardware

# No laboratory can change the loss of a fibre that is in the ground, so these are ranked apart.
FIBRE_KEYS = ("attenuation_km", "attenuation_db_per_km", "segment_db")


def scaled_flaw(hardware: Hardware, name: str, factor: float) -> object:
    """The value of that key whose imperfection is `factor` times as large."""
    value = np.asarray(getattr(hardware, name), float)
    least = np.zeros(())
    if name == "attempt_ms" and hardware.has_fibre:  # only its preparation is a flaw
        flights = flight_ms(hardware, np)
        least = np.minimum(flights if value.ndim else flights.max(), value)
    scaled = {
        "value": lambda: least + (value - least) * factor,
        "complement": lambda: 1 - (1 - value) * factor,
        "inverse": lambda: value / factor,
        "odds": lambda: 1 / (1 + (1 / value - 1) * factor),
    }
    return scaled[str(keys_of(Hardware)[name].flaw)]().tolist()


def flawed_keys(hardware: Hardware) -> list[str]:
    """Those that are in use, and not yet perfect."""
    return [
        name
        for name, declared in keys_of(Hardware).items()
        if declared.flaw is not None
        and (value := getattr(hardware, name)) is not None
        and name not in hardware.keys_in_a_given_rate
        and not np.array_equal(np.asarray(scaled_flaw(hardware, name, 0.5)), value)
    ]


def with_perfect_memories(hardware: Hardware) -> Hardware:
    """They neither decay, lose nor fade, and need no reset."""
    processes = ("depolarizing", "loss", "retrieval", "reset")
    times = ("t1_ms", *(f"{name}_{unit}" for name in processes for unit in ("ms", "steps")))
    off = dict.fromkeys((*times, "dephasing_power", "dephasing_tries"))
    perfect = {hardware.memory_key: np.inf, "memory_error": (0, 0, 0), **off}
    return hardware.replace(**perfect, ranking=None)
