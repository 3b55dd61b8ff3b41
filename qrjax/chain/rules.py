"""The rules of the chain, as deterministic functions of state, action and luck.

The sampler draws the luck and the solver enumerates it. Every array has n rows, then any batch
axes. Row i stands for segment i, for node i, or for the link whose left end is node i. The batch
comes last so that each row is one SIMD loop.
"""

from __future__ import annotations

import operator
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

Rows = Any  # an array of shape [n, *batch]

MAX_AGE = 2**20 - 1
# A run of links is packed in one int32, so that following it costs one look-up.
_FAR_MASK = 2**9 - 1
_SWAPS = 2**9
_FAILED = 2**10
_AGE_SHIFT = 11
# Up to this many rows a chain of selects is faster than a gather.
_SELECT_ROWS = 8


class Links(NamedTuple):
    """The state of a chain: for each left node, its link's right node and age. 0 means no link."""

    far: Rows
    age: Rows

    @classmethod
    def empty(cls, segments: int, *batch: int) -> Links:
        """Chains that hold no link."""
        return cls(*(jnp.zeros((segments, *batch), jnp.int32) for _ in range(2)))


def row_numbers(rows: Rows) -> Rows:
    """0..n-1, shaped to broadcast against `rows`."""
    return jnp.arange(len(rows), dtype=jnp.int32).reshape((-1,) + (1,) * (rows.ndim - 1))


def look_up(table: Rows, row: Rows) -> Rows:
    """table[row] for each chain. A row out of range gives an arbitrary entry."""
    if len(table) > _SELECT_ROWS:
        return jnp.take_along_axis(table, row, axis=0, mode="clip")
    found = jnp.broadcast_to(table[:1], row.shape)
    for index in range(1, len(table)):
        found = jnp.where(row == index, table[index : index + 1], found)
    return found


def _ends_at(links: Links, node: Rows) -> Rows:
    """Whether the left memory of each given node is in use, through a bit set of right ends."""
    one, slot, asked = jnp.uint32(1), links.far - 1, node - 1
    in_use = []
    for word in range((len(slot) + 31) // 32):
        bits = (slot >> 5 == word).astype(jnp.uint32) << (slot & 31).astype(jnp.uint32)
        ends = bits.sum(axis=0, keepdims=True, dtype=jnp.uint32)  # no two links share an end
        in_use.append((asked >> 5 == word) & ((ends >> (asked & 31).astype(jnp.uint32)) & one > 0))
    return reduce(operator.or_, in_use)


def free_segments(links: Links) -> Rows:
    """Segments whose two memories are free, those underneath a longer link included."""
    return (links.far == 0) & ~_ends_at(links, row_numbers(links.far) + 1)


def ready_nodes(links: Links) -> Rows:
    """Nodes with both memories in use, which can swap."""
    return (links.far > 0) & _ends_at(links, row_numbers(links.far))


def discard(links: Links, keep: Rows) -> Links:
    """Phase 5: drop every link that is not kept."""
    return Links(jnp.where(keep, links.far, 0), jnp.where(keep, links.age, 0))


def generate(links: Links, made: Rows, survived: Rows | None = None) -> Links:
    """Phases 1 and 2: free segments try once, stored links may be lost, and all links age."""
    new = free_segments(links) & made
    if survived is not None:
        links = discard(links, survived)
    far = jnp.where(new, row_numbers(links.far) + 1, links.far)
    return Links(far, jnp.where(far > 0, jnp.minimum(links.age + 1, MAX_AGE), 0))


def swap(links: Links, chosen: Rows | None = None, worked: Rows | None = None) -> Links:
    """Phase 3: the chosen ready nodes swap at once. Ages add; one failure loses the whole run."""
    segments = len(links.far)
    swaps = ready_nodes(links) if chosen is None else ready_nodes(links) & chosen
    runs = (links.age << _AGE_SHIFT) | links.far | swaps * jnp.int32(_SWAPS)
    if worked is not None:
        runs = runs | (swaps & ~worked) * jnp.int32(_FAILED)

    def extend(done: Any, runs: Rows) -> Rows:
        # From right to left, so the run at a link's far end is already whole.
        node = segments - 2 - done
        run = lax.dynamic_slice_in_dim(runs, node, 1, allow_negative_indices=False)
        ahead = look_up(runs, run & _FAR_MASK)
        age = jnp.minimum((run >> _AGE_SHIFT) + (ahead >> _AGE_SHIFT), MAX_AGE)
        joined = (age << _AGE_SHIFT) | (ahead & (_FAR_MASK | _FAILED)) | (run & (_SWAPS | _FAILED))
        run = jnp.where((run & _FAR_MASK < segments) & (ahead & _SWAPS > 0), joined, run)
        return lax.dynamic_update_slice_in_dim(runs, run, node, 0, allow_negative_indices=False)

    # A loop, not unrolled: XLA would fuse the rows and recompute each for every later one.
    runs = lax.fori_loop(0, segments - 1, extend, runs)
    return discard(Links(runs & _FAR_MASK, runs >> _AGE_SHIFT), runs & (_SWAPS | _FAILED) == 0)


def deliver(links: Links) -> tuple[Links, Any]:
    """Phase 4: a link from end to end leaves. Returns the rest, and its age or 0."""
    complete = (links.far == len(links.far)) & (row_numbers(links.far) == 0)
    return discard(links, ~complete), jnp.where(complete[0], links.age[0], 0)
