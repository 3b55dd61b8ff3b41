"""The key rate's slope in each knob, with the policy's decisions held fixed.

At the optimal policy that is also the slope of the optimal rate, by the envelope theorem.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

from qrjax.arrays import HostVector, Vector, float64
from qrjax.chain.bits import branch
from qrjax.chain.compiling import quick_compile_options
from qrjax.exact.gradient import Problem, rate_per_second, room_for_answers
from qrjax.exact.method import FULL, coarse_grid, for_policy
from qrjax.exact.replay import Question, Replay, replayed
from qrjax.exact.shapes import Structure
from qrjax.physics.conversion import physics_of
from qrjax.physics.hardware import Hardware
from qrjax.physics.rate import FoundBy
from qrjax.policies.base import Policy
from qrjax.programs.program import Program
from qrjax.sampling.gradient import sampled_slopes
from qrjax.study.comparing.baselines import Baselines
from qrjax.study.designing.knobs import Knob, finite, turned
from qrjax.study.designing.least_fidelity import threshold_slopes
from qrjax.study.scoring.rate import Rate
from qrjax.study.scoring.scorer import Scorer
from qrjax.study.scoring.solution import Scored

_SLOPES = 3  # the seed's branch


@functools.partial(Program, static=("knobs", "problem"), options=quick_compile_options)
def _log_slopes(
    hardware: Hardware, policy: Policy, knobs: tuple[Knob, ...], problem: Problem, answers: Vector
) -> tuple[Vector, list[Question]]:
    def log_rate(theta: Vector) -> tuple[jax.Array, list[Question]]:
        host = Replay(answers)
        rate = rate_per_second(problem, turned(hardware, knobs, theta), policy, True, host)
        return jnp.log(rate), host.questions

    return jax.grad(log_rate, has_aux=True)(jnp.zeros(len(knobs)))


def solver_slopes(
    scorer: Scorer, policy: Policy, knobs: Sequence[Knob], cells: int | None = None
) -> HostVector:
    """d ln(rate) / dθ for all the knobs from one backward pass, on a coarse grid of `cells`."""
    physics, keys = scorer.physics, {knob.key.split("_")[0] for knob in knobs}
    budget = FULL._replace(memory_gb=scorer.memory_gb, work=FULL.work * (cells is None))
    method = for_policy(physics, policy, scorer.objective, budget, bounded=False)
    if cells is not None and method.grid is not None:
        method = method._replace(grid=coarse_grid(physics, method.horizon, cells))
    structure = Structure.of(physics, policy)
    fails = any(knob.key == "swap_success" for knob in knobs)
    structure = structure._replace(
        lossy=structure.lossy or "loss" in keys, swaps_fail=structure.swaps_fail or fails
    )
    problem = Problem(
        method._replace(structure=structure),
        scorer.objective,
        method.grid is not None and scorer.carries(method.grid),
        tuple(np.asarray(physics.weights).tolist()),
        holds_threshold=scorer.objective.min_fidelity > 0,
        has_error=True,
    )
    slopes = functools.partial(_log_slopes, finite(scorer.hardware), policy, tuple(knobs), problem)
    with float64():
        return np.asarray(replayed(slopes, room_for_answers(problem)))


def _smooth_slopes(
    scorer: Scorer, scored: Scored, knobs: list[Knob]
) -> tuple[HostVector, HostVector, FoundBy]:
    """d ln(rate) / dθ and its error, by the method that suits the rate."""
    hardware, (policy, rate, _) = scorer.hardware, scored
    if policy.distils:  # a grade that crosses a threshold makes the rate jump
        return np.full(len(knobs), np.nan), np.full(len(knobs), np.nan), "sampled"
    if rate.method == "exact":
        return solver_slopes(scorer, policy, knobs), np.zeros(len(knobs)), "exact"
    if (method := scorer.method_for(policy)).kind == "grid":
        cells = method.listed[1].cells
        with ThreadPoolExecutor(2) as threads:  # one compiles while the other is traced
            on_grid = functools.partial(solver_slopes, scorer, policy, knobs)
            fine, coarse = threads.map(on_grid, (cells, 2 * cells // 3))
        return fine, 2 * np.abs(fine - coarse) + 2e-3 * np.abs(fine), "estimated"
    slopes = sampled_slopes(
        lambda theta: physics_of(turned(hardware, knobs, theta)),
        scorer.physics,
        len(knobs),
        policy,
        scorer.objective,
        branch(scorer.seed, _SLOPES),
        (4 if scorer.steps else 2) * scorer.full_steps(policy),
    )
    values = slopes.value / rate.merit
    return values, np.hypot(slopes.error, values * (rate.error or 0)) / rate.merit, "sampled"


def slopes_of(
    scorer: Scorer, name: str, scored: Scored, knobs: list[Knob]
) -> tuple[HostVector, HostVector, FoundBy]:
    """The slopes, with the trend under a least fidelity. `name` names the policy in result.json."""
    values, errors, method = _smooth_slopes(scorer, scored, knobs)
    if not scorer.objective.min_fidelity:
        return values, errors, method

    def rate_under(other: Scorer) -> Rate:
        found_anew = name not in ("saved", "policy")
        return Baselines(other).in_full(name).rate if found_anew else other.rate(scored.policy)

    more, doubt = threshold_slopes(scorer, scored.rate, rate_under, knobs)
    return values + more, errors + doubt, "estimated"
