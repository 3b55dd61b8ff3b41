"""The key of one step, written so that JAX's derivative of it is that of the steady state.

With the steady state π and the relative values v of the tangent reward r, the derivative is
π · (dr + dP v). It needs the two fixed points, which are found on the host, and none of the
iterations that found them.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from qrjax.arrays import Floats, HostVector, Scalar, Vector, array_module
from qrjax.exact import kernel as kernels
from qrjax.exact.ageing_cost import cost_of_ageing
from qrjax.exact.asking import OptionChances, acts_within_a_tick, choices_of
from qrjax.exact.correlations import carried_axes, flat_where_clean, means_of, subset_operators
from qrjax.exact.grid import Grid
from qrjax.exact.markov import Markov, Operators
from qrjax.exact.method import Method, blurs_decay, fitted_grid
from qrjax.exact.moments import no_cutoff_means
from qrjax.exact.precision import Host
from qrjax.exact.space import build_space
from qrjax.physics.conversion import physics_of
from qrjax.physics.hardware import Hardware
from qrjax.physics.objectives import Means, Objective
from qrjax.physics.pairs import Pairs, logs_at, pair_means
from qrjax.physics.steps import Physics
from qrjax.policies.base import Policy
from qrjax.policies.custom import not_a_probability

_SOLVED = 1e-10
_CAP_MATTERS = 1e-4  # links in the last cell for each delivered pair


class Problem(NamedTuple):
    """What is compiled in."""

    method: Method
    objective: Objective
    carries: bool  # whether the pairs' states are carried along, or read off their ages
    weights: tuple[float, ...] | None  # of the nodes, as the policy reads ages; None if traced
    age_cap: int | None = None  # where it may be too low
    holds_threshold: bool = False  # whether the same ages count, whatever a least fidelity does
    has_error: bool = False  # whether its caller finds the grid's error; else a poor grid gives NaN


class _Chain(NamedTuple):
    """The numbers that the host needs to build the Markov chain."""

    physics: Physics
    choices: OptionChances
    width: Scalar
    tick: Scalar

    def on_host(self, problem: Problem) -> tuple[kernels.Kernel, Markov]:
        if any(np.isnan(chances).any() for chances in self.choices.values()):
            raise not_a_probability(None)
        structure, grid = problem.method.listed
        grid = grid._replace(width=float(self.width), tick=float(self.tick))
        kernel = kernels.Kernel(build_space(structure, grid.cells), self.physics, grid)
        return kernel, Markov.of(kernel, self.choices)


def _is_unresolved(
    problem: Problem, kernel: kernels.Kernel, markov: Markov, visits: HostVector, hasty: bool
) -> bool:
    """Whether the listed ages miss too much for a rate that has no error beside it."""
    physics, at_cap = kernel.physics, visits[kernel.space.near_last_cell()].sum()
    passes_cap = at_cap > _CAP_MATTERS * (markov.pairs.T @ visits).sum() and physics.segments > 1
    if hasty or (passes_cap and (problem.age_cap or at_cap > _CAP_MATTERS * visits.sum())):
        return True
    if problem.carries:
        return False
    whole = kernel.grid.tick == 1 and not np.any(kernel.grid.advances(physics) % 1)
    by_age = physics.with_decay_by_age(physics.log_decay)
    is_blurred = not whole and blurs_decay(by_age, kernel.grid)
    return is_blurred or not np.allclose(physics.qubit_decay, by_age.qubit_decay, 1e-5, 1e-17)


def _fitted(problem: Problem, physics: Physics) -> list[HostVector]:
    """The width of a cell, and the length of a tick."""
    return [np.array(fitted_grid(physics, problem.method)[1:3])]


def _steady(problem: Problem, given: tuple[_Chain, Scalar]) -> list[HostVector]:
    """The ticks a step that begin in each state, the same aged, and the pairs in each cell.

    The last answer is 1 if the ages are unresolved.
    """
    kernel, markov = given[0].on_host(problem)
    visits = markov.visits_in_space()
    unresolved = _is_unresolved(problem, kernel, markov, visits, bool(given[1]))
    return [visits, visits @ kernel.ageing, markov.pairs.T @ visits, np.array([unresolved], float)]


def _values(problem: Problem, given: tuple[_Chain, Vector, Floats | None]) -> list[HostVector]:
    """The relative values, and with the rewards' slopes also each link's cost of ageing."""
    chain, rewards, slopes = given
    kernel, markov = chain.on_host(problem)
    values = markov.relative_values(markov.pairs @ np.asarray(rewards), _SOLVED).relative
    if slopes is None:
        return [values]
    return [values, *cost_of_ageing(kernel, chain.choices, np.asarray(slopes))]


def _carried(
    problem: Problem, slope: bool, given: tuple[_Chain, Vector, Floats]
) -> list[HostVector]:
    """For each row of decays, its sum. With `slope` also its moments, the same aged, and values."""
    chain, visits, decays = given
    kernel, markov = chain.on_host(problem)
    axes = carried_axes(kernel, chain.choices, np.asarray(visits), decays)
    answers = [np.array([axis.delivered for axis in axes])]
    if not slope:
        return answers
    ageing = kernel.ageing_of_copies(2**kernel.space.most_links)
    distinct = {id(axis): axis for axis in axes}
    solved = {name: axis.values(markov)[0] for name, axis in distinct.items()}
    for axis in axes:
        answers += [axis.moments, axis.moments @ ageing, solved[id(axis)]]
    return answers


def _only_slope(value: Floats) -> Floats:
    return value - lax.stop_gradient(value)


class _Step:
    """One policy on the chain, with its steady state."""

    def __init__(self, problem: Problem, physics: Physics, policy: Policy, on_host: Host) -> None:
        self.problem, self.physics, (structure, grid) = problem, physics, problem.method.listed
        self.on_host = on_host
        self.space = space = build_space(structure, grid.cells)
        # Decisions are held fixed, so the clock by which the policy reads ages does not move.
        weights = lax.stop_gradient(physics.weights) if problem.weights is None else problem.weights
        seen = dataclasses.replace(physics, node_weights=array_module(weights).asarray(weights))
        if not grid.width:
            ((width, tick),) = on_host(functools.partial(_fitted, problem), [2], seen)
            grid = Grid(grid.cells, width, tick, False)  # type: ignore[arg-type]
        self.grid = grid
        self.choices: OptionChances = jax.tree.map(
            jnp.asarray, choices_of(space, seen, grid, policy)
        )
        self.chain = _Chain(seen, self.choices, grid.width, grid.tick)
        hasty = not grid.exact and acts_within_a_tick(structure, seen, grid, policy)
        sizes = (space.size, space.size, space.delivered_cells, 1)
        self.visits, self.aged_visits, self.deliveries, (self.unresolved,) = on_host(
            functools.partial(_steady, problem), sizes, (self.chain, 1.0 * hasty)
        )
        self.chances = kernels.stage_chances(space, physics)
        self.tick = kernels.Tick.of(kernels.event_chances(space, self.chances), grid)

    def _steps(self, tick: kernels.Tick) -> Scalar:
        """1, with the slope that the lengths of the ticks give it."""
        return self.visits @ jnp.asarray(tick.steps)[self.space.shape_of_state]

    def key_by_age(self, slope: bool) -> jax.Array:
        space, physics, objective = self.space, self.physics, self.problem.objective

        ages = physics.youngest_age + np.arange(space.delivered_cells) * self.grid.width
        logs = jnp.stack(logs_at(physics, ages))
        # Where keys list the nodes, a slope in one node's decay needs each link's cost of ageing.
        by_node = not physics.age_fixes_state
        if by_node:
            logs = lax.stop_gradient(logs) + _only_slope(physics.log_at_birth)[:, None]

        def table(logs: Floats) -> Floats:
            pairs = pair_means(physics, Pairs(jnp.maximum(ages, 1e-30), tuple(logs)), objective)
            shared = kernels.shared_threshold(jnp.stack(pairs, axis=1), objective, self.grid)
            return lax.stop_gradient(shared) if self.problem.holds_threshold else shared

        pairs = table(logs)
        means = lax.stop_gradient(self.deliveries @ pairs)
        key, weights = jax.value_and_grad(lambda means: objective(Means(*means)))(means)
        if not slope:
            return key
        slopes = None
        if by_node and space.most_links:
            axes = np.eye(3)[:, :, None] * jnp.ones_like(logs)
            slopes = jnp.stack(
                [jax.jvp(table, (logs,), (direction,))[1] @ weights for direction in axes]
            )
        sizes = [space.size] + [space.size * space.most_links] * 3 * (slopes is not None)
        given = (self.chain, pairs @ weights, slopes)
        values, *costs = self.on_host(functools.partial(_values, self.problem), sizes, given)
        moves = kernels.moves_of(space, self.chances)
        operators = Operators.of(space, self.grid, moves, self.tick, self.choices)
        at_start, at_end = operators.ends(values, pairs @ weights)
        gain = self.visits @ at_start + self.aged_visits @ at_end
        gain -= weights @ means * self._steps(self.tick)
        time = self.visits * lax.stop_gradient(self.tick.steps[space.shape_of_state])
        near, far = (nodes[:, space.shape_of_state] for nodes in space.link_ends)
        for cost, decay in zip(costs, jnp.asarray(physics.qubit_decay), strict=False):
            gain += time @ (cost.reshape(near.shape) * (decay[near] + decay[far])).sum(axis=0)
        return key + _only_slope(gain)

    def carried_key(self, slope: bool) -> jax.Array:
        space, physics = self.space, self.physics
        # The pairs are counted as a correlation that never decays.
        decays = jnp.concatenate([0 * physics.qubit_decay[:1], physics.qubit_decay])
        sizes = [4] + [space.size * 2**space.most_links] * (3 * 4 if slope else 0)
        sums, *solved = self.on_host(
            functools.partial(_carried, self.problem, slope),
            sizes,
            (self.chain, self.visits, decays),
        )
        for axis in range(4 * slope):
            moments, aged_moments, values = solved[3 * axis : 3 * axis + 3]
            chances, choices, tick = jax.tree.map(
                lambda leaf: flat_where_clean(physics, leaf) if axis == 3 else leaf,  # noqa: B023
                (self.chances, self.choices, self.tick),
            )
            operators = subset_operators(space, self.grid, chances, choices, decays[axis])
            at_start, at_end = operators.ends(values, jnp.ones(1))
            gain = moments @ at_start + aged_moments @ at_end
            sums = (
                jnp.asarray(sums)
                .at[axis]
                .add(_only_slope(gain - lax.stop_gradient(sums[axis]) * self._steps(tick)))
            )
        return jnp.asarray(self.problem.objective(Means(*means_of(physics, sums[0], sums[1:]))))


def room_for_answers(problem: Problem) -> int:
    """No fewer numbers than the host sends back for one rate with its slopes."""
    if problem.method.kind == "moments":
        return 0
    structure, grid = problem.method.listed
    space = build_space(structure, grid.cells)
    copies = 4 * 2**space.most_links if problem.carries else space.most_links
    return 2 + 1 + 4 + space.delivered_cells + 3 * space.size * (1 + copies)


def rate_per_second(
    problem: Problem, hardware: Hardware, policy: Policy, slope: bool, on_host: Host
) -> jax.Array:
    """In float64. Only with `slope` is its derivative right."""
    physics = physics_of(hardware)
    if not getattr(problem.method.structure, "swaps_fail", False):
        physics = dataclasses.replace(physics, swap_success=None)
    if problem.method.kind == "moments":
        key = jnp.asarray(problem.objective(Means(*no_cutoff_means(physics))))
    else:
        step = _Step(problem, physics, policy, on_host)
        key = step.carried_key(slope) if problem.carries else step.key_by_age(slope)
        key = key if problem.has_error else jnp.where(step.unresolved > 0, jnp.nan, key)
    return jnp.maximum(key, 0) * physics.steps_per_second
