"""Float64 inside a caller's float32 program: on the device, and on the way to the host."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Protocol, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from qrjax.arrays import Array, Floats, HostVector

Leaves: TypeAlias = list[Array]
Tree = TypeVar("Tree")


class Host(Protocol):
    """Calls NumPy code from inside a program. `sizes` are the lengths of its results."""

    def __call__(
        self,
        function: Callable[[Tree], Sequence[HostVector]],
        sizes: Sequence[int],
        arguments: Tree,
    ) -> list[Floats]: ...


def on_host(
    function: Callable[[Tree], Sequence[HostVector]], sizes: Sequence[int], arguments: Tree
) -> list[Floats]:
    """Calls NumPy code on float64 arrays, with no gradient. Using JAX there may deadlock.

    They travel as pairs of 32-bit integers, since a callback runs after the precision context has
    ended.
    """

    def call(halves: Tree) -> list[np.ndarray]:
        given = jax.tree.map(lambda leaf: np.array(leaf).view(np.float64)[..., 0], halves)
        return [np.array(part, np.float64)[:, None].view(np.uint32) for part in function(given)]

    def as_halves(leaf: Floats) -> jax.Array:
        return lax.bitcast_convert_type(lax.stop_gradient(jnp.asarray(leaf, float)), jnp.uint32)

    shapes = [jax.ShapeDtypeStruct((size, 2), jnp.uint32) for size in sizes]
    results = jax.pure_callback(call, shapes, jax.tree.map(as_halves, arguments))
    return [lax.bitcast_convert_type(halves, jnp.float64) for halves in results]


def in_float64(
    value: Callable[[Leaves, Leaves], jax.Array],
    value_and_grad: Callable[[Leaves, Leaves], tuple[jax.Array, Leaves]],
    check: Callable[[list[bool]], None],
) -> Callable[[Leaves, Leaves], jax.Array]:
    """A scalar function of floats and integers that runs in float64, wherever JAX later calls it.

    Transformations act after the precision context has ended, so each rule enters it again.
    `check` sees which floats are differentiated, and may refuse.
    """
    result_type = jnp.result_type(float)

    def run(function: Callable[..., Tree], floats: Leaves, integers: Leaves) -> Tree:
        with jax.enable_x64():
            result = function([jnp.asarray(leaf).astype(np.float64) for leaf in floats], integers)
            return jax.tree.map(lambda leaf: leaf.astype(result_type), result)

    def mapped(function: Callable[..., Tree]) -> Callable[[Leaves, Leaves], Tree]:
        return jax.custom_batching.sequential_vmap(functools.partial(run, function))

    def with_slope(
        primals: tuple[Leaves, Leaves], tangents: tuple[Leaves, Leaves]
    ) -> tuple[jax.Array, jax.Array]:
        moved = [not isinstance(move, SymbolicZero) for move in tangents[0]]
        check(moved)
        result, slopes = mapped(value_and_grad)(*primals)
        terms = zip(slopes, tangents[0], moved, strict=True)
        return result, sum(
            (jnp.sum(s * move) for s, move, on in terms if on), jnp.zeros_like(result)
        )

    function = jax.custom_jvp(lambda floats, integers: mapped(value)(floats, integers))
    function.defjvp(with_slope, symbolic_zeros=True)
    return function
