"""One PPO update, and training as a single scan over updates."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import distrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from qrjax.chain.bits import key_words, sibling
from qrjax.chain.devices import AXIS, REPLICATED
from qrjax.chain.rules import Links
from qrjax.physics.objectives import Means, pair_table
from qrjax.physics.steps import Physics
from qrjax.policies.networks import NetworkPolicy
from qrjax.ppo import losses
from qrjax.ppo.credit import paper_credit, tangent_credit
from qrjax.ppo.descent import Learnable, descend, device_means
from qrjax.ppo.losses import Decisions
from qrjax.ppo.plan import Plan, Tuning
from qrjax.ppo.reward import Running, Tangent, delivered_means
from qrjax.ppo.rollout import Critic, boosted_chains, collect


class TrainState(NamedTuple):
    """All that an update needs of the ones before it."""

    actor: Learnable
    critic: Learnable
    links: Links
    running: Running
    words: Any  # the random key; each update draws by its own number
    update: Any
    skipped: Any


class Metrics(NamedTuple):
    """What one update saw, per step of its batch."""

    means: Means
    entropy: Any
    oldest_kept: Any
    kl: Any
    skipped: Any


def policy_of(plan: Plan, tuning: Tuning, params: Any) -> NetworkPolicy:
    return NetworkPolicy(params, tuning.clock, plan.actor, plan.segments)


def initial_state(plan: Plan, physics: Physics, tuning: Tuning, seed: int) -> TrainState:
    """Empty chains and fresh networks. The first tangent is that of the youngest pair."""
    rng = np.random.default_rng(seed)
    empty = np.zeros((plan.segments, plan.envs), np.int32)
    youngest = pair_table(physics, [plan.segments])[0] / plan.batch
    return TrainState(
        actor=Learnable.of(plan.actor.fresh_params(plan.segments, rng, tuning.first_logit)),
        critic=Learnable.of(plan.critic.fresh_params(plan.segments, rng)),
        links=Links(empty, empty),
        running=Running(Means(*youngest.astype(np.float32)), np.float32(0)),
        words=key_words((seed, 0)),
        update=np.int32(0),
        skipped=np.int32(0),
    )


def actor_loss(
    plan: Plan, tuning: Tuning, temperature: Any, params: Any, minibatch: tuple[Decisions, ...]
) -> tuple[Any, Any]:
    """The loss and the KL, summed over keeping and swapping."""
    policy, parts = policy_of(plan, tuning, params), []
    for kind, taken in enumerate(minibatch):
        only = taken.scored if plan.advantage == "counterfactual" else None
        parts.append(
            losses.actor_loss(
                policy.logits(taken.links, only)[kind], taken, tuning.clip, temperature
            )
        )
    return sum(loss for loss, _ in parts), sum(kl for _, kl in parts)


def critic_loss(
    plan: Plan, tuning: Tuning, params: Any, minibatch: tuple[Links, Any]
) -> tuple[Any, Any]:
    terms: Any = plan.critic.apply({"params": params}, minibatch[0], tuning.clock)
    return losses.critic_loss(terms, minibatch[1], plan.uses_tangent), jnp.float32(0)


def update(
    plan: Plan, physics: Physics, tuning: Tuning, old: TrainState
) -> tuple[TrainState, Metrics]:
    """Collects a rollout and learns from it, on one device's share of the chains."""
    left = 1 - old.update / tuning.updates
    tangent = Tangent(plan, physics, old.running, tuning.optimism * left)

    def value(links: Links) -> Any:
        terms: Any = plan.critic.apply({"params": old.critic.params}, links, tuning.clock)
        return losses.value_of(terms, plan.uses_tangent)

    def reward(age: Any) -> Any:
        return tangent.reward(delivered_means(plan, physics, age), old.running.reward_size)

    policy = policy_of(plan, tuning, old.actor.params)
    words = sibling(old.words, lax.axis_index(AXIS))
    links, seen = collect(
        plan, physics, tuning, policy, Critic(value, reward), words, old.update, old.links
    )

    delivered = delivered_means(plan, physics, seen.delivered_age)
    true_chains = ~boosted_chains(tuning, physics, links.far.shape[1])
    running, batch_means = tangent.observe(delivered, true_chains[None], old.update)
    if plan.uses_tangent:
        rewards = tangent.reward(delivered, running.reward_size)
        empty_value = value(Links.empty(plan.segments, 1))[0]
        decisions, targets = tangent_credit(plan, tuning, seen, rewards, empty_value, left)
    else:
        decisions, targets = paper_credit(plan, physics, tuning, seen, delivered)

    decay = jnp.where(tuning.anneal > 0, left, 1)
    loss = functools.partial(actor_loss, plan, tuning, tuning.entropy * decay)
    rise = jnp.minimum((old.update + 1) / tuning.warm_up, 1) ** 2
    schedule = (plan.minibatches, plan.actor_passes, tuning.actor_lr * decay * rise)
    actor, kl = descend(loss, old.actor, decisions, *schedule, tuning, tuning.kl_limit)
    loss = functools.partial(critic_loss, plan, tuning)
    schedule = (plan.minibatches, plan.critic_passes, tuning.critic_lr * decay)
    critic, _ = descend(loss, old.critic, (seen.valued, targets), *schedule, tuning)

    learned, before = (actor, critic, running), (old.actor, old.critic, old.running)
    finite = jnp.isfinite(
        jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(learned)])
    ).all()
    actor, critic, running = jax.tree.map(functools.partial(jnp.where, finite), learned, before)
    new = TrainState(
        actor, critic, links, running, old.words, old.update + 1, old.skipped + ~finite
    )
    return new, Metrics(batch_means, *_habits(seen.decisions[0]), kl, new.skipped)


def _habits(keep: Decisions) -> tuple[Any, Any]:
    """The entropy per link at the last step, and the oldest link more likely kept than not."""
    present = keep.links.far[-1] > 0
    entropy, links = device_means(
        distrax.Bernoulli(logits=keep.logits[-1]).entropy() * present, present
    )
    oldest = (keep.links.age * (keep.logits > 0)).max()
    return entropy / jnp.maximum(links, 1e-9), lax.pmax(oldest, AXIS)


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
