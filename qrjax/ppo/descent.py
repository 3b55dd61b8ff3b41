"""Minibatch gradient steps, averaged over the devices that share the chains."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.flatten_util import ravel_pytree

from qrjax.chain.devices import AXIS
from qrjax.ppo.plan import Tuning

_ADAM_B2 = 0.999

Loss = Callable[[Any, Any], tuple[Any, Any]]  # (params, minibatch) -> (loss, KL)


class Learnable(NamedTuple):
    """A network's weights with their optimiser state."""

    params: Any
    adam: optax.ScaleByAdamState

    @classmethod
    def of(cls, params: Any) -> Learnable:
        zeros = np.zeros(sum(leaf.size for leaf in jax.tree.leaves(params)), np.float32)
        return cls(params, optax.ScaleByAdamState(np.int32(0), zeros, zeros))


def device_means(*arrays: Any) -> Any:
    """The means of several arrays over the chains of all devices, in one all-reduce."""
    return lax.pmean(jnp.stack([array.mean(dtype=jnp.float32) for array in arrays]), AXIS)


def mean_gradient(loss: Loss, params: Any, minibatch: Any) -> tuple[Any, Any]:
    """The flat gradient and the KL over the chains of all devices, in one all-reduce."""
    gradient, kl = jax.grad(loss, has_aux=True)(params, minibatch)
    # Without shard_map's replication check the gradient is this device's own, so average it.
    both = lax.pmean(jnp.append(ravel_pytree(gradient)[0], kl), AXIS)
    return both[:-1], both[-1]


def descend(
    loss: Loss,
    net: Learnable,
    batch: Any,
    minibatches: int,
    passes: int,
    rate: Any,
    tuning: Tuning,
    kl_limit: Any = jnp.inf,
) -> tuple[Learnable, Any]:
    """Adam over consecutive stretches of time, until the passes end or the KL passes its limit.

    The chains are independent, so a stretch of all of them needs no shuffling.
    """
    flat, unravel = ravel_pytree(net.params)

    def stretches(array: Any) -> Any:
        split = array.reshape(minibatches, -1, *array.shape[1:])
        return jnp.moveaxis(split, 1, -2).reshape(minibatches, *array.shape[1:-1], -1)

    batch = jax.tree.map(stretches, batch)

    def one_step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        flat, state, _, done = carry
        minibatch = jax.tree.map(lambda array: array[done % minibatches], batch)
        gradient, kl = mean_gradient(loss, unravel(flat), minibatch)
        gradient *= jnp.minimum(1, tuning.max_grad_norm / jnp.linalg.norm(gradient))
        # TensorFlow adds ε before the bias correction, which makes it larger at first.
        correction = jnp.sqrt(1 - _ADAM_B2 ** (state.count + 1))
        eps = tuning.adam_eps / jnp.where(tuning.tensorflow_eps > 0, correction, 1)
        direction, state = optax.scale_by_adam(b2=_ADAM_B2, eps=eps).update(gradient, state)
        return flat - rate * direction, state, kl, done + 1

    def goes_on(carry: tuple[Any, ...]) -> Any:
        return (carry[3] < passes * minibatches) & ~(carry[2] > kl_limit)

    flat, state, kl, _ = lax.while_loop(goes_on, one_step, (flat, net.adam, jnp.float32(0), 0))
    return Learnable(unravel(flat), state), kl
