"""A single step, for users' own loops."""

from __future__ import annotations

import dataclasses

import jax
import jax.numpy as jnp

from qrjax.arrays import Reals
from qrjax.chain.layout import Layout
from qrjax.chain.luck import draw_noise
from qrjax.chain.process import advance
from qrjax.chain.state import Links, State
from qrjax.errors import InputError
from qrjax.physics.hardware import Hardware
from qrjax.physics.steps import physics_of
from qrjax.policies.custom import not_a_probability, policy_for
from qrjax.programs.refusals import refuse_where


def step(
    key: jax.Array, links: Links | State, policy: object, hardware: Hardware
) -> tuple[Links | State, Reals]:
    """One step of the chain: the next state, and the age of the delivered pair or 0.

    With several memories the ages have a row for each. It is pure, for `jax.jit` and `jax.vmap`.
    `links` may also carry batch axes after its rows, which is about twice as fast on a CPU as
    `vmap`. Start from `Links.empty(hardware)`.
    """
    physics = dataclasses.replace(physics_of(hardware), skips=False)
    state = State.of(links)
    fractional = physics.node_weights is not None
    if state.layout != Layout.of(physics) or (
        fractional and jnp.issubdtype(state.age.dtype, jnp.integer)
    ):
        raise InputError("links does not fit this hardware: start from Links.empty(hardware).")
    fitted, rng_key = policy_for(policy, physics), jax.random.bits(key, (2,), jnp.uint32)
    noise = draw_noise(rng_key, 0, physics, 1, state.far.shape[1:], fitted.waits_for_reach)
    state = state.with_swaps_waiting(fitted.waits_for_reach)
    now = advance(state, jax.tree.map(lambda rows: rows[0], noise), fitted, physics)
    if fitted.runs_users_code and now.invalid is not False:  # booleans are always valid
        refuse_where(jnp.asarray(now.invalid), lambda: not_a_probability(fitted))
    age = jnp.asarray(now.delivered.age)[slice(None) if physics.memories > 1 else 0]
    after = now.after.with_swaps_waiting(False)
    return after if isinstance(links, State) else Links(after.far, after.age), age
