"""The rules where each node knows only what it has heard. They stand in for `chain.rules`.

Losses and drops come by inner node, and kill a link whose other end does not know it yet.
"""

from __future__ import annotations

import jax.numpy as jnp

from qrjax.arrays import FlagRows, FloatRows, Reals, Rows, Vector
from qrjax.chain import links, rules
from qrjax.chain.compiling import materialised
from qrjax.chain.links import ALIKE, LinkPhysics
from qrjax.chain.local import news, qubits
from qrjax.chain.pairing import pair_up
from qrjax.chain.rows import like_rows
from qrjax.chain.state import State

deliver = rules.deliver
quiet_steps = news.quiet_steps


def trying(state: State) -> FlagRows:
    """A dead qubit blocks its memory too."""
    return rules.trying(state) & ~qubits.blocked(state)


def loss_hazards(state: State, qubit_loss: Vector) -> FloatRows:
    return state.asked * like_rows(jnp.asarray(qubit_loss)[1:-1], state.far)


def event_rows(state: State, making: Rows, losing: Rows) -> Rows:
    """The tries, and then a further row for the loss of each inner node's qubit."""
    return jnp.concatenate([making, losing])


def generate(
    before: State, fired: FlagRows, physics: LinkPhysics = ALIKE, steps: Reals = 1
) -> State:
    """Phases 1 and 2, in which notices and news arrive too."""
    made, lost = fired[: before.layout.rows], fired[before.layout.rows :]
    new, state = materialised(trying(before) & made), materialised(qubits.waited(before, steps))
    state = qubits.filled(qubits.release(state, (lost, lost)) if len(lost) else state, new)
    state = links.born_and_aged(state, new, state.stands, steps, physics)
    if state.news is None or physics.node_weights is None:
        return state
    return news.hear(before, materialised(state), physics.node_weights, steps)


def ready(state: State, priority: Rows | None = None) -> FlagRows:
    """A node swaps whatever two qubits it holds, dead or alive."""
    return qubits.at_near(state, qubits.full(state))


def swap(
    state: State,
    chosen: FlagRows | None = None,
    worked: FlagRows | None = None,
    priority: Rows | None = None,
    physics: LinkPhysics = ALIKE,
    offered: Rows | None = None,
) -> State:
    """Phase 3. A run with a failed swap is lost too, but its ends do not know yet."""
    swaps, onward = materialised(pair_up(state, None))
    works = jnp.ones_like(state.asked) if worked is None else worked[state.layout.first_rows :]
    swaps &= ~qubits.at_near(state, qubits.spoilt(state, works))
    joined = materialised(links.joined(state, onward, swaps, None, physics))
    return materialised(qubits.swapped(state, joined, works))


def discard(state: State, kept: FlagRows) -> State:
    """Phase 5: each node drops its qubit unless it keeps it."""
    return qubits.release(state, (~kept, ~kept))


def clock_pace(state: State, node_weights: Vector | None) -> Reals:
    """A node's clock is a timer."""
    return 1
