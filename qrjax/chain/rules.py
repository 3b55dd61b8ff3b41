"""The rules of the chain, as deterministic functions of state, action and luck.

The sampler draws the luck and the solver enumerates it. Luck and actions come by row: a row with
no link stands for a try on the segment to the right of its node, and a swap for the link on its
right. `phases` puts the rules in their order.
"""

from __future__ import annotations

import math

import jax.numpy as jnp

from qrjax.arrays import FlagRows, FloatRows, NodeRows, Reals, Rows, Vector
from qrjax.chain import links
from qrjax.chain.compiling import materialised
from qrjax.chain.links import ALIKE, LinkPhysics
from qrjax.chain.pairing import free_to_try, pair_up
from qrjax.chain.rows import over_rows
from qrjax.chain.state import State
from qrjax.physics.pairs import Pairs


def trying(state: State) -> FlagRows:
    """A row for each try of a segment with free memories, even underneath a longer link."""
    return free_to_try(state)


def loss_hazards(state: State, qubit_loss: Vector) -> FloatRows:
    """A link is lost with either of its qubits."""
    return state.stands * links.at_both_ends(state, qubit_loss)


def event_rows(state: State, making: Rows, losing: Rows) -> Rows:
    """Each row has one event: the loss of its link, or else a new one."""
    return jnp.where(state.stands, losing, making)


def generate(
    state: State, fired: FlagRows, physics: LinkPhysics = ALIKE, steps: Reals = 1
) -> State:
    """Phases 1 and 2: a try that fires makes a link, a link that fires is lost, and all links age.

    `steps` counts this step and the idle ones before it, through which only the old links aged.
    """
    new = materialised(trying(state) & fired)
    return links.born_and_aged(state, new, state.stands & ~fired, steps, physics)


def ready(state: State, priority: Rows | None = None) -> FlagRows:
    """The links that their left node can join to one on its other side."""
    return pair_up(state, priority).ready


def swap(
    state: State,
    chosen: FlagRows | None = None,
    worked: FlagRows | None = None,
    priority: Rows | None = None,
    physics: LinkPhysics = ALIKE,
    offered: NodeRows | None = None,
) -> State:
    """Phase 3: the chosen ready nodes swap at once. One failure loses the whole run.

    With several memories a node joins its links in the order of their `priority`.
    """
    swaps, onward = materialised(pair_up(state, priority, offered))
    swaps = swaps if chosen is None else swaps & chosen
    return links.joined(state, onward, swaps, None if worked is None else swaps & ~worked, physics)


def deliver(state: State, held: FlagRows | None = None) -> tuple[State, Pairs]:
    """Phase 4: links from end to end leave, unless held. The pairs have one row for one memory."""
    complete = (state.near == 0) & (state.far == state.segments)
    complete = complete if held is None else complete & ~held

    def gather(rows: Rows) -> Rows:
        rows = rows[: state.layout.first_rows]
        return rows if state.layout.memories > 1 else over_rows(jnp.add, rows)[None]

    return links.only(state, ~complete), links.as_pairs(state, complete, gather)


def discard(state: State, kept: FlagRows) -> State:
    """Phase 5: drop every link that is not kept."""
    return links.only(state, kept)


def clock_pace(state: State, node_weights: Vector | None) -> Reals:
    """What a step adds to `state.clock`."""
    return links.pace(state, node_weights)


def quiet_steps(state: State) -> Reals:
    """How far a jump may go before anything moves of its own accord. Here nothing does."""
    return math.inf
