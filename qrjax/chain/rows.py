"""Operations across the rows of a state, each in the form that XLA runs fastest on a CPU."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import reduce

import jax
import jax.numpy as jnp
from jax import lax

from qrjax.arrays import FlagRows, Floats, HostInts, Index, Ints, NodeRows, Rows
from qrjax.chain.compiling import materialised

# Up to this many rows a chain of selects is faster than a gather.
_SELECT_ROWS = 8
_LOOK_UP_ROWS = 12  # the same in a whole table; part of one is being rewritten by a loop
_SUMMED_ROWS = 32  # up to this many a loop of selects is faster than a scatter
_UNROLLED_TERMS = 16


def row_numbers(rows: Rows) -> NodeRows:
    """0, 1, 2, ..., shaped to broadcast against `rows`."""
    return jnp.arange(len(rows), dtype=jnp.int32).reshape((-1,) + (1,) * (rows.ndim - 1))


def like_rows(values: Rows, rows: Rows) -> Rows:
    """Values for each row, shaped to broadcast against `rows`."""
    return values.reshape(values.shape + (1,) * (rows.ndim - values.ndim))


def look_up(table: Rows, row: NodeRows, first: int = 0) -> jax.Array:
    """table[row] for each chain. A row before `first` or past the end gives an arbitrary entry."""
    if len(table) - first > (_SELECT_ROWS if first else _LOOK_UP_ROWS):
        return materialised(jnp.take_along_axis(*materialised((table, row)), axis=0, mode="clip"))
    picked = jnp.broadcast_to(table[first : first + 1], row.shape)
    for index in range(first + 1, len(table)):
        picked = jnp.where(row == index, table[index : index + 1], picked)
    return picked


def by_link(matrix: Floats | Ints, near: HostInts, far: NodeRows) -> jax.Array:
    """matrix[near, far] for each row, where `near` is the same in all chains."""
    rows = jnp.asarray(matrix)[near]
    if len(matrix) > _SELECT_ROWS + 1:
        return materialised(
            jnp.take_along_axis(rows, far.reshape(len(far), -1), axis=1, mode="clip").reshape(
                far.shape
            )
        )
    picked = jnp.broadcast_to(like_rows(rows[:, 1], far), far.shape)
    for node in range(2, len(matrix)):
        picked = jnp.where(far == node, like_rows(rows[:, node], far), picked)
    return materialised(picked)


def is_among(asked: NodeRows, entries: NodeRows, highest: int) -> FlagRows:
    """Whether each asked number is among a chain's entries. Many go through a bit set.

    Entries from 1 to `highest` count, and none of those may repeat.
    """
    if len(entries) <= _SELECT_ROWS:
        matches = (asked == entries[row : row + 1] for row in range(len(entries)))
        return reduce(operator.or_, matches) & (asked >= 1) & (asked <= highest)
    one, slot, asked = jnp.uint32(1), entries - 1, asked - 1
    in_words = []
    for word in range(max((highest + 31) // 32, 1)):
        counts = (slot >> 5 == word) & (slot < highest)
        bits = counts.astype(jnp.uint32) << (slot & 31).astype(jnp.uint32)
        taken = bits.sum(axis=0, keepdims=True, dtype=jnp.uint32)
        in_words.append(
            (asked >> 5 == word) & ((taken >> (asked & 31).astype(jnp.uint32)) & one > 0)
        )
    return reduce(operator.or_, in_words)


def moved_to(values: Rows, to_row: NodeRows, rows: int) -> jax.Array:
    """The inverse of `look_up`: sums values into rows. A row out of range drops its value."""
    values, to_row = materialised((values, to_row))
    if rows <= _SELECT_ROWS:
        target = jnp.arange(rows).reshape(-1, *[1] * (values.ndim - 1))
        return reduce(
            jnp.add,
            (
                jnp.where(to_row[r : r + 1] == target, values[r : r + 1], 0)
                for r in range(len(values))
            ),
        )
    if rows <= _SUMMED_ROWS:
        return summed_by(values, to_row, rows)
    to_row = jnp.where(to_row < 0, rows, to_row)
    batch = jnp.indices(to_row.shape, sparse=True)[1:]
    return (
        jnp.zeros((rows, *to_row.shape[1:]), values.dtype)
        .at[to_row, *batch]
        .add(values, mode="drop")
    )


def summed(count: int, term: Callable[[Index], Rows], like: Rows) -> jax.Array:
    """term(0) + ... + term(count − 1), with no array of all the terms. Many take a loop."""
    start = jnp.zeros_like(like)
    if count <= _UNROLLED_TERMS:
        return materialised(reduce(jnp.add, map(term, range(count)), start))
    return materialised(
        lax.fori_loop(0, count, lambda at, total: total + term(at), start, unroll=8)
    )


def summed_by(values: Rows, node: NodeRows, nodes: int) -> jax.Array:
    """[node, ...]: `moved_to` for many rows and few nodes, where a loop beats a scatter."""
    targets, (node, values) = like_rows(jnp.arange(nodes), node), materialised((node, values))

    def term(row: Index) -> Rows:
        return jnp.where(rows_from(node, row, 1) == targets, rows_from(values, row, 1), 0)

    return summed(len(node), term, jnp.zeros((nodes, *values.shape[1:]), values.dtype))


def over_rows(operation: Callable[[Rows, Rows], Rows], rows: Rows) -> jax.Array:
    """Reduces over the rows, as a sum or a minimum does, in a form that XLA vectorises."""
    rows = materialised(rows)
    return jnp.asarray(reduce(operation, (rows[row : row + 1] for row in range(len(rows))))[0])


def running(operation: Callable[[Rows, Rows], Rows], rows: Rows) -> jax.Array:
    """A running sum or maximum down the rows."""
    if len(rows) > _SELECT_ROWS:
        return lax.associative_scan(operation, rows)
    return lax.cumsum(jnp.asarray(rows)) if operation is jnp.add else lax.cummax(jnp.asarray(rows))


def rows_from(rows: Rows, row: Index, count: int) -> jax.Array:
    return lax.dynamic_slice_in_dim(rows, row, count, allow_negative_indices=False)


def with_rows(rows: Rows, row: jax.Array, values: Rows) -> jax.Array:
    return lax.dynamic_update_slice_in_dim(rows, values, row, 0, allow_negative_indices=False)
