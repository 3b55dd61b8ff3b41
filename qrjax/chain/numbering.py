"""Numbers the states of a short chain whose ages stop at a cap.

A shape says which links stand. A shape with k links has cap^k states, numbered from its offset
with the leftmost link's age changing fastest.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qrjax.chain.rules import Links, Rows

MAX_NUMBERED_SEGMENTS = 11  # the (n + 1)! shape codes must fit an int32


def shape_code(far: Rows) -> Any:
    """One integer for each shape: the links' lengths as digits of a factorial base."""
    segments = len(far)
    return sum(
        (far[node] - node) * (far[node] > 0) * math.factorial(segments - node)
        for node in range(segments)
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Numbering:
    """Shape codes in ascending order, and the number of each shape's first state."""

    codes: Any
    offsets: Any
    cap: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, shapes: np.ndarray, cap: int) -> Numbering:
        """Numbers the states of `shapes`, [shape, n], in the order given."""
        sizes = cap ** np.count_nonzero(shapes, axis=1)
        codes = shape_code(shapes.T)
        order = np.argsort(codes)
        offsets = np.cumsum(sizes) - sizes
        return cls(codes[order].astype(np.int32), offsets[order].astype(np.int32), cap)

    def number(self, links: Links) -> tuple[Any, Any]:
        """Each state's number with its ages clipped to the cap, and whether its shape is known."""
        code, codes = shape_code(links.far), jnp.asarray(self.codes)
        shape = jnp.searchsorted(codes, code).clip(0, len(codes) - 1)
        within = jnp.zeros_like(links.far[0])
        for far, age in zip(links.far[::-1], links.age[::-1], strict=True):
            within = jnp.where(far > 0, within * self.cap + jnp.minimum(age, self.cap) - 1, within)
        return jnp.asarray(self.offsets)[shape] + within, codes[shape] == code
