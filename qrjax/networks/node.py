"""The network that each node runs on what it has heard. Only its critic sees the whole chain."""

from __future__ import annotations

import flax.linen as nn
import jax.numpy as jnp

from qrjax.arrays import FloatRows, Floats, Rows
from qrjax.chain.compiling import materialised
from qrjax.chain.local.heard import Heard, heard_of
from qrjax.chain.state import State
from qrjax.networks import dense
from qrjax.networks import terrain as terrains
from qrjax.networks.features import Clock, View, stacked
from qrjax.networks.network import with_head_start
from qrjax.networks.shared import Shared, link_view

_DENSE_CRITIC = 8  # the longest chain whose critic sees every pair of nodes


def _age(age: Floats, clock: Clock) -> Floats:
    return jnp.log((jnp.maximum(age, 0.5) + clock.head_start) / clock.decision)


def node_view(heard: Heard, clock: Clock, terrain: Floats | None) -> View:
    """A unit for each inner node. "Ahead" is along its link, so the mirror image looks the same."""
    assert heard.link is not None and heard.ahead is not None and heard.behind is not None
    (reach, age, beyond), segments = materialised(heard.link), len(heard.stored) + 1
    behind = jnp.where(heard.faces_left, segments - heard.node, heard.node)
    missing = jnp.maximum(segments - behind - reach, 0)
    own: list[Rows] = [
        _age(age, clock),
        _age(heard.stored, clock),
        2 * jnp.exp(-age / clock.decision),
        2 * jnp.exp(-age / clock.memory),
        jnp.log(jnp.maximum(reach, 1)),
        2 * reach / segments,
        beyond == 0,
        2 / (1 + missing),
        2 / behind,
        2 * behind / segments,
    ]
    tag, reach, age, beyond = materialised(
        jnp.concatenate([heard.ahead, heard.behind]).swapaxes(0, 1)
    )
    there = tag != 0
    others = [tag, there * 2 / (1 + reach), there & (beyond == 0), there * _age(age, clock)]
    others += [tag * jnp.exp(-age / clock.decision)]
    others = materialised([jnp.asarray(rows, age.dtype) for rows in others])
    features = jnp.concatenate([stacked(own, age[0]), *others])
    reach = heard.link[0].astype(jnp.int32)
    ends = (heard.node - heard.faces_left * reach, heard.node + ~heard.faces_left * reach)
    if (around := terrains.around(terrain, *ends)) is not None:
        around = jnp.where(heard.faces_left[None], around[terrains.MIRRORED], around)
    return View(features, heard.node - 1 + 0 * reach, around)


def qubit_features(state: State, clock: Clock) -> Floats:
    """[feature, inner node, chain], for the critic: the dead qubits, and the timers."""
    left, right = state.sides
    timer, notice = left.timer + right.timer, left.notice + right.notice
    dead = [left.notice > 0, right.notice > 0, (notice > 0) / jnp.maximum(notice, 1)]
    return stacked([*dead, (timer > 0) * _age(timer, clock)], timer)


class Node(Shared):
    kind, listens = "node", True

    @nn.nowrap
    def see(self, state: State, clock: Clock, terrain: Floats | None, head: str) -> View:
        if not self.critic:
            return node_view(heard_of(state), clock, terrain)
        state = with_head_start(state, clock)
        dead = qubit_features(state, clock)
        if state.segments > _DENSE_CRITIC:
            view = link_view(state, clock, terrain, may_touch=False)
            more = dead.sum(axis=1) / state.segments**0.5
        else:
            view, more = dense.critic_view(state, clock), dead.reshape(-1, dead.shape[-1])
        return view._replace(whole=jnp.concatenate([jnp.asarray(view.whole), more]))

    @nn.nowrap
    def logits(self, view: View, head: str) -> FloatRows:
        return self.outputs(view, 1)

    @nn.nowrap
    def value(self, view: View) -> FloatRows:
        return dense.critic_value(self, view) if view.outer is None else super().value(view)
