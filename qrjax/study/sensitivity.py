"""How the key rate responds to each hardware parameter, with the policy held fixed.

At the optimal policy that is also the response of the optimal rate, by the envelope theorem.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qrjax.exact.gradient import key_rate
from qrjax.physics.hardware import FIBRE_KEYS, PAULI_KEYS, STATIC_KEYS, TIME_KEYS, Hardware
from qrjax.physics.steps import physics_of
from qrjax.policies.baselines import Cutoff
from qrjax.sampling.gradient import sampled_slopes
from qrjax.sampling.sampler import default_steps
from qrjax.study.scoring import Scored, Scorer, merit

SECANT_STEP = 1e-4
_NEARLY_OFF = 1e-18  # a rate whose time constant is finite, so that it can be differentiated
_SLOPES = 3  # the seed's branch


class Knob(NamedTuple):
    """One number of the hardware. A zero or off one moves by θ; any other by the factor e^θ."""

    key: str
    axis: int | None
    is_zero: bool

    @property
    def name(self) -> str:
        if self.axis is not None:
            return f"{self.key}.{'xyz'[self.axis]}"
        return f"1/{self.key}" if self.is_zero else self.key

    @property
    def flips_bits(self) -> bool:
        return self.axis in (0, 1) or self.key.startswith("depolarizing")


class Sensitivity(NamedTuple):
    """d ln(rate) / dθ of a knob. `value` is None where no sample can tell it."""

    knob: Knob
    value: float | None
    error: float | None
    unbounded: bool  # the true slope is −∞, and `value` is the secant up to SECANT_STEP


def knobs_of(hardware: Hardware) -> list[Knob]:
    knobs = []
    for key, value in hardware.as_dict().items():
        unused = hardware.p is not None and key in FIBRE_KEYS
        if key in PAULI_KEYS:
            knobs += [Knob(key, axis, chance == 0) for axis, chance in enumerate(value)]
        elif value is not None and key not in STATIC_KEYS and not unused:
            knobs.append(Knob(key, None, False))
    for in_ms, in_steps in TIME_KEYS.items():
        if getattr(hardware, in_ms) is None and getattr(hardware, in_steps) is None:
            knobs.append(Knob(in_ms if hardware.p is None else in_steps, None, True))
    return knobs


def turned(hardware: Hardware, knobs: Sequence[Knob], theta: Any) -> Hardware:
    """The hardware with each knob moved by its entry of θ."""
    exp = jnp.exp if isinstance(theta, jax.Array) else math.exp
    changes: dict[str, Any] = {}
    for at, knob in enumerate(knobs):
        value = changes.get(knob.key, getattr(hardware, knob.key))
        if knob.axis is not None:
            moved = theta[at] if knob.is_zero else value[knob.axis] * exp(theta[at])
            changes[knob.key] = (*value[: knob.axis], moved, *value[knob.axis + 1 :])
        elif knob.is_zero:
            changes[knob.key] = 1 / (theta[at] + _NEARLY_OFF)
        else:
            changes[knob.key] = jax.tree.map(lambda x: x * exp(theta[at]), value)  # noqa: B023
    return hardware.replace(**changes)


@functools.partial(jax.jit, static_argnames=("knobs", "objective", "age_cap"))
def _log_slopes(
    hardware: Hardware, policy: Any, knobs: tuple[Knob, ...], objective: Any, age_cap: int | None
) -> Any:
    def log_rate(theta: Any) -> Any:
        moved = turned(hardware, knobs, theta)
        # A traced policy cannot say that it keeps everything, so that one is rebuilt here.
        own = Cutoff() if policy is None else policy
        return jnp.log(key_rate(moved, own, objective, age_cap=age_cap))

    return jax.grad(log_rate)(jnp.zeros(len(knobs)))


def exact_slopes(scorer: Scorer, scored: Scored, knobs: list[Knob]) -> np.ndarray:
    """d ln(rate) / dθ for all the knobs, from one backward pass."""
    policy = scored.policy
    traced = None if isinstance(policy, Cutoff) and policy.keeps_everything else policy
    with jax.enable_x64():
        slopes = _log_slopes(
            scorer.hardware, traced, tuple(knobs), scorer.objective, policy.horizon
        )
    return np.asarray(slopes)


def sensitivities(scorer: Scorer, scored: Scored) -> list[Sensitivity]:
    """Every knob, the largest effect first. Exact if the policy's rate is, and else with 3σ."""
    hardware = scorer.hardware
    rate = scored.rate
    knobs = knobs_of(hardware)
    if not rate.key_rate:
        return []
    exact, errors = rate.method == "exact", np.zeros(len(knobs))
    if exact:
        values = exact_slopes(scorer, scored, knobs)
    else:
        slopes = sampled_slopes(
            lambda theta: physics_of(turned(hardware, knobs, theta)),
            scorer.physics,
            len(knobs),
            scored.policy,
            scorer.objective,
            (scorer.seed, _SLOPES),
            4 * (scorer.steps or default_steps(hardware.segments, scored.policy)),
        )
        values = slopes.value / rate.key_rate
        errors = np.hypot(slopes.error, values * (rate.error or 0)) / rate.key_rate
    found = []
    for knob, value, error in zip(knobs, values.tolist(), errors.tolist(), strict=True):
        # The entropy of the Z errors rises infinitely steeply from zero.
        unbounded = knob.is_zero and knob.flips_bits and rate.zz == 1
        if unbounded:
            nudged = dataclasses.replace(scorer, hardware=turned(hardware, [knob], [SECANT_STEP]))
            after = nudged.rate(scored.policy) if not exact else nudged.trial(scored.policy, True)
            value = (max(merit(after), 0) / rate.key_rate - 1) / SECANT_STEP
            error = 0.0 if exact else abs(value) * (rate.error or 0) / rate.key_rate
        known = math.isfinite(value)
        found.append(
            Sensitivity(knob, value if known else None, error if known else None, unbounded)
        )
    return sorted(found, key=lambda entry: (entry.knob.is_zero, -abs(entry.value or 0)))
