"""All states with ages in so many cells, and the tables that say where each one leads.

A link's cell counts the age that it has gained since its segments were made. So a new link is in
cell 0, a swap adds cells, and the tables hold no hardware value.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qrjax.arrays import HostFlags, HostInts
from qrjax.chain.numbering import Numbering, shape_code
from qrjax.exact.shapes import Shape, Stage, Structure, reachable_shapes


class Entries(NamedTuple):
    """A sparse matrix whose values are the chances of outcomes."""

    row: HostInts
    column: HostInts
    outcome: HostInts
    shape: tuple[int, int]


class Block(NamedTuple):
    """Shapes with as many links and options. A stage has its rows in the order [option, state]."""

    shapes: list[Shape]
    states: slice
    rows: dict[Stage, slice]

    def options(self, stage: Stage) -> int:
        return len(self.shapes[0].moves[stage].options)


class Outcomes(NamedTuple):
    """The outcomes of one stage from all shapes, and the draws of luck that make up each."""

    draws: HostInts  # [draw, 2 · row]
    shape_of_draw: HostInts
    outcome_of_draw: HostInts
    shape: HostInts  # [outcome]
    parents: HostInts  # [outcome, link + 1], for each link after it and for the delivered pair


def outcomes_of(shapes: list[Shape], stage: Stage) -> Outcomes:
    moves = [shape.moves[stage] for shape in shapes]
    counts = [len(move.option) for move in moves]
    far, parents = (
        np.concatenate([getattr(m, part) for m in moves]) for part in ("far", "parents")
    )
    by_link = np.argsort(np.column_stack([far == 0, np.ones(len(far))]), axis=1, kind="stable")
    return Outcomes(
        np.concatenate([move.draws for move in moves]),
        np.repeat(np.arange(len(shapes)), [len(move.draws) for move in moves]),
        np.concatenate(
            [
                m.outcome + end - n
                for m, end, n in zip(moves, np.cumsum(counts), counts, strict=True)
            ]
        ),
        np.repeat(np.arange(len(shapes)), counts),
        np.take_along_axis(parents, by_link, axis=1),
    )


def cells_of(links: int, cells: int) -> HostInts:
    """[link, state] for the states of a shape, in the order of `Numbering`."""
    return np.indices((cells,) * links, np.int32).reshape(links, cells**links)[::-1]


class Space:
    """State 0 is the empty chain. The last cell stands for its own age or any greater."""

    def __init__(self, structure: Structure, cells: int) -> None:
        self.structure, self.cells = structure, cells
        self.blocks: list[Block] = []
        self.size, self.rows = 0, dict.fromkeys(structure.stages, 0)
        for shapes in reachable_shapes(structure):
            count, spans = len(shapes) * cells ** shapes[0].links, {}
            for stage, first in self.rows.items():
                self.rows[stage] += count * len(shapes[0].moves[stage].options)
                spans[stage] = slice(first, self.rows[stage])
            self.blocks.append(Block(shapes, slice(self.size, self.size + count), spans))
            self.size += count
        self.shapes = [shape for block in self.blocks for shape in block.shapes]
        self.far = np.stack([shape.far for shape in self.shapes], axis=1)  # [row, shape]
        self.numbering = Numbering.of(self.far, structure.layout, cells)
        self.sizes = np.array([cells**shape.links for shape in self.shapes])
        self.most_links = self.shapes[-1].links
        self.delivered_cells = self.most_links * (cells - 1) + 1
        self.outcomes = {stage: outcomes_of(self.shapes, stage) for stage in structure.stages}

    def spans(self) -> Iterator[tuple[Shape, slice]]:
        """Each shape with the numbers of its states."""
        for shape, end, size in zip(self.shapes, np.cumsum(self.sizes), self.sizes, strict=True):
            yield shape, slice(end - size, end)

    @functools.cached_property
    def shape_of_state(self) -> HostInts:
        return np.repeat(np.arange(len(self.shapes), dtype=np.int32), self.sizes)

    @functools.cached_property
    def cell(self) -> HostInts:
        """[row, state], 0 where no link stands."""
        cell = np.zeros((len(self.far), self.size), np.int32)
        for shape, states in self.spans():
            cell[shape.far > 0, states] = cells_of(shape.links, self.cells)
        return cell

    @functools.cached_property
    def link_ends(self) -> tuple[HostInts, HostInts]:
        """The left and the right node of each [link, shape]. The right is 0 past a shape's last."""
        rows = np.argsort(self.far == 0, axis=0, kind="stable")[: self.most_links]
        return self.structure.layout.near[rows], np.take_along_axis(self.far, rows, axis=0)

    def near_last_cell(self, margin: int = 0) -> HostFlags:
        """The states with a link in the last cell, or within `margin` of it."""
        return (self.cell.max(axis=0) >= self.cells - 1 - margin) & (self.shape_of_state > 0)

    def state_of_row(self, stage: Stage) -> HostInts:
        states = np.arange(self.size, dtype=np.int32)
        return np.concatenate([np.tile(states[b.states], b.options(stage)) for b in self.blocks])

    @functools.cached_property
    def tables(self) -> dict[Stage, tuple[Entries, Entries]]:
        """For each stage, where its rows lead and the cells in which they deliver."""
        return {stage: self._tables(stage) for stage in self.structure.stages}

    def _tables(self, stage: Stage) -> tuple[Entries, Entries]:
        moves: list[tuple[HostInts, HostInts, int]] = []
        pairs: list[tuple[HostInts, HostInts, int]] = []
        for block in self.blocks:
            cells = cells_of(block.shapes[0].links, self.cells)
            places = np.arange(cells.shape[1], dtype=np.int32)

            @functools.cache
            def total(parents: int, cells: HostInts = cells) -> HostInts:
                return cells[(parents >> np.arange(len(cells))) & 1 > 0].sum(axis=0, dtype=np.int32)

            for member, shape in enumerate(block.shapes):
                move = shape.moves[stage]
                codes = shape_code(move.far.T, self.structure.layout)
                offsets = self.numbering.offsets[np.searchsorted(self.numbering.codes, codes)]
                for at, option in enumerate(move.option.tolist()):
                    row = (
                        places
                        + block.rows[stage].start
                        + (option * len(block.shapes) + member) * len(places)
                    )
                    target = np.full_like(places, offsets[at])
                    for link, parents in enumerate(
                        move.parents[at, :-1][move.far[at] > 0].tolist()
                    ):
                        target += np.minimum(total(parents), self.cells - 1) * self.cells**link
                    if move.delivers[at]:
                        pairs.append((row, total(int(move.parents[at, -1])), len(moves)))
                    moves.append((row, target, len(moves)))
        rows = self.rows[stage]
        return _entries(moves, (rows, self.size)), _entries(pairs, (rows, self.delivered_cells))


def _entries(parts: list[tuple[HostInts, HostInts, int]], shape: tuple[int, int]) -> Entries:
    rows, columns, outcomes = zip(*parts or [(np.zeros(0, np.int32),) * 2 + (0,)], strict=True)
    outcome = np.repeat(np.array(outcomes, np.int32), [len(row) for row in rows])
    return Entries(np.concatenate(rows), np.concatenate(columns), outcome, shape)


@functools.lru_cache(maxsize=2)  # a space can take gigabytes
def build_space(structure: Structure, cells: int) -> Space:
    return Space(structure, cells)
