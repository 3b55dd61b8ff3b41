"""A chain and its times in words, for titles and tables."""

from __future__ import annotations

import numpy as np

from qrjax.physics.hardware import Hardware
from qrjax.physics.steps import physics_of


def _span(values: object) -> str:
    values = np.asarray(values, float)
    return "–".join(f"{value:g}" for value in np.unique([values.min(), values.max()]))


def title_of(hardware: Hardware) -> str:
    chain = f"{hardware.segments} segment{'s' * (hardware.segments > 1)}"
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
    parts += [f"{hardware.memories} memories"] * (hardware.memories > 1)
    ends = "local knowledge" if hardware.knowledge == "local" else "measuring ends"
    return ", ".join(parts + [ends] * (hardware.end_nodes == "measure"))


def step_ms(hardware: Hardware) -> float | None:
    """The duration of a step, if it has one."""
    return 1e3 / float(physics_of(hardware).steps_per_second) if hardware.is_timed else None


def duration(steps: float, milliseconds_a_step: float | None) -> str:
    """As in "7 steps, 0.7 ms"."""
    text = f"{steps:,.0f} step{'s' * (steps != 1)}" if steps % 1 == 0 else f"{steps:,.1f} steps"
    return (
        text
        if milliseconds_a_step is None
        else f"{text}, {float(f'{steps * milliseconds_a_step:.3g}'):g} ms"
    )
