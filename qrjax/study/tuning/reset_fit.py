"""Whether a reset is rounded up or held by a longer step: a race decides where a formula cannot."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from qrjax.physics.hardware import Hardware
from qrjax.physics.objectives import Objective
from qrjax.physics.resets import guessed_break_even
from qrjax.study.tuning.best_protocol import tuned_protocol
from qrjax.study.tuning.judges import Judge
from qrjax.study.tuning.protocol import Protocol

_NEGLIGIBLE = 1e-3  # a step that grows by less than this share needs no race
_FURTHEST = 6  # times the formula's break-even, past which a longer step is not tried
_EFFORT = 4


def best_break_even(
    hardware: Hardware, objective: Objective, judge_of: Callable[[Hardware], Judge]
) -> float | None:
    """A `reset_break_even` that fits the resets best. None where the formula's own does."""
    first = Protocol.guessed(hardware, objective)
    physics = first.physics
    assert physics.reset_steps is not None
    most = _FURTHEST * float(guessed_break_even(physics.link_success, physics.reset_steps))
    ways = {physics.steps_per_second: first}
    for break_even in np.geomspace(_NEGLIGIBLE, most, 12) if most > _NEGLIGIBLE else ():
        chain = hardware.unchecked(reset_break_even=float(f"{break_even:.2g}"))
        way = Protocol.guessed(chain, objective)
        ways.setdefault(way.physics.steps_per_second, way)
    if len(ways) == 1:
        return None
    judge = judge_of(first.built)
    tuned = [tuned_protocol(way, judge, thorough=False) for way in ways.values()]
    scores = judge.scores([way.entrant for way in tuned], _EFFORT)
    winner = first if judge.is_thin or scores.max() <= 0 else tuned[int(scores.argmax())]
    return winner.hardware.reset_break_even  # type: ignore[return-value]
