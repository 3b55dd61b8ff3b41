"""The Flax networks, and the policy that one of them defines."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from qrjax.chain.rules import Links, Rows, look_up
from qrjax.policies.base import Policy
from qrjax.policies.features import (
    Clock,
    Slots,
    link_features,
    outermost_links,
    pair_features,
    per_link,
    per_pair,
)

_OUTPUT = "output"


class Layer(nn.Module):
    """A dense layer on the first axis, which spares transposing the batch-last state."""

    width: int

    @nn.compact
    def __call__(self, inputs: Any) -> Any:
        kernel = self.param("kernel", nn.initializers.zeros, (self.width, len(inputs)), jnp.float32)
        bias = self.param("bias", nn.initializers.zeros, (self.width,), jnp.float32)
        flat = kernel @ inputs.reshape(len(inputs), -1).astype(kernel.dtype) + bias[:, None]
        return flat.reshape(self.width, *inputs.shape[1:])


@jax.custom_jvp
def squash(x: Any) -> Any:
    """x / √(1 + x²): the shape of tanh at a fifth of its cost."""
    return x * jax.lax.rsqrt(1 + x * x)


squash.defjvps(lambda dx, _, x: dx * jax.lax.rsqrt(1 + x * x) ** 3)


class Network(nn.Module):
    """Maps links [n, chain] to logits [keep or swap, n, chain], or to a critic's two terms.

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
    def __call__(self, links: Links, clock: Clock, only: Rows | None = None) -> Any:
        """`only` marks the one row of each chain whose logit is wanted, which may save work."""
        if self.kind == "shared":
            return self._shared(link_features(links, clock, self.swaps), only)
        return self._dense(links, clock)

    @nn.nowrap
    def shapes(self, segments: int) -> Any:
        """The structure of the weights."""
        rows = jax.ShapeDtypeStruct((segments, 1), jnp.int32)
        clock = Clock(np.float32(1), np.float32(1))
        key = jax.ShapeDtypeStruct((2,), jnp.uint32)
        return jax.eval_shape(self.init, key, Links(rows, rows), clock)["params"]

    @nn.nowrap
    def fresh_params(self, segments: int, rng: np.random.Generator, output: float = 0.0) -> Any:
        """Glorot weights whose output starts near `output`. NumPy spares a compilation."""
        params = {}
        for name, layer in self.shapes(segments).items():
            shape, last = layer["kernel"].shape, name.endswith(_OUTPUT)
            size = np.sqrt(6 / sum(shape)) * (0.1 if last and self.kind != "raw" else 1)
            params[name] = {
                "kernel": rng.uniform(-size, size, shape).astype(np.float32),
                "bias": np.full(shape[0], output * last, np.float32),
            }
        return params

    def _hidden(self, inputs: Any) -> Any:
        return (jnp.tanh if self.kind == "raw" else squash)(Layer(self.width)(inputs))

    def _output(self, width: int, hidden: Any) -> Any:
        return Layer(width, name=_OUTPUT)(hidden)

    @property
    def _narrow(self) -> int:
        return max(self.width // 4, 1)

    def _nested_value(self, hidden: Any, any_nested: Any) -> Any:
        return Layer(1, name=f"nested_{_OUTPUT}")(hidden)[0] * any_nested

    def _dense(self, links: Links, clock: Clock) -> Any:
        segments, raw = len(links.far), self.kind == "raw"
        inputs = per_pair(links, links.age) if raw else pair_features(links, clock)
        if self.critic and raw:
            return self._output(1, self._hidden(self._hidden(inputs)))[0], 0.0
        if self.critic:
            outermost = outermost_links(links)
            outer = inputs * per_pair(links, outermost, outermost)
            nested = self._nested_value(
                squash(Layer(self._narrow)(inputs)), ((links.far > 0) & ~outermost).any(axis=0)
            )
            return self._output(1, self._hidden(self._hidden(outer)))[0], nested
        pairs = segments * (segments + 1) // 2
        outputs = self._output(pairs + segments * self.swaps, self._hidden(self._hidden(inputs)))
        keep = per_link(links, outputs[:pairs])
        return jnp.stack([keep, outputs[pairs:]]) if self.swaps else keep[None]

    def _shared(self, slots: Slots, only: Rows | None) -> Any:
        if only is not None:
            slot = (only * slots.slot_of_node).sum(axis=0)
            features = jnp.take_along_axis(slots.features, slot[None, None], axis=1, mode="clip")
            return self._output(1 + self.swaps, self._hidden(self._hidden(features))) * only[None]
        hidden = self._hidden(self._hidden(slots.features.reshape(len(slots.features), -1)))
        if not self.critic:
            outputs = self._output(1 + self.swaps, hidden).reshape(-1, *slots.filled.shape)
            return jnp.stack([look_up(rows, slots.slot_of_node) for rows in outputs])

        def pooled(chosen: Any, width: int) -> Any:
            # Written out slot by slot, which XLA fuses; its reduction over a middle axis is slow.
            by_slot = zip(
                jnp.split(hidden, len(chosen), axis=1), chosen / len(chosen) ** 0.5, strict=True
            )
            total = sum(part * share[None] for part, share in by_slot)
            return squash(Layer(width)(total) + Layer(width)(slots.whole))

        nested = self._nested_value(pooled(slots.nested, self._narrow), slots.nested.any(axis=0))
        outer = self._hidden(pooled(slots.filled & ~slots.nested, self.width))
        return self._output(1, outer)[0], nested


def _static(default: Any = dataclasses.MISSING) -> Any:
    return dataclasses.field(default=default, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class NetworkPolicy(Policy):
    """Each link is kept independently, with the sigmoid of its logit or with that rounded.

    Links of age `max_age` are dropped whatever the network says, so that its rate can be computed
    exactly and no state that training never met can hold the chain.
    """

    params: Any
    clock: Clock
    network: Network = _static()
    length: int = _static()
    rounded: bool = _static(False)
    max_age: int | None = _static(None)

    def logits(self, links: Links, only: Rows | None = None) -> Any:
        """[keep or swap, n, *batch]."""
        age = links.age if self.max_age is None else jnp.minimum(links.age, self.max_age)
        flat = Links(*(rows.reshape(len(rows), -1) for rows in (links.far, age)))
        dtype = jnp.result_type(jax.tree.leaves(self.params)[0])
        clock = Clock(*(jnp.asarray(steps, dtype) for steps in self.clock))
        logits: Any = self.network.apply({"params": self.params}, flat, clock, only)
        return logits.reshape(-1, *links.far.shape)

    def _chance(self, logits: Rows) -> Rows:
        return logits > 0 if self.rounded else jax.nn.sigmoid(logits)

    def keep(self, links: Links) -> Rows:
        chance = self._chance(self.logits(links)[0])
        return chance if self.max_age is None else chance * (links.age < self.max_age)

    def swap(self, links: Links) -> Rows:
        return self._chance(self.logits(links)[1]) if self.controls_swaps else super().swap(links)

    @property
    def controls_swaps(self) -> bool:
        return self.network.swaps

    @property
    def horizon(self) -> int | None:
        return self.max_age

    @property
    def segments(self) -> int | None:
        return None if self.network.kind == "shared" else self.length

    def for_chain(self, segments: int) -> Policy:
        super().for_chain(segments)
        if segments == self.length:
            return self
        # Ages add along a link, so the age limit grows in proportion to the length. Stretching
        # the clock by the square root of that transferred better than all of it or none.
        longer = max(segments, self.length)
        stretch = np.float32(math.sqrt(longer / self.length))
        return dataclasses.replace(
            self,
            clock=Clock(*(steps * stretch for steps in self.clock)),
            length=segments,
            max_age=self.max_age and math.ceil(self.max_age * longer / self.length),
        )
