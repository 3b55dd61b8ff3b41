"""Minibatch gradient steps, averaged over the devices that share the chains."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from qrjax.arrays import Flags, Index, Reals, Rows, Scalar, Vector, Weights
from qrjax.chain.devices import AXIS
from qrjax.ppo.optimisers import OPTIMISERS, OptimiserState
from qrjax.ppo.plan import Plan, Tuning

Batch = TypeVar("Batch")
Loss: TypeAlias = Callable[[Weights, Batch], tuple[Scalar, Scalar]]  # gives the loss and the KL
_Carry: TypeAlias = tuple[Vector, OptimiserState, Scalar, Index]  # weights, Adam, KL, steps done


class Learnable(NamedTuple):
    """A network's weights with their optimiser state."""

    params: Weights
    adam: OptimiserState  # Adam's state or SOAP's; checkpoints know it by this name

    @classmethod
    def of(cls, params: Weights, optimiser: str) -> Learnable:
        return cls(params, OPTIMISERS[optimiser](params).start())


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
    plan: Plan,
    passes: int,
    rate: Scalar,
    tuning: Tuning,
    kl_limit: Scalar = jnp.inf,
) -> tuple[Learnable, Scalar]:
    """Steps over consecutive stretches of time, until the passes end or the KL passes its limit.

    The chains are independent, so a stretch of all of them needs no shuffling.
    """
    flat, unravel = ravel_pytree(net.params)
    minibatches, optimiser = plan.minibatches, OPTIMISERS[plan.optimiser](net.params)

    def stretches(array: Rows) -> Rows:
        split = array.reshape(minibatches, -1, *array.shape[1:])
        return jnp.moveaxis(split, 1, -2).reshape(minibatches, *array.shape[1:-1], -1)

    batch = jax.tree.map(stretches, batch)

    def one_step(carry: _Carry) -> _Carry:
        flat, state, _, done = carry
        minibatch = jax.tree.map(lambda array: array[done % minibatches], batch)
        gradient, kl = mean_gradient(loss, unravel(jnp.asarray(flat)), minibatch)
        gradient *= jnp.minimum(1, tuning.max_grad_norm / jnp.linalg.norm(gradient))
        direction, state = optimiser.direction(
            gradient, state, tuning.adam_eps, tuning.tensorflow_eps
        )
        return flat - rate * direction, state, kl, done + 1

    def goes_on(carry: _Carry) -> Flags:
        return (carry[3] < passes * minibatches) & ~jnp.greater(carry[2], kl_limit)

    start: _Carry = (flat, optimiser.refreshed(net.adam), jnp.float32(0), 0)
    last, state, kl, _ = lax.while_loop(goes_on, one_step, start)
    return Learnable(unravel(jnp.asarray(last)), state), kl
