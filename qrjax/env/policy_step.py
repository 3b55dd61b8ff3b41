"""`qrjax.step`: a whole step of `Env`, in which a policy makes every decision."""

from __future__ import annotations

import dataclasses

import jax
import jax.numpy as jnp

from qrjax.arrays import Flags, Reals, Rows
from qrjax.chain import rules
from qrjax.chain.bits import sibling
from qrjax.chain.decisions import decided, decisions_of
from qrjax.chain.layout import Layout
from qrjax.chain.links import LinkPhysics
from qrjax.chain.luck import draw_coins
from qrjax.chain.state import Links, State
from qrjax.env.env import Env, rng_key_from
from qrjax.env.observations import to_learner_rows
from qrjax.errors import InputError
from qrjax.physics.conversion import physics_of
from qrjax.physics.hardware import Hardware
from qrjax.policies.custom import not_a_probability, policy_for
from qrjax.programs.refusals import refused_where


def step(
    key: jax.Array, links: Links | State, policy: object, hardware: Hardware
) -> tuple[Links | State, Reals]:
    """One step of the chain: the next state, and the age of the delivered pair or 0.

    With several memories the ages have a row for each. It is pure, for `jax.jit` and `jax.vmap`.
    `links` may also carry batch axes after its rows. Start from `Links.empty(hardware)`.
    """
    physics, chain = dataclasses.replace(physics_of(hardware), skips=False), State.of(links)
    if chain.layout != Layout.of(physics) or (
        physics.node_weights is not None and jnp.issubdtype(chain.age.dtype, jnp.integer)
    ):
        raise InputError("links does not fit this hardware: start from Links.empty(hardware).")
    if batch := chain.far.shape[1:]:
        keys = jax.random.split(key, batch[-1])
        one = jax.vmap(lambda key, links: step(key, links, policy, hardware), (0, -1), -1)
        return one(keys, links)
    fitted = policy_for(policy, physics)
    actions = [decision.action_name for decision in decisions_of(physics, fitted)]
    # Only a pair's age is returned, so the links need not carry their correlations.
    env = Env(dataclasses.replace(physics, age_fixes_state=chain.logs is None), actions=actions)
    state = env.state_of(chain.with_swaps_waiting(fitted.waits_for_reach), env.default_params)
    coins = draw_coins(sibling(rng_key_from(key), 1), 0, physics, state.chain.layout, 1, ())
    stages, ages = env.task.stages, []
    action: dict[str, Rows] = {"keep": jnp.array(True)}
    invalid: Flags | bool = False
    for stage, asked in enumerate((*stages[1:], stages[0])):
        _, state, *_, info = env.step(key, state._replace(stage=stage), action)
        ages.append(info["delivered_age"])
        for decision in asked:
            coin = coins[decision.name][0] if decision.is_yes_or_no else None
            answer, is_invalid = decided(decision, fitted, state.chain, physics, coin)
            action[decision.action_name] = to_learner_rows(decision, answer, state.chain)
            invalid |= is_invalid
    after = rules.discard(state.chain, answer, LinkPhysics.of(physics)).with_swaps_waiting(False)
    age = jnp.asarray(sum(ages))[slice(None) if physics.memories > 1 else 0]
    if fitted.runs_users_code and invalid is not False:  # booleans are always valid
        after, age = refused_where(
            jnp.asarray(invalid), lambda: not_a_probability(fitted), (after, age)
        )
    return after if isinstance(links, State) else Links(after.far, after.age), age
