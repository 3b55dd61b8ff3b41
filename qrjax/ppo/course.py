"""Chains of one size with their own critic, and what one rollout on them teaches."""

from __future__ import annotations

import functools
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np

from qrjax.arrays import Floats, Index, RngKey, Scalar, Weights
from qrjax.chain.compiling import materialised
from qrjax.chain.state import State
from qrjax.networks.features import View
from qrjax.physics.objectives import Means
from qrjax.physics.pairs import Pairs, pair_means, youngest_pair
from qrjax.physics.steps import Physics
from qrjax.policies.learned import NetworkPolicy
from qrjax.ppo import losses
from qrjax.ppo.credit import paper_credit, tangent_credit
from qrjax.ppo.descent import Learnable, descend
from qrjax.ppo.losses import Decisions
from qrjax.ppo.plan import Plan, Tuning
from qrjax.ppo.reward import Running, Tangent, effective_pairs
from qrjax.ppo.rollout import Critic, Experience, collect, exploring_chains


class Course(NamedTuple):
    critic: Learnable
    links: State
    running: Running

    @classmethod
    def start(
        cls, plan: Plan, physics: Physics, tuning: Tuning, rng: np.random.Generator
    ) -> Course:
        """Empty chains and a fresh critic. The first tangent is that of the youngest pair."""
        youngest = youngest_pair(physics, plan.objective) / (plan.batch * tuning.tick)
        return cls(
            Learnable.of(plan.critic.fresh_params(plan.layout, rng), plan.optimiser),
            State.start(physics, plan.envs),
            Running(Means(*youngest.astype(np.float32)), np.float32(0)),
        )


class Lesson(NamedTuple):
    course: Course  # afterwards
    seen: Experience
    decisions: tuple[Decisions, ...]  # with their advantages, for the actor
    means: Means  # a step, of the chains that do not explore
    effective_pairs: Scalar


def _critic_loss(
    plan: Plan, params: Weights, minibatch: tuple[View, Floats]
) -> tuple[Scalar, Scalar]:
    terms = plan.critic.run(params, minibatch[0])
    return losses.critic_loss(terms, minibatch[1], plan.uses_tangent), jnp.float32(0)


def lesson(
    plan: Plan,
    physics: Physics,
    tuning: Tuning,
    policy: NetworkPolicy,
    course: Course,
    rng_key: RngKey,
    update: Index,
    share_left: Scalar,
) -> Lesson:
    """Collects a rollout and trains the critic on it. `share_left` is that of the whole run."""
    tangent = Tangent(plan, physics, course.running)

    def view(state: State) -> View:
        return plan.critic.view(state, tuning.clock, tuning.terrain)

    def value(view: View) -> Floats:
        return losses.value_of(plan.critic.run(course.critic.params, view), plan.uses_tangent)

    def summed(arrivals: Pairs) -> Means:
        """Over the pairs that arrive together."""
        pairs = materialised(pair_means(physics, arrivals, plan.objective))
        return Means(*(jnp.sum(field, axis=-2) for field in pairs))

    def reward(arrivals: Pairs) -> Floats:
        return tangent.reward(summed(arrivals), course.running.reward_size)

    links, seen = collect(
        plan, physics, tuning, policy, Critic(view, value, reward), rng_key, update, course.links
    )
    delivered = summed(seen.delivered)
    chex.assert_shape([*delivered, seen.steps, seen.values], (plan.rollout, links.far.shape[1]))
    counted = ~exploring_chains(plan, links.far.shape[1])[None]
    running, means = tangent.observe(delivered, seen.steps, counted, update)
    rewards = tangent.reward(delivered, running.reward_size)
    if plan.uses_tangent:
        empty_value = value(view(jax.tree.map(jnp.asarray, State.start(physics, 1))))[0]
        decisions, targets = tangent_credit(plan, tuning, seen, rewards, empty_value, share_left)
    else:
        decisions, targets = paper_credit(plan, physics, tuning, seen, delivered)

    loss, rate = functools.partial(_critic_loss, plan), tuning.critic_lr * tuning.decay(share_left)
    batch = (seen.valued, targets)
    critic, _ = descend(loss, course.critic, batch, plan, plan.critic_passes, rate, tuning)
    pairs = effective_pairs(rewards, counted, plan.batch)
    return Lesson(Course(critic, links, running), seen, decisions, means, pairs)
