"""From random numbers to the luck of a step, or of a jump over idle steps.

In a step each row has one event that may fire: its segment makes a link, or its link is lost.
While none fires the chances stay as they are, so the wait for each is geometric. An event's hazard
is −ln of its chance of not firing in a step.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp

from qrjax.arrays import (
    FlagRows,
    FloatRows,
    Floats,
    HostInts,
    Index,
    Reals,
    RngKey,
    Rows,
    array_module,
)
from qrjax.chain import retrieval, rules
from qrjax.chain.bits import random_bits, random_flags, uniform
from qrjax.chain.compiling import materialised
from qrjax.chain.decisions import yes_or_no_decisions
from qrjax.chain.layout import Layout
from qrjax.chain.links import LinkPhysics
from qrjax.chain.rows import like_rows
from qrjax.chain.state import State, TwoFlags
from qrjax.physics.steps import Physics

STREAMS = 8  # of random bits in a draw: 5 and 6 are the caller's, and the rest are for `Noise`
_LONGEST_JUMP = 1e15  # in a chain where nothing can happen any more
_CERTAIN = 80.0  # the hazard of an event that cannot fail; an infinite one would make NaNs


class Noise(NamedTuple):
    """The random numbers of a step, which do not depend on the state."""

    making: Rows  # whether a try would succeed; where idle steps are skipped, the first that would
    losing: FloatRows  # exponential; a row either tries or holds a link, so one draw serves both
    worked: FlagRows | None
    coins: dict[str, FloatRows]  # uniform, for each decision that a policy makes at random
    distilling: FloatRows | None = None  # uniform
    # Exponential: for the loss of a pair that its ends wait to take, and for each qubit's fading.
    taking: FloatRows | None = None
    fading: tuple[FloatRows, FloatRows] | None = None
    waiting: FloatRows | None = None  # the exponential behind `making`, where steps are skipped


class Luck(NamedTuple):
    steps: Reals  # the idle ones, and the one in which the rest happens
    fired: FlagRows
    worked: FlagRows | None
    distilling: FloatRows | None = None
    taking: FloatRows | None = None
    fading: TwoFlags | None = None

    @property
    def of_the_phases(self) -> Luck:
        """The part that is still needed once the step has begun."""
        return self._replace(steps=jnp.zeros(self.fired.shape[1:], jnp.float32), fading=None)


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


def _uniforms(
    rng_key: RngKey, draw: Index, layout: Layout, shape: tuple[int, ...], stream: int, rows: int
) -> FloatRows:
    """[step, row, *batch] for the `shape` [step, *batch]. Late streams are parts of the last."""
    (steps, *batch), source = shape, min(stream, STREAMS - 1)
    further = stream - source
    whole = ((further + 1) * steps, layout.widest if source == STREAMS - 1 else rows, *batch)
    return uniform(random_bits(rng_key, STREAMS * draw + source, whole)[further * steps :, :rows])


def draw_coins(
    rng_key: RngKey,
    draw: Index,
    physics: Physics,
    layout: Layout,
    steps: int,
    batch: tuple[int, ...],
) -> dict[str, FloatRows]:
    """For each decision that a policy may make at random."""
    drawn = functools.partial(_uniforms, rng_key, draw, layout, (steps, *batch))
    return {made.name: drawn(made.stream, layout.widest) for made in yes_or_no_decisions(physics)}


def draw_noise(
    rng_key: RngKey,
    draw: Index,
    physics: Physics,
    steps: int,
    batch: tuple[int, ...],
    swaps_wait: bool = False,
) -> Noise:
    """The `draw`-th noise of a key, for several steps at once. XLA removes what goes unused."""
    layout = Layout.of(physics)._replace(swaps_wait=swaps_wait)

    def drawn(stream: int, rows: int = layout.rows) -> FloatRows:
        return _uniforms(rng_key, draw, layout, (steps, *batch), stream, rows)

    event = materialised(drawn(0))  # the cipher and the logarithm run faster apart
    exponential = _exponential(event)
    making: Rows
    if physics.skips:
        making = jnp.floor(exponential * _mean_waits(physics, layout, event[0])[None]) + 1
    elif physics.qubit_loss is None:
        chance = _by_row(physics.link_success, layout, event[0])[None]
        making = random_flags(rng_key, STREAMS * draw, chance, event.shape)
    else:
        making = event < _by_row(physics.link_success, layout, event[0])[None]
    losing = _exponential(drawn(4, len(layout.qubit_nodes))) if layout.local else exponential
    swaps_work = None if physics.swap_success is None else drawn(1) < physics.swap_success
    coins = draw_coins(rng_key, draw, physics, layout, steps, batch)
    distilling, fading = drawn(7) if physics.distils else None, None
    vanishes = physics.qubit_loss is not None or layout.fades
    ends_wait = layout.local and not layout.measuring_ends and vanishes
    taking = _exponential(drawn(11)) if ends_wait else None
    if layout.fades:
        rows = len(layout.side_nodes) if layout.local else layout.rows
        fading = (_exponential(drawn(12, rows)), _exponential(drawn(13, rows)))
    waiting = exponential if physics.skips else None
    return Noise(making, losing, swaps_work, coins, distilling, taking, fading, waiting)


def _mean_waits(physics: Physics, layout: Layout, like: Rows) -> FloatRows:
    return _by_row(1 / _making_hazards(physics), layout, like)


def boosted(physics: Physics, least_success: Reals, like: Rows) -> Physics:
    """The chain from which luck is drawn if links are to come with at least this chance."""
    raised = jnp.maximum(like_rows(physics.link_success, like), jnp.asarray(least_success)[None])
    return dataclasses.replace(physics, link_success=raised)


def redrawn(noise: Noise, physics: Physics, state: State) -> Noise:
    """One jump's noise, with the waits of this chain's links."""
    assert noise.waiting is not None
    waits = noise.waiting * _mean_waits(physics, state.layout, noise.waiting)
    return noise._replace(making=jnp.floor(waits) + 1)


def firing_chances(physics: Physics, near: HostInts, far: HostInts) -> Floats:
    """The chance that a row's event fires in a step, for the solver to weigh the luck by."""
    xp = array_module(physics)
    making = xp.asarray(physics.link_success)[near] * xp.ones(far.shape)
    if physics.qubit_loss is None:
        return making
    loss = xp.asarray(physics.qubit_loss)
    return xp.where(far > 0, -xp.expm1(-loss[near] - loss[far]), making)


def _fading(noise: Noise, state: State, physics: Physics, steps: Reals) -> TwoFlags | None:
    """No one notices, so a jump need not stop for it."""
    if noise.fading is None or physics.qubit_fading is None:
        return None
    left, right = retrieval.hazards(state, physics.qubit_fading)
    return noise.fading[0] < steps * left, noise.fading[1] < steps * right


def luck_of(noise: Noise, state: State, physics: Physics, longest_jump: Reals) -> Luck:
    """The luck of the next step in which an event fires, or of step `longest_jump` if sooner."""
    loss, others = physics.qubit_loss, (noise.worked, noise.distilling, noise.taking)
    hazard = None if loss is None else rules.loss_hazards(state, loss)
    if not physics.skips:
        made = noise.making & ~state.stands
        fired = made if hazard is None else rules.event_rows(state, made, noise.losing < hazard)
        return Luck(1, fired, *others, _fading(noise, state, physics, 1))
    tries = materialised(rules.trying(state, LinkPhysics.of(physics)))
    waits: Rows = jnp.where(tries, noise.making, jnp.inf)
    if hazard is not None:
        waits = rules.event_rows(
            state, waits, jnp.where(hazard > 0, jnp.floor(noise.losing / hazard) + 1, jnp.inf)
        )
    steps = jnp.minimum(jnp.min(waits, axis=0), jnp.minimum(longest_jump, _LONGEST_JUMP))
    return Luck(steps, waits == steps[None], *others, _fading(noise, state, physics, steps))


def hazards(state: State, physics: Physics) -> FloatRows:
    """The hazard of each row's event, or 0 in a row that has no event."""
    making = rules.trying(state, LinkPhysics.of(physics)) * _by_row(
        _making_hazards(physics), state.layout, state.far
    )
    if physics.qubit_loss is None:
        return making
    return rules.event_rows(state, making, rules.loss_hazards(state, physics.qubit_loss))


def log_chances(luck: Luck, state: State, physics: Physics) -> FloatRows:
    """ln of the probability of each row's part in the luck, the swaps aside."""
    hazard = hazards(state, physics)
    fired = luck.fired & (hazard > 0)
    firing = jnp.log(-jnp.expm1(-jnp.where(fired, hazard, 1)))
    return jnp.where(fired, firing - (luck.steps - 1) * hazard, -luck.steps * hazard)


def log_odds(luck: Luck, state: State, physics: Physics, drawn: Physics) -> Floats:
    """ln of the luck's true chance over its chance in the chain from which it was drawn."""
    return (log_chances(luck, state, physics) - log_chances(luck, state, drawn)).sum(axis=0)
