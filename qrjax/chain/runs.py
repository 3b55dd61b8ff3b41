"""Follows each run of links that a step's swaps join, to its far end."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from qrjax.arrays import AgeRows, FlagRows, NodeRows, Rows
from qrjax.chain.rows import look_up, one_row, with_row
from qrjax.chain.state import State

# A run's far node and its two flags share an integer, so that following it takes fewer look-ups.
_FAR = 2**9 - 1
_JOINED = 2**9
_FAILED = 2**10


def follow_runs(state: State, joined: FlagRows, failed: FlagRows | None) -> tuple[State, FlagRows]:
    """Stretches each link over those joined to it on its right, and adds their ages to its own.

    `joined` marks the links whose left node swaps, and `failed` those where that goes wrong.
    Also returns the links that now hold a failed swap.
    """
    layout = state.layout
    if layout.segments == 1:
        return state, jnp.zeros_like(joined)
    runs = state.far | joined * jnp.int32(_JOINED)
    if failed is not None:
        runs = runs | failed * jnp.int32(_FAILED)

    def sweep(extend: Callable[[Rows, jax.Array], Rows], rows: Rows) -> Rows:
        """From right to left, so that the run at a link's far end is already whole."""

        def one(done: jax.Array, rows: Rows) -> Rows:
            row = layout.rows - 2 - done
            return with_row(rows, row, extend(rows, row))

        # A loop, not unrolled: XLA would fuse the rows and recompute each for every later one.
        return lax.fori_loop(0, layout.rows - 1, one, rows)

    def stretched(runs: NodeRows, row: jax.Array) -> NodeRows:
        run = one_row(runs, row)
        onward = (run & _FAR) + layout.spare
        ahead = look_up(runs, onward, first=layout.spare + 1)
        longer = (ahead & (_FAR | _FAILED)) | (run & (_JOINED | _FAILED))
        return jnp.where(
            (onward > layout.spare) & (onward < layout.rows) & (ahead & _JOINED > 0), longer, run
        )

    runs = sweep(stretched, runs)
    far = runs & _FAR

    def summed(ages: AgeRows, row: jax.Array) -> AgeRows:
        age, own_end = one_row(ages, row), one_row(state.far, row)
        goes_on = own_end != one_row(far, row)
        return jnp.where(
            goes_on, age + look_up(ages, own_end + layout.spare, layout.spare + 1), age
        )

    # A sweep of its own: XLA copies the arrays of a loop in which one reads another.
    return state.with_links(far, sweep(summed, state.age)), runs & _FAILED > 0
