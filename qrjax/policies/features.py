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
        decision = 1 / (1 / physics.memory_steps + 1 / (2 * physics.segments * physics.waiting_steps))
        return cls(np.float32(decision), np.float32(physics.memory_steps))


def per_pair(links: Links, values: Rows) -> Any:
    """Moves each link's value to its pair of nodes: (0,1), (0,2), ..., (n−1,n). Others get 0."""
    segments = len(links.far)
    blocks = []
    for node in range(segments):
        ends = row_numbers(links.far)[node:] + 1
        blocks.append((links.far[node : node + 1] == ends) * values[node : node + 1])
    return jnp.concatenate(blocks)


def per_link(links: Links, pairs: Any) -> Rows:
    """The inverse of `per_pair`: each link's entry, by left node."""
    segments, start, rows = len(links.far), 0, []
    for node in range(segments):
        ends = row_numbers(links.far)[node:] + 1
        block = pairs[start : start + segments - node]
        rows.append(((links.far[node : node + 1] == ends) * block).sum(axis=0))
        start += segments - node
    return jnp.stack(rows)


def _age_features(age: Any, clock: Clock) -> list[Any]:
    """Zero where there is no link."""
    present = age > 0
    age = jnp.maximum(age, 1).astype(clock.decision.dtype)
    return [present * jnp.log(age / clock.decision), present * 2 * jnp.exp(-age / clock.decision)]


def _outermost(links: Links) -> Rows:
    """Links that lie underneath no other."""
    reach = lax.associative_scan(jnp.maximum, links.far)
    return links.far > jnp.concatenate([jnp.zeros_like(reach[:1]), reach[:-1]])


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
    """[feature, chain]: the presence and age of every possible link, and the whole chain."""
    age = per_pair(links, links.age)
    whole = jnp.stack(_whole_chain(links, _outermost(links), clock))
    return jnp.concatenate([(age > 0).astype(whole.dtype), *_age_features(age, clock), whole])


class Slots(NamedTuple):
    """The links of each chain packed to the front, since most nodes have none."""

    features: Any  # [feature, slot, chain]
    whole: Any  # [feature, chain]
    filled: Any  # [slot, chain]
    slot_of_node: Rows


def link_features(links: Links, clock: Clock, may_touch: bool) -> Slots:
    """Each link with its surroundings, in terms that mean the same on a chain of any length.

    `may_touch` says that two links may meet at a node, which swapping at once rules out.
    """
    segments, dtype = len(links.far), clock.decision.dtype
    slots = segments if may_touch else (segments + 1) // 2
    present, outermost = links.far > 0, _outermost(links)
    count = lax.associative_scan(jnp.add, present.astype(jnp.int32))
    left = (count[:, None] <= row_numbers(count)[None, :slots]).sum(axis=0)
    filled = left < segments
    right, age = (look_up(rows, left) * filled for rows in links)
    length = (right - left) * filled

    # In [other, slot, chain]. The link's index rides in the low bits of each distance.
    other, base = row_numbers(left)[:, None], 1 << slots.bit_length()
    starts, ends, exists = left[:, None], right[:, None], filled[:, None]
    around = exists & (starts < left[None]) & (ends > right[None])
    under = exists & (starts > left[None]) & (ends < right[None])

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
        2 * (under * length[:, None]).sum(axis=0) / (length + 1),
        *neighbour(ends <= before, before - ends, before - starts, left),
        *neighbour(starts >= after, starts - after, ends - after, segments - right),
    ]
    standing = jnp.log1p(outermost.sum(axis=0).astype(dtype)) - 1
    whole = jnp.stack([*_whole_chain(links, outermost, clock), standing])
    return Slots(jnp.stack([row.astype(dtype) for row in features]), whole, filled, count - 1)
