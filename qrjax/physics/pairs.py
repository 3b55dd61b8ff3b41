"""The state of a delivered pair, which its age fixes."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from qrjax.arrays import HostMatrix, Reals, Vector, float64
from qrjax.physics.objectives import BB84, Means, Objective, fields_used
from qrjax.physics.steps import Physics

FOREVER = 2.0**80  # an even age at which whatever decays is gone
_CHUNK = 2048


def _noise(physics: Physics) -> tuple[Vector, ...]:
    return physics.log_fixed, physics.log_decay, physics.fixed_sign, physics.decay_sign


def _means(noise: tuple[Vector, ...], age: Reals, objective: Objective) -> Means:
    log_fixed, log_decay, fixed_sign, decay_sign = noise
    pairs = jnp.asarray(age > 0, jnp.result_type(log_decay))
    odd = age != 2 * jnp.floor(age / 2)
    logs = [log_fixed[axis] + age * log_decay[axis] for axis in range(3)]
    signs = [fixed_sign[axis] * jnp.where(odd, decay_sign[axis], 1) for axis in range(3)]
    xx, yy = (signs[axis] * jnp.exp(logs[axis]) for axis in range(2))
    z_error = (1 - signs[2]) / 2 - signs[2] * jnp.expm1(logs[2]) / 2
    own = objective.worth_alone(xx, yy, z_error) if fields_used(objective).own_key else 0
    return Means(pairs, pairs * xx, pairs * yy, pairs * z_error, pairs * own)


def pair_means(physics: Physics, age: Reals, objective: Objective = BB84) -> Means:
    """What one delivered pair of each age adds to the sums. Age 0 is no pair, and adds nothing.

    `own_key` is left at 0 unless the objective uses it.
    """
    return _means(_noise(physics), age, objective)


@functools.cache
def _compiled(objective: Objective) -> jax.stages.Compiled:
    """Compiled ahead of time, so that it gives numbers even while a caller is being traced."""
    function = jax.jit(lambda noise, ages: jnp.stack(_means(noise, ages, objective), axis=1))
    return function.lower((np.zeros(3),) * 4, np.zeros(_CHUNK)).compile()


def pair_table(physics: Physics, ages: ArrayLike, objective: Objective = BB84) -> HostMatrix:
    """`pair_means` of concrete ages in float64, as [age, field]. Here age 0 is a pair too."""
    given = np.maximum(np.asarray(ages, float), 1e-300)
    padded = np.resize(given, (len(given) // _CHUNK + 1, _CHUNK))
    noise = tuple(np.asarray(part, float) for part in _noise(physics))
    with float64():
        table = np.concatenate([_compiled(objective)(noise, chunk) for chunk in padded])
    return table[: len(given)]


def youngest_pair(physics: Physics, objective: Objective) -> Vector:
    """The means of the best pair that the chain can deliver."""
    return pair_table(physics, [float(physics.youngest_age)], objective)[0]
