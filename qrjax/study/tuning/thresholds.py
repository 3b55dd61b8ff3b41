"""Chooses how a protocol distils.

Grades fall in clusters, so the rate is a staircase in the thresholds, and no surface fits it. Each
length's two thresholds are therefore chosen in a knock-out.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np

from qrjax.policies.doubling import doubled_lengths
from qrjax.progress import counted
from qrjax.study.tuning.first_guess import guessed_cutoffs_for_twins, guesses
from qrjax.study.tuning.judges import Judge, knock_out
from qrjax.study.tuning.protocol import Levels, Protocol

_NONE, _ALL = math.inf, 0.0  # the levels at which no link, or every link, is held or marked
_LEVELS = (0.3, 0.45, 0.58, 0.72, 0.86, 1.05, 1.4)
_CHOICES = (
    *(Levels(_NONE, level) for level in (_NONE, _ALL, *_LEVELS)),
    *(Levels(level, share * level) for level in _LEVELS for share in (1, 0.75, 0.5)),
)
_FIRST_SINGLE = ((_NONE, _NONE), (_NONE, 0.9), (_NONE, 0.5), (0.9, 0.9), (0.9, 0.55), (0.55, 0.55))
_FIRST_DOUBLE = ((_NONE, _NONE), (_NONE, 0.55), (0.9, 0.55), (0.72, 0.72))
_STRETCHES = (1, 1 / 8, 1 / 3, 1 / 1.7, 1.7, 3)
_MOST_LENGTHS, _MOST_GUESSES = 4, 5
_CLOSE = 0.04  # a start that is further behind the best, relative to it, is not tuned


def winner_of(protocols: Iterable[Protocol], judge: Judge) -> Protocol:
    """The first wins a tie."""
    distinct = list(dict.fromkeys(protocols))
    return distinct[knock_out([protocol.entrant for protocol in distinct], judge)]


def stretched(protocol: Protocol) -> list[Protocol]:
    """With its cut-offs times a factor: all of them, the first alone, or all the others."""
    ages, first = np.array(protocol.cutoffs), np.arange(len(protocol.cutoffs)) == 0
    factors = (stretch**part for stretch in _STRETCHES for part in (1, first, ~first))
    return [protocol.with_cutoffs(np.maximum(np.round(ages * factor), 2)) for factor in factors]


def _afresh(protocol: Protocol, doubling: bool = False) -> Protocol:
    """With its bright states, but with no thresholds yet, and with the patience to distil."""
    bare = dataclasses.replace(
        protocol, levels=(Levels(),) * len(protocol.levels), doubling=doubling
    )
    return bare.with_cutoffs(guessed_cutoffs_for_twins(bare.physics))


def best_way_to_distil(start: Protocol, judge: Judge) -> Protocol:
    """Among the formulas' numbers of rounds, each with the bright states that suit it.

    More rounds bear a far larger α, so neither can be found with the other held.
    """
    hardware, objective, field = start.hardware, start.objective, [start]
    for guess in guesses(hardware, objective)[:_MOST_GUESSES]:
        guessed = Protocol.guessed(hardware, objective, guess)
        field += [guessed.brighter(factor) for factor in (1, 0.7, 1.4)]
        field += [guessed.with_cutoffs(np.array(guessed.cutoffs) / 3)]
        if guessed.may_double:
            field += [dataclasses.replace(guessed, doubling=True)]
        field += [_afresh(guessed).with_levels(1, Levels(*pair)) for pair in _FIRST_SINGLE[1:]]
    return winner_of(field, judge)


def _with_best_levels(best: Protocol, lengths: Sequence[int], judge: Judge) -> Protocol:
    # A node's sheet has only thresholds, and for single links these can say the same.
    choices = _CHOICES if best.physics.local else (*_CHOICES, Levels(one_round=True))
    for length in counted("length", lengths):
        best = winner_of([best, *(best.with_levels(length, pair) for pair in choices)], judge)
    return best


def with_first_levels(start: Protocol, judge: Judge) -> Protocol:
    """For the two shortest lengths together, with doubling and without."""
    segments = start.lengths_to_distil

    def best_start(doubling: bool) -> Protocol:
        field = [_afresh(start, doubling).with_levels(1, Levels(*pair)) for pair in _FIRST_SINGLE]
        if segments > 1:
            field = [one.with_levels(2, Levels(*pair)) for one in field for pair in _FIRST_DOUBLE]
        return winner_of([dataclasses.replace(start, doubling=doubling), *field], judge)

    starts = [best_start(doubling) for doubling in (False, True)[: 1 + start.may_double]]
    scores = judge.scores([one.entrant for one in starts]) if starts[1:] else np.zeros(1)
    close = itertools.compress(starts, scores >= scores.max() - _CLOSE * abs(scores.max()))
    lengths = (2, 1) if segments > 1 else (1,)
    best = winner_of([_with_best_levels(one, lengths, judge) for one in close], judge)
    return winner_of(stretched(best), judge)


def with_all_levels(best: Protocol, judge: Judge) -> Protocol:
    """One length after another, up to four of those that are ever stored."""
    segments = best.lengths_to_distil
    stored = doubled_lengths(segments) if best.doubling else range(1, segments)
    return _with_best_levels(best, [*stored, segments][:_MOST_LENGTHS], judge)
