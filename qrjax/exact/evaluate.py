"""The rate of any policy: exact with a bound on its error, or estimated on a grid of ages."""

from __future__ import annotations

import itertools
import math

import numpy as np

from qrjax.arrays import HostVector
from qrjax.exact import size
from qrjax.exact.bellman import Bellman
from qrjax.exact.decisions import Choices, choices_of, require_horizon
from qrjax.exact.grid import Grid, rarely_reached, span_below
from qrjax.exact.kernel import Kernel
from qrjax.exact.markov import Markov
from qrjax.exact.moments import moments_fit, no_cutoff_means
from qrjax.exact.rewards import optimistic_rewards
from qrjax.exact.shapes import Structure
from qrjax.exact.space import build_space
from qrjax.limits import SOLVER_MEMORY_GB
from qrjax.physics.hardware import Hardware
from qrjax.physics.objectives import FIELDS, Objective, ObjectiveLike, bb84, fields_used, tangent
from qrjax.physics.rate import Rate
from qrjax.physics.steps import Physics, physics_of
from qrjax.policies.base import Policy
from qrjax.policies.baselines import Cutoff
from qrjax.policies.own import policy_for

ROUNDING = 1e-10  # relative allowance for float64, part of every exact error
_LOST_A_STEP = 16 * float(np.finfo(float).eps)  # relative, for each step that a link waits
_BRACKET = 1e-9
_WANTED = 1e-6
MOST_WORK = 10 * size.MOST_WORK  # one policy costs far less than the search for the best


def has_moments(physics: Physics, policy: Policy, objective: Objective) -> bool:
    """Whether the closed moment equations apply, which need no age cap."""
    plain = isinstance(policy, Cutoff) and policy.keeps_everything
    small = moments_fit(Structure.of(physics, controls_swaps=False))
    return plain and small and not fields_used(objective).own_key


def whole_grid(physics: Physics, horizon: float | None) -> Grid | None:
    """Every age below a horizon. None if links next to never get that old, or have no lattice."""
    span = span_below(physics, horizon or math.inf)
    return Grid.whole(physics, span) if span < 3 * rarely_reached(physics) + 64 else None


def coarse_grid(physics: Physics, horizon: float | None, cells: int) -> Grid:
    span = min(span_below(physics, horizon or math.inf), 1.5 * rarely_reached(physics))
    return Grid.coarse(physics, span, cells)


def grid_for(
    structure: Structure,
    physics: Physics,
    horizon: float | None,
    most_work: float = MOST_WORK,
    memory_gb: float = SOLVER_MEMORY_GB,
) -> Grid:
    """For a rate with no bound: whole ages where they are within reach, and else a coarse grid."""
    whole = whole_grid(physics, horizon) or Grid.whole(physics, 3 * rarely_reached(physics) + 64)
    if whole is not None and size.reaches(structure, physics, whole, most_work, memory_gb):
        return whole
    return coarse_grid(physics, horizon, size.require_cells(structure, whole, memory_gb))


def _on(physics: Physics, policy: Policy, grid: Grid) -> tuple[Kernel, Choices]:
    space = build_space(Structure.of(physics, policy.controls_swaps), grid.cells)
    return Kernel(space, physics, grid), choices_of(space, physics, grid, policy)


def steady_means(physics: Physics, policy: Policy, objective: Objective, grid: Grid) -> HostVector:
    """The per-step means of a policy on a grid, with no bound."""
    kernel, choices = _on(physics, policy, grid)
    return Markov.of(kernel, choices).reachable().deliveries() @ kernel.delivered_table(objective)


def estimated_rate(physics: Physics, policy: Policy, objective: Objective, cells: int) -> Rate:
    """The error is twice the greatest change on two coarser grids."""
    grids = [
        coarse_grid(physics, policy.horizon, max(cells * share // 6, 6)) for share in (6, 4, 3)
    ]
    means = [steady_means(physics, policy, objective, grid) for grid in grids]
    found = np.array([[tangent(objective, own)[0], own[0]] for own in means])
    error, raw_error = 2 * np.abs(found - found[0]).max(axis=0) + _WANTED * np.abs(found[0])
    return Rate.of(physics, objective, means[0], (error, raw_error), "estimated")


def _bounded_rate(
    physics: Physics, policy: Policy, objective: Objective, grid: Grid, capped: bool
) -> Rate:
    kernel, choices = _on(physics, policy, grid)
    markov, table = Markov.of(kernel, choices).reachable(), kernel.delivered_table(objective)
    means = markov.deliveries() @ table
    key = tangent(objective, means)[0]

    def bounds(field: int) -> tuple[float, float]:
        if not capped:
            return markov.relative_values(table[:, field], _BRACKET)[1:]
        # What the policy does with a link in the last cell is unknown: try the best and the worst.
        unknown, start = (
            (kernel.space.cell == grid.cells - 1).any(axis=0),
            np.zeros(kernel.space.size),
        )
        low, high = (
            Bellman(kernel, optimistic_rewards(kernel, objective, weights), choices, unknown)
            .solve(start, _BRACKET)
            .high
            for weights in np.outer([-1, 1], np.eye(FIELDS)[field])
        )
        return -low, high

    # Fields with equal columns, as xx and yy under dephasing, move together and are bounded once.
    groups: dict[bytes, list[int]] = {}
    for field, used in enumerate(fields_used(objective)):
        if (used or field == 0) and table[:, field].any():
            groups.setdefault(table[:, field].tobytes(), []).append(field)
    error = raw_error = 0.0
    for corner in itertools.product(*(bounds(group[0]) for group in groups.values())):
        moved = means.copy()
        for group, value in zip(groups.values(), corner, strict=True):
            moved[group] = value
        error = max(error, abs(tangent(objective, moved)[0] - key))
        raw_error = max(raw_error, abs(moved[0] - means[0]))
    errors = (error + ROUNDING * abs(key), raw_error + ROUNDING * means[0])
    return Rate.of(physics, objective, means, errors, "exact")


def _last_cell_is_rare(physics: Physics, policy: Policy, grid: Grid) -> bool:
    kernel, choices = _on(physics, policy, grid)
    markov = Markov.of(kernel, choices).reachable()
    visits = markov.visits()
    near_it = kernel.space.cell.max(axis=0)[markov.states] >= grid.cells - 2
    return bool(visits[near_it].sum() <= _WANTED * (markov.pairs.T @ visits).sum())


def _capped_rate(
    physics: Physics, policy: Policy, objective: Objective, grid: Grid, memory_gb: float
) -> Rate:
    """For a policy that keeps links too long to list: the cap grows until it matters little."""
    structure, grid = (
        Structure.of(physics, policy.controls_swaps),
        grid._replace(cells=min(grid.cells, 32)),
    )
    while True:
        larger = size.next_cells(structure, grid.cells)
        last = not size.fits(structure, larger, memory_gb) or physics.segments == 1
        decayed = grid.cells * grid.width > 10 * physics.memory_steps
        if last or decayed or _last_cell_is_rare(physics, policy, grid):
            rate = _bounded_rate(physics, policy, objective, grid, capped=True)
            if last or (rate.error or 0) <= _WANTED * (rate.key_rate or 0):
                return rate
        grid = grid._replace(cells=larger)


def computed_rate(physics: Physics, policy: Policy, objective: Objective, memory_gb: float) -> Rate:
    if has_moments(physics, policy, objective):
        means = no_cutoff_means(physics)
        key = tangent(objective, means)[0]
        # The linear system's condition number grows with the wait for a link.
        rounding = ROUNDING + _LOST_A_STEP * physics.segments * physics.waiting_steps
        return Rate.of(
            physics, objective, means, (rounding * abs(key), rounding * means[0]), "exact"
        )
    structure = Structure.of(physics, policy.controls_swaps)
    needed, likely = (
        whole_grid(physics, policy.horizon),
        Grid.whole(physics, size.expected_span(physics)),
    )
    if needed is not None and size.reaches(structure, physics, needed, MOST_WORK, memory_gb):
        require_horizon(physics, policy, needed)
        return _bounded_rate(physics, policy, objective, needed, capped=False)
    if (
        needed is None
        and likely is not None
        and size.reaches(structure, physics, likely, MOST_WORK, memory_gb)
    ):
        return _capped_rate(physics, policy, objective, likely, memory_gb)
    return estimated_rate(
        physics, policy, objective, size.require_cells(structure, needed, memory_gb)
    )


def exact_rate(
    hardware: Hardware,
    policy: object,
    objective: ObjectiveLike = bb84,
    *,
    memory_gb: float = SOLVER_MEMORY_GB,
) -> Rate:
    """The steady-state rate of a policy, in float64 whatever the caller's JAX settings.

    If the policy may keep a link for ever, the age cap grows until the error is below 1e-6 of the
    rate or memory runs out. `error` bounds the effect of the cap either way. Where the ages are too
    many to list, the rate comes from a grid: `method` is then "estimated", and `error` no bound.
    """
    physics = physics_of(hardware)
    return computed_rate(physics, policy_for(policy, physics), Objective.of(objective), memory_gb)
