"""The slopes of a rate that counts only the pairs above a least fidelity.

Such a pair is younger than some age A. Memories and errors act on the rate through A alone, and
in steps, since ages are whole. So the true slope is 0 almost everywhere, and says nothing. The
trend is d(rate)/dA · dA/dθ, with the first factor a difference over at least one step each way.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

from qrjax.arrays import HostVector, Scalar, Vector, float64
from qrjax.physics.conversion import physics_of
from qrjax.physics.objectives import fidelity
from qrjax.physics.pairs import FOREVER, Pairs, pair_means, pair_table
from qrjax.study.designing.knobs import Knob, finite, turned
from qrjax.study.scoring.rate import Rate
from qrjax.study.scoring.scorer import Scorer

_WIDTH = 0.05  # of the difference each way, as a share of A


def threshold_slopes(
    scorer: Scorer, rate: Rate, rate_under: Callable[[Scorer], Rate], knobs: Sequence[Knob]
) -> tuple[HostVector, HostVector]:
    """d ln(rate) / dθ through A, and the gap between the differences up and down.

    `rate_under` scores the policy for another least fidelity, and finds it anew if it is a best
    one. The slope is NaN for a knob of one node, which makes A differ from pair to pair.
    """
    physics, least = scorer.physics, scorer.objective.min_fidelity

    def fidelity_at(age: float) -> float:
        _, xx, yy, z_error, _ = pair_table(physics, [age])[0]
        return float(fidelity(xx, yy, 1 - 2 * z_error))

    if not physics.age_fixes_state:  # no one age divides the pairs that count from the others
        return np.full(len(knobs), np.nan), np.zeros(len(knobs))
    if fidelity_at(FOREVER) >= least:  # every pair counts
        return np.zeros(len(knobs)), np.zeros(len(knobs))
    log_age = brentq(lambda log: fidelity_at(math.exp(log)) - least, -99, math.log(FOREVER))
    oldest = math.exp(log_age)
    width = max(1.0, _WIDTH * oldest)

    def rate_up_to(age: float) -> Rate:
        goal = dataclasses.replace(scorer.objective, min_fidelity=fidelity_at(age))
        return rate_under(dataclasses.replace(scorer, objective=goal))

    def moved_fidelity(theta: Vector, age: Scalar) -> Scalar:
        pair = pair_means(physics_of(turned(finite(scorer.hardware), knobs, theta)), Pairs(age))
        return fidelity(pair.xx, pair.yy, pair.zz)

    with float64():
        in_knobs, in_age = jax.jit(jax.grad(moved_fidelity, (0, 1)))(jnp.zeros(len(knobs)), oldest)
    moves = -np.asarray(in_knobs) / float(in_age) / (width * rate.merit)
    moves[[knob.is_of_one_memory for knob in knobs]] = np.nan
    shorter, longer = rate_up_to(max(oldest - width, 0)), rate_up_to(oldest + width)
    down, up = rate.merit - shorter.or_nan, longer.or_nan - rate.merit
    noise = math.hypot(shorter.error or 0, longer.error or 0) / 2
    return moves * (up + down) / 2, np.abs(moves) * (abs(up - down) + noise)
