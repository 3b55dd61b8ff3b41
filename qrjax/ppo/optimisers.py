"""From a flat gradient to the direction of a step: Adam, or Adam in a better basis."""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from qrjax.arrays import Floats, HostInts, Scalar, Vector, Weights, matmul

_ADAM_MEMORY = 0.999
_SOAP_MEMORY = 0.99  # shorter, since the axes turn
_FLAT = 1e-4  # of the whole curvature; axes with less stay put, since float32 cannot resolve them


class SoapState(NamedTuple):
    """Each array is [layer, row, column]. The pairs are for the layers' outputs and inputs."""

    rotated: optax.OptState  # Adam's, along the axes
    curvature: tuple[Floats, Floats]  # running sums of G Gᵀ and of Gᵀ G, for a layer's gradient G
    axes: tuple[Floats, Floats]  # about their eigenvectors, as rows


OptimiserState: TypeAlias = optax.OptState | SoapState


class Adam:
    def __init__(self, params: Weights) -> None:
        self._size = sum(leaf.size for leaf in jax.tree.leaves(params))

    def start(self) -> OptimiserState:
        zeros = np.zeros(self._size, np.float32)
        return optax.ScaleByAdamState(np.int32(0), zeros, zeros)

    def refreshed(self, state: OptimiserState) -> OptimiserState:
        return state

    def direction(
        self, gradient: Vector, state: OptimiserState, eps: Scalar, tensorflow_eps: Scalar
    ) -> tuple[Vector, OptimiserState]:
        # TensorFlow adds ε before the bias correction, which makes it larger at first.
        correction = jnp.sqrt(1 - _ADAM_MEMORY ** (optax.tree.get(state, "count") + 1))
        eps /= jnp.where(tensorflow_eps > 0, correction, 1)
        return optax.scale_by_adam(b2=_ADAM_MEMORY, eps=eps).update(gradient, state)


def _places(params: Weights) -> HostInts:
    """[layer, output, input]: each weight's place in the flat vector, or −1 as padding.

    The bias counts as one more input.
    """
    leaves, structure = jax.tree.flatten(params)
    ends = np.cumsum([leaf.size for leaf in leaves])
    numbers = np.split(np.arange(ends[-1]), ends[:-1])
    numbers = [part.reshape(leaf.shape) for part, leaf in zip(numbers, leaves, strict=True)]
    numbered = jax.tree.unflatten(structure, numbers)
    layers = [np.column_stack([layer["bias"], layer["kernel"]]) for layer in numbered.values()]
    places = np.full((len(layers), *np.max([layer.shape for layer in layers], axis=0)), -1)
    for padded, layer in zip(places, layers, strict=True):
        padded[: layer.shape[0], : layer.shape[1]] = layer
    return places


def _turned(axes: Floats, curvature: Floats) -> Floats:
    """Axes [layer, axis, entry] nearer to the eigenvectors, by one step of the QR algorithm.

    Gram–Schmidt is written out, since LAPACK inside a scan over several CPU devices can deadlock.
    """
    size = jnp.trace(curvature, axis1=1, axis2=2)[:, None, None]
    pulled = matmul(axes, curvature / jnp.maximum(size, 1e-30)) + _FLAT * axes
    numbers = jnp.arange(axes.shape[1])[:, None]

    def settle(at: jax.Array, axes: Floats) -> Floats:
        column = lax.dynamic_slice_in_dim(axes, at, 1, axis=1)
        overlaps = matmul(axes, column.mT)
        square = lax.dynamic_slice_in_dim(overlaps, at, 1, axis=1)
        later = axes - (numbers > at) * overlaps / square * column
        return jnp.where(numbers == at, column * lax.rsqrt(square), later)

    return lax.fori_loop(0, len(numbers), settle, pulled)


class Soap:
    """SOAP (Vyas et al., 2024): Adam along the principal axes of each layer's recent gradients.

    A link's features are strongly correlated, so the loss has long, slanted valleys, in which Adam
    alone crawls. All layers are padded to one shape, which compiles far faster than each apart.
    """

    def __init__(self, params: Weights) -> None:
        self._places = _places(params)
        self._back = np.argsort(self._places.ravel())[np.count_nonzero(self._places < 0) :]

    def start(self) -> OptimiserState:
        zeros = np.zeros(self._places.shape, np.float32)
        count, rows, columns = self._places.shape
        outputs = np.tile(np.eye(rows, dtype=np.float32), (count, 1, 1))
        inputs = np.tile(np.eye(columns, dtype=np.float32), (count, 1, 1))
        adam = optax.ScaleByAdamState(np.int32(0), zeros, zeros)
        return SoapState(adam, (0 * outputs, 0 * inputs), (outputs, inputs))

    def refreshed(self, state: OptimiserState) -> OptimiserState:
        """The axes turn slowly, so Adam's moments along them stay as they are."""
        return state._replace(axes=jax.tree.map(_turned, state.axes, state.curvature))

    def direction(
        self, gradient: Vector, state: OptimiserState, eps: Scalar, tensorflow_eps: Scalar
    ) -> tuple[Vector, OptimiserState]:
        layers = jnp.append(gradient, 0)[self._places]
        outputs, inputs = (_SOAP_MEMORY * moment for moment in state.curvature)
        curvature = (outputs + matmul(layers, layers.mT), inputs + matmul(layers.mT, layers))
        adam = optax.scale_by_adam(b2=_SOAP_MEMORY, eps=eps)
        left, right = state.axes
        step, rotated = adam.update(matmul(matmul(left, layers), right.mT), state.rotated)
        flat = matmul(matmul(left.mT, step), right).ravel()[self._back]
        return flat, SoapState(rotated, curvature, state.axes)


OPTIMISERS: dict[str, type[Adam | Soap]] = {"adam": Adam, "soap": Soap}
