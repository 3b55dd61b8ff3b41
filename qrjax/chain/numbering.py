"""Numbers the states of a short chain whose ages lie in cells.

A shape says which links stand. A shape with k links has cells^k states, numbered from its offset.
Its links are in the order of their nodes, and the first one's cell changes fastest.
"""

from __future__ import annotations

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np

from qrjax.arrays import Flags, HostInts, Ints, NodeRows
from qrjax.chain.compiling import materialised
from qrjax.chain.layout import Layout
from qrjax.chain.rows import like_rows
from qrjax.chain.state import State

_FEW_SHAPES = 40  # for which comparing with each is faster than a search


def most_numbered_segments(measuring_ends: bool) -> int:
    """The shape codes must fit an int32."""
    return 9 if measuring_ends else 11


def shape_code(far: NodeRows, layout: Layout) -> Ints:
    """One integer for each shape: the links' lengths as digits of a factorial base.

    The digit of an end that measures is the set of its links' lengths.
    """
    code = 0 * far[0]
    for row, node in enumerate(layout.near.tolist()):
        digit = (1 << far[row]) >> 1 if layout.measuring_ends and node == 0 else far[row] - node
        code = code + digit * (far[row] > 0) * math.factorial(layout.segments - node)
    return code


def link_places(far: NodeRows, layout: Layout) -> NodeRows:
    """Each link's bit in a table: its left node, or n − 1 + far if it starts at a measuring end."""
    near = like_rows(layout.near.astype(np.int32), far)
    return near + (near == 0) * layout.measuring_ends * (layout.segments - 1 + far)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Numbering:
    """Shape codes in ascending order, and the number of each shape's first state."""

    codes: Ints
    offsets: Ints
    cells: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, shapes: HostInts, layout: Layout, cells: int) -> Numbering:
        """Numbers the states of `shapes`, [row, shape], in the order given."""
        sizes = cells ** np.count_nonzero(shapes, axis=0)
        codes = shape_code(shapes, layout)
        order = np.argsort(codes)
        offsets = np.cumsum(sizes) - sizes
        return cls(codes[order].astype(np.int32), offsets[order].astype(np.int32), cells)

    def _offset(self, code: Ints) -> Ints:
        """−1 for an unknown code."""
        codes, offsets = jnp.asarray(self.codes), jnp.asarray(self.offsets)
        if len(codes) <= _FEW_SHAPES:
            return (
                materialised(
                    sum(
                        (
                            jnp.where(code == known, offsets[at] + 1, 0)
                            for at, known in enumerate(codes)
                        ),
                        0 * code,
                    )
                )
                - 1
            )
        shape = jnp.searchsorted(codes, code).clip(0, len(codes) - 1)
        return jnp.where(codes[shape] == code, offsets[shape], -1)

    def number(self, state: State, cell: NodeRows) -> tuple[Ints, Flags]:
        """Each state's number, given its links' cells, and whether its shape is known."""
        code, cell = materialised((shape_code(state.far, state.layout), cell))
        offset = self._offset(code)
        first = state.layout.first_rows
        within = jnp.zeros_like(code)
        for far, digit in zip(state.far[first:][::-1], cell[first:][::-1], strict=True):
            within = jnp.where(far > 0, within * self.cells + digit, within)
        # Node 0's rows are in no order, so its links are taken by their far ends.
        for end in range(state.segments, 0, -1) if first > 1 else [state.far[0]]:
            there = [(far == end) & (end > 0) for far in state.far[:first]]
            digit = sum(there[row] * (cell[row] + 1) for row in range(first))
            within = jnp.where(digit > 0, within * self.cells + digit - 1, within)
        return materialised((offset + within, offset >= 0))
