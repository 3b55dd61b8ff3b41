"""Collects one batch of experience, with the critic's view of what each decision changed."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from qrjax.arrays import AgeRows, FlagRows, Flags, FloatRows, Floats, Index, Reals, RngKey, Rows
from qrjax.chain import rules
from qrjax.chain.bits import random_bits, uniform
from qrjax.chain.compiling import materialised
from qrjax.chain.local.news import heard_of
from qrjax.chain.luck import STREAMS, Noise, draw_noise, log_chances
from qrjax.chain.process import Swaps, Transition, advance, finish_step
from qrjax.chain.rows import over_rows
from qrjax.chain.state import State
from qrjax.networks.features import Clock, View
from qrjax.physics.steps import Physics
from qrjax.policies.learned import NetworkPolicy
from qrjax.ppo import alternatives
from qrjax.ppo.losses import Decisions, coins
from qrjax.ppo.plan import Plan, Tuning

_DETOUR = 0.75  # how often an exploring chain keeps a scored link that the policy drops


class Experience(NamedTuple):
    """Arrays with time first."""

    delivered_age: Floats  # [time, arrival, chain]
    steps: Floats  # that each jump took
    odds: Floats  # the true chance of the jump's luck over the chance it was drawn with
    valued: View  # of the states that the critic learns
    values: Floats
    arrived: Floats  # the value of the state that the policy chose, before any detour
    decisions: tuple[Decisions, ...]  # one for each of the plan's heads
    oldest_kept: Floats  # the oldest link that was more likely kept than not


class Critic(NamedTuple):
    """The value of a state and the reward of delivered ages, in the same units."""

    view: Callable[[State], View]
    value: Callable[[View], Floats]
    reward: Callable[[Reals], Floats]


class _Actor:
    """The policy within one step. It remembers its first answers, to compute none twice."""

    def __init__(self, policy: NetworkPolicy) -> None:
        self._policy, self.controls_swaps = policy, policy.controls_swaps
        self.answers: dict[str, tuple[View, FloatRows]] = {}

    def _logits(self, state: State, head: str) -> FloatRows:
        policy = self._policy
        view = materialised(policy.network.view(state, policy.clock, policy.terrain, head))
        logits = materialised(policy.network.run(policy.params, view, head))
        self.answers.setdefault(head, (view, logits))
        return logits

    def keep(self, links: State) -> Rows:
        return jnp.asarray(coins(self._logits(links, "keep")).probs)

    def swap(self, links: State) -> Rows:
        return jnp.asarray(coins(self._logits(links, "swap")).probs)

    def priority(self, links: State) -> Rows:
        return self._logits(links, "priority")

    def next_look(self, links: State, acted: FlagRows) -> AgeRows:
        return links.age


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


class _Judged(NamedTuple):
    onward: State  # the state to go on from
    valued: View
    values: Floats
    arrived: Floats
    decisions: tuple[Decisions, ...]


def _all_rows(plan: Plan, actor: _Actor, critic: Critic, now: Transition) -> _Judged:
    """Every decision of the step, to be credited with what follows."""
    taken = [(now.kept, now.held.asked)]
    if now.swaps.chosen is not None:
        taken.append((now.swaps.chosen, rules.ready(now.before_swap)))
    value = critic.value(view := critic.view(now.held))
    decisions = (
        Decisions(
            actor.answers[head][0], action, actor.answers[head][1], asked, 0 * value, 1 + 0 * value
        )
        for head, (action, asked) in zip(plan.heads, taken, strict=True)
    )
    return _Judged(now.after, view, value, value, tuple(decisions))


def _one_row_each(
    plan: Plan, actor: _Actor, critic: Critic, now: Transition, noise: Noise, picks: Floats
) -> _Judged:
    """One decision of each kind, with the critic's value of its opposite under the same luck."""
    keep, flipped = alternatives.flipped(*actor.answers["keep"], now.kept, now.held.asked, picks[0])
    decisions, afters = [keep], [now.after, rules.discard(now.held, flipped)]
    paid: list[Reals] = [0.0]
    for head in plan.heads[1:]:
        if now.swaps.chosen is None:
            taken, priority = alternatives.exchanged(
                *actor.answers[head], now.before_swap, picks[1:3]
            )
            swaps = Swaps(priority=priority)
        else:
            ready = rules.ready(now.before_swap)
            taken, chosen = alternatives.flipped(
                *actor.answers[head], now.swaps.chosen, ready, picks[1]
            )
            swaps = Swaps(chosen)
        other = finish_step(now.luck, now.before_swap, swaps, noise, actor)
        decisions.append(taken)
        afters.append(other.after)
        paid.append(critic.reward(now.delivered_age) - critic.reward(other.delivered_age))
    together = jax.tree.map(lambda *rows: jnp.concatenate(materialised(rows), axis=1), *afters)
    view = materialised(critic.view(together))
    value, *others = materialised(critic.value(view)).reshape(len(afters), -1)
    leads = (own + value - other for own, other in zip(paid, others, strict=True))
    # Else the critic would never see what a link that the policy drops could still have earned.
    dropped = keep.scored[0] & ~keep.action[0]
    detour = materialised(exploring_chains(plan, len(value)) & dropped & (picks[-1] < _DETOUR))

    def chosen_of(own: Rows, other: Rows) -> Rows:
        return jnp.where(detour.reshape(*[1] * (own.ndim - 1), -1), other, own)

    return _Judged(
        jax.tree.map(chosen_of, *afters[:2]),
        jax.tree.map(lambda both: chosen_of(*jnp.split(both, len(afters), -1)[:2]), view),
        chosen_of(value, others[0]),
        value,
        tuple(map(alternatives.better, decisions, leads)),
    )


def exploring_chains(plan: Plan, chains: int) -> Flags:
    """Every second chain takes detours and may be boosted. The means come from the others."""
    return (jnp.arange(chains) % 2 == 1) & (plan.advantage == "counterfactual")


def collect(
    plan: Plan,
    physics: Physics,
    tuning: Tuning,
    policy: NetworkPolicy,
    critic: Critic,
    rng_key: RngKey,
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
    noise = draw_noise(rng_key, draw, drawn, plan.rollout, (chains,))
    picks = random_bits(rng_key, STREAMS * draw + 5, (plan.rollout, 2 * len(plan.heads), chains))
    starts = random_bits(rng_key, STREAMS * draw + 6, (3, rows, chains))

    def one_jump(state: State, drawn_now: tuple[Noise, Floats]) -> tuple[State, Experience]:
        actor = _Actor(policy)
        now = advance(state, drawn_now[0], actor, physics, tuning.tick)
        ones = jnp.ones(chains, jnp.float32)
        odds = ones
        if plan.boosts:
            log_odds = log_chances(now.luck, state, physics) - log_chances(now.luck, state, drawn)
            odds = jnp.exp(log_odds.sum(axis=0))
        if plan.advantage == "counterfactual":
            judged = _one_row_each(plan, actor, critic, now, *drawn_now)
        else:
            judged = _all_rows(plan, actor, critic, now)
        ages = heard_of(now.held).stored if physics.local else now.held.age
        oldest = over_rows(jnp.maximum, ages * (actor.answers["keep"][1] > 0))
        steps = ones * now.luck.steps
        return judged.onward, Experience(now.delivered_age, steps, odds, *judged[1:], oldest)

    state = _start_states(plan, physics, tuning.clock, uniform(starts), state)
    return lax.scan(one_jump, state, (noise, uniform(picks)))
