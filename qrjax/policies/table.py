"""A deterministic policy written out state by state, as the solver finds it."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from qrjax.chain.numbering import Numbering
from qrjax.chain.rules import Links, Rows, row_numbers
from qrjax.policies.base import Policy


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Table(Policy):
    """Bit i of a state's entry keeps the link at node i, or swaps at node i.

    In a shape that its chain cannot reach, it swaps at once and keeps links younger than the cap.
    """

    numbering: Numbering
    keep_bits: Any
    swap_bits: Any | None
    length: int = dataclasses.field(metadata={"static": True})

    def _read(self, bits: Any, links: Links) -> Rows:
        number, known = self.numbering.number(links)
        entry = jnp.asarray(bits).at[number].get(mode="clip").astype(jnp.int32)
        return ((entry[None] >> row_numbers(links.far)) & 1 > 0) | ~known[None]

    def keep(self, links: Links) -> Rows:
        return self._read(self.keep_bits, links) & (links.age < self.numbering.cap)

    def swap(self, links: Links) -> Rows:
        return super().swap(links) if self.swap_bits is None else self._read(self.swap_bits, links)

    @property
    def controls_swaps(self) -> bool:
        return self.swap_bits is not None

    @property
    def horizon(self) -> int:
        return self.numbering.cap

    @property
    def segments(self) -> int:
        return self.length
