"""How long a chain takes to forget that it started empty."""

from __future__ import annotations

import math

import numpy as np

from qrjax.physics.steps import Physics, relaxation_steps
from qrjax.policies.base import Policy

_DECAY_TIMES = 7  # after which a slow mode has a thousandth left
_NEGLIGIBLE = 1e-3


def _steps_to_fall_out_of_step(physics: Physics, policy: Policy) -> float:
    """Long resets make the segments take turns in a cycle, which they all begin together.

    A link that waits for the others keeps them in step. Where links are dropped or lost too soon
    for that, the phases diffuse apart. Round a cycle of C steps, with a variance of σ² for each,
    that takes C² / (2πσ)² cycles.
    """
    chance, reset = float(np.min(physics.link_success)), physics.longest_reset
    patience = float(policy.horizon or math.inf)
    if physics.qubit_loss is not None:
        patience = min(patience, 1 / max(2 * float(np.max(physics.qubit_loss)), 1e-30))
    if patience >= reset or physics.segments == 1 or chance == 1:
        return 0.0
    swaps_fail = physics.swap_success is not None or physics.qubit_fading is not None
    slips = 1.0 if swaps_fail and physics.segments > 2 else (1 - chance) ** patience
    # Once out of step, they take about reset · chance cycles to meet again.
    if slips * physics.segments * reset * chance < _NEGLIGIBLE:
        return 0.0
    cycle, variance = reset + 1 / chance, (1 - chance) / chance**2
    return _DECAY_TIMES * cycle**3 / (4 * math.pi**2 * variance)


def burn_in_steps(physics: Physics, policy: Policy) -> float:
    """A cut-off makes a chain forget sooner, unless it lets the segments fall out of step."""
    steps = 8 * relaxation_steps(physics)
    weights = np.sort(physics.weights[physics.measuring_ends :])
    if policy.horizon is not None and (slowest_ageing := weights[:2].mean()) > 0:
        cycle = policy.horizon / slowest_ageing + physics.longest_reset
        steps = min(steps, 8 * physics.segments * cycle)
    return max(steps, _steps_to_fall_out_of_step(physics, policy))
