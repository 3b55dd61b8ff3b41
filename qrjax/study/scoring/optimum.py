"""The best policy with a rate that can be quoted: exact, or sampled on the true chain."""

from __future__ import annotations

import dataclasses

from qrjax import limits
from qrjax.chain.bits import seed_of
from qrjax.exact.evaluate import ROUNDING
from qrjax.exact.grid import Grid
from qrjax.exact.optimum import TOLERANCE, Optimum, Progress, find_optimum
from qrjax.physics.hardware import Hardware
from qrjax.physics.objectives import Objective, ObjectiveLike, bb84
from qrjax.ranges import POSITIVE
from qrjax.study.scoring.rate import Rate
from qrjax.study.scoring.scorer import Scorer
from qrjax.study.scoring.solution import Solution


def optimum_on(scorer: Scorer, grid: Grid, tolerance: float = TOLERANCE) -> Optimum:
    return find_optimum(
        scorer.physics, scorer.objective, grid, tolerance, scorer.memory_gb, scorer.progress
    )


def solved(scorer: Scorer, grid: Grid, tolerance: float = TOLERANCE) -> Solution:
    best = optimum_on(scorer, grid, tolerance)
    if best.exact:
        error = ROUNDING * abs(best.key) if best.bound is None else best.bound - best.key
        rate = Rate.of(
            scorer.physics, scorer.objective, best.means, (error, ROUNDING * best.means[0]), "exact"
        )
    else:
        scorer.progress("the best policy, on the true chain")
        rate = scorer.rate(best.policy)
    if not best.settled:
        rate = dataclasses.replace(
            rate, note="the search stopped before it had settled, so a better policy may exist"
        )
    if best.bound is not None:
        rate = dataclasses.replace(rate, upper_bound=best.bound * rate.steps_per_second)
    elif scorer.objective.is_convex:
        rate = dataclasses.replace(
            rate, note="no upper bound: a grid of ages proves none for a least fidelity"
        )
    else:
        rate = dataclasses.replace(
            rate, note="a local maximum: the objective is not known to be convex"
        )
    return Solution(best.policy, rate)


def solve_optimum(
    hardware: Hardware,
    objective: ObjectiveLike = bb84,
    *,
    tolerance: float = TOLERANCE,
    memory_gb: float = limits.SOLVER_MEMORY_GB,
    progress: Progress = lambda _: None,
    seed: object = 0,
) -> Solution:
    """The policy with the highest rate, and in `rate.upper_bound` what no policy can pass.

    Where every age can be listed the rate is exact, and `error` is its distance to the bound:
    `tolerance`, or more if memory ran out first. Elsewhere the policy comes from a grid of ages,
    and its rate from a sample. An objective not known to be convex gets a local maximum and no
    bound.
    """
    memory_gb = POSITIVE("memory_gb", memory_gb)
    scorer = Scorer(
        hardware, Objective.of(objective), "exact", seed_of(seed), None, None, memory_gb, progress
    )
    return solved(
        scorer,
        scorer.optimum_method.listed[1],
        POSITIVE("tolerance", tolerance),
    )
