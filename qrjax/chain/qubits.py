"""Dead qubits: where news takes time, a link's other end stays in its memory until word arrives.

The arrays here have a row for each inner node, and word travels one segment a step.
"""

from __future__ import annotations

import dataclasses

import jax.numpy as jnp

from qrjax.arrays import FlagRows, FloatRows, Reals, Rows
from qrjax.chain.compiling import stored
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
    beyond = jnp.concatenate([left.stored, jnp.zeros_like(left.stored[:1])])[state.layout.near]
    return at_near(state, right.stored) + beyond > 0


def release(state: State, gone: tuple[FlagRows, FlagRows]) -> State:
    """Takes the marked qubits out of their memories, which kills their links."""
    left, right = sides(state)
    return kill(
        dataclasses.replace(state, qubits=(_emptied(left, gone[0]), _emptied(right, gone[1]))),
        gone,
        (0.0, 0.0),
    )


def kill(state: State, at: tuple[FlagRows, FlagRows], delays: tuple[Reals, Reals]) -> State:
    """Kills the links that end on the marked sides of the nodes. Word leaves after the delays."""
    (left, right), length = sides(state), state.far - state.near
    waits = stored([marked * (1.0 + delay) for marked, delay in zip(at, delays, strict=True)])
    from_far, from_near = stored((at_far(state, waits[0]), at_near(state, waits[1]) * state.stands))

    def travelled(wait: FloatRows) -> FloatRows:
        return jnp.where(wait > 0, wait - 1 + length, 0)

    to_near = travelled(from_far)[state.layout.first_rows :]
    to_far = moved_to(travelled(from_near), state.far - 1, state.segments - 1)
    told = (
        Qubits(own.stored, (own.stored > 0) * (own.word + word))
        for own, word in ((left, to_far), (right, to_near))
    )
    lives = from_far + from_near == 0
    return dataclasses.replace(
        state, far=state.far * lives, age=state.age * lives, qubits=(next(told), next(told))
    )


def waited(state: State, steps: Reals) -> State:
    """Every qubit is stored for so many steps more. Those whose word arrives are freed."""

    def one_side(own: Qubits) -> Qubits:
        stays = (own.stored > 0) & ((own.word == 0) | (own.word > steps))
        return _emptied(Qubits(own.stored + steps, jnp.maximum(own.word - steps, 0)), ~stays)

    left, right = sides(state)
    return dataclasses.replace(state, qubits=(one_side(left), one_side(right)))


def filled(state: State, new: FlagRows) -> State:
    """Stores both qubits of the new links, which are marked by row."""
    (left, right), first = sides(state), state.layout.first_rows
    by_segment = jnp.concatenate([jnp.any(new[:first], axis=0, keepdims=True), new[first:]])
    stored = (
        left._replace(stored=left.stored + by_segment[:-1]),
        right._replace(stored=right.stored + by_segment[1:]),
    )
    return dataclasses.replace(state, qubits=stored)


def full(state: State) -> FlagRows:
    """The nodes with a qubit on each side, which swap."""
    left, right = sides(state)
    return (left.stored > 0) & (right.stored > 0)


def spoilt(state: State, works: FlagRows) -> FlagRows:
    """The swaps that join nothing: they fail, or one of their qubits is dead."""
    left, right = sides(state)
    return full(state) & (~works | (left.word + right.word > 0))


def swapped(before: State, joined: State, works: FlagRows) -> State:
    """Ends the swaps, once the sound ones have `joined` their links.

    Word of a failure leaves at once. Word on its way to a dead qubit goes on along the other link.
    """
    (left, right), swaps, broken = sides(before), full(before), spoilt(before, works)
    joined = dataclasses.replace(joined, qubits=(_emptied(left, swaps), _emptied(right, swaps)))
    return kill(joined, (broken, broken), (works * right.word, works * left.word))
