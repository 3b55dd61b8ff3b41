"""Cut-offs that are given in real time, as `{"cutoff_ms": ...}` or `{"drop_after_ms": ...}`."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from qrjax.arrays import HostVector
from qrjax.errors import InputError
from qrjax.physics.steps import Physics
from qrjax.physics.timing import Timing
from qrjax.policies.base import Policy
from qrjax.policies.baselines import Cutoff
from qrjax.policies.timers import Timers
from qrjax.ranges import POSITIVE, Along

_KEYS = ("cutoff_ms", "drop_after_ms")


def is_timed_rule(given: object) -> bool:
    return isinstance(given, Mapping) and len(given) == 1 and next(iter(given)) in _KEYS


def _steps(name: str, given: object, timing: Timing, count: int) -> HostVector:
    """To the nearest whole step."""
    times = np.asarray(Along(POSITIVE)(name, given))
    if timing.step_ms is None:
        raise InputError(f"{name}={given} needs steps that take time: add env.attempt_ms.")
    if times.ndim and len(times) != count:
        raise InputError(f"{name}={given} has {len(times)} entries: give one number, or {count}.")
    if np.any(times < timing.step_ms / 2):
        raise InputError(f"{name}={given}: give at least one step, which is {timing.step_ms:g} ms.")
    return np.round(times / timing.step_ms) * np.ones(count)


def timed_rule(given: Mapping[str, object], physics: Physics) -> Policy:
    """With local knowledge both keys set the nodes' timers."""
    ((name, times),), timing, segments = given.items(), Timing.of(physics), physics.segments
    steps = _steps(name, times, timing, segments - (name == "cutoff_ms"))
    if physics.local:
        sides = (steps, steps[::-1]) if name == "cutoff_ms" else (steps[:-1], steps[1:])
        return Timers(np.array(sides))
    ages = np.ones((segments + 1, segments + 1))
    of_segments = np.diagonal(timing.paces, 1) * steps if name == "drop_after_ms" else None
    for near, far in zip(*np.triu_indices(segments + 1, 1), strict=True):
        if far - near == segments:  # it is delivered, never stored
            continue
        if of_segments is None:
            ages[near, far] = timing.paces[near, far] * steps[far - near - 1]
        else:
            ages[near, far] = of_segments[near:far].max()
    if np.any(ages == 0):
        raise InputError(
            f"{name}={times}: some links never age, since both their nodes are perfect, so no "
            "cut-off can time them. Give those nodes a long but finite memory time."
        )
    return Cutoff.unrounded(ages)
