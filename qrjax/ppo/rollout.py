"""Collects one batch of experience, with the critic's view of what each decision changed."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from qrjax.chain import rules
from qrjax.chain.bits import random_bits, uniform
from qrjax.chain.process import STREAMS, Luck, Transition, advance, draw_luck, finish_step
from qrjax.chain.rules import Links, Rows
from qrjax.physics.steps import Physics
from qrjax.policies.features import running
from qrjax.policies.networks import NetworkPolicy
from qrjax.ppo.losses import Decisions
from qrjax.ppo.plan import Plan, Tuning

_DECIDED = 0.05  # how often a decided row is still scored, beside a wholly undecided one


class Experience(NamedTuple):
    """Arrays with time first."""

    delivered_age: Any
    valued: Links  # the states that the critic learns
    values: Any
    decisions: tuple[Decisions, ...]  # keep, then swap under swap control
    odds: Any = None  # the true chance of the step's luck over the chance it was drawn with


class Critic(NamedTuple):
    """The value of a state and the reward of a delivered age, in the same units."""

    value: Callable[[Links], Any]
    reward: Callable[[Any], Any]


def _start_states(plan: Plan, clock: Any, noise: Any, links: Links) -> Links:
    """Where a rollout begins: where the last one ended, at the empty chain, or anywhere."""
    if plan.restart == "never":
        return links
    empty = jax.tree.map(jnp.zeros_like, links)
    if plan.restart == "empty":
        return empty
    outer, inner, age = noise
    for made in (outer < 0.5, inner < 0.25):  # the second round nests links inside the first
        empty = rules.deliver(rules.swap(rules.generate(empty, made)))[0]
    extra = (-jnp.log1p(-age) * clock.decision).astype(jnp.int32)
    return Links(empty.far, (empty.age + extra) * (empty.far > 0))


def _one_row(logits: Rows, asked: Rows, noise: Any) -> tuple[Rows, Any]:
    """Picks one asked row, more often an undecided one. Returns it, and 1 / its chance."""
    size = asked * (jnp.exp(-jnp.abs(logits) / 2) + _DECIDED)
    upto = running(jnp.add, size)
    row = (upto <= noise[None] * upto[-1:]).sum(axis=0, keepdims=True)
    picked = asked & (rules.row_numbers(asked) == row)
    own = (picked * size).sum(axis=0)
    return picked, upto[-1] / jnp.maximum(own, _DECIDED)


def _counterfactual(
    links: Links, action: Rows, logits: Rows, picked: Rows, weight: Any, lead: Any
) -> Decisions:
    """The better of the picked row's two actions. `lead` is the taken one's over its opposite."""
    better = action ^ (picked & (lead < 0)[None])
    return Decisions(links, better, logits, picked, jnp.abs(lead), weight)


def _record(
    plan: Plan, policy: NetworkPolicy, critic: Critic, now: Transition, luck: Luck, noise: Any
) -> Experience:
    seen = [(now.held, now.kept, policy.logits(now.held)[0], now.held.far > 0)]
    if now.swapped is not None:
        links = now.before_swap
        seen.append((links, now.swapped, policy.logits(links)[1], rules.ready_nodes(links)))
    if plan.advantage != "counterfactual":
        value = critic.value(now.held)
        decisions = [Decisions(*entry, 0 * value, jnp.ones_like(value)) for entry in seen]
        return Experience(now.delivered_age, now.held, value, tuple(decisions))
    picks = [_one_row(logits, asked, noise[kind]) for kind, (*_, logits, asked) in enumerate(seen)]
    afters = [now.after, rules.discard(now.held, now.kept ^ picks[0][0])]
    paid = [0.0]
    if now.swapped is not None:
        other = finish_step(now.before_swap, now.swapped ^ picks[1][0], luck, policy)
        afters.append(other.after)
        paid.append(critic.reward(now.delivered_age) - critic.reward(other.delivered_age))
    together = jax.tree.map(lambda *rows: jnp.concatenate(rows, axis=1), *afters)
    value, *flipped = critic.value(together).reshape(len(afters), -1)
    decisions = [
        _counterfactual(*seen[kind][:3], *picks[kind], paid[kind] + value - flipped[kind])
        for kind in range(len(seen))
    ]
    return Experience(now.delivered_age, now.after, value, tuple(decisions))


def boosted_chains(tuning: Tuning, physics: Physics, chains: int) -> Any:
    """Every second chain, where links would otherwise decay long before they meet."""
    return (jnp.arange(chains) % 2 == 1) & (tuning.boosted_success > physics.link_success.min())


def collect(
    plan: Plan,
    physics: Physics,
    tuning: Tuning,
    policy: NetworkPolicy,
    critic: Critic,
    words: Any,
    draw: Any,
    links: Links,
) -> tuple[Links, Experience]:
    """Runs the policy for one rollout, on the `draw`-th luck of the key `words`."""
    segments, chains = links.far.shape
    true = physics.link_success[:, None]
    raised = boosted_chains(tuning, physics, chains)[None] & (tuning.boosted_success > true)
    drawn = jnp.where(raised, tuning.boosted_success, true)
    if_made = jnp.where(raised, true / drawn, 1)
    if_not = jnp.where(raised, (1 - true) / (1 - drawn), 1)
    luck = draw_luck(
        words, draw, dataclasses.replace(physics, link_success=drawn), plan.rollout, (chains,)
    )
    picks = random_bits(words, STREAMS * draw + 5, (plan.rollout, 1 + physics.swap_control, chains))
    starts = random_bits(words, STREAMS * draw + 6, (3, segments, chains))

    def one_step(links: Links, now: tuple[Luck, Any]) -> tuple[Links, Experience]:
        transition = advance(links, now[0], policy, physics.swap_control)
        odds = jnp.where(rules.free_segments(links), jnp.where(now[0].made, if_made, if_not), 1)
        seen = _record(plan, policy, critic, transition, *now)
        return transition.after, seen._replace(odds=odds.prod(axis=0))

    links = _start_states(plan, tuning.clock, uniform(starts), links)
    return lax.scan(one_step, links, (luck, uniform(picks)))
