"""The actor's and the critic's loss, on rows [row, sample]."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from qrjax.arrays import FlagRows, FloatRows, Floats, Scalar
from qrjax.networks.features import View


class Decisions(NamedTuple):
    """One kind of decision, such as keeping, in a batch of states."""

    view: View
    action: FlagRows
    logits: FloatRows  # of the policy that acted
    scored: FlagRows  # the rows that `advantage` is about; never one without a link
    advantage: Floats
    weight: Floats


def log_chance(logits: Floats, action: FlagRows) -> Floats:
    return jax.nn.log_sigmoid(jnp.where(action, logits, -logits))


def entropy(logits: Floats) -> Floats:
    """Of a coin with these logits, in nats."""
    return jax.nn.softplus(logits) - logits * jax.nn.sigmoid(logits)


def actor_loss(
    logits: FloatRows, taken: Decisions, clip: Scalar, temperature: Scalar
) -> tuple[Scalar, Scalar]:
    """−E[w · (min(ρA, clip(ρ, 1 − ε, 1 + ε) A) + temperature · H)], and the estimate of KL."""

    def over_scored(terms: FloatRows) -> Floats:
        return (taken.scored * terms).sum(axis=0)

    log_ratio = over_scored(
        log_chance(logits, taken.action) - log_chance(taken.logits, taken.action)
    )
    ratio = jnp.exp(jnp.minimum(log_ratio, 20))
    surrogate = jnp.minimum(
        ratio * taken.advantage, ratio.clip(1 - clip, 1 + clip) * taken.advantage
    )
    gain = taken.weight * (surrogate + temperature * over_scored(entropy(logits)))
    return -gain.mean(), -log_ratio.mean()


def value_of(terms: FloatRows, stretched: bool) -> Floats:
    """The critic's value. Through sinh, one network resolves values of very different sizes."""
    return (jnp.sinh(terms[0].clip(-20, 20)) if stretched else terms[0]) + terms[1]


def critic_loss(terms: FloatRows, target: Floats, stretched: bool) -> Scalar:
    """A loss whose gradient in each term is 2 (value − target), zero at the mean target.

    Unstretched, that is the squared error's. Stretched, large values weigh less, as is right
    where the variance of a target grows with its size.
    """
    error = lax.stop_gradient(value_of(terms, stretched) - target)
    return (2 * error * (terms[0] + terms[1])).mean()
