"""The exact rate of any policy, with a bound on its error."""

from __future__ import annotations

import itertools
from typing import Any

import jax
import numpy as np

from qrjax.exact import size
from qrjax.exact.bellman import Kernel, kernel_of, relative_values, steady_state
from qrjax.exact.moments import moments_fit, no_cutoff_means
from qrjax.exact.shapes import Layout
from qrjax.exact.space import Space, build_space
from qrjax.limits import SOLVER_MEMORY_GB
from qrjax.physics.hardware import Hardware
from qrjax.physics.objectives import Means, Objective, bb84, fields_used, pair_table, tangent
from qrjax.physics.rate import Rate
from qrjax.physics.steps import Physics, physics_of
from qrjax.policies.base import Policy
from qrjax.policies.baselines import Cutoff

ROUNDING = 1e-10  # relative allowance for float64, part of every exact error
_LOST_A_STEP = 16 * float(np.finfo(float).eps)  # relative, for each step that a link waits
_BRACKET = 1e-9
_WANTED = 1e-6
_FOREVER = 2**30


def has_moments(physics: Physics, policy: Policy, objective: Objective) -> bool:
    """Whether the closed moment equations apply, which need no age cap."""
    plain = isinstance(policy, Cutoff) and policy.keeps_everything
    small = moments_fit(Layout.of(physics, controls_swaps=False))
    return plain and small and not fields_used(objective).own_key


def delivered_table(physics: Physics, space: Space) -> np.ndarray:
    """[age, field] for every age that the space can deliver."""
    return pair_table(physics, np.arange(space.oldest_delivery + 1))


def optimistic_rewards(physics: Physics, space: Space, weights: np.ndarray) -> np.ndarray:
    """Reward by delivered age. Past the cap the true age may be greater, so it is the best such."""
    oldest = space.oldest_delivery
    rewards = delivered_table(physics, space) @ weights
    # Each field of a still older pair lies between its values at these ages.
    tail = (pair_table(physics, [oldest, oldest + 1, _FOREVER]) * weights).max(axis=0).sum()
    best_later = np.maximum.accumulate(np.append(rewards, tail)[::-1])[::-1][:-1]
    return np.where(np.arange(oldest + 1) > space.cap, best_later, rewards)


def steady_means(physics: Physics, space: Space, policy: Policy) -> np.ndarray:
    """The per-step means of a policy on a space, with no bound."""
    with jax.enable_x64():
        by_age = steady_state(space, kernel_of(space, physics, policy))[1]
    return np.asarray(by_age) @ delivered_table(physics, space)


def _mean_bounds(
    physics: Physics, space: Space, kernel: Kernel, field: int, capped: bool
) -> tuple[float, float]:
    """Bounds on one per-step mean."""
    start = np.zeros(space.size)
    weights = np.eye(len(Means._fields))[field]
    if not capped:
        rewards = delivered_table(physics, space) @ weights
        values = relative_values(space, kernel, rewards, start, _BRACKET, -np.inf)
        return float(values.low), float(values.high)
    # What the policy does with a link at the cap is unknown, so assume the best, then the worst.
    unknown = (space.states.age >= space.cap).any(axis=0)
    low, high = (
        relative_values(space, kernel, rewards, start, _BRACKET, -np.inf, unknown).high
        for rewards in (optimistic_rewards(physics, space, sign * weights) for sign in (-1, 1))
    )
    return -float(low), float(high)


def _bounded_rate(physics: Physics, space: Space, policy: Policy, objective: Objective) -> Rate:
    capped = policy.horizon is None or policy.horizon > space.cap
    table = delivered_table(physics, space)
    kernel = kernel_of(space, physics, policy)
    means = np.asarray(steady_state(space, kernel)[1]) @ table
    key = tangent(objective, means)[0]
    # Fields with equal columns, as xx and yy under dephasing, move together and are bounded once.
    groups: dict[bytes, list[int]] = {}
    for field, used in enumerate(fields_used(objective)):
        if used and table[:, field].any():
            groups.setdefault(table[:, field].tobytes(), []).append(field)
    bounds = [_mean_bounds(physics, space, kernel, group[0], capped) for group in groups.values()]
    error = 0.0
    for corner in itertools.product(*bounds):
        moved = means.copy()
        for group, value in zip(groups.values(), corner, strict=True):
            moved[group] = value
        error = max(error, abs(tangent(objective, moved)[0] - key))
    return Rate.of(physics, means, key, error + ROUNDING * abs(key), "exact")


def _cap_is_rarely_met(physics: Physics, space: Space, policy: Policy) -> bool:
    shares, by_age = steady_state(space, kernel_of(space, physics, policy))
    at_cap = np.asarray(space.states.age).max(axis=0) >= space.cap - 1
    return bool(np.asarray(shares)[at_cap].sum() <= _WANTED * np.asarray(by_age).sum())


def exact_rate(
    hardware: Hardware,
    policy: Policy,
    objective: Objective = bb84,
    *,
    memory_gb: float = SOLVER_MEMORY_GB,
) -> Rate:
    """The steady-state rate of a policy, in float64 whatever the caller's JAX settings.

    If the policy may keep a link for ever, the age cap grows until the error is below 1e-6 of the
    rate or memory runs out. `error` bounds the effect of the cap either way.
    """
    physics = physics_of(hardware)
    policy = policy.for_chain(hardware.segments)
    layout = Layout.of(physics, policy.controls_swaps)
    horizon = policy.horizon
    with jax.enable_x64():
        if has_moments(physics, policy, objective):
            means: Any = np.array(no_cutoff_means(physics))
            key = tangent(objective, means)[0]
            # The linear system's condition number grows with the wait for a link.
            rounding = ROUNDING + _LOST_A_STEP * physics.segments * physics.waiting_steps
            return Rate.of(physics, means, key, rounding * abs(key), "exact")
        if horizon is not None and size.fits(layout, size.cap_for(layout, horizon), memory_gb):
            space = build_space(layout, size.cap_for(layout, horizon))
            return _bounded_rate(physics, space, policy, objective)
        size.require_fit(layout, size.expected_cap(physics), memory_gb)
        cap = size.smallest_cap(layout)
        while True:
            space = build_space(layout, cap)
            larger = size.next_cap(layout, cap)
            last = not size.fits(layout, larger, memory_gb) or space.size == 1
            rarely_met = _cap_is_rarely_met(physics, space, policy)
            if last or rarely_met or cap > 10 * physics.memory_steps:
                rate = _bounded_rate(physics, space, policy, objective)
                if last or (rate.error or 0) <= _WANTED * (rate.key_rate or 0):
                    return rate
            cap = larger
