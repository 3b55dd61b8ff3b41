"""All that a policy may act on where news takes time. docs/local.md describes the fields."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp

from qrjax.arrays import FlagRows, FloatRows, Floats, NodeRows, Rows
from qrjax.chain import distilling
from qrjax.chain.beliefs import Qubits
from qrjax.chain.compiling import materialised
from qrjax.chain.local import news
from qrjax.chain.local.memories import places_in_rank
from qrjax.chain.local.places import at_near, by_row, nodes_of, padded, sum_by_node
from qrjax.chain.pairing import simple_priority
from qrjax.chain.rows import like_rows
from qrjax.chain.state import State


class Heard(NamedTuple):
    """What a node knows about its qubits. An array has a row for each, after any fields."""

    node: NodeRows
    faces_left: FlagRows  # the side of the qubit
    stored: FloatRows  # the steps for which it has been stored; 0 in a free memory
    fresh: FlagRows | None = None  # whether the node has just seen or heard of a change
    link: Floats | None = None  # [reach, age or beyond], of the qubit's link
    ahead: Floats | None = None  # [node, field]: the next three nodes on the qubit's side
    behind: Floats | None = None  # and on the other side
    reach: NodeRows | None = None
    place: NodeRows | None = None  # from 0, among those on its side with the longest first
    beside: Floats | None = None  # [count, reach, age or grade]: means over those on its side
    opposite: Floats | None = None  # and over those on the other
    grade: FloatRows | None = None  # of its link on its own segment
    since_graded: FloatRows | None = None
    distilled: FlagRows | None = None  # whether that link has been through a round


class Shared(NamedTuple):
    """What both nodes of a segment know about one of its links, as they choose what to distil."""

    segment: NodeRows
    stored: FloatRows  # 0 in a row with no link between two neighbours that store
    grade: FloatRows
    since_graded: FloatRows
    distilled: FlagRows
    fidelity: FloatRows
    twins: Floats  # [count, stored or grade]: means over the other such links of the segment
    fresh: FlagRows  # whether it or a twin was made or distilled in this step or the last
    # [left or right node]: its qubits on its far side, less those on this segment, a step ago
    surplus: Floats | None = None
    has_equal: FlagRows | None = None  # whether a twin has been distilled as far as this link


def _pool(state: State, side: Qubits) -> Floats:
    assert side.reach is not None and side.age is not None
    grade = 0 * side.age if side.grade is None else side.grade
    count, *sums = (
        sum_by_node(state, field.astype(jnp.float32))
        for field in (side.stored, side.reach, side.age, grade)
    )
    return jnp.stack(materialised([count, *(total / jnp.maximum(count, 1) for total in sums)]))


def _on_one_side(state: State, at: int) -> Heard:
    layout, side = state.layout, state.sides[at]
    node = nodes_of(layout, side.timer)
    heard = Heard(node, jnp.full_like(side.stored, at == 0), side.timer, reach=side.reach)
    heard = heard._replace(
        grade=side.grade, since_graded=side.since_graded, distilled=side.distilled
    )
    if side.reach is not None:
        stored = (state.sides[0].stored, state.sides[1].stored)
        places = places_in_rank(state, simple_priority(state, "longest"), stored)
        heard = heard._replace(place=by_row(places[at]))
    if state.news is None:
        return heard

    def for_each_memory(by_node: Rows) -> Rows:
        return jnp.repeat(by_node, layout.memories, axis=by_node.ndim - side.timer.ndim)

    return heard._replace(
        fresh=for_each_memory(state.news.fresh),
        link=jnp.stack(
            [jnp.asarray(field, jnp.float32) for field in (side.reach, side.age, side.beyond)]
        ),
        ahead=for_each_memory(news.inboxes(state)[at]),
        behind=for_each_memory(news.inboxes(state)[1 - at]),
        beside=for_each_memory(_pool(state, side)),
        opposite=for_each_memory(_pool(state, state.sides[1 - at])),
    )


def heard_on_both_sides(state: State) -> Heard:
    """With the left side's rows first."""
    batch = state.far.ndim

    def joined(left: Rows, right: Rows) -> Rows:
        return jnp.concatenate([left, right], axis=left.ndim - batch)

    return jax.tree.map(joined, _on_one_side(state, 0), _on_one_side(state, 1))


def heard_of(state: State) -> Heard:
    """After the swaps, in the rows of `Layout.qubit_nodes`."""
    if not state.layout.is_one_sided:
        return heard_on_both_sides(state)
    left, right, faces_left = _on_one_side(state, 0), _on_one_side(state, 1), state.sides[0].stored

    def either(on_left: Rows, on_right: Rows) -> Rows:
        return jnp.where(
            jnp.expand_dims(faces_left, range(on_left.ndim - faces_left.ndim)), on_left, on_right
        )

    return jax.tree.map(either, left, right)._replace(node=left.node)


def _surplus(state: State) -> Floats:
    """Each of a segment's nodes has just sent the other this, so both know it."""
    layout, (from_left, from_right) = state.layout, news.inboxes(state)
    tags = [from_left[0, 0], from_right[0, 0]]
    if layout.measuring_ends:
        tags = [padded(tag, 1, 1) for tag in tags]
    return jnp.stack([tags[0][layout.near + 1], tags[1][layout.near]])


def shared_of(state: State) -> Shared:
    """In the rows of the links. A loss in this step is not yet known, and is applied afterwards."""
    known, side = distilling.can_be_distilled(state), state.sides[1]
    assert side.since_graded is not None
    stored, since = (known * at_near(state, rows) for rows in (side.timer, side.since_graded))
    grade, recent = known * state.grade, known & (since <= 1)
    count, *sums = (distilling.over_twins(state, rows) for rows in (1.0 * known, stored, grade))
    return Shared(
        like_rows(jnp.asarray(state.layout.near, jnp.int32), stored),
        stored,
        grade,
        since,
        known & jnp.asarray(state.distilled),
        known * state.fidelity,
        jnp.stack([count, *(total / jnp.maximum(count, 1) for total in sums)]),
        recent | distilling.twins_of(state, recent),
        None if state.news is None else _surplus(state),
        distilling.has_equal_twin(state),
    )
