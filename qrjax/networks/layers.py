"""The layers that all networks are built from."""

from __future__ import annotations

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp

from qrjax.arrays import FULL_PRECISION, FlagRows, FloatRows, Floats, NodeRows, matmul
from qrjax.chain.compiling import materialised
from qrjax.chain.rows import look_up, row_numbers


@jax.custom_jvp
def _product(kernel: Floats, inputs: Floats) -> Floats:
    """kernel @ inputs. Its gradient takes a transposed copy, on which XLA is twice as fast."""
    return matmul(kernel, inputs)


_product.defjvps(
    lambda move, _, kernel, inputs: matmul(move, inputs),
    lambda move, _, kernel, inputs: jnp.tensordot(
        materialised(kernel.T), move, (0, 0), precision=FULL_PRECISION
    ),
)


class Layer(nn.Module):
    """A dense layer on the first axis, which spares transposing the batch-last state."""

    width: int

    @nn.compact
    def __call__(self, inputs: Floats) -> Floats:
        kernel = self.param("kernel", nn.initializers.zeros, (self.width, len(inputs)), jnp.float32)
        bias = self.param("bias", nn.initializers.zeros, (self.width,), jnp.float32)
        flat = inputs.reshape(len(inputs), -1).astype(kernel.dtype)
        # The bias as a product, since XLA is slow at the sum that its gradient would be.
        sums = _product(kernel, flat) + matmul(bias[:, None], jnp.ones_like(flat[:1]))
        return sums.reshape(self.width, *inputs.shape[1:])


@jax.custom_jvp
def squash(x: Floats) -> Floats:
    """x / √(1 + x²): the shape of tanh at a fifth of its cost."""
    return x * jax.lax.rsqrt(1 + x * x)


squash.defjvps(lambda dx, _, x: dx * jax.lax.rsqrt(1 + x * x) ** 3)


def sum_over_units(hidden: Floats, chosen: FlagRows) -> Floats:
    """From [feature, unit, chain], scaled so that its size hardly grows with the units."""
    # Written out unit by unit, which XLA fuses; a sum over a middle axis is slow.
    total = functools.reduce(jnp.add, jnp.unstack(hidden * chosen[None], axis=1))
    return materialised(total) / len(chosen) ** 0.5


@jax.custom_jvp
def picked(outputs: FloatRows, place: NodeRows) -> FloatRows:
    """outputs[place] for each chain. The gradient of `look_up` pads, which XLA runs slowly."""
    return look_up(outputs, place)


@picked.defjvp
def _picked_with_slope(
    primals: tuple[FloatRows, NodeRows], moves: tuple[FloatRows, object]
) -> tuple[FloatRows, FloatRows]:
    outputs, place = primals
    is_picked = ((row_numbers(outputs) == row[None]).astype(outputs.dtype) for row in place)
    slopes = [(materialised(mask) * moves[0]).sum(axis=0) for mask in is_picked]
    return look_up(outputs, place), materialised(jnp.stack(slopes))
