"""Judges protocols on a coarse grid of ages, and finds each segment's α there by the gradient."""

from __future__ import annotations

import math

import numpy as np
from scipy.optimize import minimize

from qrjax.arrays import HostVector
from qrjax.exact.evaluate import SteadyState
from qrjax.exact.grid import Grid
from qrjax.exact.method import coarse_grid, pays_to_carry, whole_grid
from qrjax.physics.objectives import Objective, tangent
from qrjax.physics.steps import physics_of
from qrjax.sampling.race import Entrant
from qrjax.study.tuning.first_guess import BRIGHTEST, cleanest_bright_state
from qrjax.study.tuning.judges import SolverJudge
from qrjax.study.tuning.protocol import Protocol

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

    def _means(self, entrant: Entrant, grid: Grid | None = None) -> HostVector:
        grid = grid or _grid(entrant)
        carried = pays_to_carry(entrant[0], grid, self.objective)
        return SteadyState(*entrant, grid).means(self.objective, carried)

    def by_gradient(self, protocol: Protocol) -> Protocol:
        """L-BFGS on ln α, with the cut-offs held."""
        if len(protocol.bright) < 2 or self.scores([protocol.entrant])[0] <= 0:
            return protocol
        grid, bright = _grid(protocol.entrant), np.array(protocol.bright)
        # Short strides, since past the threshold of the key there is no slope to lead back.
        low = np.clip(cleanest_bright_state(protocol.hardware), bright / 3, bright)
        high, start, stride = np.minimum(3 * bright, BRIGHTEST), np.log(bright), 0.2

        def loss(move: HostVector) -> float:
            moved = tuple(np.exp(start + stride * move).tolist())
            physics = physics_of(protocol.hardware.unchecked(bright_state=moved))
            means = self._means((physics, protocol.rule), grid)
            return -math.log(max(tangent(self.objective, means)[0], 1e-300))

        # Differences, since a few more steady states take less time than compiling their gradient.
        bounds = (np.log([low, high]) - start).T / stride
        peak = minimize(loss, 0 * start, bounds=bounds, options={"gtol": 1e-3, "eps": 1e-4})
        return protocol.with_bright(np.exp(start + stride * peak.x))
