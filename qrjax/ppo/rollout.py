"""Collects one batch of experience, with the critic's view of what each decision changed."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from qrjax.chain import rules
from qrjax.chain.process import Luck, Transition, advance, draw_luck, finish_step
from qrjax.chain.rules import Links, Rows
from qrjax.physics.steps import Physics
from qrjax.policies.networks import NetworkPolicy
from qrjax.ppo.losses import Decisions
from qrjax.ppo.plan import Plan


class Experience(NamedTuple):
    """Arrays with time first."""

    delivered_age: Any
    valued: Links  # the states that the critic learns
    values: Any
    decisions: tuple[Decisions, ...]  # keep, then swap under swap control


@dataclasses.dataclass
class _Critic:
    value: Callable[[Links], Any]
    reward: Callable[[Any], Any]


def start_states(plan: Plan, physics: Physics, clock: Any, key: jax.Array, links: Links) -> Links:
    """Where a rollout begins: where the last one ended, at the empty chain, or anywhere."""
    if plan.restart == "never":
        return links
    empty = jax.tree.map(jnp.zeros_like, links)
    if plan.restart == "empty":
        return empty
    outer, inner, age = jax.random.uniform(key, (3, *links.far.shape))
    for made in (outer < 0.5, inner < 0.25):  # the second round nests links inside the first
        empty = rules.deliver(rules.swap(rules.generate(empty, made)))[0]
    extra = (-jnp.log1p(-age) * clock.decision).astype(jnp.int32)
    return Links(empty.far, (empty.age + extra) * (empty.far > 0))


def _one_row(logits: Rows, asked: Rows, noise: Any) -> tuple[Rows, Any]:
    """Picks one asked row, more often an undecided one. Returns it, and 1 / its chance."""
    size = asked * (jnp.exp(-jnp.abs(logits) / 2) + 1e-4)
    upto = lax.associative_scan(jnp.add, size)
    row = (upto <= noise[None] * upto[-1:]).sum(axis=0, keepdims=True)
    picked = asked & (rules.row_numbers(asked) == row)
    own = (picked * size).sum(axis=0)
    return picked, upto[-1] / jnp.maximum(own, 1e-4)


def _counterfactual(
    links: Links, action: Rows, logits: Rows, asked: Rows, noise: Any, lead: Callable[[Rows], Any]
) -> Decisions:
    """Scores one row by how much better the action did than the same with that row flipped.

    With A = π(action) · lead, the gradient is π(1 − π) · lead whichever action was drawn.
    """
    picked, weight = _one_row(logits, asked, noise)
    chance = jax.nn.sigmoid((picked * jnp.where(action, logits, -logits)).sum(axis=0))
    return Decisions(links, action, logits, picked, chance * lead(action ^ picked), weight)


def _record(
    plan: Plan, policy: NetworkPolicy, critic: _Critic, now: Transition, luck: Luck, noise: Any
) -> Experience:
    seen = [(now.held, now.kept, policy.logits(now.held)[0], now.held.far > 0)]
    if now.swapped is not None:
        links = now.before_swap
        seen.append((links, now.swapped, policy.logits(links)[1], rules.ready_nodes(links)))
    if plan.advantage != "counterfactual":
        value = critic.value(now.held)
        decisions = [Decisions(*entry, 0 * value, jnp.ones_like(value)) for entry in seen]
        return Experience(now.delivered_age, now.held, value, tuple(decisions))
    value = critic.value(now.after)

    def keep_lead(kept: Rows) -> Any:
        return value - critic.value(rules.discard(now.held, kept))

    def swap_lead(swapped: Rows) -> Any:
        other = finish_step(now.before_swap, swapped, luck, policy)
        paid = critic.reward(now.delivered_age) - critic.reward(other.delivered_age)
        return paid + value - critic.value(other.after)

    decisions = [
        _counterfactual(*entry, noise[kind], (keep_lead, swap_lead)[kind])
        for kind, entry in enumerate(seen)
    ]
    return Experience(now.delivered_age, now.after, value, tuple(decisions))


def collect(
    plan: Plan,
    physics: Physics,
    policy: NetworkPolicy,
    value: Callable[[Links], Any],
    reward: Callable[[Any], Any],
    key: jax.Array,
    links: Links,
) -> tuple[Links, Experience]:
    """Runs the policy for one rollout. `reward` maps a delivered age to the critic's units."""
    luck_key, pick_key = jax.random.split(key)
    batch, critic = links.far.shape[1:], _Critic(value, reward)
    luck = draw_luck(luck_key, physics, plan.rollout, batch)
    noise = jax.random.uniform(pick_key, (plan.rollout, 1 + physics.swap_control, *batch))

    def one_step(links: Links, drawn: tuple[Luck, Any]) -> tuple[Links, Experience]:
        transition = advance(links, drawn[0], policy, physics.swap_control)
        return transition.after, _record(plan, policy, critic, transition, *drawn)

    return lax.scan(one_step, links, (luck, noise))
