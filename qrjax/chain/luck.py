"""From random numbers to the luck of a step, or of a jump over idle steps.

In a step each row has one event that may fire: its segment makes a link, or its link is lost.
While none fires the chances stay as they are, so the wait for each is geometric. An event's hazard
is −ln of its chance of not firing in a step.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp

from qrjax.arrays import FlagRows, FloatRows, Floats, Index, Reals, RngKey, Rows, Scalar
from qrjax.chain import rules
from qrjax.chain.bits import random_bits, uniform
from qrjax.chain.rows import like_rows
from qrjax.chain.state import Layout, State
from qrjax.physics.steps import Physics

STREAMS = 8  # of random bits in a draw: five for `Noise`, the rest for the caller
_LONGEST_JUMP = 1e15  # in a chain where nothing can happen any more
_CERTAIN = 80.0  # the hazard of an event that cannot fail; an infinite one would make NaNs


class Noise(NamedTuple):
    """The random numbers of a step, which do not depend on the state."""

    making: Rows  # whether a try would succeed; where idle steps are skipped, the first that would
    losing: FloatRows  # exponential. A row that tries holds no link, so they share their bits
    worked: FlagRows | None
    swap: FloatRows  # uniform, for a policy that acts at random
    keep: FloatRows


class Luck(NamedTuple):
    steps: Reals  # the idle ones, and the one in which the rest happens
    fired: FlagRows
    worked: FlagRows | None


def _exponential(uniform: Floats) -> Floats:
    """−ln(1 − u), in half the time of `log1p`."""
    series = uniform * (1 + uniform * (1 / 2 + uniform * (1 / 3)))
    return jnp.where(uniform < 2.0**-8, series, -jnp.log(1 - uniform))


def _making_hazards(physics: Physics) -> Floats:
    return jnp.minimum(-jnp.log1p(-physics.link_success), _CERTAIN)


def _by_row(by_segment: Floats, layout: Layout, like: Rows) -> FloatRows:
    return like_rows(
        by_segment if layout.rows == layout.segments else by_segment[layout.near], like
    )


def draw_noise(
    rng_key: RngKey, draw: Index, physics: Physics, steps: int, batch: tuple[int, ...]
) -> Noise:
    """The `draw`-th noise of a key, for several steps at once. XLA removes what goes unused."""
    layout = Layout.of(physics)
    event, worked, swap, keep, by_qubit = (
        uniform(random_bits(rng_key, STREAMS * draw + stream, (steps, layout.rows, *batch)))
        for stream in range(5)
    )
    exponential = _exponential(event)
    making: Rows
    if physics.skips:
        mean_wait = _by_row(1 / _making_hazards(physics), layout, event[0])
        making = jnp.floor(exponential * mean_wait[None]) + 1
    else:
        making = event < _by_row(physics.link_success, layout, event[0])[None]
    losing = _exponential(by_qubit[:, : layout.segments - 1]) if layout.local else exponential
    swaps_work = None if physics.swap_success is None else worked < physics.swap_success
    return Noise(making, losing, swaps_work, swap, keep)


def _loss_hazards(state: State, physics: Physics, loss_rate: Scalar) -> FloatRows:
    if physics.local:  # a qubit has its node's share of its link's
        return (
            state.asked * loss_rate * like_rows(jnp.asarray(physics.weights)[1:-1], state.far) / 2
        )
    return state.stands * loss_rate * rules.ageing(state, physics.node_weights)


def _with_losses(state: State, making: Rows, losing: Rows) -> Rows:
    """The events' rows. A link is lost in its own, and a qubit in a further one."""
    if state.layout.local:
        return jnp.concatenate([making, losing])
    return jnp.where(state.stands, losing, making)


def luck_of(noise: Noise, state: State, physics: Physics, longest_jump: Reals) -> Luck:
    """The luck of the next step in which an event fires, or of step `longest_jump` if sooner."""
    hazard = None if physics.loss_rate is None else _loss_hazards(state, physics, physics.loss_rate)
    if not physics.skips:
        made = noise.making & ~state.stands
        return Luck(
            1,
            made if hazard is None else _with_losses(state, made, noise.losing < hazard),
            noise.worked,
        )
    waits: Rows = jnp.where(rules.trying(state), noise.making, jnp.inf)
    if hazard is not None:
        waits = _with_losses(
            state, waits, jnp.where(hazard > 0, jnp.floor(noise.losing / hazard) + 1, jnp.inf)
        )
    steps = jnp.minimum(jnp.min(waits, axis=0), jnp.minimum(longest_jump, _LONGEST_JUMP))
    return Luck(steps, waits == steps[None], noise.worked)


def hazards(state: State, physics: Physics) -> FloatRows:
    """Of each row's event, and 0 in a row that has none."""
    making = rules.trying(state) * _by_row(_making_hazards(physics), state.layout, state.far)
    if physics.loss_rate is None:
        return making
    return _with_losses(state, making, _loss_hazards(state, physics, physics.loss_rate))


def log_chances(luck: Luck, state: State, physics: Physics) -> FloatRows:
    """ln of the probability of each row's part in the luck, the swaps aside."""
    hazard = hazards(state, physics)
    fired = luck.fired & (hazard > 0)
    firing = jnp.log(-jnp.expm1(-jnp.where(fired, hazard, 1)))
    return jnp.where(fired, firing - (luck.steps - 1) * hazard, -luck.steps * hazard)
