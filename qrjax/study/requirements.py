"""The least hardware that reaches a target rate.

A parameter improves by the factor e^s: times and chances are multiplied by it, lengths and errors
divided. Several together cost Σ s², which is least where s points along the rate's gradient.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from qrjax.errors import InputError
from qrjax.physics.hardware import PAULI_KEYS, Hardware
from qrjax.study.scoring import Scorer, merit
from qrjax.study.sensitivity import exact_slopes, knobs_of, turned

_FURTHEST = math.log(1e9)
_CHANCES = ("efficiency", "swap_success", "p")
_MAX_TURNS = 12
POLICIES = ("optimum", "best_cutoff", "no_cutoff")


class Requirement(NamedTuple):
    """`hardware` reaches the target if `reached`; otherwise it is the best that there is."""

    hardware: Hardware
    key_rate: float
    reached: bool
    cost: float


class Search:
    """Moves the varied keys of one chain."""

    def __init__(self, scorer: Scorer, keys: list[str], target: float) -> None:
        self.scorer, self.keys, self.target = scorer, keys, target
        hardware = scorer.hardware
        usable = [knob for knob in knobs_of(hardware) if not knob.is_zero]
        for key in keys:
            if all(knob.key != key for knob in usable):
                options = ", ".join(dict.fromkeys(knob.key for knob in usable))
                raise InputError(
                    f"design.vary={key} is unknown, off or already zero: choose from {options}."
                )
        self.knobs = [knob for knob in usable if knob.key in keys]
        lower_is_better = (*PAULI_KEYS, "segment_km")
        # θ = spread · s
        self.spread = np.array(
            [
                [(knob.key == key) * (-1 if key in lower_is_better else 1) for key in keys]
                for knob in self.knobs
            ]
        )
        self.most = np.array([self._room(key)[1] for key in keys])
        self.least = np.array([self._room(key)[0] for key in keys])

    def _room(self, key: str) -> tuple[float, float]:
        """How far s may go: chances stay below 1, errors below 1/2, and links remain possible."""
        value = np.asarray(getattr(self.scorer.hardware, key))
        if key in _CHANCES:
            return -math.log(1e3), -math.log(value.max()) - 1e-14 * (value.max() < 1)
        if key in PAULI_KEYS:
            return min(0.0, math.log(2 * value.sum())), _FURTHEST
        if key in ("segment_km", "attenuation_km"):
            hardware = self.scorer.hardware
            return min(
                0.0, math.log(np.max(hardware.segment_km) / hardware.attenuation_km / 12)
            ), _FURTHEST
        return -_FURTHEST, _FURTHEST

    def scorer_at(self, improvement: np.ndarray) -> Scorer:
        hardware = turned(self.scorer.hardware, self.knobs, self.spread @ improvement)
        return dataclasses.replace(self.scorer, hardware=hardware)

    def along(
        self, direction: np.ndarray, policy: str, guess: float = 0.0
    ) -> tuple[Requirement, Any]:
        """The least s = t · direction, within its room, at which the policy meets the target."""
        least = self.least if len(self.keys) == 1 else 0 * self.least

        def improvement(distance: float) -> np.ndarray:
            return np.clip(distance * direction, least, self.most)

        @functools.cache
        def rate(distance: float) -> float:
            self.scorer.progress(f"{policy}, improved by e^{distance:.4f}")
            return max(merit(getattr(self.scorer_at(improvement(distance)), policy).rate), 0.0)

        ends = (float((least / direction).min()), float((self.most / direction).max()))
        distance = _first_reaching(rate, self.target, ends, guess)
        found = improvement(distance)
        reached = rate(distance) >= self.target
        return Requirement(
            self.scorer_at(found).hardware, rate(distance), reached, float(found @ found)
        ), (distance, found)

    def run(self) -> dict[str, Requirement]:
        """What each policy needs. The baselines move in the optimum's best direction."""
        direction = np.ones(len(self.keys))
        best, (distance, found) = self.along(direction, "optimum")
        for _ in range(_MAX_TURNS if len(self.keys) > 1 and best.reached and best.cost > 0 else 0):
            scorer = self.scorer_at(found)
            slopes = np.maximum(
                exact_slopes(scorer, scorer.optimum, self.knobs) @ self.spread, 1e-9
            )
            # Half a turn at a time, since an error's slope fades as it improves.
            turn = (direction + slopes / slopes.max()) / 2
            if np.abs(turn / turn.max() - direction).max() < 2e-3:
                break
            direction = turn / turn.max()
            best, (distance, found) = self.along(direction, "optimum", distance)
        baselines = {name: self.along(direction, name, distance)[0] for name in POLICIES[1:]}
        return {"optimum": best, **baselines}


def _first_reaching(
    rate: Callable[[float], float], target: float, ends: tuple[float, float], guess: float
) -> float:
    """Where a rising rate meets the target, or the end of the range if it never crosses."""
    upward, near, stride = rate(guess) < target, guess, 0.25
    while True:
        far = min(max(near + (stride if upward else -stride), ends[0]), ends[1])
        if (rate(far) < target) != upward:
            break
        if far in ends:
            return far
        near, stride = far, 3 * stride
    root = brentq(lambda distance: rate(distance) / target - 1, near, far, xtol=1e-7)
    # The quoted hardware must reach the target, not miss it by rounding.
    safe = (root, root + 2e-7, root + 1e-5, max(near, far))
    return float(next(distance for distance in safe if rate(distance) >= target))
