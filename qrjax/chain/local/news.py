"""What each node knows, and the messages of a fixed size by which it comes to know it.

In every step a node sends each neighbour one message, made from what it knew at the end of the
step before. So nothing travels faster than one segment a step. A message has entries of four
numbers (tag, reach, age, beyond):

- one for the sender's qubit, and two relayed for the next nodes behind it. The tag is +1 if the
  qubit's link leads away from the receiver, −1 if towards it, and 0 for no qubit.
- two for swaps, on their way to the qubit whose link they lengthened. The tag is how far they
  have come, and the rest is the link that was added. If a third is on the same way, it is lost.

`reach` is a link's length as far as its node has heard, `age` its age if the qubit at that end is
still stored, and `beyond` the weight of the node there, which is 0 at an end of the chain.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from qrjax.arrays import FlagRows, FloatRows, Floats, NodeRows, Reals, Vector
from qrjax.chain.compiling import materialised
from qrjax.chain.local import qubits
from qrjax.chain.rows import like_rows, over_rows, row_numbers
from qrjax.chain.state import LINK_FIELDS, RELAYED, News, Side, State

_REACH, _AGE, _BEYOND = range(LINK_FIELDS)


class Heard(NamedTuple):
    """All that a node may act on. Each array has a row for each inner node, after any fields."""

    node: NodeRows
    faces_left: FlagRows  # the side of its qubit
    stored: FloatRows  # the steps for which it has stored that; 0 if it has none
    fresh: FlagRows | None = None  # whether it has just seen or heard of a change
    link: Floats | None = None  # [reach, age or beyond], of its qubit's link
    ahead: Floats | None = None  # [node, field]: the next three nodes on its qubit's side
    behind: Floats | None = None  # and on its other side


def _fields(flat: Floats, state: State, *shape: int) -> Floats:
    return flat.reshape(*shape, state.segments - 1, *state.far.shape[1:])


def _entries(side: Side, state: State) -> Floats:
    return _fields(side.inbox, state, -1, 1 + LINK_FIELDS)


def _passed(message: Floats, rightwards: bool) -> Floats:
    """Each node's message as its neighbour gets it. The ends of the chain send nothing."""
    widths = [(0, 0)] * message.ndim
    widths[2] = (1, 0) if rightwards else (0, 1)
    return jnp.pad(message[:, :, :-1] if rightwards else message[:, :, 1:], widths)


def _facing(state: State, rightwards: bool) -> tuple[Side, Side]:
    """The side that such messages come from, and the other."""
    assert state.news is not None
    return (
        (state.news.left, state.news.right) if rightwards else (state.news.right, state.news.left)
    )


def _received(state: State, rightwards: bool) -> Floats:
    """[entry, field, node]: the next messages in one direction."""
    own, other = _facing(state, rightwards)
    away, towards = (side.timer > 0 for side in qubits.sides(state)[:: 1 if rightwards else -1])
    links = [_fields(side.link, state, LINK_FIELDS) for side in (own, other)]
    qubit = jnp.concatenate(
        [(1.0 * away - towards)[None], away[None] * links[0] + towards[None] * links[1]]
    )
    entries, swapped = _entries(own, state), _fields(own.swapped, state, LINK_FIELDS)
    # The node's own swap goes first, then those that are passing by.
    swap, (first, second) = jnp.concatenate([0 * swapped[:1], swapped]), entries[RELAYED:]
    swapping, has_first = swap[1:2] > 0, first[1:2] > 0
    passing = jnp.where(has_first, first, second)
    swaps = jnp.stack(
        [jnp.where(swapping, swap, passing), jnp.where(swapping, passing, has_first * second)]
    )
    swaps += (swaps[:, 1:2] > 0) * like_rows(np.eye(1, 1 + LINK_FIELDS, dtype=np.float32), swaps)
    message = jnp.concatenate(materialised([qubit[None], entries[: RELAYED - 1], swaps]))
    return materialised(_passed(materialised(message), rightwards))


def _idled(entries: Floats, weights: Vector, steps: Reals, rightwards: bool) -> Floats:
    """Older by some steps in which nothing happened and no news was on its way."""
    nodes = (
        jnp.arange(1, len(weights) - 1)
        + (-1 if rightwards else 1) * jnp.arange(1, RELAYED + 1)[:, None]
    )
    holder = like_rows(weights[jnp.clip(nodes, 0, len(weights) - 1)], entries[:, 0])
    pace = (entries[:RELAYED, 0] != 0) * (holder + entries[:RELAYED, 1 + _BEYOND]) / 2
    ages = like_rows(np.eye(1, 1 + LINK_FIELDS, 1 + _AGE, np.float32), entries)
    older = entries[:RELAYED] + ages * materialised(steps * pace)[:, None]
    return materialised(jnp.concatenate([older, entries[RELAYED:]]))


def quiet_steps(state: State) -> Floats:
    """How far a jump may go: to the next notice of a death, and one step while news is moving."""
    notices = jnp.concatenate([side.notice for side in qubits.sides(state)])
    steps = jnp.where(notices > 0, notices, jnp.inf).min(axis=0)
    for rightwards in (True, False) if state.news is not None else ():
        own = _facing(state, rightwards)[0]
        changed = _received(state, rightwards)[:, :2] != _entries(own, state)[:, :2]
        steps = jnp.where(
            jnp.any(materialised(changed).reshape(-1, *steps.shape), axis=0), 1, steps
        )
    return steps


def hear(before: State, now: State, node_weights: Vector, steps: Reals) -> State:
    """Delivers a step's messages. `now` is past phase 2, so its full nodes are about to swap."""
    weights, swaps = jnp.asarray(node_weights, now.age.dtype), qubits.full(now)
    own_weight, fresh = like_rows(weights[1:-1], swaps), jnp.zeros_like(swaps)
    heard, skips = [], not isinstance(steps, int)  # a single step is the plain number 1
    for rightwards, (steps_held, _) in zip((True, False), qubits.sides(now), strict=True):
        own, entries = _facing(before, rightwards)[0], _received(before, rightwards)
        entries = _idled(entries, weights, steps - 1, rightwards) if skips else entries
        reach, age, beyond = _fields(own.link, now, LINK_FIELDS)
        age = age + steps * (own_weight + beyond) / 2
        mine = materialised((entries[RELAYED:, 0] == reach[None]) & (steps_held > 1)[None])
        way, more, older, further = materialised(
            over_rows(jnp.add, mine[:, None] * entries[RELAYED:])
        )
        # The qubit that was taken to be stored there was swapped `way` steps ago.
        longer = [
            reach + more,
            age + older + way * (further - beyond) / 2,
            jnp.where(way > 0, further, beyond),
        ]
        neighbour = like_rows(weights[:-2] if rightwards else weights[2:], swaps)
        new = [1, (own_weight + neighbour) / 2, neighbour]
        link = jnp.stack(
            [
                jnp.where(steps_held == 1, *pair) * (steps_held > 0)
                for pair in zip(new, longer, strict=True)
            ]
        )
        changed = entries[:RELAYED, :2] != _entries(own, now)[:RELAYED, :2]
        fresh |= (steps_held == 1) | (way > 0)
        fresh |= over_rows(jnp.logical_or, changed.reshape(-1, *fresh.shape))
        entries = jnp.concatenate([entries[:RELAYED], ~mine[:, None] * entries[RELAYED:]])
        heard.append(
            Side(
                *(
                    part.reshape(-1, *swaps.shape[1:])
                    for part in (link, entries, swaps[None] * link)
                )
            )
        )
    return dataclasses.replace(now, news=News(heard[0], heard[1], fresh))


def heard_of(state: State) -> Heard:
    """After the swaps, when a node has one qubit at most."""
    left, right = qubits.sides(state)
    faces_left = left.timer > 0
    timers = Heard(row_numbers(faces_left) + 1, faces_left, left.timer + right.timer)
    if state.news is None:
        return timers
    links = [_fields(side.link, state, LINK_FIELDS) for side in state.news[:2]]
    from_left, from_right = (_entries(side, state)[:RELAYED] for side in state.news[:2])
    return timers._replace(
        fresh=state.news.fresh,
        link=jnp.where(faces_left[None], links[0], links[1]),
        ahead=jnp.where(faces_left[None, None], from_left, from_right),
        behind=jnp.where(faces_left[None, None], from_right, from_left),
    )
