"""The Flax networks."""

from __future__ import annotations

import functools
from typing import Literal, TypeAlias

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from qrjax.arrays import FlagRows, FloatRows, Floats, Weights
from qrjax.chain.compiling import materialised
from qrjax.chain.local.news import heard_of
from qrjax.chain.rows import look_up
from qrjax.chain.state import Layout, State
from qrjax.networks import node as hearsay
from qrjax.networks import pooled as crowds
from qrjax.networks.features import (
    Clock,
    View,
    outermost_links,
    pair_features,
    pair_number,
    per_pair,
)
from qrjax.networks.shared import link_view, slot_count
from qrjax.networks.terrain import FEATURES

Head: TypeAlias = Literal["keep", "swap", "priority"]
KINDS = ("dense", "raw", "shared", "node", "pooled")
_OUTPUT, _TERRAIN = "output", "terrain"
_DENSE_CRITIC = 8  # the longest local chain whose critic sees every pair of nodes


class Layer(nn.Module):
    """A dense layer on the first axis, which spares transposing the batch-last state."""

    width: int

    @nn.compact
    def __call__(self, inputs: Floats) -> Floats:
        kernel = self.param("kernel", nn.initializers.zeros, (self.width, len(inputs)), jnp.float32)
        bias = self.param("bias", nn.initializers.zeros, (self.width,), jnp.float32)
        flat = inputs.reshape(len(inputs), -1).astype(kernel.dtype)
        # The bias as a product, since XLA is slow at the sum that its gradient would be.
        sums = kernel @ flat + bias[:, None] @ jnp.ones_like(flat[:1])
        return sums.reshape(self.width, *inputs.shape[1:])


@jax.custom_jvp
def squash(x: Floats) -> Floats:
    """x / √(1 + x²): the shape of tanh at a fifth of its cost."""
    return x * jax.lax.rsqrt(1 + x * x)


squash.defjvps(lambda dx, _, x: dx * jax.lax.rsqrt(1 + x * x) ** 3)


class Network(nn.Module):
    """Maps its `view` of a state to logits [row, chain], or to a critic's two terms.

    "dense" sees every pair of nodes, and "raw" is the paper's, the same on bare ages. The others
    apply one set of weights to each unit, so that they fit any length: "shared" to each link,
    "node" to what each node has heard, and "pooled" to each link among several memories.

    A critic values the outermost links, which make the next pair, apart from those nested under
    them. A nested link is worth so much less that it would drown in the error of a joint estimate.
    """

    kind: str
    width: int
    swaps: bool = False
    uneven: bool = False  # whether it has a layer for the terrain
    critic: bool = False

    @property
    def is_dense(self) -> bool:
        """Whether it sees every pair of nodes at once, and so fits one length."""
        return self.kind in ("dense", "raw")

    @property
    def heads(self) -> tuple[Head, ...]:
        if self.kind == "pooled":
            return "keep", "priority"
        return ("keep", "swap") if self.swaps else ("keep",)

    @nn.nowrap
    def units(self, layout: Layout) -> int:
        """How many times its layers run for one state."""
        slots = slot_count(layout.segments, layout.measuring_ends, self.swaps)
        return 1 if self.is_dense else slots * layout.memories

    @nn.nowrap
    def view(self, state: State, clock: Clock, terrain: Floats | None, head: Head = "keep") -> View:
        """Its input, which depends on no weight. `state` has one batch axis."""
        if self.kind == "node" and not self.critic:
            return hearsay.node_view(heard_of(state), clock, terrain)
        state = materialised(
            state.with_links(state.far, state.age + clock.head_start * state.stands)
        )
        if self.kind == "pooled":
            see = crowds.rank_view if head == "priority" else crowds.crowd_view
            view = see(state, clock, terrain)
        elif self.kind == "shared" or (self.kind == "node" and state.segments > _DENSE_CRITIC):
            view = link_view(state, clock, terrain, self.swaps, head == "swap")
            if self.kind == "node":
                totals = hearsay.qubit_features(state, clock).sum(axis=1) / state.segments**0.5
                view = view._replace(whole=jnp.concatenate([jnp.asarray(view.whole), totals]))
        else:
            view = self._dense_view(state, clock, head)
        return view._replace(place=None) if self.critic else View(*view[:3])

    @nn.nowrap
    def _dense_view(self, state: State, clock: Clock, head: Head) -> View:
        raw, pairs = self.kind == "raw", state.segments * (state.segments + 1) // 2
        inputs = per_pair(state, state.age) if raw else pair_features(state, clock)
        place = pairs + state.near + 0 * state.far if head == "swap" else pair_number(state)
        if raw or not self.critic:
            return View(inputs[:, None], place)
        outermost = materialised(outermost_links(state))
        outer = pair_features(state, clock, outermost)
        if self.kind == "node":
            qubits = hearsay.qubit_features(state, clock).reshape(-1, *outer.shape[1:])
            outer = jnp.concatenate([outer, qubits])
        nested = jnp.any(state.stands & ~outermost, axis=0, keepdims=True)
        return View(inputs[:, None], whole=outer, nested=nested)

    @nn.compact
    def __call__(self, view: View, head: Head = "keep") -> FloatRows:
        if self.critic:
            return self._value(view)
        if head == "priority":
            hidden = self._first(view._replace(features=view.features[1:]), self._narrow, "rank_")
            outputs = view.features[:1] + Layer(1, name=f"rank_{_OUTPUT}")(hidden)
        else:
            # A dense network has an output for each pair of nodes, and for each node that swaps.
            pairs = len(view.features) // (2 if self.kind == "dense" else 1)
            dense = pairs + self.swaps * int((2 * pairs) ** 0.5)
            width = dense if self.is_dense else 1 + self.swaps
            outputs = self._output(width, self._hidden(self._first(view, self.width)))
        outputs = outputs.reshape(-1, outputs.shape[-1])
        by_row = self.kind == "node" or head == "priority"
        return outputs if by_row else look_up(outputs, jnp.asarray(view.place))

    @nn.nowrap
    def run(self, params: Weights, view: View, head: Head = "keep") -> jax.Array:
        return jnp.asarray(self.apply({"params": params}, view, head))

    @nn.nowrap
    def shapes(self, layout: Layout) -> dict[str, dict[str, jax.ShapeDtypeStruct]]:
        """The structure of the weights."""
        return _shapes(self, layout)

    @nn.nowrap
    def fresh_params(
        self, layout: Layout, rng: np.random.Generator, output: float = 0.0
    ) -> Weights:
        """Glorot weights whose output starts near `output`. NumPy spares a compilation."""
        params = {}
        for name, layer in self.shapes(layout).items():
            shape, last = layer["kernel"].shape, name.endswith(_OUTPUT)
            quiet = name.endswith(_TERRAIN) or (last and self.kind != "raw")
            size = np.sqrt(6 / sum(shape)) * (0.1 if quiet else 1)
            params[name] = {
                "kernel": rng.uniform(-size, size, shape).astype(np.float32),
                "bias": np.full(shape[0], output * last, np.float32),
            }
        return params

    def _squashed(self, sums: Floats) -> Floats:
        return (jnp.tanh if self.kind == "raw" else squash)(sums)

    def _first(self, view: View, width: int, prefix: str = "") -> Floats:
        sums = Layer(width, name=f"{prefix}input" if prefix else None)(view.features)
        if view.terrain is not None:
            sums += Layer(width, name=prefix + _TERRAIN)(view.terrain)
        return self._squashed(sums)

    def _hidden(self, inputs: Floats) -> Floats:
        return self._squashed(Layer(self.width)(inputs))

    def _output(self, width: int, hidden: Floats) -> Floats:
        return Layer(width, name=_OUTPUT)(hidden)

    @property
    def _narrow(self) -> int:
        return max(self.width // 4, 1)

    def _value(self, view: View) -> FloatRows:
        if view.whole is None or view.nested is None:
            hidden = self._hidden(self._first(view, self.width))
            return self._output(1, hidden)[0] * np.array([[1], [0]])
        whole, any_nested = view.whole, jnp.any(view.nested, axis=0)
        if view.outer is None:
            nested, outer = self._first(view, self._narrow)[:, 0], self._hidden(whole)
        else:
            hidden = self._hidden(self._first(view, self.width))

            def total(chosen: FlagRows) -> Floats:
                # Written out unit by unit, which XLA fuses; a sum over a middle axis is slow.
                return (
                    materialised(
                        functools.reduce(jnp.add, jnp.unstack(hidden * chosen[None], axis=1))
                    )
                    / len(chosen) ** 0.5
                )

            def pooled(sums: Floats, width: int) -> Floats:
                return squash(Layer(width)(sums) + Layer(width)(whole))

            sums = total(view.nested)
            if self.kind == "pooled":  # where links share the work, their values mostly add
                nested, outer = sums, pooled(sums, self.width)
            else:
                nested, outer = pooled(sums, self._narrow), pooled(total(view.outer), self.width)
        second = Layer(1, name=f"nested_{_OUTPUT}")(nested)[0] * any_nested
        return jnp.stack([self._output(1, self._hidden(outer))[0], second])


@functools.cache
def _shapes(network: Network, layout: Layout) -> dict[str, dict[str, jax.ShapeDtypeStruct]]:
    nodes = layout.segments + 1
    terrain = np.zeros((FEATURES, nodes, nodes), np.float32) if network.uneven else None

    def init(key: jax.Array, state: State, head: Head) -> Weights:
        view = network.view(state, Clock(np.float32(1), np.float32(1)), terrain, head)
        return network.init(key, view, head)["params"]

    key = jax.ShapeDtypeStruct((2,), jnp.uint32)
    shapes: dict[str, dict[str, jax.ShapeDtypeStruct]] = {}
    for head in network.heads[:1] if network.critic else network.heads:
        shapes |= jax.eval_shape(functools.partial(init, head=head), key, State.empty(layout, 1))
    return shapes
