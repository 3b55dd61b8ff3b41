"""The actor's and the critic's loss, on rows [n, sample]."""

from __future__ import annotations

from typing import Any, NamedTuple

import chex
import distrax
import jax.numpy as jnp
from jax import lax

from qrjax.chain.rules import Links, Rows


class Decisions(NamedTuple):
    """One kind of decision, keep or swap, in a batch of states."""

    links: Links
    action: Rows
    logits: Rows  # of the policy that acted
    scored: Rows  # the rows that `advantage` is about; never one without a link
    advantage: Any
    weight: Any


def actor_loss(logits: Rows, taken: Decisions, clip: Any, temperature: Any) -> tuple[Any, Any]:
    """−E[w · (min(ρA, clip(ρ, 1 − ε, 1 + ε) A) + temperature · H)], and the estimate of KL."""
    chex.assert_equal_shape([logits, taken.action, taken.logits, taken.scored])
    new = distrax.Bernoulli(logits=logits)
    old = distrax.Bernoulli(logits=taken.logits)

    def over_scored(terms: Rows) -> Any:
        return (taken.scored * terms).sum(axis=0)

    log_ratio = over_scored(new.log_prob(taken.action) - old.log_prob(taken.action))
    ratio = jnp.exp(jnp.minimum(log_ratio, 20))
    surrogate = jnp.minimum(
        ratio * taken.advantage, ratio.clip(1 - clip, 1 + clip) * taken.advantage
    )
    gain = taken.weight * (surrogate + temperature * over_scored(new.entropy()))
    return -gain.mean(), -log_ratio.mean()


def value_of(terms: tuple[Any, Any], stretched: bool) -> Any:
    """The critic's value. Through sinh, one network resolves values of very different sizes."""
    return (jnp.sinh(terms[0].clip(-20, 20)) if stretched else terms[0]) + terms[1]


def critic_loss(terms: tuple[Any, Any], target: Any, stretched: bool) -> Any:
    """A loss whose gradient in each term is 2 (value − target), zero at the mean target.

    Unstretched, that is the squared error's. Stretched, large values weigh less, as is right
    where the variance of a target grows with its size.
    """
    chex.assert_equal_shape([terms[0], target])
    error = lax.stop_gradient(value_of(terms, stretched) - target)
    return (2 * error * (terms[0] + terms[1])).mean()
