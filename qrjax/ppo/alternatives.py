"""Picks one decision in each chain, and builds the action in which only that one is reversed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp

from qrjax.arrays import FlagRows, FloatRows, Floats, NodeRows, Rows
from qrjax.chain.compiling import materialised
from qrjax.chain.decisions import Decision
from qrjax.chain.local import swapping
from qrjax.chain.local.memories import mates_of
from qrjax.chain.local.places import by_node, by_row, over_memories
from qrjax.chain.pairing import ending_at, pair_up
from qrjax.chain.process import Transition
from qrjax.chain.rows import look_up, over_rows, row_numbers, running
from qrjax.chain.state import State
from qrjax.networks.features import View
from qrjax.ppo.losses import Decisions

_DECIDED = 0.05  # how often a decided row is still scored, beside a wholly undecided one
_CONTEST = 0.3  # the same for the order at a node


class Alternative(NamedTuple):
    """For one kind of decision."""

    taken: Decisions  # the one choice that is scored
    opposite: Rows  # the whole answer with that choice reversed
    doubt: Floats  # summed over the choices of this kind


def _drawn(sizes: FloatRows, noise: Floats) -> tuple[NodeRows, Floats]:
    """A row [1, chain], with a chance in proportion to its size, and the sum of the sizes."""
    upto = materialised(running(jnp.add, materialised(sizes)))
    row = over_rows(jnp.add, (upto <= noise[None] * upto[-1:]).astype(jnp.int32))
    return materialised(jnp.minimum(row, len(sizes) - 1)[None]), upto[-1]


def _narrowed(view: View, rows: NodeRows) -> View:
    """Only the units behind some rows, so that learning from them costs no more than those."""
    place = look_up(jnp.asarray(view.place), rows)
    if view.features.shape[1] == 1:
        return view._replace(place=place)

    def taken(inputs: Floats) -> Floats:
        return jnp.take_along_axis(inputs, place[None], axis=1, mode="clip")

    return View(
        taken(view.features),
        row_numbers(rows) + 0 * rows,
        None if view.terrain is None else taken(view.terrain),
        prior=None if view.prior is None else taken(view.prior[None])[0],
    )


def _flipped(
    view: View, logits: FloatRows, action: FlagRows, asked: FlagRows, noise: Floats
) -> Alternative:
    """Reverses one yes or no. Undecided rows are drawn more often, and weigh less to make up."""
    sizes = materialised(asked * (jnp.exp(-jnp.abs(logits) / 2) + _DECIDED))
    row, total = _drawn(sizes, noise)
    is_scored, weight = look_up(asked, row), total / jnp.maximum(look_up(sizes, row)[0], _DECIDED)
    taken = Decisions(
        _narrowed(view, row),
        look_up(action, row),
        look_up(logits, row),
        is_scored,
        0 * total,
        weight,
    )
    return materialised(Alternative(taken, action ^ (asked & (row_numbers(asked) == row)), total))


def _contest_of_links(
    priority: FloatRows, state: State, noise: Floats
) -> tuple[NodeRows, FlagRows]:
    """The row of a link that a node joins, and its rivals at that node."""
    ready, onward = materialised(pair_up(state, priority))
    near, arriving = state.near + 0 * state.far, ending_at(state, state.stands.astype(jnp.int32))
    inner = state.stands[state.layout.first_rows :].reshape(-1, state.layout.memories, len(noise))
    leaving = jnp.pad(inner.sum(axis=1), ((1, 0), (0, 0)))
    at_left = ready & (leaving[state.layout.near] > 1)
    at_right = look_up(ready, onward) & (look_up(arriving, state.far) > 1)
    first, _ = _drawn(1.0 * (at_left | at_right), noise)

    def rivals(contested: FlagRows, node: NodeRows) -> FlagRows:
        return look_up(contested, first) & (node == look_up(node, first))

    return first, (rivals(at_left, near) | rivals(at_right, state.far)) & state.stands


def _contest_of_qubits(
    priority: FloatRows, state: State, use: FlagRows | None, noise: Floats
) -> tuple[NodeRows, FlagRows]:
    """The same where a node ranks its qubits. Its rivals are on the same side."""
    layout, usable = state.layout, swapping.usable(state, use)
    swapped = jnp.concatenate(mates_of(state, priority, usable).swapped)
    offered = by_node(layout, jnp.concatenate(usable))
    first, _ = _drawn(1.0 * (swapped & by_row(offered & (over_memories(offered) > 1))), noise)
    same_side = row_numbers(swapped) // layout.memories == first // layout.memories
    return first, look_up(swapped, first) & same_side & by_row(offered)


def _exchanged(
    view: View, priority: FloatRows, state: State, use: FlagRows | None, noise: Floats
) -> Alternative:
    """Exchanges the ranks of something that a node joins and of one rival there."""
    if state.qubits is None:
        first, rivals = _contest_of_links(priority, state, noise[0])
    else:
        first, rivals = _contest_of_qubits(priority, state, use, noise[0])
    rows = row_numbers(rivals)
    others = rivals & (rows != first)
    second, count = _drawn(1.0 * others, noise[1])
    pair = materialised(jnp.concatenate([first, second]))
    (leader, rival), has_rival = look_up(priority, pair)[:, None], count[None] > 0
    traded = jnp.where(rows == first, rival, jnp.where(rows == second, leader, priority))
    taken = Decisions(
        _narrowed(view, pair), leader > rival, leader - rival, has_rival, 0 * count, 1 + 0 * count
    )
    return materialised(
        Alternative(taken, jnp.where(has_rival, traded, priority), _CONTEST * has_rival[0])
    )


def one_opposite(
    decision: Decision,
    now: Transition,
    view: View,
    logits: FloatRows,
    free: FlagRows | bool,
    noise: Floats,
) -> Alternative:
    """The choice that is scored, among the `free` rows, and the whole answer with it reversed."""
    state = now.seen_for(decision)
    if not decision.is_yes_or_no:
        return _exchanged(view, logits, state, now.answers.get("use"), noise)
    answer = now.answers[decision.name]
    other = _flipped(view, logits, answer, decision.asked(state) & free, noise[0])
    if decision.takes_along is None:
        return other
    along = decision.takes_along(state, other.opposite & ~answer)
    return other._replace(opposite=other.opposite | along)


def one_kind(kinds: Sequence[Alternative], noise: Floats) -> list[Alternative]:
    """In each chain one stays scored, with a chance by its doubt, and weighs more to make up."""
    if len(kinds) == 1:
        return list(kinds)
    drawn, total = _drawn(jnp.stack([kind.doubt for kind in kinds]), noise)

    def if_drawn(at: int, kind: Alternative) -> Alternative:
        weight = kind.taken.weight * total / jnp.maximum(kind.doubt, _DECIDED)
        taken = kind.taken._replace(scored=kind.taken.scored & (drawn == at), weight=weight)
        return kind._replace(taken=materialised(taken))

    return [if_drawn(at, kind) for at, kind in enumerate(kinds)]


def better(taken: Decisions, lead: Floats) -> Decisions:
    """The better of the two actions. `lead` is the taken one's over its opposite."""
    lead = lead * taken.scored[0]
    return taken._replace(action=taken.action ^ (lead < 0)[None], advantage=jnp.abs(lead))
