"""One PPO update, and training as a single scan over updates."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from qrjax.arrays import Floats, Ints, Reals, Scalar, Weights
from qrjax.chain.bits import Seed, branch, rng_key_of, sibling
from qrjax.chain.compiling import hot_loop, materialised
from qrjax.chain.devices import AXIS, REPLICATED
from qrjax.chain.state import State
from qrjax.networks.features import View
from qrjax.physics.objectives import Means
from qrjax.physics.pairs import Pairs, pair_means, youngest_pair
from qrjax.physics.steps import Physics
from qrjax.policies.learned import NetworkPolicy
from qrjax.policies.thresholds import Thresholds
from qrjax.ppo import losses
from qrjax.ppo.credit import paper_credit, tangent_credit
from qrjax.ppo.descent import Learnable, descend, device_means
from qrjax.ppo.losses import Decisions
from qrjax.ppo.pace import Pace
from qrjax.ppo.plan import Plan, Tuning
from qrjax.ppo.reward import Running, Tangent, effective_pairs
from qrjax.ppo.rollout import Critic, Experience, collect, exploring_chains


class TrainState(NamedTuple):
    """All that an update needs of the ones before it."""

    actor: Learnable
    critic: Learnable
    links: State
    running: Running
    rng_key: Ints  # the random key; each update draws by its own number
    update: Ints
    skipped: Ints
    pace: Pace
    rule: Thresholds | None  # that a network for distillation builds on


class Metrics(NamedTuple):
    """What one update saw, per step of its batch."""

    means: Means
    steps_a_jump: Floats
    entropy: Floats
    oldest_kept: Floats
    kl: Reals
    skipped: Ints


def policy_of(
    plan: Plan, tuning: Tuning, params: Weights, rule: Thresholds | None
) -> NetworkPolicy:
    network, terrain = plan.actor, tuning.terrain
    return NetworkPolicy(params, tuning.clock, network, plan.layout, terrain=terrain, rule=rule)


def in_float32(rule: Thresholds) -> Thresholds:
    return jax.tree.map(lambda numbers: np.asarray(numbers, np.float32), rule)


def initial_state(plan: Plan, physics: Physics, tuning: Tuning, seed: Seed) -> TrainState:
    """Empty chains and fresh networks. The first tangent is that of the youngest pair."""
    rng, ones = np.random.default_rng(seed), np.ones(physics.segments)
    youngest = youngest_pair(physics, plan.objective) / (plan.batch * tuning.tick)
    actor = plan.actor.fresh_params(plan.layout, rng, float(tuning.first_logit))
    return TrainState(
        actor=Learnable.of(actor, plan.optimiser),
        critic=Learnable.of(plan.critic.fresh_params(plan.layout, rng), plan.optimiser),
        links=State.start(physics, plan.envs),
        running=Running(Means(*youngest.astype(np.float32)), np.float32(0)),
        rng_key=rng_key_of(branch(seed, 0)),
        update=np.zeros((), np.int32),
        skipped=np.zeros((), np.int32),
        pace=Pace.start(),
        rule=in_float32(Thresholds(ones, 0 * ones, 0 * ones)) if physics.distils else None,
    )


def actor_loss(
    plan: Plan,
    tuning: Tuning,
    temperature: Scalar,
    params: Weights,
    minibatch: tuple[Decisions, ...],
) -> tuple[Scalar, Scalar]:
    """The loss and the KL, summed over the kinds of decision."""
    parts = []
    for decision, taken in zip(plan.decisions, minibatch, strict=True):
        logits = plan.actor.run(params, taken.view, decision.name)
        logits = logits if decision.is_yes_or_no else logits[:1] - logits[1:]
        parts.append(losses.actor_loss(logits, taken, tuning.clip, temperature))
    return sum(loss for loss, _ in parts), sum(kl for _, kl in parts)


def critic_loss(
    plan: Plan, params: Weights, minibatch: tuple[View, Floats]
) -> tuple[Scalar, Scalar]:
    terms = plan.critic.run(params, minibatch[0])
    return losses.critic_loss(terms, minibatch[1], plan.uses_tangent), jnp.float32(0)


def update(
    plan: Plan, physics: Physics, tuning: Tuning, old: TrainState
) -> tuple[TrainState, Metrics]:
    """Collects a rollout and learns from it, on one device's share of the chains."""
    left = 1 - old.pace.share_done(old.update, tuning)
    tangent = Tangent(plan, physics, old.running)

    def view(state: State) -> View:
        return plan.critic.view(state, tuning.clock, tuning.terrain)

    def value(view: View) -> Floats:
        terms = plan.critic.run(old.critic.params, view)
        return losses.value_of(terms, plan.uses_tangent)

    def summed(arrivals: Pairs) -> Means:
        """Over the pairs that arrive together."""
        pairs = materialised(pair_means(physics, arrivals, plan.objective))
        return Means(*(jnp.sum(field, axis=-2) for field in pairs))

    def reward(arrivals: Pairs) -> Floats:
        return tangent.reward(summed(arrivals), old.running.reward_size)

    policy = policy_of(plan, tuning, old.actor.params, old.rule)
    rng_key = sibling(old.rng_key, lax.axis_index(AXIS))
    links, seen = collect(
        plan, physics, tuning, policy, Critic(view, value, reward), rng_key, old.update, old.links
    )

    delivered = summed(seen.delivered)
    chex.assert_shape([*delivered, seen.steps, seen.values], (plan.rollout, links.far.shape[1]))
    true_chains = ~exploring_chains(plan, links.far.shape[1])
    running, batch_means = tangent.observe(delivered, seen.steps, true_chains[None], old.update)
    rewards = tangent.reward(delivered, running.reward_size)
    if plan.uses_tangent:
        empty_value = value(view(jax.tree.map(jnp.asarray, State.start(physics, 1))))[0]
        decisions, targets = tangent_credit(plan, tuning, seen, rewards, empty_value, left)
    else:
        decisions, targets = paper_credit(plan, physics, tuning, seen, delivered)

    decay = jnp.where(tuning.anneal > 0, left, 1)
    loss = functools.partial(actor_loss, plan, tuning, tuning.entropy * decay)
    rise = jnp.minimum((old.update + 1) / tuning.warm_up, 1) ** 2
    schedule = (plan, plan.actor_passes, tuning.actor_lr * decay * rise)
    actor, kl = descend(loss, old.actor, decisions, *schedule, tuning, tuning.kl_limit)
    loss = functools.partial(critic_loss, plan)
    schedule = (plan, plan.critic_passes, tuning.critic_lr * decay)
    critic, _ = descend(loss, old.critic, (seen.valued, targets), *schedule, tuning)

    learned, before = (actor, critic, running), (old.actor, old.critic, old.running)
    chex.assert_trees_all_equal_shapes_and_dtypes(learned, before)
    finite = jnp.isfinite(
        jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(learned)])
    ).all()
    actor, critic, running = lax.cond(finite, lambda: learned, lambda: before)
    pairs = effective_pairs(rewards, true_chains[None], plan.batch)
    pace = old.pace.after(plan.objective(batch_means), pairs, tuning)
    new = TrainState(
        actor,
        critic,
        links,
        running,
        old.rng_key,
        old.update + 1,
        old.skipped + ~finite,
        pace,
        old.rule,
    )
    return new, Metrics(batch_means, device_means(seen.steps)[0], *_habits(seen), kl, new.skipped)


def _habits(seen: Experience) -> tuple[Floats, Floats]:
    """The entropy of a link's keeping at the last step, and the oldest link likely to be kept."""
    keep = seen.decisions[0]
    share = keep.scored[-1] * keep.weight[-1][None]
    entropy, links = device_means(share * losses.coins(keep.logits[-1]).entropy(), share)
    return entropy / jnp.maximum(links, 1e-9), lax.pmax(seen.oldest_kept.max(), AXIS)


def state_specs() -> TrainState:
    """How a state with a leading axis of seeds is sharded: only the chains are."""
    specs: dict[str, Any] = dict.fromkeys(TrainState._fields, REPLICATED)
    return TrainState(**{**specs, "links": PartitionSpec(None, None, AXIS)})


@hot_loop("plan", "mesh", "updates")
def train_scan(
    state: TrainState, physics: Physics, tuning: Tuning, plan: Plan, mesh: Mesh, updates: int
) -> tuple[TrainState, Metrics]:
    """Training: one pure scan over `updates` updates, with no host callback.

    The state's leading axis is the seeds; the metrics are [update, seed]. Updates past the end
    of the run change nothing, so a whole run can be cut into equal slices.
    """

    def run_device(
        state: TrainState, physics: Physics, tuning: Tuning
    ) -> tuple[TrainState, Metrics]:
        one_seed = functools.partial(update, plan, physics, tuning)

        @jax.jit  # so that it is traced once, for its shapes and for the scan
        def all_seeds(state: TrainState) -> tuple[TrainState, Metrics]:
            if len(state.update) > 1:
                return jax.vmap(one_seed)(state)
            # vmap over a single seed would make every matrix product a slower, batched one.
            result = one_seed(jax.tree.map(lambda leaf: leaf[0], state))
            return jax.tree.map(lambda leaf: leaf[None], result)

        no_metrics = jax.tree.map(jnp.zeros_like, jax.eval_shape(all_seeds, state)[1])

        def one_update(state: TrainState, _: None) -> tuple[TrainState, Metrics]:
            over = state.pace.is_over(state.update, tuning)
            return lax.cond(over, lambda state: (state, no_metrics), all_seeds, state)

        return lax.scan(one_update, state, length=updates)

    specs = state_specs()
    return jax.shard_map(
        run_device,
        mesh=mesh,
        in_specs=(specs, REPLICATED, REPLICATED),
        out_specs=(specs, REPLICATED),
        check_vma=False,
    )(state, physics, tuning)
