"""Collects one batch of experience, with the critic's view of what each decision changed."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from qrjax.arrays import FlagRows, Flags, FloatRows, Floats, Index, Reals, Words
from qrjax.chain import rules
from qrjax.chain.bits import random_bits, uniform
from qrjax.chain.luck import STREAMS, Noise, draw_noise, log_chances
from qrjax.chain.process import Transition, advance, finish_step
from qrjax.chain.rows import row_numbers, running
from qrjax.chain.state import State
from qrjax.physics.steps import Physics
from qrjax.policies.features import Clock
from qrjax.policies.learned import NetworkPolicy
from qrjax.ppo.losses import Decisions
from qrjax.ppo.plan import Plan, Tuning

_DECIDED = 0.05  # how often a decided row is still scored, beside a wholly undecided one
_DETOUR = 0.5  # how often an exploring chain keeps a scored link that the policy drops


class Experience(NamedTuple):
    """Arrays with time first."""

    delivered_age: Floats
    steps: Floats  # that each jump took
    odds: Floats  # the true chance of the jump's luck over the chance it was drawn with
    valued: State  # the states that the critic learns
    values: Floats
    arrived: Floats  # the value of the state that the policy chose, before any detour
    decisions: tuple[Decisions, ...]  # keep, then swap under swap control


class Critic(NamedTuple):
    """The value of a state and the reward of a delivered age, in the same units."""

    value: Callable[[State], Floats]
    reward: Callable[[Reals], Floats]


def _start_states(plan: Plan, physics: Physics, clock: Clock, noise: Floats, state: State) -> State:
    """Where a rollout begins: where the last one ended, at the empty chain, or anywhere."""
    if plan.restart == "never":
        return state
    state = jax.tree.map(jnp.zeros_like, state)
    if plan.restart == "empty":
        return state
    outer, inner, age = noise
    for made in (outer < 0.5, inner < 0.25):  # the second round nests links inside the first
        state = rules.generate(state, made & ~state.stands, physics.node_weights)
        state = rules.deliver(rules.swap(state))[0]
    extra = jnp.floor(-jnp.log1p(-age) * clock.decision)
    return state.with_links(state.far, (state.age + extra) * state.stands)


def _one_row(logits: FloatRows, asked: FlagRows, noise: Floats) -> tuple[FlagRows, Floats]:
    """Picks one asked row, more often an undecided one. Returns it, and 1 / its chance."""
    size = asked * (jnp.exp(-jnp.abs(logits) / 2) + _DECIDED)
    upto = running(jnp.add, size)
    row = (upto <= noise[None] * upto[-1:]).sum(axis=0, keepdims=True)
    picked = asked & (row_numbers(asked) == row)
    own = (picked * size).sum(axis=0)
    return picked, upto[-1] / jnp.maximum(own, _DECIDED)


def _counterfactual(
    state: State,
    action: FlagRows,
    logits: FloatRows,
    picked: FlagRows,
    weight: Floats,
    lead: Floats,
) -> Decisions:
    """The better of the picked row's two actions. `lead` is the taken one's over its opposite."""
    better = action ^ (picked & (lead < 0)[None])
    return Decisions(state, better, logits, picked, jnp.abs(lead), weight)


def _judged(
    plan: Plan,
    policy: NetworkPolicy,
    critic: Critic,
    now: Transition,
    noise: Noise,
    picks: Floats,
) -> tuple[State, State, Floats, Floats, tuple[Decisions, ...]]:
    """The state to go on from, and the last four fields of `Experience`."""
    seen = [(now.held, now.kept, policy.logits(now.held)[0], now.held.stands)]
    if now.swapped is not None:
        state = now.before_swap
        seen.append((state, now.swapped, policy.logits(state)[1], rules.ready(state)))
    if plan.advantage != "counterfactual":
        value = critic.value(now.held)
        return (
            now.after,
            now.held,
            value,
            value,
            tuple(Decisions(*own, 0 * value, 1 + 0 * value) for own in seen),
        )
    rows = [_one_row(logits, asked, picks[kind]) for kind, (*_, logits, asked) in enumerate(seen)]
    afters = [now.after, rules.discard(now.held, now.kept ^ rows[0][0])]
    paid: list[Reals] = [0.0]
    if now.swapped is not None:
        other = finish_step(now.luck, now.before_swap, now.swapped ^ rows[1][0], noise, policy)
        afters.append(other.after)
        paid.append(critic.reward(now.delivered_age) - critic.reward(other.delivered_age))
    together = jax.tree.map(lambda *rows: jnp.concatenate(rows, axis=1), *afters)
    value, *flipped = critic.value(together).reshape(len(afters), -1)
    decisions = [
        _counterfactual(*seen[kind][:3], *rows[kind], paid[kind] + value - flipped[kind])
        for kind in range(len(seen))
    ]
    # Else the critic would never see what a link that the policy drops could still have earned.
    dropped = jnp.any(rows[0][0] & ~now.kept, axis=0)
    detour = exploring_chains(plan, len(value)) & dropped & (picks[-1] < _DETOUR)
    onward = jax.tree.map(lambda own, other: jnp.where(detour[None], other, own), *afters[:2])
    return onward, onward, jnp.where(detour, flipped[0], value), value, tuple(decisions)


def exploring_chains(plan: Plan, chains: int) -> Flags:
    """Every second chain takes detours and may be boosted. The means come from the others."""
    return (jnp.arange(chains) % 2 == 1) & (plan.advantage == "counterfactual")


def collect(
    plan: Plan,
    physics: Physics,
    tuning: Tuning,
    policy: NetworkPolicy,
    critic: Critic,
    words: Words,
    draw: Index,
    state: State,
) -> tuple[State, Experience]:
    """Runs the policy for one rollout, on the `draw`-th noise of the key `words`.

    Where idle steps are skipped, the policy is asked at each event and after each `tuning.tick`.
    """
    rows, chains = state.far.shape
    true = physics.link_success[:, None]
    raised = jnp.where(
        exploring_chains(plan, chains), jnp.maximum(tuning.boosted_success, true), true
    )
    drawn = dataclasses.replace(physics, link_success=raised) if plan.boosts else physics
    noise = draw_noise(words, draw, drawn, plan.rollout, (chains,))
    picks = random_bits(words, STREAMS * draw + 5, (plan.rollout, 2 + physics.swap_control, chains))
    starts = random_bits(words, STREAMS * draw + 6, (3, rows, chains))

    def one_jump(state: State, drawn_now: tuple[Noise, Floats]) -> tuple[State, Experience]:
        now = advance(state, drawn_now[0], policy, physics, tuning.tick)
        ones = jnp.ones(chains, jnp.float32)
        odds = ones
        if plan.boosts:
            log_odds = log_chances(now.luck, state, physics) - log_chances(now.luck, state, drawn)
            odds = jnp.exp(log_odds.sum(axis=0))
        onward, valued, values, arrived, decisions = _judged(plan, policy, critic, now, *drawn_now)
        return onward, Experience(
            ones * now.delivered_age,
            ones * now.luck.steps,
            odds,
            valued,
            values,
            arrived,
            decisions,
        )

    state = _start_states(plan, physics, tuning.clock, uniform(starts), state)
    return lax.scan(one_jump, state, (noise, uniform(picks)))
