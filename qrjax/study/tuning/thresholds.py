"""Tunes the threshold rule for distillation.

Grades fall in clusters, so the rate is a staircase in the thresholds, and no surface fits it. Each
length's two thresholds are therefore chosen in a knock-out, and the cut-offs by the tuner.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Sequence

import numpy as np

from qrjax.arrays import HostVector
from qrjax.physics.objectives import fidelity
from qrjax.physics.steps import Physics
from qrjax.policies.doubling import doubled_lengths
from qrjax.policies.thresholds import Thresholds
from qrjax.study.tuning.judges import Judge, knock_out
from qrjax.study.tuning.tuner import Family, smooth_directions, tune

# A level is an infidelity over that of a link which was never distilled. One round leaves about
# 0.7 of it, and two rounds about 0.3. At NONE nothing is held back, or nothing is marked.
NONE, ALL = math.inf, 0.0
_LEVELS = (0.3, 0.45, 0.58, 0.72, 0.86, 1.05, 1.4)
_CHOICES = (
    *((NONE, level) for level in (NONE, ALL, *_LEVELS)),
    *((level, share * level) for level in _LEVELS for share in (1, 0.75, 0.5)),
)
_FIRST_SINGLE = ((NONE, NONE), (NONE, 0.9), (NONE, 0.5), (0.9, 0.9), (0.9, 0.55), (0.55, 0.55))
_FIRST_DOUBLE = ((NONE, NONE), (NONE, 0.55), (0.9, 0.55), (0.72, 0.72))
_STRETCHES = (1, 1 / 8, 1 / 3, 1 / 1.7, 1.7, 3)
_MOST_LENGTHS, _CUTOFF_HEATS = 4, 3
_CLOSE = 0.04  # a start that is further behind the best, relative to it, is not tuned


def _infidelities(physics: Physics) -> HostVector:
    """By length, of a typical link whose parts were all made in one step."""
    born = physics.link_logs + physics.qubit_decay[:, 1:] + physics.qubit_decay[:, :-1]
    swap = physics.swap_logs.sum(axis=1) / max(physics.segments - 1, 1)
    lengths = np.arange(1, physics.segments + 1)
    logs = np.outer(born.mean(axis=1), lengths) + np.outer(swap, lengths - 1)
    return np.asarray(1 - fidelity(*np.exp(logs)))


def _with_levels(
    rule: Thresholds, length: int, levels: tuple[float, float], scale: HostVector
) -> Thresholds:
    lists = np.array([rule.use_above, rule.distil_below])
    grades = [0 if level == NONE else max(1 - level * scale[length - 1], 0) for level in levels]
    lists[:, length - 1] = np.round(grades, 5)
    return dataclasses.replace(rule, use_above=lists[0], distil_below=lists[1])


def best_thresholds(physics: Physics, judge: Judge) -> Thresholds:
    segments, scale, wait = physics.segments, _infidelities(physics), physics.waiting_steps

    def winner(rules: list[Thresholds]) -> Thresholds:
        distinct = list(dict.fromkeys(rules))
        return distinct[knock_out([(physics, own) for own in distinct], judge)]

    def with_best_levels(rule: Thresholds, lengths: Sequence[int]) -> Thresholds:
        for length in lengths:
            rule = winner([rule, *(_with_levels(rule, length, own, scale) for own in _CHOICES)])
        return rule

    def with_cutoffs(rule: Thresholds, ages: HostVector) -> Thresholds:
        return dataclasses.replace(rule, cutoffs=ages)

    def best_start(doubling: bool) -> Thresholds:
        # Between the wait for a link and the time in which it decays.
        patience = max(min(16 * wait, math.sqrt(wait * physics.memory_steps) / 2), 3)
        ages, nothing = np.round(patience * np.arange(1, segments + 1)), np.zeros(segments)
        bare = Thresholds(ages, nothing, nothing, doubling)
        starts = [_with_levels(bare, 1, own, scale) for own in _FIRST_SINGLE]
        if segments > 1:
            starts = [_with_levels(own, 2, more, scale) for own in starts for more in _FIRST_DOUBLE]
        return winner(starts)

    def stretched(rule: Thresholds) -> list[HostVector]:
        """Its cut-offs times a factor: all of them, the first alone, or all the others."""
        first = np.arange(segments) == 0
        factors = [own**part for own in _STRETCHES for part in (1, first, ~first)]
        return [np.maximum(np.round(rule.cutoffs * own), 2) for own in factors]

    starts = [best_start(doubling) for doubling in (False, True)[: 1 + (segments > 2)]]
    scores = judge.scores([(physics, own) for own in starts]) if starts[1:] else np.zeros(1)
    close = scores >= scores.max() - _CLOSE * abs(scores.max())
    best = winner(
        [
            with_best_levels(own, (2, 1)[segments == 1 :])
            for own in itertools.compress(starts, close)
        ]
    )
    best = winner([with_cutoffs(best, ages) for ages in stretched(best)])
    stored = doubled_lengths(segments) if best.doubling else range(1, segments)
    best = with_best_levels(best, [*stored, segments][:_MOST_LENGTHS])
    family = Family(
        lambda ages: (physics, with_cutoffs(best, ages)),
        [own.tolist() for own in stretched(best)],
        low=2,
        high=64 * segments * wait,
        directions=smooth_directions(segments, 3),
    )
    return with_cutoffs(best, tune(family, judge, _CUTOFF_HEATS))
