"""The one search for a chain's best simple protocol: α, thresholds and cut-offs together.

Formulas give the start. Knock-outs choose how to distil, and the tuner moves the numbers in which
the rate is smooth. The result is a local best.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from qrjax.arrays import HostMatrix, HostVector
from qrjax.physics.margins import can_be_of_use
from qrjax.physics.pumping import Rounds
from qrjax.progress import at
from qrjax.study.tuning import thresholds
from qrjax.study.tuning.coarse_solver import CoarseSolver
from qrjax.study.tuning.first_guess import BRIGHTEST, cleanest_bright_state, guesses
from qrjax.study.tuning.judges import Judge
from qrjax.study.tuning.protocol import Protocol
from qrjax.study.tuning.tuner import Tunable, smooth_directions, tune

_BRIGHTER, _LONGER = (1, 0.75, 1.3, 1.7), (1, 0.22, 0.5, 1.8)  # the starts, over the one given
_QUICK_GENERATIONS = 3
_WORTH_TUNING = 0.8  # the share of the best rate that a mere guess must reach
_WORTH_TUNING_ALONE = 0.92  # and that which it must reach once its numbers have moved together


def _side_by_side(for_bright: HostMatrix, for_cutoffs: HostMatrix) -> HostMatrix:
    directions = block_diag(for_bright, for_cutoffs)
    return directions[directions.any(axis=1)]


def _around(start: Protocol) -> list[Protocol]:
    ages = np.array(start.cutoffs)
    return [
        start.brighter(brighter).with_cutoffs(longer * ages)
        for brighter in _BRIGHTER
        for longer in _LONGER
    ]


def _climbed(
    starts: list[Protocol], judge: Judge, each_alone: bool, generations: int | None = None
) -> Protocol:
    """With the thresholds held. Unless `each_alone`, all α move as one, and so do the cut-offs."""
    start = starts[0]
    count, lengths = len(start.bright), len(start.cutoffs)
    if not count + lengths:
        return start

    def with_numbers(numbers: HostVector) -> Protocol:
        return start.with_bright(numbers[:count]).with_cutoffs(numbers[count:])

    together = _side_by_side(np.ones((1, count)), np.ones((1, lengths)))
    alone = _side_by_side(np.eye(count), smooth_directions(lengths, 4))
    longest = 64 * max([*start.cutoffs, *start.usual_cutoffs], default=1)
    tunable = Tunable(
        lambda numbers: with_numbers(numbers).entrant,
        [[*protocol.bright, *protocol.cutoffs] for protocol in starts],
        low=[*(cleanest_bright_state(start.hardware) if count else ()), *[1] * lengths],
        high=[BRIGHTEST] * count + [longest] * lengths,
        whole=[False] * count + [True] * lengths,
        directions=alone if each_alone else together,
        broad_directions=together if each_alone else None,
        has_rare_links=start.physics.skips,
    )
    return with_numbers(tune(tunable, judge, generations))


def _or_without_distilling(best: Protocol, judge: Judge) -> Protocol:
    """That protocol has its own α and cut-offs, which may lie far from those of the best so far."""
    hardware, objective = best.hardware, best.objective
    guess = next(guess for guess in guesses(hardware, objective) if guess.rounds == Rounds())
    if guess.margin <= 0:
        return best
    starts = _around(Protocol.guessed(hardware, objective, guess))
    to_beat, *scores = judge.scores([protocol.entrant for protocol in (best, *starts)])
    if max(scores) < _WORTH_TUNING * to_beat:
        return best
    leader = starts[int(np.argmax(scores))]
    if max(scores) < _WORTH_TUNING_ALONE * to_beat:
        leader = _climbed([leader], judge, each_alone=False, generations=_QUICK_GENERATIONS)
        to_beat, score = judge.scores([best.entrant, leader.entrant])
        if score < _WORTH_TUNING_ALONE * to_beat:
            return best
    return thresholds.winner_of([_climbed([leader], judge, each_alone=True), best], judge)


def _distilling(start: Protocol, judge: Judge, thorough: bool) -> Protocol:
    with at("step 1 of 5"):
        best = thresholds.best_way_to_distil(start, judge)
        thorough = thorough and not judge.is_thin
        if best.bright or not thorough:
            best = _climbed(_around(best), judge, each_alone=False, generations=_QUICK_GENERATIONS)
    if not thorough:
        return best
    with at("step 2 of 5"):
        if best.distils or best.doubling:
            best = thresholds.with_first_levels(best, judge)
    with at("step 3 of 5"):
        best = thresholds.with_all_levels(best, judge)
    with at("step 4 of 5"):
        if not (best.distils or best.doubling):
            return _climbed(_around(best), judge, each_alone=True)
        if best.bright:  # other thresholds want another α, and that may want other thresholds
            best = _climbed(_around(best), judge, each_alone=False, generations=_QUICK_GENERATIONS)
            best = thresholds.with_all_levels(best, judge)
        generations = _QUICK_GENERATIONS + len(best.bright)
        best = _climbed(
            [best, *thresholds.stretched(best)], judge, each_alone=True, generations=generations
        )
    with at("step 5 of 5"):
        return _or_without_distilling(best, judge)


def tuned_from(near: Protocol, start: Protocol, judge: Judge) -> Protocol:
    """For a chain that distils, from the best protocol `near` of one that differs in a single key.

    Its thresholds still race against every way to distil, but are not chosen from nothing.
    """
    if not (can_be_of_use(start.physics, start.objective) and start.physics.can_distil):
        return best_protocol(start, judge)
    best = thresholds.best_way_to_distil(near.carried_to(start), judge)
    if judge.is_thin or not (best.distils or best.doubling):
        return best_protocol(start, judge)
    best = thresholds.with_all_levels(best, judge)
    return _or_without_distilling(thresholds.winner_of(thresholds.stretched(best), judge), judge)


def best_protocol(start: Protocol, judge: Judge, thorough: bool = True) -> Protocol:
    """`start` is `Protocol.guessed`, or one that is near the best. Score the result afresh.

    A search that is not `thorough` takes a few generations, and serves to compare layouts.
    """
    if not can_be_of_use(start.physics, start.objective):
        return start
    if start.physics.can_distil:
        return _distilling(start, judge, thorough)
    if not thorough:
        return _climbed(_around(start), judge, each_alone=False, generations=_QUICK_GENERATIONS)
    # The solver scores one candidate at a time, and has slopes unless pairs are merely counted.
    if isinstance(judge, CoarseSolver) and start.bright and start.objective.counted == "bits":
        return judge.by_gradient(_climbed([start], judge, each_alone=False))
    return _climbed(_around(start), judge, each_alone=True)
