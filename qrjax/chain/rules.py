"""The rules of the chain, as deterministic functions of state, action and luck.

The sampler draws the luck and the solver enumerates it. Luck and actions come by row: a row with
no link stands for a try on the segment to the right of its node, and a swap for the link on its
right. With local knowledge, losses and drops come by inner node instead.
"""

from __future__ import annotations

import jax.numpy as jnp

from qrjax.arrays import AgeRows, FlagRows, Reals, Rows, Vector
from qrjax.chain.compiling import materialised
from qrjax.chain.joining import follow_runs
from qrjax.chain.local import qubits
from qrjax.chain.pairing import free_to_try, pair_up
from qrjax.chain.rows import like_rows, look_up, over_rows
from qrjax.chain.state import State

# Age 0 means no link, so a link between two nodes that store nothing is born this old.
NO_TIME = 2.0**-60


def trying(state: State) -> FlagRows:
    """A row for each try of a segment with free memories, even underneath a longer link."""
    return free_to_try(state) & ~qubits.blocked(state) if state.layout.local else free_to_try(state)


def ready(state: State) -> FlagRows:
    """The rows of the nodes whose two memories are in use, which can swap."""
    return pair_up(state, None).ready


def ageing(state: State, node_weights: Vector | None) -> Reals:
    """How much older each link gets in a step: the mean of its two nodes' weights."""
    if node_weights is None:
        return 1
    weights = like_rows(jnp.asarray(node_weights, state.age.dtype), state.far)
    return jnp.maximum((weights[state.layout.near] + look_up(weights, state.far)) / 2, NO_TIME)


def _only(state: State, kept: FlagRows) -> State:
    return state.with_links(jnp.where(kept, state.far, 0), jnp.where(kept, state.age, 0))


def discard(state: State, kept: FlagRows) -> State:
    """Phase 5: drop every link that is not kept, or with local knowledge every such qubit."""
    return qubits.release(state, (~kept, ~kept)) if state.layout.local else _only(state, kept)


def generate(
    state: State, fired: FlagRows, node_weights: Vector | None = None, steps: Reals = 1
) -> State:
    """Phases 1 and 2: a try that fires makes a link, a link that fires is lost, and all links age.

    `steps` counts this step and the idle ones before it, through which only the old links aged.
    With local knowledge, further rows of `fired` lose the inner nodes' qubits.
    """
    fired, lost = fired[: state.layout.rows], fired[state.layout.rows :]
    new, stays = materialised(trying(state) & fired), state.stands & ~fired
    if state.layout.local:
        state = materialised(qubits.waited(state, steps))
        state = qubits.filled(qubits.release(state, (lost, lost)) if len(lost) else state, new)
        stays = state.stands
    far = jnp.where(new, state.near + 1, jnp.where(stays, state.far, 0))
    pace = ageing(state.with_links(far, state.age), node_weights)
    age = jnp.where(stays, state.age + steps * pace, jnp.where(new, pace, 0))
    return state.with_links(far, age.astype(state.age.dtype))


def swap(
    state: State,
    chosen: FlagRows | None = None,
    worked: FlagRows | None = None,
    priority: Rows | None = None,
) -> State:
    """Phase 3: the chosen ready nodes swap at once. Ages add; one failure loses the whole run.

    With several memories a node joins its links in the order of their `priority`.
    """
    swaps, onward = materialised(pair_up(state, priority))
    if state.layout.local:  # the run is lost too, but its ends do not know yet
        works = jnp.ones_like(state.asked) if worked is None else worked[state.layout.first_rows :]
        swaps &= ~qubits.at_near(state, qubits.spoilt(state, works))
        return materialised(
            qubits.swapped(
                state,
                materialised(_only(follow_runs(state, onward, swaps, None)[0], ~swaps)),
                works,
            )
        )
    swaps = swaps if chosen is None else swaps & chosen
    stretched, broken = follow_runs(
        state, onward, swaps, None if worked is None else swaps & ~worked
    )
    return _only(stretched, ~swaps & ~broken)


def deliver(state: State) -> tuple[State, AgeRows]:
    """Phase 4: links from end to end leave. Returns the rest, and their ages or 0.

    The ages have one row, unless there are several memories.
    """
    complete = (state.near == 0) & (state.far == state.segments)
    ages = jnp.where(complete, state.age, 0)[: state.layout.first_rows]
    ages = ages if state.layout.memories > 1 else over_rows(jnp.add, ages)[None]
    return _only(state, ~complete), ages
