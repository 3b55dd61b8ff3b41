"""Judges protocols on a coarse grid of ages, and finds each segment's α there by the gradient."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

from qrjax.arrays import HostVector, Vector, float64
from qrjax.exact.evaluate import SteadyState
from qrjax.exact.gradient import Problem
from qrjax.exact.key_rate import rate_of
from qrjax.exact.method import Method, coarse_grid, pays_to_carry, whole_grid
from qrjax.exact.shapes import Structure
from qrjax.physics.hardware import Hardware
from qrjax.physics.objectives import Objective
from qrjax.policies.base import Policy
from qrjax.sampling.race import Entrant
from qrjax.study.tuning.first_guess import BRIGHTEST, cleanest_bright_state
from qrjax.study.tuning.judges import SolverJudge
from qrjax.study.tuning.protocol import Protocol

_CELLS = 12  # the best α is broad, so a coarse grid finds it
_PRECISION = 0.03


def _method(entrant: Entrant) -> Method:
    physics, policy = entrant
    horizon = policy.horizon or np.inf
    whole = whole_grid(physics, horizon)
    if whole is not None and whole.cells <= _CELLS:
        return Method("whole", Structure.of(physics, policy), whole, horizon)
    grid = coarse_grid(physics, horizon, _CELLS)
    return Method("grid", Structure.of(physics, policy), grid, horizon)


@functools.partial(jax.jit, static_argnames="problem")
@jax.value_and_grad
def _loss(logs: Vector, hardware: Hardware, policy: Policy, problem: Problem) -> jax.Array:
    rate = rate_of(problem, hardware.unchecked(bright_state=jnp.exp(logs)), policy)
    return -jnp.log(rate + 1e-300)


class CoarseSolver(SolverJudge):
    def __init__(self, objective: Objective) -> None:
        super().__init__(objective, self._means, _PRECISION)

    def _means(self, entrant: Entrant) -> HostVector:
        grid = _method(entrant).listed[1]
        carried = pays_to_carry(entrant[0], grid, self.objective)
        return SteadyState(*entrant, grid).means(self.objective, carried)

    def by_gradient(self, protocol: Protocol) -> Protocol:
        """L-BFGS on ln α, with the cut-offs held."""
        if len(protocol.bright) < 2 or self.scores([protocol.entrant])[0] <= 0:
            return protocol
        (physics, policy), bright = protocol.entrant, np.array(protocol.bright)
        method, weights = _method(protocol.entrant), tuple(np.asarray(physics.weights).tolist())
        carried = pays_to_carry(physics, method.listed[1], self.objective)
        problem = Problem(method, self.objective, carried, weights)
        hardware = jax.tree.map(lambda leaf: min(leaf, 1e100), protocol.built)
        # Short strides, since past the threshold of the key there is no slope to lead back.
        low = np.clip(cleanest_bright_state(protocol.hardware), bright / 3, bright)
        high, start, stride = np.minimum(3 * bright, BRIGHTEST), np.log(bright), 0.2

        def loss(move: HostVector) -> tuple[float, HostVector]:
            value, slope = _loss(start + stride * move, hardware, policy, problem=problem)
            return float(value), stride * np.asarray(slope)

        bounds = (np.log([low, high]) - start).T / stride
        with float64():
            peak = minimize(loss, 0 * start, jac=True, bounds=bounds, options={"gtol": 1e-3})
        return protocol.with_bright(np.exp(start + stride * peak.x))
