"""A deterministic policy written out state by state, as the solver finds it."""

from __future__ import annotations

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np

from qrjax.arrays import AgeRows, FlagRows, Flags, Ints, NodeRows, Rows
from qrjax.chain.compiling import materialised
from qrjax.chain.layout import Layout
from qrjax.chain.numbering import Numbering, link_places
from qrjax.chain.state import Links, State
from qrjax.errors import InputError
from qrjax.policies.base import Policy
from qrjax.policies.cells import Cells


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Table(Policy):
    """A state's entry has a bit for each link, at its place in `link_places`: keep it, or swap.

    A link in the last cell is dropped. In a shape that the table's own chain cannot reach, it
    swaps at once and keeps the other links.
    """

    numbering: Numbering
    cells: Cells
    keep_bits: Ints
    swap_bits: Ints | None
    # How many cells each link may enter, from its own on, before the table could act.
    idle_cells: Ints | None
    made_for: Layout = dataclasses.field(metadata={"static": True})
    oldest: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(
        cls,
        numbering: Numbering,
        cells: Cells,
        bits: tuple[Ints, Ints | None, Ints | None],
        layout: Layout,
    ) -> Table:
        """`bits` holds `keep_bits`, `swap_bits` and `idle_cells`."""
        last_cell = float(np.max(cells.start)) + (numbering.cells - 1) * float(cells.width)
        return cls(numbering, cells, *bits, layout, max(math.ceil(last_cell), 1))

    def _entry(self, column: Ints, state: State) -> tuple[Ints, Flags, NodeRows]:
        cell = self.cells.holding(state, self.numbering.cells - 1)
        number, known = self.numbering.number(state, cell)
        entry = materialised(jnp.asarray(column).at[number].get(mode="clip")).astype(jnp.int32)
        return entry[None], known[None], cell

    def _read(self, bits: Ints, state: State) -> tuple[FlagRows, NodeRows]:
        entry, known, cell = self._entry(bits, state)
        return ((entry >> link_places(state.far, state.layout)) & 1 > 0) | ~known, cell

    def keep(self, links: Links | State) -> Rows:
        kept, cell = self._read(self.keep_bits, State.of(links))
        return kept & (cell < self.numbering.cells - 1)

    def swap(self, links: Links | State) -> Rows:
        if self.swap_bits is None:
            return super().swap(links)
        return self._read(self.swap_bits, State.of(links))[0]

    def next_look(self, links: Links | State, acted: FlagRows) -> AgeRows:
        if self.idle_cells is None:
            return links.age
        idle_cells, known, cell = self._entry(self.idle_cells, state := State.of(links))
        return jnp.where(acted, state.age, self.cells.age_at(state, cell + idle_cells * known))

    @property
    def controls_swaps(self) -> bool:
        return self.swap_bits is not None

    @property
    def horizon(self) -> int:
        return self.oldest

    @property
    def segments(self) -> int:
        return self.made_for.segments

    @property
    def layout(self) -> Layout:
        return self.made_for

    def for_layout(self, layout: Layout) -> Policy:
        super().for_layout(layout)
        if layout.memories > 1:
            raise InputError(
                f"env.memories={layout.memories}: a table holds one link for each node. Train "
                "on this chain."
            )
        if layout.measuring_ends != self.made_for.measuring_ends:
            ends = ("store", "measure")
            raise InputError(
                f"env.end_nodes={ends[layout.measuring_ends]}: this table was made for ends that "
                f"{ends[self.made_for.measuring_ends]}. Solve this chain for its own."
            )
        return self

    def __repr__(self) -> str:
        states = np.size(self.keep_bits)
        return f"Table({self.segments} segments, {states:,} states, ages below {self.oldest:,})"
