"""Judges protocols on a coarse grid of ages."""

from __future__ import annotations

import numpy as np

from qrjax.arrays import HostVector
from qrjax.exact.evaluate import SteadyState
from qrjax.exact.grid import Grid
from qrjax.exact.method import coarse_grid, pays_to_carry, whole_grid
from qrjax.physics.objectives import Objective
from qrjax.sampling.race import Entrant
from qrjax.study.tuning.judges import SolverJudge

_CELLS = 12  # the best α is broad, so a coarse grid finds it
_PRECISION = 0.03


def _grid(entrant: Entrant) -> Grid:
    physics, policy = entrant
    horizon = policy.horizon or np.inf
    whole = whole_grid(physics, horizon)
    if whole is not None and whole.cells <= _CELLS:
        return whole
    return coarse_grid(physics, horizon, _CELLS)


class CoarseSolver(SolverJudge):
    def __init__(self, objective: Objective) -> None:
        super().__init__(objective, self._means, _PRECISION)

    def _means(self, entrant: Entrant) -> HostVector:
        grid = _grid(entrant)
        carried = pays_to_carry(entrant[0], grid, self.objective)
        return SteadyState(*entrant, grid).means(self.objective, carried)
