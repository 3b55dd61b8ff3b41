"""Binary entropy, to full relative precision at both of its ends."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp

from qrjax.arrays import Reals


@jax.custom_jvp
def information(x: Reals) -> Reals:
    """f(x) = 1 − h((1 − x)/2) in bits, to full relative precision however small x is."""
    size = jnp.minimum(jnp.abs(x), 1)
    small = jnp.log1p(-size * size) + 2 * size * jnp.arctanh(size)
    large = (1 + size) * jnp.log1p(size) + jax.scipy.special.xlog1py(1 - size, -size)
    return jnp.where(size < 0.5, small, large) / (2 * math.log(2))


@jax.custom_jvp
def entropy(error: Reals) -> Reals:
    """The binary entropy h(e) in bits."""
    error = jnp.clip(error, 0, 1)
    nats = jax.scipy.special.xlogy(error, error) + jax.scipy.special.xlog1py(1 - error, -error)
    return -nats / math.log(2)


# Both slopes are infinite where there is no error. They stop at their value one rounding error
# away, so that 0 · ∞ cannot turn every other derivative into NaN.
@information.defjvp
def _information_slope(primals: tuple[Reals], tangents: tuple[Reals]) -> tuple[Reals, Reals]:
    (x,) = primals
    edge = 1 - jnp.finfo(jnp.result_type(*primals)).eps
    return information(x), tangents[0] * jnp.arctanh(jnp.clip(x, -edge, edge)) / math.log(2)


@entropy.defjvp
def _entropy_slope(primals: tuple[Reals], tangents: tuple[Reals]) -> tuple[Reals, Reals]:
    (error,) = primals
    edge = jnp.finfo(jnp.result_type(*primals)).eps
    inside = jnp.clip(error, edge, 1 - edge)
    return entropy(error), tangents[0] * jnp.log2((1 - inside) / inside)
