"""Operations across the rows of a state, each in the form that XLA runs fastest on a CPU."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import reduce

import jax
import jax.numpy as jnp
from jax import lax

from qrjax.arrays import FlagRows, NodeRows, Rows

# Up to this many rows a chain of selects is faster than a gather.
_SELECT_ROWS = 8


def row_numbers(rows: Rows) -> NodeRows:
    """0, 1, 2, ..., shaped to broadcast against `rows`."""
    return jnp.arange(len(rows), dtype=jnp.int32).reshape((-1,) + (1,) * (rows.ndim - 1))


def like_rows(values: Rows, rows: Rows) -> Rows:
    """Values for each row, shaped to broadcast against `rows`."""
    return values.reshape(values.shape + (1,) * (rows.ndim - values.ndim))


def look_up(table: Rows, row: NodeRows, first: int = 0) -> jax.Array:
    """table[row] for each chain. A row before `first` or past the end gives an arbitrary entry."""
    if len(table) - first > _SELECT_ROWS:
        return jnp.take_along_axis(table, row, axis=0, mode="clip")
    found = jnp.broadcast_to(table[first : first + 1], row.shape)
    for index in range(first + 1, len(table)):
        found = jnp.where(row == index, table[index : index + 1], found)
    return found


def is_among(asked: NodeRows, entries: NodeRows, highest: int) -> FlagRows:
    """Whether each asked number is among a chain's entries, through a bit set.

    Entries from 1 to `highest` count, and none of those may repeat.
    """
    one, slot, asked = jnp.uint32(1), entries - 1, asked - 1
    found = []
    for word in range(max((highest + 31) // 32, 1)):
        counts = (slot >> 5 == word) & (slot < highest)
        bits = counts.astype(jnp.uint32) << (slot & 31).astype(jnp.uint32)
        taken = bits.sum(axis=0, keepdims=True, dtype=jnp.uint32)
        found.append((asked >> 5 == word) & ((taken >> (asked & 31).astype(jnp.uint32)) & one > 0))
    return reduce(operator.or_, found)


def over_rows(operation: Callable[[Rows, Rows], Rows], rows: Rows) -> jax.Array:
    """Folds the rows into one, with no row axis left."""
    return jnp.asarray(reduce(operation, (rows[row : row + 1] for row in range(len(rows))))[0])


def running(operation: Callable[[Rows, Rows], Rows], rows: Rows) -> jax.Array:
    """A running sum or maximum down the rows."""
    if len(rows) > _SELECT_ROWS:
        return lax.associative_scan(operation, rows)
    return lax.cumsum(jnp.asarray(rows)) if operation is jnp.add else lax.cummax(jnp.asarray(rows))


def one_row(rows: Rows, row: jax.Array) -> jax.Array:
    return lax.dynamic_slice_in_dim(rows, row, 1, allow_negative_indices=False)


def with_row(rows: Rows, row: jax.Array, values: Rows) -> jax.Array:
    return lax.dynamic_update_slice_in_dim(rows, values, row, 0, allow_negative_indices=False)
