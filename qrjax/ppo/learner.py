"""One PPO update, and training as a single scan over updates."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from qrjax.chain.bits import key_words, sibling
from qrjax.chain.devices import AXIS, REPLICATED
from qrjax.chain.rules import Links
from qrjax.physics.objectives import Means, fields_used, pair_means, pair_table
from qrjax.physics.steps import Physics
from qrjax.policies.networks import NetworkPolicy
from qrjax.ppo import losses, returns
from qrjax.ppo.descent import Learnable, descend
from qrjax.ppo.losses import Decisions
from qrjax.ppo.plan import Plan, Tuning
from qrjax.ppo.rollout import Critic, Experience, boosted_chains, collect
import os
E=lambda k,d: float(os.environ.get(k,d))

# The running means remember about this many delivered pairs, and at most 1 / _SLOWEST updates.
_PAIRS_REMEMBERED = 2000.0
_SLOWEST = 0.03


class TrainState(NamedTuple):
    """All that an update needs of the ones before it."""

    actor: Learnable
    critic: Learnable
    links: Links
    means: Means  # running, where the tangent is taken
    reward_size: Any  # the running mean of |reward| per step
    words: Any  # the random key; each update draws by its own number
    update: Any
    skipped: Any


class Metrics(NamedTuple):
    """What one update saw, per step of its batch."""

    means: Means
    entropy: Any
    kl: Any
    oldest_kept: Any
    skipped: Any


def policy_of(plan: Plan, tuning: Tuning, params: Any) -> NetworkPolicy:
    return NetworkPolicy(params, tuning.clock, plan.actor, plan.segments)


def initial_state(plan: Plan, physics: Physics, tuning: Tuning, seed: int) -> TrainState:
    """Empty chains and fresh networks. The first tangent is that of the youngest pair."""
    rng = np.random.default_rng(seed)
    empty = np.zeros((plan.segments, plan.envs), np.int32)
    return TrainState(
        actor=Learnable.of(plan.actor.fresh_params(plan.segments, rng, tuning.first_logit)),
        critic=Learnable.of(plan.critic.fresh_params(plan.segments, rng)),
        links=Links(empty, empty),
        means=Means(*(pair_table(physics, [plan.segments])[0] / plan.batch).astype(np.float32)),
        reward_size=np.float32(0),
        words=key_words((seed, 0)),
        update=np.int32(0),
        skipped=np.int32(0),
    )


def _mean(*arrays: Any) -> Any:
    """The means of several arrays over the chains of all devices."""
    return lax.pmean(jnp.stack([array.mean(dtype=jnp.float32) for array in arrays]), AXIS)


def _delivered(plan: Plan, physics: Physics, age: Any) -> Means:
    means = pair_means(physics, age)
    return means if fields_used(plan.objective).own_key else means._replace(own_key=0 * means.pairs)


def _spread_advantage(decisions: tuple[Decisions, ...], advantage: Any) -> tuple[Decisions, ...]:
    """Standardises the advantages. A swap belongs to the state held at the step before."""
    mean, square = _mean(advantage, advantage**2)
    advantage = (advantage - mean) / (jnp.sqrt(jnp.maximum(square - mean**2, 0)) + 1e-30)
    shifted = jnp.concatenate([jnp.zeros_like(advantage[:1]), advantage[:-1]])
    return tuple(d._replace(advantage=a) for d, a in zip(decisions, (advantage, shifted), strict=False))


def credit(
    plan: Plan, tuning: Tuning, seen: Experience, delivered: Means, rewards: Any, empty_value: Any, left: Any
) -> tuple[tuple[Decisions, ...], Any]:
    """The decisions with their advantages, and the critic's targets."""
    if not plan.uses_tangent:
        targets = returns.paper_returns(plan.advantage, plan.objective, delivered, tuning.gamma)
        return _spread_advantage(seen.decisions, targets - seen.values), targets
    # The mean error estimates the reward per step. Values are fixed only up to a constant, so
    # the targets also pull the empty chain's value to zero, where the critic resolves most.
    errors = returns.td_errors(rewards, seen.values, tuning.gamma)
    odds = seen.odds[1:]
    gain = jnp.divide(*_mean(odds * errors, odds))
    advantage = returns.gae(errors - gain, tuning.gamma * tuning.gae_lambda, odds)
    targets = seen.values + advantage - empty_value * tuning.pull
    if plan.advantage == "gae":
        return _spread_advantage(seen.decisions, advantage), targets
    keep = seen.decisions[0]
    size, present = _mean(jnp.abs(keep.advantage), keep.scored.any(axis=1))
    scale = present / (size + 1e-30)
    def adv(d):
        chance = jax.nn.sigmoid((d.scored * jnp.where(d.action, d.logits, -d.logits)).sum(axis=1))
        return d.advantage * scale * (chance + tuning.kappa * left ** tuning.kpow)
    return tuple(d._replace(advantage=adv(d)) for d in seen.decisions), targets


def update(plan: Plan, physics: Physics, tuning: Tuning, old: TrainState) -> tuple[TrainState, Metrics]:
    """Collects a rollout and learns from it, on one device's share of the chains."""
    youngest = _delivered(plan, physics, jnp.int32(plan.segments))
    hope = tuning.hope * (1 - old.update / tuning.updates)
    point = jax.tree.map(lambda mean, best: mean + hope * (old.means.pairs * best - mean), old.means, youngest)
    weights = jax.grad(plan.objective)(point)

    def tangent_reward(delivered: Means) -> Any:
        return sum(weight * field for weight, field in zip(weights, delivered, strict=True))

    def in_value_units(reward: Any, size: Any) -> Any:
        # The first link on an empty chain is worth about one unit.
        return reward * tuning.unit * physics.link_success.sum() / jnp.where(size > 0, size, jnp.inf)

    def critic_output(params: Any, links: Links) -> Any:
        return plan.critic.apply({"params": params}, links, tuning.clock)

    def value(links: Links) -> Any:
        return losses.value_of(critic_output(old.critic.params, links), plan.uses_tangent)

    def reward_of_age(age: Any) -> Any:
        return in_value_units(tangent_reward(_delivered(plan, physics, age)), old.reward_size)

    policy, words = policy_of(plan, tuning, old.actor.params), sibling(old.words, lax.axis_index(AXIS))
    links, seen = collect(plan, physics, tuning, policy, Critic(value, reward_of_age), words, old.update, old.links)

    delivered = _delivered(plan, physics, seen.delivered_age)
    rewards = tangent_reward(delivered)
    true = ~boosted_chains(tuning, physics, links.far.shape[1])[None]
    *fields, batch_size, true_share = _mean(*(x * true for x in (*delivered, jnp.abs(rewards), 1)))
    batch_means = Means(*(field / true_share for field in fields))
    at_once = physics.link_success.prod() * jnp.abs(tangent_reward(_delivered(plan, physics, jnp.int32(plan.segments))))
    batch_size = batch_size / true_share + at_once
    pairs = fields[0] * plan.batch
    share = jnp.maximum(pairs / (pairs + _PAIRS_REMEMBERED), _SLOWEST) / 2
    share = jnp.maximum(share, 1 / (old.update + 1.5))
    means = jax.tree.map(lambda run, new: run + share * (new - run), old.means, batch_means)
    reward_size = old.reward_size + jnp.where(old.reward_size > 0, share, 1) * (batch_size - old.reward_size)

    left = 1 - tuning.anneal * old.update / tuning.updates
    empty_value = value(Links.empty(plan.segments, 1))[0]
    rewards = in_value_units(rewards, reward_size)
    decisions, targets = credit(plan, tuning, seen, delivered, rewards, empty_value, left)

    def actor_loss(params: Any, minibatch: tuple[Decisions, ...]) -> tuple[Any, Any]:
        logits = policy_of(plan, tuning, params).logits
        parts = [
            losses.actor_loss(logits(taken.links, taken.scored if plan.advantage == "counterfactual" else None)[kind], taken, tuning.clip, tuning.entropy * left**tuning.epow)
            for kind, taken in enumerate(minibatch)
        ]
        return sum(part[0] for part in parts), sum(part[1] for part in parts)

    def critic_loss(params: Any, minibatch: tuple[Links, Any]) -> tuple[Any, Any]:
        output = critic_output(params, minibatch[0])
        return losses.critic_loss(output, minibatch[1], plan.uses_tangent), jnp.float32(0)

    sizes = (plan.minibatches, plan.actor_passes, tuning.actor_lr * left)
    actor, kl = descend(actor_loss, old.actor, decisions, *sizes, tuning, tuning.kl_limit)
    sizes = (plan.minibatches, plan.critic_passes, tuning.critic_lr * left)
    critic, _ = descend(critic_loss, old.critic, (seen.valued, targets), *sizes, tuning)

    learned = (actor, critic, means, reward_size)
    finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(learned)]).all()
    before = (old.actor, old.critic, old.means, old.reward_size)
    actor, critic, means, reward_size = jax.tree.map(functools.partial(jnp.where, finite), learned, before)
    new = TrainState(actor, critic, links, means, reward_size, old.words, old.update + 1, old.skipped + ~finite)

    keep = seen.decisions[0]
    last = keep.logits[-1], keep.links.far[-1] > 0
    entropy, present = _mean(losses.distrax.Bernoulli(logits=last[0]).entropy() * last[1], last[1])
    oldest = lax.pmax((keep.links.age * (keep.logits > 0)).max(), AXIS)
    return new, Metrics(batch_means, entropy / (present + 1e-30), kl, oldest, new.skipped)


def state_specs() -> TrainState:
    """How a state with a leading axis of seeds is sharded: only the chains are."""
    specs: dict[str, Any] = dict.fromkeys(TrainState._fields, REPLICATED)
    return TrainState(**{**specs, "links": PartitionSpec(None, None, AXIS)})


@functools.partial(jax.jit, static_argnames=("plan", "mesh", "updates"))
def train_scan(
    state: TrainState, physics: Physics, tuning: Tuning, plan: Plan, mesh: Mesh, updates: int
) -> tuple[TrainState, Metrics]:
    """Training: one pure scan over `updates` updates, with no host callback.

    The state's leading axis is the seeds; the metrics are [update, seed]. Updates past the end
    of the run change nothing, so a whole run can be cut into equal slices.
    """

    def run_device(state: TrainState, physics: Physics, tuning: Tuning) -> Any:
        one_seed = functools.partial(update, plan, physics, tuning)

        def all_seeds(state: TrainState) -> tuple[TrainState, Metrics]:
            if len(state.update) > 1:
                return jax.vmap(one_seed)(state)
            # vmap over a single seed would make every matrix product a slower, batched one.
            result = one_seed(jax.tree.map(lambda leaf: leaf[0], state))
            return jax.tree.map(lambda leaf: leaf[None], result)

        def one_update(state: TrainState, _: None) -> tuple[TrainState, Metrics]:
            new, metrics = all_seeds(state)
            goes_on = state.update[0] < tuning.updates
            return jax.tree.map(functools.partial(jnp.where, goes_on), new, state), metrics

        return lax.scan(one_update, state, length=updates)

    specs = state_specs()
    return jax.shard_map(
        run_device,
        mesh=mesh,
        in_specs=(specs, REPLICATED, REPLICATED),
        out_specs=(specs, REPLICATED),
        check_vma=False,
    )(state, physics, tuning)
