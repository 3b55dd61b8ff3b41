"""What the networks see of a state. Features come first and the batch last, as in the rules."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from qrjax.arrays import AgeRows, FlagRows, FloatRows, Floats, HostInts, Rows, Scalar
from qrjax.chain.rows import running
from qrjax.chain.state import Layout, State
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


@functools.cache
def _candidates(layout: Layout) -> tuple[HostInts, HostInts, HostInts]:
    """Each link that a row can hold: the row, the far node, and the place among the pairs of
    nodes (0,1), (0,2), ..., (n−1,n)."""
    near, far = np.triu_indices(layout.segments + 1, 1)
    row, pair = np.nonzero(layout.near[:, None] == near[None])
    return row.astype(np.int32), far[pair].astype(np.int32), pair.astype(np.int32)


def per_pair(state: State, *values: Rows) -> FloatRows:
    """Moves each link's values to its pair of nodes, one block of pairs for each. Others get 0."""
    row, far, pair = (np.tile(part, len(values)) for part in _candidates(state.layout))
    block = np.repeat(np.arange(len(values)), len(row) // len(values))
    moved = jnp.concatenate(values)[block * len(state.far) + row] * (state.far[row] == far[:, None])
    if not state.layout.spare:
        return moved
    place = block * (pair.max() + 1) + pair
    return np.equal.outer(np.arange(place.max() + 1), place).astype(moved.dtype) @ moved


def per_link(state: State, pairs: FloatRows) -> FloatRows:
    """The inverse of `per_pair`: each link's entry, by row."""
    row, far, pair = _candidates(state.layout)
    own = (pairs[pair] if state.layout.spare else pairs) * (state.far[row] == far[:, None])
    return np.equal.outer(np.arange(len(state.far)), row).astype(pairs.dtype) @ own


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


def pair_features(state: State, clock: Clock) -> FloatRows:
    """[feature, chain]: for every possible link, whether it stands and how old it is."""
    # Where ages are fractional, a link may be younger than a step.
    age = jnp.maximum(state.age, 0.5) / clock.decision
    return per_pair(state, jnp.ones_like(age), jnp.log(age))
