"""Dead qubits: a link's other end stays in its memory until notice of its death arrives.

The arrays here have a row for each inner node, and a notice travels one segment a step.
"""

from __future__ import annotations

import dataclasses

import jax.numpy as jnp

from qrjax.arrays import FlagRows, FloatRows, Reals, Rows
from qrjax.chain import links
from qrjax.chain.compiling import materialised
from qrjax.chain.rows import look_up, moved_to
from qrjax.chain.state import Qubits, State


def sides(state: State) -> tuple[Qubits, Qubits]:
    assert state.qubits is not None
    return state.qubits


def at_near(state: State, by_node: Rows) -> Rows:
    """For each row, the entry of its node. Node 0 has none, and gets 0."""
    return jnp.pad(by_node, [(state.layout.first_rows, 0)] + [(0, 0)] * (by_node.ndim - 1))


def at_far(state: State, by_node: Rows) -> Rows:
    """For each link, the entry of its right node. Node n has none, and gets 0."""
    inner = state.stands & (state.far < state.segments)
    return jnp.where(inner, look_up(by_node, state.far - 1), jnp.zeros((), by_node.dtype))


def _emptied(qubits: Qubits, gone: FlagRows) -> Qubits:
    return Qubits(*(jnp.where(gone, 0, rows) for rows in qubits))


def blocked(state: State) -> FlagRows:
    """The rows whose segment has a qubit at either end, living or dead."""
    left, right = sides(state)
    beyond = jnp.concatenate([left.timer, jnp.zeros_like(left.timer[:1])])[state.layout.near]
    return at_near(state, right.timer) + beyond > 0


def release(state: State, gone: tuple[FlagRows, FlagRows]) -> State:
    """Takes the marked qubits out of their memories, which kills their links."""
    left, right = sides(state)
    return kill(
        dataclasses.replace(state, qubits=(_emptied(left, gone[0]), _emptied(right, gone[1]))),
        gone,
        (0.0, 0.0),
    )


def kill(state: State, at: tuple[FlagRows, FlagRows], delays: tuple[Reals, Reals]) -> State:
    """Kills the links that end on the marked sides of the nodes. Notices leave after the delays."""
    (left, right), length = sides(state), state.far - state.near
    waits = materialised([marked * (1.0 + delay) for marked, delay in zip(at, delays, strict=True)])
    from_far, from_near = materialised(
        (at_far(state, waits[0]), at_near(state, waits[1]) * state.stands)
    )

    def travelled(wait: FloatRows) -> FloatRows:
        return jnp.where(wait > 0, wait - 1 + length, 0)

    to_near = travelled(from_far)[state.layout.first_rows :]
    to_far = moved_to(travelled(from_near), state.far - 1, state.segments - 1)
    told = (
        Qubits(own.timer, (own.timer > 0) * (own.notice + notice))
        for own, notice in ((left, to_far), (right, to_near))
    )
    living = links.only(state, from_far + from_near == 0)
    return dataclasses.replace(living, qubits=(next(told), next(told)))


def waited(state: State, steps: Reals) -> State:
    """Every qubit is stored for so many steps more. Those whose notice arrives are freed."""

    def one_side(own: Qubits) -> Qubits:
        stays = (own.timer > 0) & ((own.notice == 0) | (own.notice > steps))
        return _emptied(Qubits(own.timer + steps, jnp.maximum(own.notice - steps, 0)), ~stays)

    left, right = sides(state)
    return dataclasses.replace(state, qubits=(one_side(left), one_side(right)))


def filled(state: State, new: FlagRows) -> State:
    """Stores both qubits of the new links, which are marked by row."""
    (left, right), first = sides(state), state.layout.first_rows
    by_segment = jnp.concatenate([jnp.any(new[:first], axis=0, keepdims=True), new[first:]])
    both = (
        left._replace(timer=left.timer + by_segment[:-1]),
        right._replace(timer=right.timer + by_segment[1:]),
    )
    return dataclasses.replace(state, qubits=both)


def full(state: State) -> FlagRows:
    """The nodes with a qubit on each side, which swap."""
    left, right = sides(state)
    return (left.timer > 0) & (right.timer > 0)


def spoilt(state: State, works: FlagRows) -> FlagRows:
    """The swaps that join nothing: they fail, or one of their qubits is dead."""
    left, right = sides(state)
    return full(state) & (~works | (left.notice + right.notice > 0))


def swapped(before: State, joined: State, works: FlagRows) -> State:
    """Ends the swaps, once those that work have `joined` their links.

    Notice of a failure leaves at once. A notice on its way to a dead qubit goes on along the other
    link.
    """
    (left, right), swaps, broken = sides(before), full(before), spoilt(before, works)
    joined = dataclasses.replace(joined, qubits=(_emptied(left, swaps), _emptied(right, swaps)))
    return kill(joined, (broken, broken), (works * right.notice, works * left.notice))
