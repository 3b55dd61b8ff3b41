"""The chain in a saved file. Earlier releases accepted keys that are now refused."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from qrjax.physics.hardware import FASTEST_SIGNAL, Hardware


def saved_chain(keys: Mapping[str, Any]) -> Hardware:
    """Such keys are rewritten to give the chain that the file's own release made of them."""
    keys = dict(keys)
    if (speed := keys.get("signal_km_per_s") or 0) > FASTEST_SIGNAL:
        flights = (keys.get("flights") or 1) * FASTEST_SIGNAL / speed
        keys |= {"signal_km_per_s": FASTEST_SIGNAL, "flights": flights}
    hardware = Hardware.of(keys)
    times, t1 = getattr(hardware, hardware.memory_key), hardware.t1_ms
    if isinstance(times, tuple) and isinstance(t1, float):
        stores = times[1:-1] if hardware.end_nodes == "measure" else times
        # One T1 was that of the worst node, and the others' were longer as their T2 was.
        if stores and _t2_ms(hardware, max(stores)) > 2 * t1:
            return hardware.replace(t1_ms=[t1 * time / min(stores) for time in times])
    return hardware


def _t2_ms(hardware: Hardware, time: float) -> float:
    if hardware.memory_key != "coherence_steps":
        return time if hardware.memory_key == "t2_ms" else 2 * time
    from qrjax.physics.fibre import step_ms  # it loads JAX, which bad input need not wait for

    return 2 * time * step_ms(hardware)
