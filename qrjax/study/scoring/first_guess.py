"""Bright states and cut-offs from formulas alone. They start a search, and are never quoted."""

from __future__ import annotations

import dataclasses

import numpy as np
from scipy.optimize import brentq

from qrjax.arrays import HostVector
from qrjax.exact.grid import rarely_reached
from qrjax.physics.fibre import link_chances
from qrjax.physics.hardware import Hardware
from qrjax.physics.heralds import photons_of, single_click
from qrjax.physics.objectives import Objective
from qrjax.physics.steps import RAREST_LINK, Physics, physics_of
from qrjax.study.scoring.remedies import margin_of

BRIGHTEST, _DIMMEST = 0.5, 1e-4
# The best α goes as 1/√rate where waits add up, and as 1/rate where the longest is all that counts.
_POWER = 0.6


def _chances(hardware: Hardware, bright: HostVector | float) -> HostVector:
    made = single_click(photons_of(hardware, np)._replace(bright_state=bright), np)
    return np.asarray(link_chances(hardware, made.chance, np)[0])


def dimmest(hardware: Hardware) -> HostVector:
    """The least α of each segment that a search tries. It keeps the links within reach."""
    return np.clip(4 * RAREST_LINK * _DIMMEST / _chances(hardware, _DIMMEST), _DIMMEST, BRIGHTEST)


def guessed_bright_state(hardware: Hardware, objective: Objective) -> list[float]:
    """Near the best with perfect memories. If none gives a key, that of the best pairs."""
    photons, low = photons_of(hardware, np), dimmest(hardware)
    chances = _chances(hardware, 0.01)
    shape, floor = (chances / chances.min()) ** -_POWER, np.sqrt(photons.dark_count / photons.arm)
    options = [
        np.clip(np.hypot(scale * shape, floor), low, BRIGHTEST)
        for scale in np.geomspace(10 * _DIMMEST, BRIGHTEST, 30)
    ]
    physics = physics_of(hardware.replace(bright_state=options[-1]))
    made = [single_click(photons._replace(bright_state=own), np) for own in options]
    others = physics.log_at_birth - made[-1].logs.sum(axis=1)
    signs = physics.fixed_sign * made[-1].signs.prod(axis=1)
    margins = np.array(
        [
            margin_of(
                dataclasses.replace(physics, fixed_sign=signs * own.signs.prod(axis=1)),
                objective,
                np.asarray(others + own.logs.sum(axis=1)),
            )
            for own in made
        ]
    )
    rates = margins * [_chances(hardware, own).min() for own in options]
    return options[int((rates if margins.max() > 0 else margins).argmax())].tolist()


def guessed_cutoffs(physics: Physics, objective: Objective) -> list[float]:
    """By length: a ramp to a good share of the age at which a pair is of little use any more.

    Dephasing alone never makes it of no use at all.
    """

    def margin(age: float) -> float:
        return margin_of(
            physics, objective, np.asarray(physics.log_fixed + age * physics.log_decay)
        )

    oldest, little = float(physics.segments * rarely_reached(physics)), margin(0) / 10
    if little > 0 and margin(oldest) < little:
        oldest = brentq(lambda age: margin(age) - little, 0, oldest, rtol=1e-3)
    lengths = np.arange(1, physics.segments)
    return np.maximum(0.8 * oldest * (lengths / physics.segments) ** 0.7, 2 * lengths).tolist()
