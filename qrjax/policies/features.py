"""What the networks see of a state. Features come first and the batch last, as in the rules."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from qrjax.chain.rules import Links, Rows, look_up, row_numbers
from qrjax.physics.steps import Physics


class Clock(NamedTuple):
    """The time scales, in steps, against which a network measures ages."""

    decision: Any  # about the age at which a link's fate is decided
    memory: Any

    @classmethod
    def of(cls, physics: Physics) -> Clock:
        decision = 1 / (
            1 / physics.memory_steps + 1 / (2 * physics.segments * physics.waiting_steps)
        )
        return cls(np.float32(decision), np.float32(physics.memory_steps))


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


def link_features(links: Links, clock: Clock, may_touch: bool) -> Slots:
    """Each link with its surroundings, in terms that mean the same on a chain of any length.

    `may_touch` says that two links may meet at a node, which swapping at once rules out.
    """
    segments, dtype = len(links.far), clock.decision.dtype
    slots = segments if may_touch else (segments + 1) // 2
    present, outermost = links.far > 0, outermost_links(links)
    count = running(jnp.add, present.astype(jnp.int32))
    slot = jnp.where(present, count - 1, slots)
    chain = jnp.arange(links.far.shape[1])[None]
    packed = jnp.full((slots, chain.size), segments, jnp.int32)
    left = packed.at[slot, chain].set(jnp.broadcast_to(row_numbers(slot), slot.shape), mode="drop")
    filled = left < segments
    right, age = (
        jnp.take_along_axis(rows, left, axis=0, mode="fill", fill_value=0) for rows in links
    )
    length = (right - left) * filled

    # In [other, slot, chain]. The link's index rides in the low bits of each distance.
    other = row_numbers(left)[:, None]
    base = 1 << slots.bit_length()
    starts, ends, exists = left[:, None], right[:, None], filled[:, None]
    around = exists & (starts < left[None]) & (ends > right[None])

    def neighbour(beside: Any, gap: Any, wall: Any, edge: Any) -> list[Any]:
        """The nearest link on one side that this one could join, and the free way to it."""
        wall = jnp.minimum(jnp.where(around, wall, segments).min(axis=0), edge)
        nearest = jnp.where(exists & beside, gap * base + other, (segments + 1) * base).min(axis=0)
        found = nearest // base < wall
        way = jnp.minimum(nearest // base, wall).astype(dtype)
        its_age, its_length = (look_up(rows, nearest % base) * found for rows in (age, length))
        size = jnp.log1p(its_length.astype(dtype))
        return [found, 2 / (1 + way), wall == 0, size, _age_features(its_age, clock)[0]]

    before, after = left[None], right[None]
    features = [
        *_age_features(age, clock),
        jnp.log(jnp.maximum(length, 1).astype(dtype)),
        2 * length / segments,
        jnp.log((age + 1).astype(dtype) / (length + 1)),
        2 * jnp.exp(-age / clock.memory),
        jnp.log1p(around.sum(axis=0).astype(dtype)),
        *neighbour(ends <= before, before - ends, before - starts, left),
        *neighbour(starts >= after, starts - after, ends - after, segments - right),
    ]
    standing = jnp.log1p(outermost.sum(axis=0).astype(dtype)) - 1
    whole = jnp.stack([*_whole_chain(links, outermost, clock), standing])
    stacked = jnp.stack([row.astype(dtype) for row in features])
    stacked = jnp.concatenate([stacked, jnp.broadcast_to(whole[:, None], (len(whole), *age.shape))])
    return Slots(stacked, whole, filled, around.any(axis=0), count - 1)
