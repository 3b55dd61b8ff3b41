"""Returns and advantages. Time is the first axis, and any further axes are independent chains."""

from __future__ import annotations

import chex
import jax
import jax.numpy as jnp
from jax import lax

from qrjax.arrays import Floats, Reals, Scalar
from qrjax.physics.objectives import Formula, Means


def discounted_sums(terms: Floats, factors: Reals) -> Floats:
    """S_t = terms_t + factors_t · S_{t+1}, with one factor for all steps or one for each."""

    def earlier(later: Floats, now: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
        return (now[0] + now[1] * later,) * 2

    steps = (terms, jnp.broadcast_to(factors, terms.shape))
    nothing: Floats = jnp.zeros_like(terms[0])
    return lax.scan(earlier, nothing, steps, reverse=True)[1]


def td_errors(rewards: Floats, values: Floats, arrived: Floats, gamma: Scalar) -> Floats:
    """δ_t = r_{t+1} + γ V_{t+1} − V_t, one fewer than there are values.

    `rewards[t]` is paid just before the state that `values[t]` values.
    """
    chex.assert_equal_shape([rewards, values, arrived])
    return rewards[1:] + gamma * arrived[1:] - values[:-1]


def gae(errors: Floats, factor: Scalar, odds: Floats) -> Floats:
    """A_t = w_t δ_t + γλ · min(1, w_t) · A_{t+1}. The last step only lends its value, and gets 0.

    w is the true chance of a step's luck over the chance with which it was drawn. With w = 1 this
    is GAE; otherwise it is Retrace, which has the same fixed point.
    """
    sums = discounted_sums(odds * errors, factor * jnp.minimum(odds, 1))
    return jnp.concatenate([sums, jnp.zeros_like(sums[:1])])


def rest_of_trajectory(objective: Formula, delivered: Means, steps: Floats) -> Floats:
    """The paper's R_t: the key per step of the deliveries after step t, in linear time."""

    def sum_after(terms: Floats) -> Floats:
        return discounted_sums(jnp.concatenate([terms[1:], jnp.zeros_like(terms[:1])]), 1.0)

    steps_left = sum_after(steps)
    means = jax.tree.map(
        lambda terms: sum_after(terms) / jnp.where(steps_left > 0, steps_left, 1), delivered
    )
    return jnp.maximum(objective(means), 0)


def paper_returns(
    kind: str, objective: Formula, delivered: Means, steps: Floats, gamma: Scalar
) -> Floats:
    """One of the paper's three proposals for Φ_t. `steps` is the length of each jump."""
    if kind == "episodic":
        whole = jax.tree.map(lambda terms: terms.sum(axis=0) / steps.sum(axis=0), delivered)
        return jnp.broadcast_to(jnp.maximum(objective(whole), 0), steps.shape)
    rest = rest_of_trajectory(objective, delivered, steps)
    return discounted_sums(rest, gamma) if kind == "discounted" else rest
