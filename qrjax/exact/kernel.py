"""The numbers on a space's tables: the chances of its outcomes, and what a tick does."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qrjax.arrays import Floats, HostInts, HostMatrix, HostVector, Vector, array_module
from qrjax.chain.layout import Layout
from qrjax.chain.luck import firing_chances
from qrjax.exact.algebra import Matrix, sum_by, weighted
from qrjax.exact.grid import Grid, birth_ages
from qrjax.exact.shapes import NO, YES, Stage
from qrjax.exact.space import Outcomes, Space, cells_of
from qrjax.physics.objectives import Means, Objective, fidelity
from qrjax.physics.pairs import pair_table
from qrjax.physics.steps import Physics


class Move(NamedTuple):
    """A stage: from each of its rows to the next states, and to the cells that it delivers in."""

    states: Matrix
    pairs: Matrix


class Tick(NamedTuple):
    """A wait of up to H steps in each shape, which an event ends with the chance λ a step.

    An event in step u meets the ages of the tick's start with the weight 1 − u/H, and those of its
    end with u/H.
    """

    early: Floats  # Σ (1 − λ)^(u − 1) (1 − u/H)
    late: Floats  # Σ (1 − λ)^(u − 1) u/H
    idle: Floats  # (1 − λ)^H

    @classmethod
    def of(cls, chance: Floats, grid: Grid) -> Tick:
        xp, tick = array_module(chance, grid), grid.tick
        if grid.takes_single_steps:
            return cls(0 * chance, 1 + 0 * chance, 1 - chance)
        rare, certain = chance * tick < 1e-5, 1 - 1e-15
        log_idle = tick * xp.log1p(-xp.minimum(chance, certain))
        safe = xp.where(chance > 0, chance, 1)
        steps = xp.where(chance > 0, -xp.expm1(log_idle) / safe, tick)
        series = (tick - 1) * (1 / 2 - chance * (tick - 2) / 6)
        early = xp.where(rare | (tick == 1), series, (tick - steps) / (safe * tick))
        return cls(early, steps - early, xp.exp(log_idle))

    @property
    def steps(self) -> Vector:
        return self.early + self.late


def outcome_chances(outcomes: Outcomes, far: HostInts, physics: Physics) -> Vector:
    """The probability of each outcome, for shapes `far` [row, shape]."""
    xp, near = array_module(physics), Layout.of(physics).near
    far = far.T[outcomes.shape_of_draw]
    fires = firing_chances(physics, near, far)
    works = np.ones(far.shape) * (1 if physics.swap_success is None else physics.swap_success)
    yes, draws = xp.concatenate([fires, works], axis=1), outcomes.draws
    each = xp.where(draws == YES, yes, xp.where(draws == NO, 1 - yes, 1)).prod(axis=1)
    return sum_by(each, outcomes.outcome_of_draw, len(outcomes.shape))


def stage_chances(space: Space, physics: Physics) -> dict[Stage, Vector]:
    return {
        name: outcome_chances(outcomes, space.far, physics)
        for name, outcomes in space.outcomes.items()
    }


def event_chances(space: Space, chances: dict[Stage, Vector]) -> Vector:
    """λ for each shape."""
    return sum_by(chances["luck"], space.outcomes["luck"].shape, len(space.shapes))


def moves_of(space: Space, chances: dict[Stage, Vector]) -> dict[Stage, Move]:
    return {
        stage: Move(*(weighted(entries, by_outcome) for entries in space.tables[stage]))
        for stage, by_outcome in chances.items()
    }


def ageing_matrix(space: Space, physics: Physics, grid: Grid) -> sparse.csr_array:
    """Where a tick's ageing takes each state. A fraction of a cell is a chance of a whole one."""
    advances, near = grid.advances(physics), space.structure.layout.near
    rows, columns, chances = [], [], []
    for shape, states in space.spans():
        cells = cells_of(shape.links, space.cells)
        whole, part = np.divmod(advances[near, shape.far][shape.far > 0], 1)
        for further in itertools.product(*([0, 1] if share else [0] for share in part)):
            moved = np.minimum(cells + (whole + further).astype(np.int32)[:, None], space.cells - 1)
            rows.append(np.arange(states.start, states.stop, dtype=np.int32))
            columns.append(states.start + space.cells ** np.arange(shape.links) @ moved)
            chances.append(np.full(cells.shape[1], np.where(further, part, 1 - part).prod()))
    places = (np.concatenate(rows), np.concatenate(columns).astype(np.int32))
    return sparse.csr_array((np.concatenate(chances), places), (space.size,) * 2)


class Kernel:
    """A space with one chain's numbers, on one grid."""

    def __init__(self, space: Space, physics: Physics, grid: Grid) -> None:
        self.space, self.physics = space, physics
        self.chances = stage_chances(space, physics)
        self.moves = moves_of(space, self.chances)
        self.set_grid(grid)

    def set_grid(self, grid: Grid) -> None:
        self.grid, self.ageing = grid, ageing_matrix(self.space, self.physics, grid)
        self.tick = Tick.of(event_chances(self.space, self.chances), grid)

    def ageing_of_copies(self, copies: int) -> sparse.csr_array:
        return sparse.block_diag([self.ageing] * copies, format="csr")

    def by_state(self, by_shape: Vector) -> HostVector:
        return np.repeat(by_shape, self.space.sizes)

    @property
    def delivered_ages(self) -> HostVector:
        cells = np.arange(self.space.delivered_cells)
        return float(birth_ages(self.physics)[0, -1]) + cells * self.grid.width

    def delivered_table(self, objective: Objective) -> HostMatrix:
        """[cell, field] for every cell in which the space can deliver."""
        table = pair_table(self.physics, self.delivered_ages, objective)
        return np.asarray(shared_threshold(table, objective, self.grid))


def shared_threshold(table: Floats, objective: Objective, grid: Grid) -> Floats:
    """On a grid the least fidelity falls inside a cell, whose pairs then count in part."""
    if grid.exact or not objective.min_fidelity or len(table) < 2:
        return table
    xp, means = array_module(table), Means(*table.T)
    margin = fidelity(means.xx, means.yy, means.zz) - objective.min_fidelity
    share = xp.clip(0.5 + margin / xp.maximum(xp.abs(xp.gradient(margin)), 1e-30), 0, 1)
    return xp.stack(means._replace(own_key=share), axis=1)
