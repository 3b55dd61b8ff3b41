"""The exact key rate as a function that JAX can differentiate, jit and vmap.

With the steady state π and the relative values v of the tangent reward r, the derivative is
π · (dr + dP v). It needs the two fixed points, which are found on the host, and none of the
iterations that found them.
"""

from __future__ import annotations

import dataclasses
import functools
import math
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from qrjax.arrays import Floats, HostVector, Vector, is_traced
from qrjax.errors import InputError
from qrjax.exact import kernel as kernels
from qrjax.exact.algebra import matrix
from qrjax.exact.decisions import Choices, choices_of, require_horizon
from qrjax.exact.evaluate import grid_for, has_moments
from qrjax.exact.grid import Grid, link_weights
from qrjax.exact.marked import cost_of_ageing
from qrjax.exact.markov import Markov, Operators
from qrjax.exact.moments import no_cutoff_means
from qrjax.exact.precision import Leaves, in_float64, on_host
from qrjax.exact.shapes import Structure
from qrjax.exact.space import Space, build_space
from qrjax.physics.hardware import Hardware
from qrjax.physics.objectives import Means, Objective, ObjectiveLike, bb84
from qrjax.physics.pairs import pair_means
from qrjax.physics.steps import Physics, physics_of
from qrjax.policies.base import Policy
from qrjax.policies.baselines import Cutoff
from qrjax.policies.own import policy_for, unsound
from qrjax.ranges import Count

_SOLVED = 1e-10
_CAP_MATTERS = 1e-6  # links in the last cell for each delivered pair
_UNKNOWN_WAIT = 200  # steps; where the hardware is traced, whole ages are used up to a size


class Problem(NamedTuple):
    """What is compiled in. With no grid, the moment equations apply."""

    structure: Structure
    grid: Grid | None
    weights: tuple[float, ...]  # of the nodes, as the policy reads ages
    objective: Objective
    age_cap: int | None  # where it may be too low


def _host_chain(
    problem: Problem, physics: Physics, choices: Choices
) -> tuple[kernels.Kernel, Markov]:
    assert problem.grid is not None
    physics = dataclasses.replace(physics, node_weights=np.array(problem.weights))
    kernel = kernels.Kernel(
        build_space(problem.structure, problem.grid.cells), physics, problem.grid
    )
    return kernel, Markov.of(kernel, choices)


def _steady(problem: Problem, given: tuple[Physics, Choices]) -> list[HostVector]:
    """The ticks a step that begin in each state, and the pairs a step in each cell."""
    if any(np.isnan(chances).any() for chances in given[1].values()):
        raise unsound(None)
    kernel, whole = _host_chain(problem, *given)
    markov, visits = whole.reachable(), np.zeros(kernel.space.size)
    visits[markov.states] = markov.visits()
    deliveries = whole.pairs.T @ visits
    at_cap = visits[(kernel.space.cell == kernel.space.cells - 1).any(axis=0)].sum()
    if problem.age_cap is not None and at_cap > _CAP_MATTERS * deliveries.sum():
        warnings.warn(
            f"age_cap={problem.age_cap} is too low: the policy keeps older links, so this rate "
            "is off. Raise it, or use exact_rate, which bounds the effect.",
            stacklevel=1,
        )
    return [visits, deliveries]


def _values(
    problem: Problem, given: tuple[Physics, Choices, Vector, Vector | None]
) -> list[HostVector]:
    """The relative values, and with the rewards' slopes also each link's cost of ageing."""
    physics, choices, rewards, slopes = given
    kernel, markov = _host_chain(problem, physics, choices)
    values = markov.relative_values(np.asarray(rewards), _SOLVED).relative
    if slopes is None:
        return [values]
    return [values, cost_of_ageing(kernel, choices, np.asarray(slopes)).ravel()]


def _link_paces(space: Space, physics: Physics) -> Floats:
    """[link, shape]: the weight of each link, in the order of their nodes."""
    rows = np.argsort(space.far == 0, axis=0, kind="stable")[: space.most_links]
    near, far = space.structure.layout.near[rows], np.take_along_axis(space.far, rows, axis=0)
    return link_weights(jnp.asarray(physics.weights))[near, far]


def _key_per_step(problem: Problem, physics: Physics, policy: Policy, slope: bool) -> jax.Array:
    """With `slope`, a value whose gradient is that of the key."""
    objective, grid = problem.objective, problem.grid
    if grid is None:
        return jnp.asarray(objective(Means(*no_cutoff_means(physics))))
    space = build_space(problem.structure, grid.cells)
    seen = dataclasses.replace(physics, node_weights=np.array(problem.weights))
    choices: Choices = {
        stage: jnp.asarray(own) for stage, own in choices_of(space, seen, grid, policy).items()
    }

    def table(older: Floats) -> Floats:
        ages = jnp.maximum(
            physics.youngest_age + np.arange(space.delivered_cells) * grid.width, 1e-30
        )
        pairs = jnp.stack(pair_means(physics, ages + older, objective), axis=1)
        return kernels.shared_threshold(pairs, objective, grid)

    sizes = (space.size, space.delivered_cells)
    visits, deliveries = on_host(functools.partial(_steady, problem), sizes, (physics, choices))
    pairs, ageing_pairs = jax.jvp(table, (jnp.zeros(()),), (jnp.ones(()),))
    means = lax.stop_gradient(deliveries @ pairs)
    key, weights = jax.value_and_grad(lambda means: objective(Means(*means)))(means)
    if not slope:
        return key
    by_node = is_traced(physics.node_weights) and space.most_links > 0
    given = (physics, choices, pairs @ weights, ageing_pairs @ weights if by_node else None)
    sizes_back = [space.size, space.size * space.most_links][: 1 + by_node]
    values, *costs = on_host(functools.partial(_values, problem), sizes_back, given)

    chances = kernels.stage_chances(space, physics)
    tick = kernels.Tick.of(kernels.event_chances(space, chances), grid.tick)
    ageing = kernels.ageing_matrix(space, seen, grid).tocoo()
    aged = matrix(jnp.asarray(ageing.data), ageing.row, ageing.col, ageing.shape)
    operators = Operators.of(space, grid, kernels.moves_of(space, chances), tick, choices, aged)
    steps = tick.steps[space.shape_of_state]
    gain = visits @ (operators.backup(values, pairs @ weights) - weights @ means * steps)
    for cost in costs:
        paces = _link_paces(space, physics)[:, space.shape_of_state]
        gain += (visits * lax.stop_gradient(steps)) @ (cost.reshape(paces.shape) * paces).sum(
            axis=0
        )
    return key + (gain - lax.stop_gradient(gain))


@functools.partial(jax.jit, static_argnames=("problem", "tree", "is_float", "slope"))
def _rate(
    floats: Leaves,
    integers: Leaves,
    problem: Problem,
    tree: Any,
    is_float: tuple[bool, ...],
    slope: bool,
) -> Any:
    def rate(floats: Leaves) -> jax.Array:
        pools = (iter(integers), iter(floats))
        hardware, policy = jax.tree.unflatten(tree, [next(pools[kind]) for kind in is_float])
        physics = physics_of(hardware)
        if not problem.structure.swaps_fail:
            physics = dataclasses.replace(physics, swap_success=None)
        key = _key_per_step(problem, physics, policy, slope)
        return jnp.maximum(key, 0) * physics.steps_per_second

    return jax.value_and_grad(rate)(floats) if slope else rate(floats)


def _as_known(hardware: Hardware) -> Hardware:
    """With the values that plain `jax.grad` still knows, as their shortest decimals."""

    def known(leaf: Floats) -> object:
        if not is_traced(leaf) or is_traced(value := lax.stop_gradient(leaf)):
            return leaf
        return np.asarray(value).astype(str).astype(float)

    return jax.tree.map(known, hardware)


def problem_for(
    hardware: Hardware, policy: Policy, objective: Objective, age_cap: int | None
) -> Problem:
    """`hardware` is as concrete as it can be had."""
    physics = physics_of(hardware)
    structure = Structure.of(physics, policy.controls_swaps)
    if has_moments(physics, policy, objective):
        return Problem(structure, None, (), objective, None)
    if is_traced(physics.node_weights):
        raise InputError(
            f"env.{hardware.memory_key} is a list under jit or vmap, but the ages that a policy "
            "meets depend on it: close over the list, or use jax.grad alone."
        )
    unknown = isinstance(policy, Cutoff) and is_traced(policy) and age_cap is not None
    horizon = None if unknown else policy.horizon
    if horizon is None and age_cap is None:
        raise InputError("age_cap=None: this policy can keep a link for ever, so give a cap.")
    cap = None if horizon else Count(1, 10**15)("age_cap", age_cap)
    span = float(horizon or cap or math.inf)
    if is_traced(physics):  # so take it that links wait as long as they are kept
        wait = span if span > 3 * _UNKNOWN_WAIT else min(span, _UNKNOWN_WAIT)
        physics = dataclasses.replace(physics, link_success=np.full(physics.segments, 1 / wait))
    grid = grid_for(structure, physics, span)
    require_horizon(physics, policy, grid)
    return Problem(structure, grid, tuple(np.asarray(physics.weights).tolist()), objective, cap)


def rate_of(problem: Problem, hardware: Hardware, policy: Policy) -> jax.Array:
    """The key rate, with all that is static already chosen."""
    leaves, tree = jax.tree.flatten((hardware, policy))
    is_float = tuple(bool(jnp.issubdtype(jnp.result_type(leaf), jnp.floating)) for leaf in leaves)
    floats, integers = (
        [leaf for leaf, kind in zip(leaves, is_float, strict=True) if kind == wanted]
        for wanted in (True, False)
    )
    # Concrete floats go round the transformations, which would cut them to the caller's precision.
    traced = [at for at, leaf in enumerate(floats) if is_traced(leaf)]

    def run(slope: bool, moving: Leaves, integers: Leaves) -> Any:
        given = dict(zip(traced, moving, strict=True))
        wide = [
            given[at] if at in given else np.asarray(leaf, float) for at, leaf in enumerate(floats)
        ]
        result = _rate(wide, integers, problem, tree, is_float, slope)
        return (result[0], [result[1][at] for at in traced]) if slope else result

    def check(moved: list[bool]) -> None:
        own = len(jax.tree.leaves(hardware))
        if getattr(policy, "rounded", False) and any(
            on and at >= own for at, on in zip(traced, moved, strict=True)
        ):
            raise InputError(
                "policy: this network's choices are rounded to yes or no, so its rate has no "
                "gradient in the weights. Differentiate policy.unrounded()."
            )

    function = in_float64(functools.partial(run, False), functools.partial(run, True), check)
    return function([floats[at] for at in traced], integers)


def key_rate(
    hardware: Hardware,
    policy: object,
    objective: ObjectiveLike = bb84,
    *,
    age_cap: int | None = None,
) -> jax.Array:
    """The steady-state key rate, for `jax.grad`, `jax.jit` and `jax.vmap`.

    It is differentiable once, in every continuous field of `hardware` and in a network's weights.
    It computes in float64 and returns the caller's precision. `exact_rate` gives the same with its
    error. A policy that can keep a link for ever needs `age_cap`, at which ages then saturate; a
    warning says if that matters.
    """
    known = _as_known(hardware) if isinstance(hardware, Hardware) else hardware
    policy = policy_for(policy, physics_of(known))
    problem = problem_for(known, policy, Objective.of(objective), age_cap)
    if is_traced(hardware.swap_success):
        problem = problem._replace(structure=problem.structure._replace(swaps_fail=True))
    return rate_of(problem, hardware, policy)
