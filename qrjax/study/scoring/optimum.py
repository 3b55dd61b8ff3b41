"""The best policy with a rate that can be quoted: exact, or sampled on the true chain."""

from __future__ import annotations

import dataclasses

import numpy as np

from qrjax import limits
from qrjax.arrays import Vector
from qrjax.exact.evaluate import ROUNDING
from qrjax.exact.grid import Grid
from qrjax.exact.method import FULL, QUICK, for_optimum
from qrjax.exact.optimum import TOLERANCE, Optimum, find_optimum
from qrjax.physics.conversion import physics_of
from qrjax.physics.hardware import Hardware
from qrjax.physics.objectives import ObjectiveLike, bb84
from qrjax.physics.rate import RateEstimate
from qrjax.policies.table import Table
from qrjax.progress import Listener, heard_by, say
from qrjax.ranges import POSITIVE
from qrjax.study.scoring.open_keys import tuned
from qrjax.study.scoring.rate import Rate
from qrjax.study.scoring.scorer import Scorer
from qrjax.study.scoring.solution import Solution
from qrjax.study.scoring.status_line import showing_progress

_WIDE_GAP, _WIDE_GAP_ON_A_GRID = 1e-4, 0.05
_ROUGH_TOLERANCE = 3e-3
_NEARLY_TRUE = 0.02  # the share of the noise that the better chain may lack


def optimum_on(
    scorer: Scorer, grid: Grid, tolerance: float = TOLERANCE, log_decay: Vector | None = None
) -> Optimum:
    """The solver's states need the age to fix a pair's state.

    Where it does not, this solves the best such chain that is nowhere worse than the true one, or
    that of `log_decay`. Less noise never lowers the optimum, so the bound of the first still holds.
    """
    physics = scorer.physics
    if not physics.age_fixes_state:
        physics = physics.with_decay_by_age(physics.log_decay if log_decay is None else log_decay)
    return find_optimum(physics, scorer.objective, grid, tolerance, scorer.memory_gb)


def best_table(scorer: Scorer, grid: Grid, best: Optimum) -> Table:
    """The solver's policy. Where the better chain is far off, the mean noise is solved too."""
    physics = scorer.physics
    weights = np.asarray(physics.weights)
    if physics.age_fixes_state or not weights.any():
        return best.policy
    mean_decay = 2 * physics.qubit_decay.sum(axis=1) / weights.sum()
    if np.abs(mean_decay - physics.log_decay).sum() < _NEARLY_TRUE * np.abs(mean_decay).sum():
        return best.policy
    tables = [best.policy, optimum_on(scorer, grid, _NEARLY_TRUE**2, mean_decay).policy]
    say("the better of two tables")
    return tables[scorer.best_of(tables)]


def nearly_best(scorer: Scorer) -> Table | None:
    """The optimum to about a thousandth, in a few seconds. None if the solver cannot reach it."""
    budget = QUICK._replace(fewest_cells=FULL.fewest_cells, memory_gb=scorer.memory_gb)
    if (grid := for_optimum(scorer.physics, budget).grid) is None:
        return None
    return best_table(scorer, grid, optimum_on(scorer, grid, _ROUGH_TOLERANCE))


def within_bound(rate: Rate) -> Rate:
    """A sample or an estimate may pass the proved bound by chance. The bound is then nearer."""
    bound, key_rate = rate.upper_bound, rate.key_rate
    if bound is None or key_rate is None or key_rate <= bound:
        return rate
    if key_rate - (rate.error or 0) > bound:
        remark = (
            f"its {rate.method} rate lies above the bound by more than the error. Try another "
            "seed, and report this chain if it does so again"
        )
    else:
        remark = f"its {rate.method} rate passed the bound within the error, so the bound is quoted"
        rate = dataclasses.replace(rate, key_rate=bound)
    return dataclasses.replace(rate, note="; ".join(filter(None, [rate.note, remark])))


def solved(scorer: Scorer, grid: Grid, tolerance: float = TOLERANCE) -> Solution:
    best = optimum_on(scorer, grid, tolerance)
    policy = best_table(scorer, grid, best)
    if best.exact and scorer.physics.age_fixes_state:
        error = ROUNDING * abs(best.key) if best.bound is None else best.bound - best.key
        errors = (error, ROUNDING * best.means[0])
        rate = scorer.shown(
            RateEstimate.of(scorer.physics, scorer.objective, best.means, errors, "exact")
        )
    else:
        say("the best policy, on the true chain")
        # Where every age has been listed for the search, a proof costs about as much again.
        proves = best.exact and scorer.method == "solver"
        rate = (dataclasses.replace(scorer, method="exact") if proves else scorer).rate(policy)
    notes = [rate.note] if rate.note else []
    if not scorer.physics.age_fixes_state:
        notes.append(
            "the solver cannot follow nodes whose noise differs in kind, so it found this policy "
            "and its bound for slightly better nodes. The rate is that on your own nodes"
        )
    if not best.settled:
        notes.append("the search stopped before it had settled, so a better policy may exist")
    if best.bound is None and scorer.objective.is_convex:
        notes.append(
            "there is no upper bound, since the solver proves none for min_fidelity on so many ages"
        )
    elif best.bound is None:
        notes.append(
            "this is a local maximum with no upper bound, since your objective may not be convex"
        )
    bound = None if best.bound is None else best.bound * rate.steps_per_second
    rate = dataclasses.replace(rate, upper_bound=bound, note="; ".join(notes) or None)
    return Solution(policy, within_bound(rate))


def is_far_below(rate: Rate, bound: float | None) -> bool:
    """Whether a bound lies further above a rate than a grid and the rate's error explain."""
    return (bound or 0) > (1 + _WIDE_GAP_ON_A_GRID) * (rate.merit + (rate.error or 0))


def doubts_about(optimum: Rate, best: Rate) -> list[str]:
    """A warning if the best rate that was found lies far below the optimum's bound."""
    gap, error = (optimum.upper_bound or 0) - best.merit, best.error or 0
    if not physics_of(optimum.hardware).age_fixes_state:
        is_wide = gap > _WIDE_GAP_ON_A_GRID * best.merit + error
        doubt = (
            "The upper bound lies far above the rate, since the nodes' noise differs in kind. "
            "qrjax.learn trains on the true chain, and may do better."
        )
    elif optimum.method == "exact":
        is_wide = gap > _WIDE_GAP * best.merit
        doubt = (
            "The bound is wide. Either ages outgrew the memory, so raise `memory_gb`, or pairs "
            "are too rare for float64 to prove more."
        )
    else:
        is_wide = is_far_below(best, optimum.upper_bound)
        doubt = (
            "The bound is wide, so a better policy may exist. Either so many links leave only a "
            "coarse grid of ages, or pairs are too rare for float64 to prove more."
        )
    return [doubt] * is_wide


def solve_optimum(
    hardware: Hardware,
    objective: ObjectiveLike = bb84,
    *,
    tolerance: float = TOLERANCE,
    memory_gb: float = limits.SOLVER_MEMORY_GB,
    progress: Listener | None = None,
    seed: object = 0,
    precision: float = limits.PRECISION,
) -> Solution:
    """The policy with the highest rate, and in `rate.upper_bound` what no policy can pass.

    Where every age can be listed the rate is exact, and `error` is its distance to the bound:
    `tolerance`, or more if memory ran out first. Elsewhere the policy comes from a grid of ages,
    and its rate from a sample. An objective not known to be convex gets a local maximum and no
    bound. `progress` gets each line of status, which otherwise goes to the standard error.
    """
    memory_gb, tolerance = POSITIVE("memory_gb", memory_gb), POSITIVE("tolerance", tolerance)
    scorer = Scorer.checked(hardware, objective, seed=seed, precision=precision)
    with showing_progress() if progress is None else heard_by(progress):
        scorer = tuned(dataclasses.replace(scorer, method="solver", memory_gb=memory_gb))
        return solved(scorer, scorer.optimum_method.listed[1], tolerance)
