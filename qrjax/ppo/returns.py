"""Returns and advantages. Time is the first axis, and any further axes are independent chains."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from qrjax.physics.objectives import Means, Objective


def discounted_sums(terms: Any, factor: Any) -> Any:
    """S_t = Σ_l factor^l · terms_{t+l}."""

    def earlier(later: Any, term: Any) -> tuple[Any, Any]:
        return (term + factor * later,) * 2

    return lax.scan(earlier, jnp.zeros_like(terms[0]), terms, reverse=True)[1]


def td_errors(rewards: Any, values: Any, gamma: Any) -> Any:
    """δ_t = r_{t+1} + γ V_{t+1} − V_t, one fewer than there are values.

    `rewards[t]` is paid just before the state that `values[t]` values.
    """
    return rewards[1:] + gamma * values[1:] - values[:-1]


def gae(errors: Any, factor: Any) -> Any:
    """A_t = Σ_l (γλ)^l δ_{t+l}. The last step only lends its value, and gets 0."""
    return discounted_sums(jnp.concatenate([errors, jnp.zeros_like(errors[:1])]), factor)


def rest_of_trajectory(objective: Objective, delivered: Means) -> Any:
    """The paper's R_t: the key per step of the deliveries after step t, in linear time."""
    steps = len(delivered.pairs)
    left = jnp.maximum(jnp.arange(steps - 1, -1, -1), 1).reshape(-1, *[1] * (delivered.pairs.ndim - 1))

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
