"""One policy's rate, by the method that the caller names."""

from __future__ import annotations

from qrjax import limits
from qrjax.chain.bits import seed_of
from qrjax.exact.method import FULL
from qrjax.limits import SOLVER_MEMORY_GB
from qrjax.physics.conversion import physics_of
from qrjax.physics.hardware import Hardware
from qrjax.physics.objectives import Objective, ObjectiveLike, bb84
from qrjax.policies.custom import policy_for
from qrjax.policies.origins import chain_for
from qrjax.sampling.sampler import default_chains, default_steps
from qrjax.study.scoring.estimate import Effort, estimate
from qrjax.study.scoring.rate import Rate
from qrjax.study.scoring.scorer import Scorer
from qrjax.study.scoring.status_line import showing_progress


@showing_progress()
def exact_rate(
    hardware: Hardware,
    policy: object,
    objective: ObjectiveLike = bb84,
    *,
    memory_gb: float = SOLVER_MEMORY_GB,
) -> Rate:
    """The steady-state rate of a policy, in float64 whatever the caller's JAX settings.

    If the policy may keep a link for ever, the age cap grows until the error is below 1e-6 of the
    rate or memory runs out. `error` bounds the effect of the cap either way. Where the ages are too
    many to list, the rate comes from a grid: `method` is then "estimated", and `error` no bound.
    """
    hardware = chain_for(policy, hardware)
    physics, goal = physics_of(hardware), Objective.of(objective)
    effort = Effort(solver=FULL._replace(memory_gb=memory_gb))
    return Rate.shown(estimate(physics, policy_for(policy, physics), goal, effort), hardware, goal)


@showing_progress()
def sampled_rate(
    hardware: Hardware,
    policy: object,
    objective: ObjectiveLike = bb84,
    *,
    seed: object = 0,
    steps: float | None = None,
    max_steps: float | None = None,
    chains: int | None = None,
    precision: float | None = None,
) -> Rate:
    """The steady-state rate of a policy from `steps` jumps, summed over the chains.

    A thin sample is extended towards `max_steps`, by default 16 times as many, while that promises
    enough good pairs. If it stays thin the result has no rate. With a `precision`, a relative 3σ,
    it ends as soon as it has that, and `steps` is the most that it takes for it.
    """
    hardware = chain_for(policy, hardware)
    physics, goal = physics_of(hardware), Objective.of(objective)
    policy = policy_for(policy, physics)
    if precision is not None:
        scorer = Scorer.checked(hardware, goal, precision=precision)
        steps, precision = scorer.full_steps(policy) if steps is None else steps, scorer.precision
    steps = limits.STEPS("steps", default_steps(physics, policy) if steps is None else steps)
    chains = (
        default_chains(physics, policy, steps)
        if chains is None
        else limits.CHAINS("chains", chains)
    )
    most = 16 * steps if max_steps is None else limits.STEPS("max_steps", max_steps)
    effort = Effort(None, steps, chains, seed_of(seed), precision, most / steps)
    return Rate.shown(estimate(physics, policy, goal, effort), hardware, goal)
