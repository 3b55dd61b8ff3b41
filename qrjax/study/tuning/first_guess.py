"""Bright states, cut-offs and rates from formulas. They steer a search, and are never quoted."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from qrjax.arrays import HostMatrix, HostVector
from qrjax.exact.grid import rarely_reached
from qrjax.physics.conversion import RAREST_LINK, physics_of
from qrjax.physics.fibre import link_chances
from qrjax.physics.hardware import Hardware
from qrjax.physics.heralds import one_try, photons_of, single_click
from qrjax.physics.margins import margin_of, margins_of
from qrjax.physics.objectives import Objective
from qrjax.physics.pumping import Rounds, logs_of, pumped, ways_to_distil
from qrjax.physics.steps import Physics

BRIGHTEST, _DIMMEST = 0.5, 1e-4
# The best α goes as 1/√rate where waits add up, and as 1/rate where the longest is all that counts.
_POWER = 0.6
_FADED = 1.0  # times of fading for each segment, past which a link mostly blocks its memories


class Guess(NamedTuple):
    """For one way to distil, near the best with perfect memories."""

    rounds: Rounds
    bright: tuple[float, ...]  # empty unless α is left open
    margin: float  # of its best pair
    promise: float  # that times the pairs a step; if no pair is of use, the best margin of any α


def _chances(hardware: Hardware, bright: HostMatrix | HostVector | float) -> HostVector:
    """The chance of a link in a step, as [..., segment]."""
    made = single_click(photons_of(hardware, np)._replace(bright_state=bright), np)
    return np.asarray(link_chances(hardware, made.chance, np)[0])


def cleanest_bright_state(hardware: Hardware) -> HostVector:
    """The α of each segment that makes its best links. No search tries less.

    A dimmer node makes fewer links, and more of them are dark counts. Without those there is no
    best, and α stops where it would hardly gain, or where links would be out of reach.
    """
    options = np.geomspace(_DIMMEST, BRIGHTEST, 400)[:, None]
    made = single_click(photons_of(hardware, np)._replace(bright_state=options), np)
    usable = (made.signs[2] > 0) & (_chances(hardware, options) >= 4 * RAREST_LINK)
    quality = np.where(usable, made.logs[0] + made.logs[2], -np.inf)
    return np.where(usable.any(axis=0), options[quality.argmax(axis=0), 0], BRIGHTEST)


def _bright_options(hardware: Hardware) -> HostMatrix:
    """[option, segment], from the cleanest to the brightest. Slow segments get the larger α."""
    chances = _chances(hardware, 0.01)
    scales = np.append(0, np.geomspace(_DIMMEST, BRIGHTEST, 40))
    shaped = np.outer(scales, (chances / chances.min()) ** -_POWER)
    return np.minimum(np.hypot(shaped, cleanest_bright_state(hardware)), BRIGHTEST)


def guesses(hardware: Hardware, objective: Objective) -> list[Guess]:
    """One for each way to distil, or a single one where the chain does not. The best is first."""
    if hardware.lacks_bright_state:
        options = _bright_options(hardware)
        chain = hardware.unchecked(bright_state=tuple(options[0]))
        physics, chances = physics_of(chain), _chances(hardware, options).T
        heralds = single_click(photons_of(hardware, np)._replace(bright_state=options), np).logs
        on_top = physics.link_logs - one_try(chain, np).logs
        link_logs = heralds.swapaxes(1, 2) + on_top[..., None]
    else:
        physics, options = physics_of(hardware), np.zeros((1, 0))
        chances, link_logs = np.asarray(physics.link_success)[:, None], physics.link_logs[..., None]

    def best_with(rounds: Rounds) -> Guess:
        after = pumped(physics, link_logs, rounds)
        margins = margins_of(physics, objective, logs_of(after.pair))
        promises = margins * (chances / after.links).min(axis=0) if margins.max() > 0 else margins
        best = int(promises.argmax())
        bright = tuple(options[best].tolist())
        return Guess(rounds, bright, float(margins[best]), float(promises[best]))

    return sorted(map(best_with, ways_to_distil(physics)), key=lambda guess: -guess.promise)


def guessed_cutoffs(physics: Physics, objective: Objective) -> HostVector:
    """By length: a ramp to a good share of the age at which a pair is of little use any more.

    Dephasing alone never makes it of no use at all. Where links seldom meet in that time, it pays
    to keep them for longer still, by as much as the rough rate says.
    """

    def margin(age: float) -> float:
        logs = np.minimum(physics.log_fixed + age * physics.log_decay, physics.log_unstored)
        return margin_of(physics, objective, np.asarray(logs))

    oldest, little = float(physics.segments * rarely_reached(physics)), margin(0) / 10
    if little > 0 and margin(oldest) < little:
        oldest = brentq(lambda age: margin(age) - little, 0, oldest, rtol=1e-3)
    stored, rates = _rough_rates(physics, objective, Rounds())
    oldest = max(oldest, 2.2 * stored[rates.argmax()] * float(physics.youngest_age))
    oldest = min(oldest, _FADED * physics.segments * physics.fading_steps)
    lengths = np.arange(1, physics.segments)
    return np.maximum(0.8 * oldest * (lengths / physics.segments) ** 0.7, 2 * lengths)


def guessed_cutoffs_for_twins(physics: Physics) -> HostVector:
    """By length up to n, for links that wait for a twin: between their wait and their decay."""
    wait = physics.waiting_steps
    patience = max(min(16 * wait, math.sqrt(wait * physics.memory_steps) / 2), 3)
    return patience * np.arange(1, physics.segments + 1)


def rough_pairs(physics: Physics, window: float) -> float:
    """A step's pairs, if the other links must come within so many steps of the slowest."""
    chances = np.sort(physics.links_a_step)
    meeting = np.prod(-np.expm1(-chances[1:] * window))
    swap = 1.0 if physics.swap_success is None else float(physics.swap_success)
    return float(chances[0] * meeting * swap ** math.log2(len(chances)))


def _rough_rates(
    physics: Physics, objective: Objective, rounds: Rounds
) -> tuple[HostVector, HostVector]:
    """For ever longer windows, the steps for which a qubit is stored, and the key a step."""
    after, wait = pumped(physics, physics.link_logs, rounds), physics.waiting_steps
    windows = np.geomspace(1, 8 * wait + 1, 48)
    # A qubit waits for a part of the window, and seldom longer than a link takes to make.
    stored = np.minimum((windows - 1) / 8, wait / physics.memories / 3)
    logs = logs_of(after.pair)[:, None] + np.outer(2 * physics.typical_decay.sum(axis=1), stored)
    margins = margins_of(physics, objective, logs)
    worth = margins > 0 if objective.counted == "pairs" else np.maximum(margins, 0)
    pairs = np.array([rough_pairs(physics, window) for window in windows]) / after.links.min()
    read_out = np.exp(
        -2 * (physics.segments - physics.measuring_ends) * stored / physics.fading_steps
    )
    return stored, pairs * worth * read_out


def rough_rate(physics: Physics, objective: Objective, rounds: Rounds) -> float:
    """Per second, and hopeful. It tells a search where the rate may rise again."""
    return float(_rough_rates(physics, objective, rounds)[1].max() * physics.steps_per_second)
