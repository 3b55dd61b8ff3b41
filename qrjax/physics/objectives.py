"""What delivered pairs are worth. An objective maps per-step means to key bits per step."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qrjax.physics.steps import Physics


class Means(NamedTuple):
    """Sums over delivered pairs, per step: `xx / pairs` is the mean correlation x̄.

    The Z basis is held as its error, so that a chain without bit flips has exactly none.
    """

    pairs: Any
    xx: Any
    yy: Any
    z_errors: Any  # (1 − zz) / 2
    own_key: Any  # each pair's own BB84 fraction, clipped at zero

    @property
    def zz(self) -> Any:
        return self.pairs - 2 * self.z_errors


Objective = Callable[[Means], Any]


@jax.custom_jvp
def information(x: Any) -> Any:
    """f(x) = 1 − h((1 − x)/2) in bits, to full relative precision however small x is."""
    size = jnp.minimum(jnp.abs(x), 1)
    small = jnp.log1p(-size * size) + 2 * size * jnp.arctanh(size)
    large = (1 + size) * jnp.log1p(size) + jax.scipy.special.xlog1py(1 - size, -size)
    return jnp.where(size < 0.5, small, large) / (2 * math.log(2))


@jax.custom_jvp
def entropy(error: Any) -> Any:
    """The binary entropy h(e) in bits."""
    error = jnp.clip(error, 0, 1)
    nats = jax.scipy.special.xlogy(error, error) + jax.scipy.special.xlog1py(1 - error, -error)
    return -nats / math.log(2)


# Both slopes are infinite where there is no error. They stop at their value one rounding error
# away, so that 0 · ∞ cannot turn every other derivative into NaN.
@information.defjvp
def _information_slope(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
    (x,) = primals
    edge = 1 - jnp.finfo(jnp.result_type(*primals)).eps
    return information(x), tangents[0] * jnp.arctanh(jnp.clip(x, -edge, edge)) / math.log(2)


@entropy.defjvp
def _entropy_slope(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
    (error,) = primals
    edge = jnp.finfo(jnp.result_type(*primals)).eps
    inside = jnp.clip(error, edge, 1 - edge)
    return entropy(error), tangents[0] * jnp.log2((1 - inside) / inside)


def bb84_fraction(x: Any, z_error: Any) -> Any:
    """f(x) + f(z) − 1, with the 1 taken from the better basis so that nothing cancels."""
    z = 1 - 2 * z_error
    x_is_worse = jnp.abs(x) <= jnp.abs(z)
    worse = jnp.where(x_is_worse, x, z)
    return information(worse) - entropy(jnp.where(x_is_worse, z_error, (1 - x) / 2))


def _ratio(total: Any, pairs: Any) -> Any:
    return total / jnp.where(pairs > 0, pairs, 1)


def bb84(means: Means) -> Any:
    """Y · (f(x̄) + f(z̄) − 1), before the clip at zero."""
    pairs = means.pairs
    return pairs * bb84_fraction(_ratio(means.xx, pairs), _ratio(means.z_errors, pairs))


def six_state(means: Means) -> Any:
    """Y · (1 − H(Bell weights)), split by whether the bit flipped so that nothing cancels."""
    intact, flipped = means.pairs - means.z_errors, means.z_errors
    return (
        intact * information(_ratio((means.xx + means.yy) / 2, intact))
        + flipped * information(_ratio((means.xx - means.yy) / 2, flipped))
        - means.pairs * entropy(_ratio(flipped, means.pairs))
    )


def bb84_binned(means: Means) -> Any:
    """BB84 distilled separately for each age of delivered pair."""
    return means.own_key


# All are convex and homogeneous of degree one, which the solver's upper bound relies on.
OBJECTIVES: dict[str, Objective] = {f.__name__: f for f in (bb84, six_state, bb84_binned)}


def pair_means(physics: Physics, age: Any) -> Means:
    """What one delivered pair of each age adds to the sums. Age 0 is no pair, and adds nothing."""
    pairs = (age > 0).astype(jnp.result_type(physics.log_decay))
    logs = [physics.log_fixed[axis] + age * physics.log_decay[axis] for axis in range(3)]
    signs = [
        physics.fixed_sign[axis] * jnp.where(age & 1, physics.decay_sign[axis], 1)
        for axis in range(3)
    ]
    xx, yy = (signs[axis] * jnp.exp(logs[axis]) for axis in range(2))
    z_error = (1 - signs[2]) / 2 - signs[2] * jnp.expm1(logs[2]) / 2
    own_key = jnp.maximum(bb84_fraction(xx, z_error), 0)
    return Means(pairs, pairs * xx, pairs * yy, pairs * z_error, pairs * own_key)


@functools.cache
def fields_used(objective: Objective) -> Means:
    """Which means the objective depends on, so that the others need not be computed."""
    probes = np.array([[0.3, 0.25, 0.24, 0.01, 0.1], [0.9, 0.1, 0.2, 0.3, 0.01]])
    slopes = [tangent(objective, probe)[1] for probe in probes]
    return Means(*(bool(used) for used in np.any(np.array(slopes) != 0, axis=0)))


@functools.cache
def _compiled(objective: Objective) -> Callable[[Any], tuple[Any, Any]]:
    """Compiled ahead of time, so that it gives numbers even while a caller is being traced."""
    function = jax.jit(jax.value_and_grad(lambda row: objective(Means(*row))))
    return function.lower(np.zeros(len(Means._fields))).compile()


def tangent(objective: Objective, means: Any) -> tuple[float, np.ndarray]:
    """The objective at `means` and its gradient there, the reward weights, in float64."""
    with jax.enable_x64():
        value, weights = _compiled(objective)(np.asarray(means, np.float64))
    return float(value), np.asarray(weights)


def pair_table(physics: Physics, ages: Any) -> np.ndarray:
    """`pair_means` of concrete ages in float64, as [age, field]."""
    ages = np.asarray(ages, np.int32)
    padded = np.resize(ages, 256 * 4 ** max(0, math.ceil(math.log(len(ages) / 256, 4))))
    with jax.enable_x64():  # few distinct sizes, so few compilations
        return np.stack(_pair_means(physics, padded), axis=1)[: len(ages)]


_pair_means = jax.jit(pair_means)
