"""The best places along a bare fibre: from equal spacing, up the gradient of the key rate."""

from __future__ import annotations

import numpy as np

from qrjax.arrays import HostVector
from qrjax.chain.bits import branch
from qrjax.physics.route import Route
from qrjax.physics.steps import physics_of
from qrjax.sampling.gradient import sampled_slopes
from qrjax.sampling.sampler import default_steps
from qrjax.study.designing.knobs import Knob, turned
from qrjax.study.designing.slopes import solver_slopes
from qrjax.study.placing.candidates import Candidate, winner_of
from qrjax.study.placing.sites import QUICK_HEATS
from qrjax.study.scoring.scorer import Scorer
from qrjax.study.tuning.judges import Judge

_STRIDES = np.geomspace(0.004, 0.5, 15)  # the most that a segment changes, over its length
_MOST_MOVES, _CELLS, _SLOPES = 3, 12, 6


def _uphill(best: Candidate, scorer: Scorer, move: int) -> HostVector:
    """The slope in each length, less the part that would change their sum."""
    chain, (physics, policy) = best.built, best.entrant
    knobs = [Knob("segment_km", at, False) for at in range(chain.segments)]
    own = Scorer(chain, scorer.objective)
    if own.searches_by != "sampled":
        slopes = solver_slopes(own, policy, knobs, _CELLS)
    else:
        slopes = sampled_slopes(
            lambda theta: physics_of(turned(chain, knobs, theta)),
            physics,
            len(knobs),
            policy,
            scorer.objective,
            branch(scorer.seed, _SLOPES, move),
            (scorer.steps or default_steps(physics, policy)) // 2,
        ).value
    slopes = np.nan_to_num(slopes) / np.asarray(chain.segment_km)
    slopes = (slopes + slopes[::-1]) / 2  # all nodes are alike, so the mirror image is as good
    return slopes - slopes.mean()


def best_spacing(route: Route, repeaters: int, scorer: Scorer, judge: Judge) -> Candidate | None:
    def candidate(lengths: HostVector) -> Candidate | None:
        return Candidate.of(range(1, repeaters + 1), route.chain_of(lengths), scorer.objective)

    best = candidate(np.full(repeaters + 1, route.position_km[-1] / (repeaters + 1)))
    if best is None or not repeaters or not best.prospect.can_race:
        return best
    for move in range(_MOST_MOVES if repeaters > 1 else 0):
        best = best.tuned(judge, each_alone=False, heats=QUICK_HEATS)
        scorer.progress(f"{repeaters} repeaters: the slope in each length")
        lengths, uphill = np.asarray(best.hardware.segment_km), _uphill(best, scorer, move)
        if not uphill.any():
            break
        moved = (
            candidate(lengths + own * uphill / np.abs(uphill / lengths).max()) for own in _STRIDES
        )
        best = winner_of([best, *(own.like(best) for own in moved if own is not None)], judge)
        if np.allclose(np.asarray(best.hardware.segment_km), lengths, rtol=0.02) or repeaters < 4:
            break  # up to four segments the symmetry leaves one direction, and it has been searched
    return best.tuned(judge, each_alone=True)
