"""Returns and advantages. Time is the first axis, and any further axes are independent chains."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from qrjax.physics.objectives import Means, Objective


def discounted_sums(terms: Any, factors: Any) -> Any:
    """S_t = terms_t + factors_t · S_{t+1}, with one factor for all steps or one for each."""

    def earlier(later: Any, now: tuple[Any, Any]) -> tuple[Any, Any]:
        return (now[0] + now[1] * later,) * 2

    steps = (terms, jnp.broadcast_to(factors, terms.shape))
    return lax.scan(earlier, jnp.zeros_like(terms[0]), steps, reverse=True)[1]


def td_errors(rewards: Any, values: Any, gamma: Any) -> Any:
    """δ_t = r_{t+1} + γ V_{t+1} − V_t, one fewer than there are values.

    `rewards[t]` is paid just before the state that `values[t]` values.
    """
    return rewards[1:] + gamma * values[1:] - values[:-1]


def gae(errors: Any, factor: Any, odds: Any) -> Any:
    """A_t = w_t δ_t + γλ · min(1, w_t) · A_{t+1}. The last step only lends its value, and gets 0.

    w is the true chance of a step's luck over the chance with which it was drawn. With w = 1 this
    is GAE; otherwise it is Retrace, which has the same fixed point.
    """
    sums = discounted_sums(odds * errors, factor * jnp.minimum(odds, 1))
    return jnp.concatenate([sums, jnp.zeros_like(sums[:1])])


def rest_of_trajectory(objective: Objective, delivered: Means) -> Any:
    """The paper's R_t: the key per step of the deliveries after step t, in linear time."""
    steps = len(delivered.pairs)
    left = jnp.maximum(jnp.arange(steps - 1, -1, -1), 1).reshape(
        -1, *[1] * (delivered.pairs.ndim - 1)
    )

    def mean_after(terms: Any) -> Any:
        return discounted_sums(jnp.concatenate([terms[1:], jnp.zeros_like(terms[:1])]), 1.0) / left

    return jnp.maximum(objective(jax.tree.map(mean_after, delivered)), 0)


def paper_returns(kind: str, objective: Objective, delivered: Means, gamma: Any) -> Any:
    """One of the paper's three proposals for Φ_t."""
    if kind == "episodic":
        whole = objective(jax.tree.map(lambda terms: terms.mean(axis=0), delivered))
        return jnp.broadcast_to(jnp.maximum(whole, 0), delivered.pairs.shape)
    rest = rest_of_trajectory(objective, delivered)
    return discounted_sums(rest, gamma) if kind == "discounted" else rest
