"""Collects one batch of experience, with the critic's estimate of what each decision changed."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from qrjax.arrays import (
    AgeRows,
    FlagRows,
    Flags,
    FloatRows,
    Floats,
    Index,
    RngKey,
    Rows,
    Scalar,
)
from qrjax.chain import rules
from qrjax.chain.bits import random_bits, uniform
from qrjax.chain.compiling import materialised
from qrjax.chain.decisions import Decision
from qrjax.chain.links import LinkPhysics
from qrjax.chain.luck import STREAMS, Noise, draw_noise, log_chances
from qrjax.chain.process import Overruling, Transition, advance, changed_since, otherwise
from qrjax.chain.rows import over_rows
from qrjax.chain.state import State
from qrjax.networks.features import Clock, View
from qrjax.physics.pairs import Pairs
from qrjax.physics.steps import Physics
from qrjax.policies.learned import NetworkPolicy, has_news
from qrjax.ppo import alternatives
from qrjax.ppo.alternatives import Alternative
from qrjax.ppo.losses import Decisions, coins
from qrjax.ppo.plan import Plan, Tuning

_DETOUR = 0.75  # how often an exploring chain keeps a scored link that the policy drops
_OTHER_DETOUR = 0.25  # and how often it reverses a choice to use a link, or one to distil
_PICKS = 5  # random numbers a step: for a row, its rival, the kind, a detour and the jump's length


class Experience(NamedTuple):
    """Arrays with time first."""

    delivered: Pairs  # [time, arrival, chain]
    steps: Floats  # that each jump took
    odds: Floats  # the true chance of the jump's luck over the chance it was drawn with
    valued: View  # of the states that the critic learns
    values: Floats
    arrived: Floats  # the value of the state that the policy chose, before any detour
    decisions: tuple[Decisions, ...]  # one for each of the plan's decisions
    oldest_kept: Floats  # the oldest link that was more likely kept than not


class Critic(NamedTuple):
    """The value of a state and the reward of delivered pairs, in the same units."""

    view: Callable[[State], View]
    value: Callable[[View], Floats]
    reward: Callable[[Pairs], Floats]


class _Actor:
    """The policy within one step. It remembers its first answers, to compute none twice."""

    @property
    def runs_users_code(self) -> bool:
        return False

    def __init__(self, policy: NetworkPolicy, sharpness: Scalar, skips: bool) -> None:
        self._policy, self._sharpness = policy, sharpness
        self._waits_for_news = skips and policy.listens
        self.answers: dict[str, tuple[View, FloatRows]] = {}

    def makes(self, decision: Decision) -> bool:
        return self._policy.makes(decision)

    def may_choose(self, decision: Decision, links: State) -> FlagRows | bool:
        """As the finished policy will, a node that holds a link holds it until news comes."""
        return (
            has_news(links, decision.name) if self._waits_for_news and decision.is_urgent else True
        )

    def answer(self, decision: Decision, links: State) -> Rows:
        policy, head = self._policy, decision.name
        if head not in policy.network.heads:
            return getattr(policy, head)(links)
        view = materialised(policy.view(links, head))
        logits = materialised(policy.network.run(policy.params, view, head))
        self.answers.setdefault(head, (view, logits))
        if not decision.is_yes_or_no:
            return logits
        return jnp.asarray(coins(self._sharpness * logits).probs) * self.may_choose(decision, links)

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
    link_physics = LinkPhysics.of(physics)
    for made in (outer < 0.5, inner < 0.25):  # the second round nests links inside the first
        state = rules.generate(state, made & ~state.stands, link_physics)
        state = rules.deliver(rules.swap(state, physics=link_physics))[0]
    waited = jnp.floor(-jnp.log1p(-age) * clock.decision)
    return rules.later(state, waited, link_physics)


class _Judged(NamedTuple):
    onward: State  # the state to go on from
    valued: View
    values: Floats
    arrived: Floats
    decisions: tuple[Decisions, ...]


def _all_rows(plan: Plan, actor: _Actor, critic: Critic, now: Transition) -> _Judged:
    """Every decision of the step, to be credited with what follows."""
    value = critic.value(view := critic.view(now.held))

    def taken(decision: Decision) -> Decisions:
        (seen, logits), action = actor.answers[decision.name], now.answers[decision.name]
        asked = decision.asked(now.seen_for(decision))
        return Decisions(seen, action, logits, asked, 0 * value, 1 + 0 * value)

    return _Judged(now.after, view, value, value, tuple(map(taken, plan.decisions)))


def _one_choice(
    plan: Plan,
    physics: Physics,
    actor: _Actor,
    critic: Critic,
    now: Transition,
    noise: Noise,
    picks: Floats,
) -> _Judged:
    """One choice in each chain, with the critic's value of its opposite under the same luck."""

    def alternative(decision: Decision) -> Alternative:
        free = actor.may_choose(decision, now.seen_for(decision))
        return alternatives.one_opposite(decision, now, *actor.answers[decision.name], free, picks)

    kinds = alternatives.one_kind(list(map(alternative, plan.decisions)), picks[2])
    overruled = {
        decision.name: Overruling(kind.taken.scored[0], kind.opposite)
        for decision, kind in zip(plan.decisions, kinds, strict=True)
    }
    other = otherwise(now, overruled, noise, actor, physics)
    afters = (now.after, other.after)
    together = jax.tree.map(lambda *rows: jnp.concatenate(materialised(rows), axis=1), *afters)
    view = materialised(critic.view(together))
    value, other_value = materialised(critic.value(view)).reshape(2, -1)
    lead = value - other_value
    if other.delivered is not now.delivered:
        lead += critic.reward(now.delivered) - critic.reward(other.delivered)
    detour = materialised(_detours(plan, [kind.taken for kind in kinds], picks[3]))

    def chosen_of(taken: Rows, opposite: Rows) -> Rows:
        return jnp.where(detour.reshape(*[1] * (taken.ndim - 1), -1), opposite, taken)

    return _Judged(
        jax.tree.map(chosen_of, *afters),
        jax.tree.map(lambda both: chosen_of(*jnp.split(both, 2, -1)), view),
        chosen_of(value, other_value),
        value,
        tuple(alternatives.better(kind.taken, lead) for kind in kinds),
    )


def _detours(plan: Plan, choices: list[Decisions], noise: Floats) -> Flags:
    """The chains that go on from the opposite of their scored choice.

    The critic thereby learns what a link would earn that the policy drops, holds or distils.
    """
    keep = choices[0]
    detours = keep.scored[0] & ~keep.action[0] & (noise < _DETOUR)
    for decision, choice in zip(plan.decisions, choices, strict=True):
        if decision.is_urgent:
            detours |= choice.scored[0] & (noise < _OTHER_DETOUR)
    return exploring_chains(plan, len(noise)) & detours


def _unsettled(plan: Plan, now: Transition, onward: State) -> Flags:
    """Whether the policy must be asked in the very next step. Else it may wait for up to a tick."""
    urgent = [decision for decision in plan.decisions if decision.is_urgent]
    if not urgent:
        return jnp.zeros_like(onward.stands[0])
    return changed_since(now._replace(after=onward), urgent)[0]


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
    """Runs the policy for one rollout, on the `draw`-th noise of `rng_key`.

    Where idle steps are skipped, the policy is asked at each event and at least once a tick.
    """
    rows, chains = state.far.shape
    true = physics.link_success[:, None]
    raised = jnp.where(
        exploring_chains(plan, chains), jnp.maximum(tuning.boosted_success, true), true
    )
    drawn = dataclasses.replace(physics, link_success=raised) if plan.boosts else physics
    noise = draw_noise(rng_key, draw, drawn, plan.rollout, (chains,))
    picks = random_bits(rng_key, STREAMS * draw + 5, (plan.rollout, _PICKS, chains))
    starts = random_bits(rng_key, STREAMS * draw + 6, (3, rows, chains))

    def one_jump(
        carry: tuple[State, Flags], drawn_now: tuple[Noise, Floats]
    ) -> tuple[tuple[State, Flags], Experience]:
        (state, unsettled), (noise, picks) = carry, drawn_now
        actor = _Actor(policy, tuning.sharpness, physics.skips)
        # Of random length, or a lone link would be seen only at whole multiples of the tick.
        longest = jnp.where(unsettled, 1, jnp.floor(picks[-1] * tuning.tick) + 1)
        now = advance(state, noise, actor, physics, longest)
        ones = jnp.ones(chains, jnp.float32)
        odds = ones
        if plan.boosts:
            log_odds = log_chances(now.luck, state, physics) - log_chances(now.luck, state, drawn)
            odds = jnp.exp(log_odds.sum(axis=0))
        if plan.advantage == "counterfactual":
            judged = _one_choice(plan, physics, actor, critic, now, noise, picks[:-1])
        else:
            judged = _all_rows(plan, actor, critic, now)
        oldest = over_rows(jnp.maximum, now.held.clock * (actor.answers["keep"][1] > 0))
        steps = ones * now.luck.steps
        seen = Experience(now.delivered, steps, odds, *judged[1:], oldest)
        return (judged.onward, _unsettled(plan, now, judged.onward)), seen

    state = _start_states(plan, physics, tuning.clock, uniform(starts), state)
    unsettled: Flags = jnp.full(chains, any(decision.is_urgent for decision in plan.decisions))
    (state, _), seen = lax.scan(one_jump, (state, unsettled), (noise, uniform(picks)))
    return state, seen
