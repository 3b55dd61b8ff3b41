"""Places repeaters anywhere on a fibre, from equal spacing up the gradient of the key rate."""

from __future__ import annotations

import contextlib
import dataclasses

import numpy as np

from qrjax.arrays import HostVector
from qrjax.chain.bits import branch
from qrjax.errors import TooLargeError, UnusableLinkError
from qrjax.physics.conversion import physics_of
from qrjax.physics.objectives import Objective
from qrjax.progress import say
from qrjax.sampling.gradient import sampled_slopes
from qrjax.study.designing.knobs import Knob, turned
from qrjax.study.designing.slopes import solver_slopes
from qrjax.study.placing.candidates import Candidate, winner_of
from qrjax.study.placing.route import Route
from qrjax.study.scoring.scorer import Scorer
from qrjax.study.tuning.judges import Judge

_STRIDES = np.geomspace(0.004, 0.5, 15)  # the largest relative change of a segment's length
_MOST_MOVES, _CELLS = 3, 12
_SLOPES = 6  # the branch of the seed on which the slopes are sampled
_MOST_WITHOUT_SLOPES, _MOST_WITH_SLOPES = 4, 8  # segments; a longer chain's slopes drown in noise


def _uphill(best: Candidate, scorer: Scorer, move: int) -> HostVector:
    """The key rate's slope in each segment's length, projected to keep the total length fixed."""
    chain, (physics, policy) = best.protocol.built, best.protocol.entrant
    knobs = [Knob("segment_km", at, False) for at in range(chain.segments)]
    of_layout = Scorer(chain, scorer.objective)
    if of_layout.searches_by != "sampled":
        slopes = solver_slopes(of_layout, policy, knobs, _CELLS)
    else:
        slopes = sampled_slopes(
            lambda theta: physics_of(turned(chain, knobs, theta)),
            physics,
            len(knobs),
            policy,
            scorer.objective,
            branch(scorer.seed, _SLOPES, move),
            dataclasses.replace(scorer, hardware=chain).full_steps(policy) // 2,
        ).value
    slopes = np.nan_to_num(slopes) / np.asarray(chain.segment_km)
    slopes = (slopes + slopes[::-1]) / 2  # all nodes are alike, so the mirror image is as good
    return slopes - slopes.mean()


def _changes(best: Candidate, scorer: Scorer, move: int) -> list[HostVector]:
    """The changes of the segments' lengths to compare in the next race.

    Up to four segments, symmetry only lets the outer segments grow or shrink against the inner
    ones. That change also matters most on a longer chain, so it is used where no slopes are known.
    """
    lengths = np.asarray(best.protocol.hardware.segment_km)
    at_ends = np.isin(np.arange(len(lengths)), (0, len(lengths) - 1))
    directions = [at_ends - at_ends.mean(), at_ends.mean() - at_ends]
    if _MOST_WITHOUT_SLOPES < len(lengths) <= _MOST_WITH_SLOPES and not best.protocol.levels:
        with contextlib.suppress(TooLargeError):  # too slow to reach its steady state
            directions = [_uphill(best, scorer, move), directions[0]]
    return [
        stride * direction / np.abs(direction / lengths).max()
        for direction in directions
        if direction.any()
        for stride in _STRIDES
    ]


def _spaced(route: Route, lengths: HostVector, objective: Objective) -> Candidate:
    return Candidate.of(range(1, len(lengths)), route.chain_of(lengths), objective)


def equally_spaced(route: Route, repeaters: int, objective: Objective) -> Candidate:
    lengths = np.full(repeaters + 1, route.position_km[-1] / (repeaters + 1))
    return _spaced(route, lengths, objective)


def best_spacing(route: Route, repeaters: int, scorer: Scorer, judge: Judge) -> Candidate:
    best = equally_spaced(route, repeaters, scorer.objective)
    if not repeaters or not best.prospect.can_race:
        return best
    for move in range(_MOST_MOVES if repeaters > 1 else 0):
        best = best.tuned(judge, thorough=False)
        say("the slope in each length")
        lengths = np.asarray(best.protocol.hardware.segment_km)
        field = [best]
        for change in _changes(best, scorer, move):
            with contextlib.suppress(UnusableLinkError):
                field.append(
                    _spaced(route, lengths + change, scorer.objective).with_protocol_of(best)
                )
        best = winner_of(field, judge)
        moved = np.asarray(best.protocol.hardware.segment_km)
        if np.allclose(moved, lengths, rtol=0.02) or repeaters < 4:
            break  # up to four segments, symmetry leaves one direction, which is now searched
    return best.tuned(judge)
