"""How many memories each node has, and how long one takes before it can try again."""

from __future__ import annotations

import numpy as np

from qrjax.arrays import HostFlags, HostVector, Scalar, Vector, array_module, is_traced
from qrjax.errors import InputError
from qrjax.physics.hardware import Hardware

LONGEST_RESET = 10**7  # steps; a float32 counts them down exactly


def stores(hardware: Hardware) -> HostFlags:
    """[node]: all but the ends that measure."""
    storing = np.ones(hardware.segments + 1, bool)
    storing[[0, -1]] = hardware.end_nodes == "store"
    return storing


def node_memories(hardware: Hardware) -> HostVector:
    """[node], on each side. An end that measures is never busy, and so has any number.

    Where no node stores, the ends' numbers say how many tries are made at once.
    """
    storing = stores(hardware)
    return np.where(storing | ~storing.any(), hardware.memories, np.inf)


def segment_memories(by_node: Vector) -> HostVector:
    """[segment]: those of its poorer end, which is the most tries that it makes at once."""
    return np.minimum(by_node[:-1], by_node[1:])


def room_for_memories(hardware: Hardware) -> int:
    """The rows that each node gets. A list always takes the model of several memories."""
    counts = node_memories(hardware)
    return int(max(counts[np.isfinite(counts)].max(), 1 + hardware.is_listed("memories")))


def whole_resets(hardware: Hardware, step_ms: Scalar) -> Vector | None:
    """[node]: the steps that a freed memory sits out."""
    if hardware.reset_ms is None and hardware.reset_steps is None:
        return None
    xp = array_module(hardware)
    if hardware.reset_ms is None:
        steps = xp.asarray(hardware.reset_steps)
    else:
        steps = xp.asarray(hardware.reset_ms) / step_ms
    # A whole number of steps, given in ms, may come out a rounding error above it.
    whole = stores(hardware) * xp.ceil(steps * (1 - 8 * xp.finfo(steps.dtype).eps))
    if not is_traced(whole) and whole.max() > LONGEST_RESET:
        raise InputError(
            f"{hardware.shown('reset_ms', 'reset_steps')} makes {whole.max():.3g} steps: give at "
            f"most {LONGEST_RESET:.0e}, or make a step longer with env.overhead_ms."
        )
    return whole
