"""A chain in words, for titles."""

from __future__ import annotations

import numpy as np

from qrjax.physics.hardware import Hardware


def _span(values: object) -> str:
    values = np.asarray(values, float)
    return "–".join(f"{value:g}" for value in np.unique([values.min(), values.max()]))


def title_of(hardware: Hardware) -> str:
    chain = "1 segment" if hardware.segments == 1 else f"{hardware.segments} segments"
    if hardware.p is not None:
        chain += f" with p = {_span(hardware.p)}"
    elif hardware.total_km is not None:
        chain += f" over {_span(hardware.total_km)} km"
    else:
        chain += f" of {_span(hardware.segment_km)} km"
    name = hardware.memory_key
    unit = "steps" if name == "coherence_steps" else "ms"
    parts = [
        chain,
        f"{'T2' if name == 't2_ms' else 'τc'} = {_span(getattr(hardware, name))} {unit}",
    ]
    if hardware.herald != "direct":
        parts.append(f"{hardware.herald.replace('_', ' ')}s")
    if hardware.memories != 1:
        parts.append(f"{_span(hardware.memories)} memories")
    if hardware.distillation:
        parts.append("distillation")
    if hardware.end_nodes == "measure":
        parts.append("measuring ends")
    if hardware.knowledge == "local":
        parts.append("local knowledge")
    return ", ".join(parts)
