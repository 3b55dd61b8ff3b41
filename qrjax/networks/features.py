"""What all networks share, and what a dense one sees. The batch comes last, as in the rules."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from qrjax.arrays import AgeRows, FlagRows, FloatRows, Floats, NodeRows, Rows, Scalar
from qrjax.chain.compiling import materialised
from qrjax.chain.rows import running
from qrjax.chain.state import State
from qrjax.physics.steps import Physics


class Clock(NamedTuple):
    """The time scales, in steps, against which a network measures ages."""

    decision: Scalar  # about the age at which a link's fate is decided
    memory: Scalar
    head_start: Scalar = 0.0  # added to every age, so that ages far below a tick look alike

    @classmethod
    def of(cls, physics: Physics, tick: int = 1) -> Clock:
        memory, meeting = physics.memory_steps, 2 * physics.segments * physics.waiting_steps
        return cls(*np.array([1 / (1 / memory + 1 / meeting), memory, (tick - 1) / 2], np.float32))


class View(NamedTuple):
    """A network's input. Its layers run once for each unit: a link, a node, or the whole chain."""

    features: Floats  # [feature, unit, chain]
    place: NodeRows | None = None  # for an actor: each row's unit, or its output in a dense one
    terrain: Floats | None = None  # [feature, unit, chain]
    whole: FloatRows | None = None  # for a critic: the features of the chain as a whole
    outer: FlagRows | None = None  # and the units that count towards each of its two terms
    nested: FlagRows | None = None
    prior: FloatRows | None = None  # [unit, chain]: the logits to which an actor adds its own
    for_a_rule: Floats | None = None  # [length, age, grade or distilled; unit, chain]


def stacked(features: Sequence[Rows | float], like: Floats) -> Floats:
    """Each is computed in a loop of its own, which XLA vectorises."""
    parts = [jnp.broadcast_to(jnp.asarray(feature, like.dtype), like.shape) for feature in features]
    return jnp.stack(materialised(parts))


def pair_number(state: State) -> NodeRows:
    """Each link's place among the pairs of nodes (0,1), (0,2), ..., (n−1,n)."""
    near = state.near
    return near * (2 * state.segments - near - 1) // 2 + jnp.maximum(state.far - 1, near)


def per_pair(state: State, values: FloatRows) -> FloatRows:
    """Moves each link's value to its pair of nodes. The other pairs get 0."""
    near, far = np.triu_indices(state.segments + 1, 1)
    row, far, values = near + state.layout.spare, far[:, None], materialised(values)
    moved = values[row] * (state.far[row] == far)
    if not (spare := state.layout.spare):
        return moved
    first = far[: state.segments]
    more = (values[at : at + 1] * (state.far[at : at + 1] == first) for at in range(spare))
    return moved + jnp.pad(functools.reduce(jnp.add, more), ((0, len(far) - len(first)), (0, 0)))


def age_features(age: AgeRows, clock: Clock) -> list[Floats]:
    """Zero where there is no link."""
    scaled = jnp.maximum(age, 1) / clock.decision
    return [(age > 0) * jnp.log(scaled), (age > 0) * 2 * jnp.exp(-scaled)]


def outermost_links(state: State) -> FlagRows:
    """Links that lie underneath no other."""
    if not state.layout.spare:
        return state.stands & (state.far == running(jnp.maximum, state.far))
    # Links may share an end that measures, and node 0's rows are in no order.
    reach = state.stands * (state.far * state.segments - state.near)
    from_first = reach[: state.layout.spare + 1].max(axis=0, keepdims=True)
    return state.stands & (reach == jnp.maximum(running(jnp.maximum, reach), from_first))


def pair_features(state: State, clock: Clock, counted: FlagRows | None = None) -> FloatRows:
    """[feature, chain]: for every possible link, whether it stands and how old it is."""
    # Where ages are fractional, a link may be younger than a step.
    age = jnp.log(jnp.maximum(state.age, 0.5) / clock.decision)
    seen = (
        state if counted is None else state.with_links(materialised(state.far * counted), state.age)
    )
    return jnp.concatenate(
        materialised([per_pair(seen, rows) for rows in (jnp.ones_like(age), age)])
    )
