"""What the networks see of a state. Features come first and the batch last, as in the rules."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from qrjax.chain.rules import Links, Rows, row_numbers
from qrjax.physics.steps import Physics

_LENGTH_BITS = 9
_LENGTHS = 2**_LENGTH_BITS


class Clock(NamedTuple):
    """The time scales, in steps, against which a network measures ages."""

    decision: Any  # about the age at which a link's fate is decided
    memory: Any

    @classmethod
    def of(cls, physics: Physics) -> Clock:
        memory, meeting = physics.memory_steps, 2 * physics.segments * physics.waiting_steps
        return cls(np.float32(1 / (1 / memory + 1 / meeting)), np.float32(memory))


def _pairs(links: Links, copies: int = 1) -> tuple[np.ndarray, Any]:
    """The left node of (0,1), (0,2), ..., (n−1,n), and whether each of those links stands."""
    left, right = (np.tile(nodes, copies) for nodes in np.triu_indices(len(links.far) + 1, 1))
    return left, links.far[left] == right[:, None]


def per_pair(links: Links, *values: Rows) -> Any:
    """Moves each link's values to its pair of nodes, one block of pairs for each. Others get 0."""
    left, stands = _pairs(links, len(values))
    blocks = np.repeat(np.arange(len(values)), len(left) // len(values))
    return jnp.concatenate(values)[blocks * len(links.far) + left] * stands


def per_link(links: Links, pairs: Any) -> Rows:
    """The inverse of `per_pair`: each link's entry, by left node."""
    left, stands = _pairs(links)
    return np.equal.outer(np.arange(len(links.far)), left).astype(pairs.dtype) @ (pairs * stands)


def running(operation: Any, rows: Rows) -> Rows:
    """A running sum or maximum down the rows, by whichever way XLA does faster at this size."""
    if len(rows) > 8:
        return lax.associative_scan(operation, rows)
    return {jnp.add: lax.cumsum, jnp.maximum: lax.cummax}[operation](rows)


def _age_features(age: Any, clock: Clock) -> list[Any]:
    """Zero where there is no link."""
    present = age > 0
    age = jnp.maximum(age, 1).astype(clock.decision.dtype)
    return [present * jnp.log(age / clock.decision), present * 2 * jnp.exp(-age / clock.decision)]


def outermost_links(links: Links) -> Rows:
    """Links that lie underneath no other."""
    return (links.far > 0) & (links.far == running(jnp.maximum, links.far))


def _whole_chain(links: Links, outermost: Rows, clock: Clock) -> list[Any]:
    """How much is still missing from the next pair, and how old it already is."""
    segments, dtype = len(links.far), clock.decision.dtype
    covered = (outermost * (links.far - row_numbers(links.far))).sum(axis=0).astype(dtype)
    age = (outermost * links.age).sum(axis=0).astype(dtype)
    return [
        2 * covered / segments - 1,
        jnp.log1p(segments - covered) - 1,
        2 * jnp.exp(-age / clock.memory) - 1,
        jnp.log1p(age / clock.decision),
    ]


def pair_features(links: Links, clock: Clock) -> Any:
    """[feature, chain]: for every possible link, whether it stands and how old it is."""
    age = jnp.maximum(links.age, 1).astype(clock.decision.dtype) / clock.decision
    return per_pair(links, jnp.ones_like(age), jnp.log(age))


class Slots(NamedTuple):
    """The links of each chain packed to the front, since most nodes have none."""

    features: Any  # [feature, slot, chain], ending with those of the whole chain
    whole: Any  # [feature, chain]
    filled: Any  # [slot, chain]
    nested: Any  # [slot, chain], underneath another link
    slot_of_node: Rows


def _moved(values: Rows, to_row: Rows, rows: int, fill: int) -> Rows:
    """Each value at its given row. Those past the last row are dropped."""
    chain = jnp.arange(to_row.shape[1])[None]
    filled = jnp.full((rows, chain.size), fill, jnp.int32)
    return filled.at[to_row, chain].set(jnp.broadcast_to(values, to_row.shape), mode="drop")


def _last_met(closing: Rows, opening: Rows, reverse: bool) -> tuple[Rows, Rows]:
    """Walks the nodes, which close and open packed links. Links never cross, so the last end met
    is either a neighbour's, or that of the link overhead.

    Returns, for each node, that neighbour or 0, and the distance to that end or to the chain's.
    """

    def one_node(carry: tuple[Any, Any], links: tuple[Any, Any]) -> tuple[Any, Any]:
        closed, opened = links
        neighbour = jnp.where(closed > 0, closed, carry[0])
        way = jnp.where(closed > 0, 0, carry[1])
        onward = (jnp.where(opened > 0, 0, neighbour), jnp.where(opened > 0, 0, way) + 1)
        return onward, (neighbour, way)

    nothing = jnp.zeros_like(closing[0])
    return lax.scan(one_node, (nothing, nothing), (closing, opening), reverse=reverse)[1]


def link_features(links: Links, clock: Clock, may_touch: bool) -> Slots:
    """Each link with its surroundings, in terms that mean the same on a chain of any length.

    `may_touch` says that two links may meet at a node, which swapping at once rules out.
    """
    segments, dtype = len(links.far), clock.decision.dtype
    slots = segments if may_touch else (segments + 1) // 2
    present, outermost = links.far > 0, outermost_links(links)
    nodes = row_numbers(links.far)
    # A link's age and length share one integer, so that moving it costs one look-up.
    packed = present * (links.age * _LENGTHS + links.far - nodes)
    by_left = jnp.pad(packed, ((0, 1), (0, 0)))
    by_right = _moved(packed, jnp.where(present, links.far, segments + 1), segments + 1, 0)
    count = running(jnp.add, present.astype(jnp.int32))
    overhead = count - 1 - running(jnp.add, (by_right[:-1] > 0).astype(jnp.int32))

    left = _moved(nodes, jnp.where(present, count - 1, slots), slots, segments)
    filled = left < segments

    def at(rows: Rows, node: Any) -> Any:
        return jnp.take_along_axis(rows, node, axis=0, mode="clip")

    def unpacked(link: Any) -> tuple[Any, Any]:
        return link >> _LENGTH_BITS, link & (_LENGTHS - 1)

    age, length = unpacked(at(by_left, left))
    depth = at(overhead, left) * filled

    def side(node: Any, met: tuple[Rows, Rows], edge: int) -> list[Any]:
        """The nearest link on one side that this one could join, and the free way to it."""
        (its_age, its_length), way = unpacked(at(met[0], node)), at(met[1], node).astype(dtype)
        size = jnp.log1p(its_length.astype(dtype))
        return [its_length > 0, 2 / (1 + way), node == edge, size, _age_features(its_age, clock)[0]]

    features = [
        *_age_features(age, clock),
        jnp.log(jnp.maximum(length, 1).astype(dtype)),
        2 * length / segments,
        jnp.log((age + 1).astype(dtype) / (length + 1)),
        2 * jnp.exp(-age / clock.memory),
        jnp.log1p(depth.astype(dtype)),
        *side(left, _last_met(by_right, by_left, reverse=False), 0),
        *side(left + length, _last_met(by_left, by_right, reverse=True), segments),
    ]
    standing = jnp.log1p(outermost.sum(axis=0).astype(dtype)) - 1
    whole = jnp.stack([*_whole_chain(links, outermost, clock), standing])
    stacked = jnp.stack([row.astype(dtype) for row in features])
    stacked = jnp.concatenate([stacked, jnp.broadcast_to(whole[:, None], (len(whole), *age.shape))])
    return Slots(stacked, whole, filled, depth > 0, count - 1)
