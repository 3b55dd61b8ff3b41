"""The Flax networks."""

from __future__ import annotations

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from qrjax.arrays import FlagRows, Flags, Floats, Weights
from qrjax.chain.rows import look_up
from qrjax.chain.state import Layout, State
from qrjax.policies.features import Clock, outermost_links, pair_features, per_link, per_pair
from qrjax.policies.surroundings import Slots, link_features

_OUTPUT = "output"


class Layer(nn.Module):
    """A dense layer on the first axis, which spares transposing the batch-last state."""

    width: int

    @nn.compact
    def __call__(self, inputs: Floats) -> Floats:
        kernel = self.param("kernel", nn.initializers.zeros, (self.width, len(inputs)), jnp.float32)
        bias = self.param("bias", nn.initializers.zeros, (self.width,), jnp.float32)
        flat = kernel @ inputs.reshape(len(inputs), -1).astype(kernel.dtype) + bias[:, None]
        return flat.reshape(self.width, *inputs.shape[1:])


@jax.custom_jvp
def squash(x: Floats) -> Floats:
    """x / √(1 + x²): the shape of tanh at a fifth of its cost."""
    return x * jax.lax.rsqrt(1 + x * x)


squash.defjvps(lambda dx, _, x: dx * jax.lax.rsqrt(1 + x * x) ** 3)


class Network(nn.Module):
    """Maps a state [row, chain] to logits [keep or swap, row, chain], or to a critic's two terms.

    "dense" sees every pair of nodes; "raw" is the paper's, the same on bare ages; "shared" applies
    one set of weights to each link, so that it fits any n.

    A critic values the outermost links, which make the next pair, apart from those nested under
    them. A nested link is worth so much less that it would drown in the error of a joint estimate.
    """

    kind: str
    width: int
    swaps: bool = False
    critic: bool = False

    @nn.compact
    def __call__(self, links: State, clock: Clock, only: FlagRows | None = None) -> Floats:
        """`only` marks the one row of each chain whose logit is wanted, which may save work."""
        links = links.with_links(links.far, links.age + clock.head_start * links.stands)
        if self.kind == "shared":
            return self._shared(link_features(links, clock, self.swaps), only)
        return self._dense(links, clock)

    @nn.nowrap
    def shapes(self, layout: Layout) -> dict[str, dict[str, jax.ShapeDtypeStruct]]:
        """The structure of the weights."""
        clock = Clock(np.float32(1), np.float32(1))
        key = jax.ShapeDtypeStruct((2,), jnp.uint32)
        return jax.eval_shape(self.init, key, State.empty(layout, 1), clock)["params"]

    @nn.nowrap
    def fresh_params(
        self, layout: Layout, rng: np.random.Generator, output: float = 0.0
    ) -> Weights:
        """Glorot weights whose output starts near `output`. NumPy spares a compilation."""
        params = {}
        for name, layer in self.shapes(layout).items():
            shape, last = layer["kernel"].shape, name.endswith(_OUTPUT)
            size = np.sqrt(6 / sum(shape)) * (0.1 if last and self.kind != "raw" else 1)
            params[name] = {
                "kernel": rng.uniform(-size, size, shape).astype(np.float32),
                "bias": np.full(shape[0], output * last, np.float32),
            }
        return params

    def _hidden(self, inputs: Floats) -> Floats:
        return (jnp.tanh if self.kind == "raw" else squash)(Layer(self.width)(inputs))

    def _output(self, width: int, hidden: Floats) -> Floats:
        return Layer(width, name=_OUTPUT)(hidden)

    @property
    def _narrow(self) -> int:
        return max(self.width // 4, 1)

    def _nested_value(self, hidden: Floats, any_nested: Flags) -> Floats:
        return Layer(1, name=f"nested_{_OUTPUT}")(hidden)[0] * any_nested

    def _dense(self, links: State, clock: Clock) -> Floats:
        segments, raw = links.segments, self.kind == "raw"
        inputs = per_pair(links, links.age) if raw else pair_features(links, clock)
        if self.critic and raw:
            return self._output(1, self._hidden(self._hidden(inputs))) * np.array([[1], [0]])
        if self.critic:
            outermost = outermost_links(links)
            outer = inputs * per_pair(links, outermost, outermost)
            nested = self._nested_value(
                squash(Layer(self._narrow)(inputs)), jnp.any(links.stands & ~outermost, axis=0)
            )
            return jnp.stack([self._output(1, self._hidden(self._hidden(outer)))[0], nested])
        pairs = segments * (segments + 1) // 2
        outputs = self._output(pairs + segments * self.swaps, self._hidden(self._hidden(inputs)))
        keep = per_link(links, outputs[:pairs])
        return jnp.stack([keep, outputs[pairs + links.layout.near]]) if self.swaps else keep[None]

    def _shared(self, slots: Slots, only: FlagRows | None) -> Floats:
        if only is not None:
            slot = (only * slots.slot_of_row).sum(axis=0)
            features = jnp.take_along_axis(slots.features, slot[None, None], axis=1, mode="clip")
            return self._output(1 + self.swaps, self._hidden(self._hidden(features))) * only[None]
        hidden = self._hidden(self._hidden(slots.features.reshape(len(slots.features), -1)))
        if not self.critic:
            outputs = self._output(1 + self.swaps, hidden).reshape(-1, *slots.filled.shape)
            return jnp.stack([look_up(rows, slots.slot_of_row) for rows in outputs])

        def pooled(chosen: FlagRows, width: int) -> Floats:
            # Written out slot by slot, which XLA fuses; its reduction over a middle axis is slow.
            by_slot = zip(
                jnp.split(hidden, len(chosen), axis=1), chosen / len(chosen) ** 0.5, strict=True
            )
            total = sum(part * share[None] for part, share in by_slot)
            return squash(Layer(width)(total) + Layer(width)(slots.whole))

        nested = self._nested_value(
            pooled(slots.nested, self._narrow), jnp.any(slots.nested, axis=0)
        )
        outer = self._hidden(pooled(slots.filled & ~slots.nested, self.width))
        return jnp.stack([self._output(1, outer)[0], nested])
