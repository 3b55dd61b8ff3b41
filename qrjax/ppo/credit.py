"""Turns a rollout into the actor's advantages and the critic's targets."""

from __future__ import annotations

import jax.numpy as jnp

from qrjax.arrays import Floats, Scalar
from qrjax.physics.objectives import Means
from qrjax.physics.steps import Physics
from qrjax.ppo import returns
from qrjax.ppo.descent import device_means
from qrjax.ppo.losses import Decisions, coins
from qrjax.ppo.plan import Plan, Tuning
from qrjax.ppo.rollout import Experience

Credit = tuple[tuple[Decisions, ...], Floats]

# Values are fixed only up to a constant. Each update takes this share of the empty chain's value
# off the targets, which holds it near zero, where the critic resolves most.
_ANCHOR = 0.2
_TINY = 1e-30


def _standardised(decisions: tuple[Decisions, ...], advantage: Floats) -> tuple[Decisions, ...]:
    """One advantage for all rows. A swap takes that of the state held at the step before."""
    mean, square = device_means(advantage, advantage**2)
    advantage = (advantage - mean) / (jnp.sqrt(jnp.maximum(square - mean**2, 0)) + _TINY)
    shifted = jnp.concatenate([jnp.zeros_like(advantage[:1]), advantage[:-1]])
    pairs = zip(decisions, (advantage, shifted), strict=False)
    return tuple(taken._replace(advantage=advantage) for taken, advantage in pairs)


def _counterfactual(decisions: tuple[Decisions, ...], share_left: Scalar) -> tuple[Decisions, ...]:
    """A = (π(better) + share_left²) · lead, for the better of a row's two actions.

    The first term alone gives the policy gradient π(1 − π) · lead, which vanishes once a logit
    saturates on the wrong side. The second keeps such a logit moving, and fades over the run.
    """
    leads, scored = zip(*((taken.advantage, taken.scored) for taken in decisions), strict=True)
    lead, asked = device_means(jnp.stack(leads), jnp.stack(scored))

    def weighted(taken: Decisions) -> Decisions:
        chance = coins(taken.logits).prob(taken.action.astype(taken.logits.dtype))[:, 0]
        return taken._replace(
            advantage=(chance + share_left**2) * taken.advantage * asked / (lead + _TINY)
        )

    return tuple(map(weighted, decisions))


def tangent_credit(
    plan: Plan,
    tuning: Tuning,
    seen: Experience,
    rewards: Floats,
    empty_value: Scalar,
    share_left: Scalar,
) -> Credit:
    """Average-reward TD(λ), in which the TD errors' sum over the steps stands for the gain."""
    errors = returns.td_errors(rewards, seen.values, seen.arrived, tuning.gamma)
    odds, steps = seen.odds[1:], seen.steps[1:]
    gain = jnp.divide(*device_means(odds * errors, odds * steps))
    advantage = returns.gae(errors - gain * steps, tuning.gamma * tuning.gae_lambda, odds)
    targets = seen.values + advantage - _ANCHOR * empty_value
    if plan.advantage == "gae":
        return _standardised(seen.decisions, advantage), targets
    return _counterfactual(seen.decisions, share_left), targets


def paper_credit(
    plan: Plan, physics: Physics, tuning: Tuning, seen: Experience, delivered: Means
) -> Credit:
    """A_t = Φ_t − V(s_t), with Φ_t, a key rate per second, also the critic's target."""
    targets = returns.paper_returns(
        plan.advantage, plan.objective, delivered, seen.steps, tuning.gamma
    )
    targets *= physics.steps_per_second
    return _standardised(seen.decisions, targets - seen.values), targets
