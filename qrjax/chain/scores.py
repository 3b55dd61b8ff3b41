"""How the probability of a step's luck depends on the chain's chances, for sampled slopes.

A score is d ln P(luck) / d(chance). `chances_of`, `scores_of` and `unseen` list them in one order.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np

from qrjax.arrays import FlagRows, FloatRows, HostFlags, HostInts, Reals, Vector, matmul
from qrjax.chain import retrieval, rules
from qrjax.chain.links import LinkPhysics
from qrjax.chain.local import ends
from qrjax.chain.luck import hazards
from qrjax.chain.pairing import ending_at
from qrjax.chain.process import Transition, attempted
from qrjax.chain.state import State
from qrjax.physics.steps import Physics


def chances_of(physics: Physics) -> Vector:
    """Each segment's hazard of a link, each node's of loss and of fading, and a swap's chance."""
    # Not clipped at a certain link, so that a parameter which moves one is seen to.
    making = -jnp.log1p(-physics.link_success * (1 - 1e-15))
    by_node = (
        0 * physics.weights if hazard is None else hazard
        for hazard in (physics.qubit_loss, physics.qubit_fading)
    )
    swap = 1.0 if physics.swap_success is None else physics.swap_success
    return jnp.concatenate([jnp.ravel(part) for part in (making, *by_node, swap)])


def unseen(physics: Physics) -> HostFlags:
    """The chances that are 0 or 1, so that no sample shows what a change would do."""
    off = [hazard is None for hazard in (physics.qubit_loss, physics.qubit_fading)]
    by_node = np.repeat(off, physics.segments + 1)
    certain = physics.link_success > 1 - 1e-6
    return np.concatenate([certain, by_node, [physics.swap_success is None]])


def _by_node(segments: int, nodes: HostInts, rows: FloatRows) -> FloatRows:
    return matmul(np.equal.outer(np.arange(segments + 1), nodes).astype(np.float32), rows)


def _of_a_wait(hazard: FloatRows, fired: FlagRows, steps: Reals) -> FloatRows:
    """For an event that fired at some time within so many steps, or did not."""
    return jnp.where(hazard > 0, steps * jnp.where(fired, 1 / jnp.expm1(steps * hazard), -1), 0)


def _taking_scores(now: Transition, physics: Physics) -> Reals:
    """In each node's hazard, for the pairs that wait for their ends to take them."""
    if (luck := now.luck.taking) is None:
        return 0.0
    state = now.before["deliver"]
    waits = ends.steps_to_take(state)
    hazard = ends.hazard_of_waiting(waits, LinkPhysics.of(physics))
    by_pair = rules.spans(state) * _of_a_wait(hazard, luck < hazard, 1)
    at_ends = jnp.stack([(by_pair * wait).sum(axis=0) for wait in waits])
    return _by_node(state.segments, np.array([0, state.segments]), at_ends)


def _fading_scores(state: State, now: Transition, physics: Physics) -> Reals:
    if physics.qubit_fading is None or now.luck.fading is None:
        return 0.0
    both = zip(retrieval.hazards(state, physics.qubit_fading), now.luck.fading, strict=True)
    first, second = (_of_a_wait(hazard, faded, now.luck.steps) for hazard, faded in both)
    if state.qubits is None:
        return _by_node(state.segments, state.layout.near, first) + ending_at(state, second)
    return _by_node(state.segments, state.layout.side_nodes, first + second)


def scores_of(state: State, now: Transition, physics: Physics) -> FloatRows:
    """[chance, chain], for the step `now` that began in `state`."""
    layout, hazard, luck = state.layout, hazards(state, physics), now.luck
    fired = luck.fired & (hazard > 0)
    by_row = jnp.where(hazard > 0, fired / jnp.expm1(hazard) - (luck.steps - fired), 0)
    by_row, by_qubit = by_row[: layout.rows], by_row[layout.rows :]
    making, losing = (
        _by_node(layout.segments, layout.near, by_row * rows)
        for rows in (~state.stands, state.stands)
    )
    taking = _taking_scores(now, physics)
    if len(by_qubit):
        losing = _by_node(layout.segments, layout.qubit_nodes, by_qubit) + taking
    elif physics.qubit_loss is not None:
        losing += ending_at(state, by_row)
    fading = 0 * making + _fading_scores(state, now, physics) + taking
    swapping = 0 * making[:1]
    if (chance := physics.swap_success) is not None and luck.worked is not None:
        surprise = (attempted(now) * (luck.worked - chance)).sum(axis=0)
        swapping = surprise[None] / (chance * (1 - chance))
    return jnp.concatenate([making[:-1], losing, fading, swapping])
