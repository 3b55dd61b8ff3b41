"""Minibatch gradient steps, averaged over the devices that share the chains."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.flatten_util import ravel_pytree

from qrjax.arrays import Flags, Index, Reals, Rows, Scalar, Vector, Weights
from qrjax.chain.devices import AXIS
from qrjax.ppo.plan import Tuning

_ADAM_B2 = 0.999

Batch = TypeVar("Batch")
Loss: TypeAlias = Callable[[Weights, Batch], tuple[Scalar, Scalar]]  # gives the loss and the KL
_Carry: TypeAlias = tuple[Vector, optax.OptState, Scalar, Index]  # weights, Adam, KL, steps done


class Learnable(NamedTuple):
    """A network's weights with their optimiser state."""

    params: Weights
    adam: optax.OptState

    @classmethod
    def of(cls, params: Weights) -> Learnable:
        zeros = np.zeros(sum(leaf.size for leaf in jax.tree.leaves(params)), np.float32)
        return cls(params, optax.ScaleByAdamState(np.int32(0), zeros, zeros))


def device_means(*arrays: Rows | Reals) -> jax.Array:
    """The means of several arrays over the chains of all devices, in one all-reduce."""
    return lax.pmean(jnp.stack([jnp.mean(array, dtype=jnp.float32) for array in arrays]), AXIS)


def mean_gradient(loss: Loss[Batch], params: Weights, minibatch: Batch) -> tuple[Vector, Scalar]:
    """The flat gradient and the KL over the chains of all devices, in one all-reduce."""
    gradient, kl = jax.grad(loss, has_aux=True)(params, minibatch)
    # Without shard_map's replication check the gradient is this device's own, so average it.
    both = lax.pmean(jnp.append(ravel_pytree(gradient)[0], kl), AXIS)
    return both[:-1], both[-1]


def descend(
    loss: Loss[Batch],
    net: Learnable,
    batch: Batch,
    minibatches: int,
    passes: int,
    rate: Scalar,
    tuning: Tuning,
    kl_limit: Scalar = jnp.inf,
) -> tuple[Learnable, Scalar]:
    """Adam over consecutive stretches of time, until the passes end or the KL passes its limit.

    The chains are independent, so a stretch of all of them needs no shuffling.
    """
    flat, unravel = ravel_pytree(net.params)

    def stretches(array: Rows) -> Rows:
        split = array.reshape(minibatches, -1, *array.shape[1:])
        return jnp.moveaxis(split, 1, -2).reshape(minibatches, *array.shape[1:-1], -1)

    batch = jax.tree.map(stretches, batch)

    def one_step(carry: _Carry) -> _Carry:
        flat, state, _, done = carry
        minibatch = jax.tree.map(lambda array: array[done % minibatches], batch)
        gradient, kl = mean_gradient(loss, unravel(jnp.asarray(flat)), minibatch)
        gradient *= jnp.minimum(1, tuning.max_grad_norm / jnp.linalg.norm(gradient))
        # TensorFlow adds ε before the bias correction, which makes it larger at first.
        correction = jnp.sqrt(1 - _ADAM_B2 ** (state.count + 1))
        eps = tuning.adam_eps / jnp.where(tuning.tensorflow_eps > 0, correction, 1)
        direction, state = optax.scale_by_adam(b2=_ADAM_B2, eps=eps).update(gradient, state)
        return flat - rate * direction, state, kl, done + 1

    def goes_on(carry: _Carry) -> Flags:
        return (carry[3] < passes * minibatches) & ~jnp.greater(carry[2], kl_limit)

    start: _Carry = (flat, net.adam, jnp.float32(0), 0)
    last, state, kl, _ = lax.while_loop(goes_on, one_step, start)
    return Learnable(unravel(jnp.asarray(last)), state), kl
