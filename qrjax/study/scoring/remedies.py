"""Whether a chain can make key at all, and what would give it some."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import numpy as np
from scipy.optimize import brentq

from qrjax.arrays import HostVector
from qrjax.errors import InputError
from qrjax.physics.distillation import distilled, gate_qualities
from qrjax.physics.flaws import scaled_flaw
from qrjax.physics.hardware import Hardware
from qrjax.physics.objectives import Objective, fidelity, tangent
from qrjax.physics.pairs import pair_table
from qrjax.physics.segments import segments_of
from qrjax.physics.steps import Physics, physics_of
from qrjax.tables import in_digits

_SHORT_MEMORY = 20  # times shorter than the wait for a link
_SWAMPED = 0.1  # the share of false heralds
_MOST_ROUNDS = 4
_NEARLY_PERFECT = 1e-9  # of a flaw


def short_memory_note(hardware: Hardware) -> str:
    """Empty unless the memories dephase long before a link is made."""
    physics, name = physics_of(hardware), hardware.memory_key
    dephasing = -2 * float(np.min(physics.qubit_decay[0] - physics.qubit_decay[2]))
    if dephasing * physics.waiting_steps < _SHORT_MEMORY:
        return ""
    wait = physics.waiting_steps * (1e3 / float(physics.steps_per_second) if "_ms" in name else 1)
    unit = name.rpartition("_")[2]
    return (
        f"{hardware.shown(name)} is far shorter than the {in_digits(wait, 3)} {unit} that a link "
        f"takes to make.{' It is in ms: were seconds meant?' * (unit == 'ms')}"
    )


def margin_of(physics: Physics, objective: Objective, logs: HostVector) -> float:
    """Above 0 if pairs with these logs of their correlations are of any use."""
    means = pair_table(physics, [2.0], objective, logs[:, None])[0]
    if objective.counted == "pairs":
        return float(fidelity(means[1], means[2], 1 - 2 * means[3])) - objective.min_fidelity
    pooled = "bb84" if objective.objective == "bb84_binned" else objective.objective
    return tangent(dataclasses.replace(objective, objective=pooled), means)[0]


def can_be_of_use(physics: Physics, objective: Objective) -> bool:
    """False only if even a pair whose links were all made in one step is worth nothing."""
    known = physics.decay_sign.min() > 0 and objective.is_convex and not physics.distils
    return not known or margin_of(physics, objective, np.asarray(physics.log_at_birth)) >= 0


def swamped_notes(hardware: Hardware) -> Iterator[str]:
    """The segments in which dark counts alone make much of the error that a key can bear."""
    for at, own in enumerate(segments_of(hardware)):
        if own.false_heralds > _SWAMPED:
            yield (
                f"Dark counts swamp segment {at} ({own.km:g} km): they make "
                f"{own.false_heralds:.0%} of its heralds. Shorten it, or lower "
                f"{hardware.shown('dark_count', 'dark_count_hz')}."
            )


def just_enough(hardware: Hardware, objective: Objective, name: str) -> object:
    """The value of one key at which the best pair is just of use. None if there is none."""

    def margin(value: object) -> float:
        try:
            physics = physics_of(hardware.replace(**{name: value}))
        except InputError:  # as a T2 above twice T1
            return -1.0
        return margin_of(physics, objective, np.asarray(physics.log_at_birth))

    factors = np.geomspace(1, _NEARLY_PERFECT, 64).tolist()
    at = next(
        (at for at, own in enumerate(factors) if margin(scaled_flaw(hardware, name, own)) > 0),
        0,
    )
    if not at:
        return None
    root = brentq(lambda own: margin(scaled_flaw(hardware, name, own)), *factors[at - 1 : at + 1])
    # A little past the root, so that the value still suffices once it is rounded.
    exact = np.asarray(scaled_flaw(hardware, name, 0.995 * root))
    rounded = (
        np.vectorize(lambda own, n=n: float(f"{own:.{n}g}"))(exact).tolist() for n in range(4, 18)
    )
    return next(value for value in rounded if margin(value) > 0)


def rounds_that_suffice(hardware: Hardware, objective: Objective) -> int | None:
    """How often each single segment's link must be distilled for a rate, with no decay."""
    physics = physics_of(hardware)
    state = np.exp(physics.link_logs)
    if physics.fixed_sign.min() < 0:
        return None
    if hardware.is_listed("swap_fidelity") and hardware.distillation_fidelity is None:
        # For the ends, whose gates are not given, this takes the worst of the others.
        hardware = hardware.replace(swap_fidelity=np.asarray(hardware.swap_fidelity).min(initial=1))
    gates = gate_qualities(hardware, np)
    stored = np.ones(physics.segments, bool)
    stored[[0, -1]] = not physics.measuring_ends
    for rounds in range(1, _MOST_ROUNDS + 1):
        state = np.where(stored, distilled(state, state, gates[1:] * gates[:-1])[1], state)
        logs = np.log(np.maximum(state, 1e-300)).sum(axis=1) + physics.swap_logs.sum(axis=1)
        if margin_of(physics, objective, logs) > 0:
            return rounds
    return None


def distillation_note(hardware: Hardware, objective: Objective) -> str:
    if (rounds := rounds_that_suffice(hardware, objective)) is None:
        return f"Distilling each segment's link would not help, in up to {_MOST_ROUNDS} rounds."
    keys = "env.distillation=true" + " env.memories=2" * (hardware.memories < 2)
    return (
        f"Distilling each segment's link in {rounds} round{'s' * (rounds > 1)} would give a "
        f"rate, if the memories last{f': try {keys}' * (not hardware.distillation)}."
    )
