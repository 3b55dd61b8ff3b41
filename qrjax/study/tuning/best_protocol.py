"""A chain's best simple protocol: α, timers or cut-offs, thresholds and orders together.

Formulas give the start. Knock-outs settle the `choices`, and `maximise` moves the numbers in which
the rate is smooth. The result is a local best.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable

import numpy as np
from scipy.linalg import block_diag

from qrjax.arrays import HostVector
from qrjax.physics.margins import can_be_of_use
from qrjax.physics.pumping import Rounds
from qrjax.progress import at, counted
from qrjax.study.tuning import choices
from qrjax.study.tuning.first_guess import BRIGHTEST, cleanest_bright_state, guesses
from qrjax.study.tuning.judges import Judge, knock_out
from qrjax.study.tuning.maximise import Space, maximise
from qrjax.study.tuning.protocol import Protocol

_FURTHEST = 64  # times the formulas' cut-off
_NARROW = 0.5  # the length of a direction of α, whose peak is sharper than a cut-off's
_WORTH_TUNING = 0.8  # the share of the best rate that a start must reach
_CLOSE = 0.04  # and how far behind the best, relative to it, a start with thresholds may be


def winner_of(field: Iterable[Protocol], judge: Judge) -> Protocol:
    """The first wins a tie."""
    distinct = list(dict.fromkeys(field))
    return distinct[knock_out([protocol.entrant for protocol in distinct], judge)]


def _leader_of(field: Iterable[Protocol], judge: Judge) -> Protocol:
    """After one generation, which is enough for a start."""
    if len(distinct := list(dict.fromkeys(field))) == 1:
        return distinct[0]
    return distinct[int(judge.scores([protocol.entrant for protocol in distinct]).argmax())]


def _climbed(start: Protocol, judge: Judge, thorough: bool = True) -> Protocol:
    """Tunes a protocol's numbers. Unless `thorough`, all α move as one, and so do the cut-offs."""
    count, queues = len(start.bright), [start.queue] if start.queue and thorough else []
    ends = np.cumsum([count, len(start.cutoffs)])

    def with_numbers(numbers: HostVector) -> Protocol:
        bright, cutoffs, queue = np.split(numbers, ends)
        moved = start.with_bright(bright).with_cutoffs(cutoffs)
        return moved.changed(queue=float(queue[0])) if queues else moved

    for_bright = _NARROW * np.concatenate([np.ones((1, count)), np.eye(count) / 2 * (count > 1)])
    blocks = (for_bright, start.ties.directions, np.eye(len(queues)))
    directions = block_diag(*(block if thorough else block[:1] for block in blocks))
    longest = _FURTHEST * max([*start.cutoffs, *start.usual_cutoffs], default=1)
    dimmest = cleanest_bright_state(start.hardware) if count else np.zeros(0)
    space = Space(
        lambda numbers: with_numbers(numbers).entrant,
        [np.array([*start.bright, *start.cutoffs, *queues])],
        directions[directions.any(axis=1)],
        low=np.array([*dimmest, *[1] * len(start.cutoffs), *[0] * len(queues)]),
        high=np.repeat([BRIGHTEST, longest], [count, len(start.cutoffs) + len(queues)]),
        whole=np.repeat([False, True, False], [count, len(start.cutoffs), len(queues)]),
        has_rare_links=start.physics.skips,
    )
    return with_numbers(maximise(space, judge, thorough))


def _finished(best: Protocol, judge: Judge, thorough: bool = True) -> Protocol:
    """All but the thresholds."""
    if judge.is_noisy:  # the solver scores one candidate at a time, and takes long strides itself
        leader = _leader_of(choices.scales(best), judge)
        # A quick climb could not undo a leap that only the noise had favoured.
        best = leader if thorough else winner_of([best, leader], judge)
    best = _leader_of(choices.orders_of_swaps(best), judge)
    if thorough:
        best = _leader_of(choices.queues(best), judge)
        best = winner_of(choices.orders_of_joining(best), judge)
    best = _climbed(best, judge, thorough)
    # Trees that are nearly as good can be told apart only once the timers are.
    other = winner_of(choices.orders_of_swaps(best), judge) if thorough else best
    if other.nesting == best.nesting:
        return best
    return winner_of([_climbed(other, judge), best], judge)


def _with_thresholds(best: Protocol, places: list[list[int]], judge: Judge) -> Protocol:
    for place in counted("threshold", places):
        best = winner_of(choices.thresholds(best, place), judge)
    return best


def _with_all_thresholds(best: Protocol, judge: Judge) -> Protocol:
    return _with_thresholds(best, choices.places_for_thresholds(best), judge)


def _with_first_thresholds(start: Protocol, judge: Judge) -> Protocol:
    """For the two shortest lengths, with doubling and without."""
    ways = (False, True)[: 1 + start.may_double]
    starts = [winner_of(choices.first_thresholds(start, doubling), judge) for doubling in ways]
    if start.lengths_to_distil > 1:
        scores = judge.scores([one.entrant for one in starts]) if starts[1:] else np.zeros(1)
        close = itertools.compress(starts, scores >= scores.max() - _CLOSE * abs(scores.max()))
        starts = [_with_thresholds(one, [[1], [0]], judge) for one in close]
    return winner_of(choices.stretches(winner_of(starts, judge)), judge)


def _or_without_distilling(best: Protocol, judge: Judge) -> Protocol:
    """The better of `best` and a protocol that does not distil, with α and cut-offs of its own."""
    guess = next(way for way in guesses(best.hardware, best.objective) if way.rounds == Rounds())
    if guess.margin <= 0:
        return best
    starts = choices.scales(best.from_guess(guess).changed(nesting=best.nesting))
    to_beat, *scores = judge.scores([protocol.entrant for protocol in (best, *starts)])
    if max(scores) < _WORTH_TUNING * to_beat:
        return best
    return winner_of([_finished(starts[int(np.argmax(scores))], judge), best], judge)


def _distilling(start: Protocol, judge: Judge, thorough: bool) -> Protocol:
    with at("step 1 of 4"):
        best = winner_of(choices.ways_to_distil(start), judge)
        thorough = thorough and not judge.is_thin
        if best.bright or best.may_nest or not thorough:
            best = _finished(best, judge, thorough=False)
    if not thorough:
        return best
    with at("step 2 of 4"):
        if best.distils or best.doubling:
            best = _with_first_thresholds(best, judge)
        best = _with_all_thresholds(best, judge)
        if best.bright and best.distils:  # other thresholds want another α, and that others again
            best = _with_all_thresholds(_finished(best, judge, thorough=False), judge)
    with at("step 3 of 4"):
        best = _finished(_leader_of(choices.stretches(best), judge), judge)
    with at("step 4 of 4"):
        return _or_without_distilling(best, judge) if best.distils or best.doubling else best


def tuned_protocol(start: Protocol, judge: Judge, thorough: bool = True) -> Protocol:
    """`start` is `Protocol.guessed`, or one that is near the best. Score the result afresh.

    A search that is not `thorough` takes a few generations, and serves to compare layouts.
    """
    if not can_be_of_use(start.physics, start.objective):
        return start
    return (_distilling if start.physics.can_distil else _finished)(start, judge, thorough)


def tuned_from(near: Protocol, start: Protocol, judge: Judge) -> Protocol:
    """From the best protocol `near` of a chain that differs in a single key.

    Its thresholds still race against every way to distil, but are not chosen from nothing.
    """
    fits = near.is_sheet == start.is_sheet and len(near.cutoffs) == len(start.cutoffs)
    if not (fits and can_be_of_use(start.physics, start.objective) and start.physics.can_distil):
        return tuned_protocol(start, judge)
    best = winner_of(choices.ways_to_distil(near.carried_to(start)), judge)
    if judge.is_thin or not (best.distils or best.doubling):
        return tuned_protocol(start, judge)
    best = winner_of(choices.stretches(_with_all_thresholds(best, judge)), judge)
    return _or_without_distilling(best, judge)
