"""The network that each node runs on what it has heard. Only its critic sees the whole chain.

A unit is a qubit. Its features go by what the chain has, and so do the heads: with several memories
it also ranks, and with distillation it adds its outputs to the logits of a threshold rule.
"""

from __future__ import annotations

import flax.linen as nn
import jax.numpy as jnp

from qrjax.arrays import FloatRows, Floats
from qrjax.chain.layout import Layout
from qrjax.chain.local.heard import heard_of, heard_on_both_sides, shared_of
from qrjax.chain.local.places import padded, sum_by_node
from qrjax.chain.state import State
from qrjax.networks import dense
from qrjax.networks.distilling import Distilling, graded_view
from qrjax.networks.features import Clock, View, stacked
from qrjax.networks.heard_features import (
    log_age,
    qubit_rank_view,
    qubit_view,
    twin_view,
    with_rule_inputs,
)
from qrjax.networks.network import Network, with_head_start
from qrjax.networks.pooled import Pooled, rivals_view
from qrjax.networks.shared import Shared, link_view

_DENSE_CRITIC = 8  # the longest chain whose critic sees every pair of nodes


def qubit_features(state: State, clock: Clock) -> Floats:
    """[feature, storing node, chain], for the critic of one memory: the dead qubits, and timers."""
    left, right = state.sides
    timer, notice = left.timer + right.timer, left.notice + right.notice
    features = [left.notice > 0, right.notice > 0, (notice > 0) / jnp.maximum(notice, 1)]
    features.append((timer > 0) * log_age(timer, clock))
    if state.layout.needs_reach:  # an end is busy until it has heard of the whole chain
        features.append(2 * (jnp.asarray(left.reach) + jnp.asarray(right.reach)) / state.segments)
    return stacked(features, timer)


def busy_memories(state: State) -> Floats:
    """[feature, node, chain], for the critic of several: what each side holds, and what is dead."""
    features = []
    for side in state.sides:
        reach = jnp.asarray(side.reach) / state.segments
        rows = (side.stored, side.notice > 0, reach, side.notice / state.segments)
        features += [2 * sum_by_node(state, 1.0 * row) / state.layout.memories for row in rows]
    ends = int(state.layout.measuring_ends)
    return stacked([padded(rows, ends, ends) for rows in features], padded(features[0], ends, ends))


def _critic_view(state: State, clock: Clock, terrain: Floats | None) -> View:
    """The links, as with instant news, and then what the nodes wrongly believe of them."""
    layout, aged = state.layout, with_head_start(state, clock)
    by_node = busy_memories(state) if layout.memories > 1 else qubit_features(aged, clock)
    if layout.distils:
        view = graded_view(state, clock, terrain, by_node)
    elif layout.memories > 1:
        view = rivals_view(aged, clock, terrain, by_node)
    elif layout.segments > _DENSE_CRITIC:
        view = link_view(aged, clock, terrain, may_touch=False)
    else:
        view = dense.critic_view(aged, clock)
    more = by_node.reshape(-1, by_node.shape[-1])
    if layout.segments > _DENSE_CRITIC:
        more = by_node.sum(axis=1) / layout.segments**0.5
    return view._replace(whole=jnp.concatenate([jnp.asarray(view.whole), more]))


class _AtEachNode(Network):
    """What the three kinds share: the actor's units are qubits, and it sees only what is heard."""

    listens = True

    @nn.nowrap
    def units(self, layout: Layout) -> int:
        return len(layout.qubit_nodes)

    @nn.nowrap
    def see(self, state: State, clock: Clock, terrain: Floats | None, head: str) -> View:
        layout = state.layout
        if self.critic:
            return _critic_view(state, clock, terrain)
        if head == "priority":
            return qubit_rank_view(heard_on_both_sides(state), layout, clock, terrain)
        if head == "distil":
            return twin_view(shared_of(state), layout, clock, terrain)
        view = qubit_view(heard := heard_of(state), layout, clock, terrain)
        return with_rule_inputs(view, heard) if layout.distils else view


class Node(_AtEachNode, Shared):
    """For one memory on each side."""

    kind = "node"

    @nn.nowrap
    def logits(self, view: View, head: str) -> FloatRows:
        return self.outputs(view, 1)

    @nn.nowrap
    def value(self, view: View) -> FloatRows:
        return dense.critic_value(self, view) if view.outer is None else super().value(view)


class RankingNode(_AtEachNode, Pooled):
    kind = "ranking_node"

    @nn.nowrap
    def logits(self, view: View, head: str) -> FloatRows:
        return super().logits(view, head) if head == "priority" else self.outputs(view, 1)


class DistillingNode(_AtEachNode, Distilling):
    kind = "distilling_node"

    @nn.nowrap
    def logits(self, view: View, head: str) -> FloatRows:
        """A new link that is not held has a step's chance to be swapped before it is marked."""
        if head != "distil":
            return super().logits(view, head)
        rule, is_new = self.rule_logits(view), view.features[1] <= 1
        offset = jnp.where(is_new, jnp.minimum(rule["distil"], -rule["use"]), rule["distil"])
        return offset + self.correction(view, head, layers="twin_")
