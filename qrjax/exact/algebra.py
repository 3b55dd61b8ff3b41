"""Sparse matrices of SciPy or of JAX, as their values are, so that one formula serves both."""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from qrjax.arrays import Floats, HostInts, Vector
from qrjax.exact.space import Entries

# Checks of the indices would double the time to trace and compile.
_IN_RANGE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


@runtime_checkable
class Matrix(Protocol):
    def __matmul__(self, other: Any) -> Any:
        """The product with a vector, or in SciPy also with another matrix."""


class _Traced(NamedTuple):
    values: Vector
    row: HostInts
    column: HostInts
    rows: int

    def __matmul__(self, vector: Vector) -> Vector:
        taken = jnp.asarray(vector).at[self.column].get(**_IN_RANGE)
        return sum_by(self.values * taken, self.row, self.rows)


def sum_by(values: Floats, group: HostInts, groups: int) -> Vector:
    if isinstance(values, jax.Array):
        return jnp.zeros(groups, values.dtype).at[group].add(values, **_IN_RANGE)
    return np.bincount(group, values, groups).astype(float)


def matrix(values: Vector, row: HostInts, column: HostInts, shape: tuple[int, int]) -> Matrix:
    if isinstance(values, jax.Array):
        return _Traced(values, row, column, shape[0])
    if not (used := np.asarray(values) != 0).all():
        values, row, column = values[used], row[used], column[used]
    return sparse.csr_array((values, (row, column)), shape)


def weighted(entries: Entries, chances: Vector) -> Matrix:
    return matrix(chances[entries.outcome], entries.row, entries.column, entries.shape)


def diagonal(values: Vector) -> Matrix:
    places = np.arange(len(values), dtype=np.int32)
    return matrix(values, places, places, (len(values),) * 2)
