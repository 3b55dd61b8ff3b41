"""The rules of the chain, as deterministic functions of state, action and luck.

The sampler draws the luck and the solver enumerates it. Luck and actions come by row: a row with
no link stands for the segment to the right of its node, and a swap for the node of its row.
"""

from __future__ import annotations

import jax.numpy as jnp

from qrjax.arrays import AgeRows, FlagRows, NodeRows, Reals, Vector
from qrjax.chain.rows import is_among, like_rows, look_up, over_rows, row_numbers
from qrjax.chain.runs import follow_runs
from qrjax.chain.state import State

# Age 0 means no link, so a link between two nodes that store nothing is born this old.
_NO_TIME = 2.0**-60


def _holds_left(state: State, node: NodeRows) -> FlagRows:
    """Whether the left memory of each given node is in use. A measuring end's never is."""
    return is_among(node, state.far, state.segments - state.layout.measuring_ends)


def trying(state: State) -> FlagRows:
    """One row for each segment whose two memories are free, even underneath a longer link."""
    free = ~state.stands
    if spare := state.layout.spare:
        row = row_numbers(free)
        first_free = over_rows(jnp.minimum, jnp.where(free, row, spare)[: spare + 1])
        free &= (row > spare) | (row == first_free[None])
    return free & ~_holds_left(state, state.near + 1)


def ready(state: State) -> FlagRows:
    """The rows of the nodes with both memories in use, which can swap."""
    return state.stands & _holds_left(state, state.near)


def ageing(state: State, node_weights: Vector | None) -> Reals:
    """How much older each link gets in a step: the mean of its two nodes' weights."""
    if node_weights is None:
        return 1
    weights = like_rows(jnp.asarray(node_weights, state.age.dtype), state.far)
    return jnp.maximum((weights[state.layout.near] + look_up(weights, state.far)) / 2, _NO_TIME)


def discard(state: State, kept: FlagRows) -> State:
    """Phase 5: drop every link that is not kept."""
    return state.with_links(jnp.where(kept, state.far, 0), jnp.where(kept, state.age, 0))


def generate(
    state: State, fired: FlagRows, node_weights: Vector | None = None, steps: Reals = 1
) -> State:
    """Phases 1 and 2: a try that fires makes a link, a link that fires is lost, and all links age.

    `steps` counts this step and the idle ones before it, through which only the old links aged.
    """
    new = trying(state) & fired
    stays = state.stands & ~fired
    far = jnp.where(new, state.near + 1, jnp.where(stays, state.far, 0))
    pace = ageing(state.with_links(far, state.age), node_weights)
    age = jnp.where(stays, state.age + steps * pace, jnp.where(new, pace, 0))
    return state.with_links(far, age.astype(state.age.dtype))


def swap(state: State, chosen: FlagRows | None = None, worked: FlagRows | None = None) -> State:
    """Phase 3: the chosen ready nodes swap at once. Ages add; one failure loses the whole run."""
    swaps = ready(state) if chosen is None else ready(state) & chosen
    stretched, broken = follow_runs(state, swaps, None if worked is None else swaps & ~worked)
    return discard(stretched, ~swaps & ~broken)


def deliver(state: State) -> tuple[State, Reals]:
    """Phase 4: a link from end to end leaves. Returns the rest, and its age or 0."""
    complete = (state.near == 0) & (state.far == state.segments)
    ages: AgeRows = jnp.where(complete, state.age, 0)[: state.layout.spare + 1]
    return discard(state, ~complete), over_rows(jnp.add, ages)
