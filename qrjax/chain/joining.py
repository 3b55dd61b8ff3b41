"""Follows each run of links that a step's swaps join, to its far end."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from qrjax.arrays import FlagRows, NodeRows, Rows
from qrjax.chain.rows import look_up, rows_from, with_rows
from qrjax.chain.state import State

# A run's far node and its two flags share an integer, so that following it takes fewer look-ups.
_FAR = 2**9 - 1
_JOINED = 2**9
_FAILED = 2**10


class Runs(NamedTuple):
    """For each link, the run of links that starts with it."""

    far: NodeRows  # where it ends
    broken: FlagRows  # whether it holds a failed swap
    total: Callable[[Rows], Rows]  # sums a value of each link along it


def follow_runs(state: State, onward: NodeRows, joined: FlagRows, failed: FlagRows | None) -> Runs:
    """`onward` is the row that a link's right node would join it to.

    `joined` marks the links whose left node swaps, and `failed` those where that goes wrong.
    """
    layout, first = state.layout, state.layout.first_rows
    if layout.segments == 1:
        return Runs(state.far, jnp.zeros_like(joined), lambda rows: rows)
    runs = state.far | joined * jnp.int32(_JOINED)
    if failed is not None:
        runs = runs | failed * jnp.int32(_FAILED)

    def sweep(extend: Callable[[Rows, Callable[[Rows], Rows]], Rows], rows: Rows) -> Rows:
        """Node by node from the right, so that the run at a link's far end is already whole."""

        def one(done: jax.Array, rows: Rows) -> Rows:
            row = layout.rows - (2 + done) * layout.memories
            return with_rows(
                rows, row, extend(rows, lambda own: rows_from(own, row, layout.memories))
            )

        # A loop, not unrolled: XLA would fuse the rows and recompute each for every later one.
        rows = lax.fori_loop(0, layout.segments - 2 + (not layout.spare), one, rows)
        if layout.spare:
            rows = with_rows(rows, jnp.int32(0), extend(rows, lambda own: own[:first]))
        return rows

    def stretched(runs: NodeRows, here: Callable[[Rows], Rows]) -> NodeRows:
        run, row = here(runs), here(onward)
        ahead = look_up(runs, row, first)
        longer = (ahead & (_FAR | _FAILED)) | (run & (_JOINED | _FAILED))
        return jnp.where((row >= first) & (row < layout.rows) & (ahead & _JOINED > 0), longer, run)

    runs = sweep(stretched, runs)
    far = runs & _FAR

    def summed(values: Rows, here: Callable[[Rows], Rows]) -> Rows:
        own, goes_on = here(values), here(state.far) != here(far)
        return jnp.where(goes_on, own + look_up(values, here(onward), first), own)

    # Each sum has a sweep of its own: XLA copies the arrays of a loop in which one reads another.
    return Runs(far, runs & _FAILED > 0, lambda values: sweep(summed, values))
