"""One PPO update, and training as a single scan over updates."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh, PartitionSpec

from qrjax.arrays import Floats, Ints, Reals, Scalar, Weights
from qrjax.chain.bits import Seed, branch, rng_key_of, sibling
from qrjax.chain.compiling import hot_loop
from qrjax.chain.devices import AXIS, REPLICATED
from qrjax.chain.state import State
from qrjax.physics.objectives import Means
from qrjax.physics.steps import Physics
from qrjax.policies.learned import NetworkPolicy
from qrjax.policies.thresholds import Thresholds
from qrjax.ppo import losses
from qrjax.ppo.companion import companion_chain, weighted_decisions
from qrjax.ppo.course import Course, lesson
from qrjax.ppo.descent import Learnable, descend, device_means
from qrjax.ppo.losses import Decisions
from qrjax.ppo.pace import Pace
from qrjax.ppo.plan import Plan, Tuning
from qrjax.ppo.reward import Running
from qrjax.ppo.rollout import Experience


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
    companion: Course | None  # see `Plan.companion`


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
    rng, ones = np.random.default_rng(seed), np.ones(physics.segments)
    actor = plan.actor.fresh_params(plan.layout, rng, float(tuning.first_logit))
    course, companion = Course.start(plan, physics, tuning, rng), None
    if plan.companion is not None:
        companion = Course.start(
            plan.companion, companion_chain(plan.companion, physics), tuning, rng
        )
    return TrainState(
        Learnable.of(actor, plan.optimiser),
        *course,
        rng_key=rng_key_of(branch(seed, 0)),
        update=np.zeros((), np.int32),
        skipped=np.zeros((), np.int32),
        pace=Pace.start(),
        rule=in_float32(Thresholds(ones)) if physics.distils else None,
        companion=companion,
    )


def actor_loss(
    plan: Plan,
    tuning: Tuning,
    temperature: Scalar,
    params: Weights,
    minibatch: tuple[Decisions, ...],
) -> tuple[Scalar, Scalar]:
    """The loss and the KL, summed over the kinds of decision."""
    parts, made = [], plan.decisions + (plan.companion.decisions if plan.companion else ())
    for decision, taken in zip(made, minibatch, strict=True):
        logits = plan.actor.run(params, taken.view, decision.name)
        logits = logits if decision.is_yes_or_no else logits[:1] - logits[1:]
        parts.append(losses.actor_loss(logits, taken, tuning.clip, temperature))
    return sum(loss for loss, _ in parts), sum(kl for _, kl in parts)


def update(
    plan: Plan, physics: Physics, tuning: Tuning, old: TrainState
) -> tuple[TrainState, Metrics]:
    """Collects a rollout and learns from it, on one device's share of the chains."""
    share_left = 1 - old.pace.share_done(old.update, tuning)
    policy = policy_of(plan, tuning, old.actor.params, old.rule)
    rng_key, when = sibling(old.rng_key, lax.axis_index(AXIS)), (old.update, share_left)
    courses = [Course(old.critic, old.links, old.running)]
    lessons = [lesson(plan, physics, tuning, policy, courses[0], rng_key, *when)]
    decisions = lessons[0].decisions
    if plan.companion is not None and old.companion is not None:
        chain = companion_chain(plan.companion, physics)
        rng_key = sibling(rng_key, lax.axis_size(AXIS))  # past those of all devices
        lessons.append(lesson(plan.companion, chain, tuning, policy, old.companion, rng_key, *when))
        decisions += weighted_decisions(plan.companion, lessons[1])
        courses.append(old.companion)

    decay, rise = tuning.decay(share_left), jnp.minimum((old.update + 1) / tuning.warm_up, 1) ** 2
    loss = functools.partial(actor_loss, plan, tuning, tuning.entropy * decay)
    schedule = (plan, plan.actor_passes, tuning.actor_lr * decay * rise)
    actor, kl = descend(loss, old.actor, decisions, *schedule, tuning, tuning.kl_limit)

    learned, before = (actor, [taught.course for taught in lessons]), (old.actor, courses)
    chex.assert_trees_all_equal_shapes_and_dtypes(learned, before)
    checked = (actor, [(course.critic, course.running) for course in learned[1]])
    finite = jnp.isfinite(ravel_pytree(checked)[0]).all()
    actor, (course, *companion) = lax.cond(finite, lambda: learned, lambda: before)
    _, seen, _, means, pairs = lessons[0]
    new = old._replace(
        actor=actor,
        **course._asdict(),
        update=old.update + 1,
        skipped=old.skipped + ~finite,
        pace=old.pace.after(plan.objective(means), pairs, tuning),
        companion=companion[0] if companion else None,
    )
    return new, Metrics(means, device_means(seen.steps)[0], *_habits(seen), kl, new.skipped)


def _habits(seen: Experience) -> tuple[Floats, Floats]:
    """The entropy of a link's keeping at the last step, and the oldest link likely to be kept."""
    keep = seen.decisions[0]
    share = keep.scored[-1] * keep.weight[-1][None]
    entropy, links = device_means(share * losses.coins(keep.logits[-1]).entropy(), share)
    return entropy / jnp.maximum(links, 1e-9), lax.pmax(seen.oldest_kept.max(), AXIS)


def state_specs(plan: Plan) -> TrainState:
    """How a state with a leading axis of seeds is sharded: only the chains are."""
    specs: dict[str, Any] = dict.fromkeys(TrainState._fields, REPLICATED)
    specs["links"] = PartitionSpec(None, None, AXIS)
    if plan.companion is not None:
        specs["companion"] = Course(*(specs[name] for name in Course._fields))
    return TrainState(**specs)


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

    specs = state_specs(plan)
    return jax.shard_map(
        run_device,
        mesh=mesh,
        in_specs=(specs, REPLICATED, REPLICATED),
        out_specs=(specs, REPLICATED),
        check_vma=False,
    )(state, physics, tuning)
