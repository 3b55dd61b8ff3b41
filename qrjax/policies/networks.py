"""The Flax networks, and the policy that one of them defines."""

from __future__ import annotations

import dataclasses
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from qrjax.chain.rules import Links, Rows, look_up
from qrjax.policies.base import Policy
from qrjax.policies.features import Clock, link_features, pair_features, per_link, per_pair

_SMALL = nn.initializers.variance_scaling(1e-2, "fan_in", "uniform")


class Layer(nn.Module):
    """A dense layer on the first axis, which spares transposing the batch-last state."""

    width: int
    kernel_init: Any = nn.initializers.glorot_uniform()

    @nn.compact
    def __call__(self, inputs: Any) -> Any:
        kernel = self.param("kernel", self.kernel_init, (len(inputs), self.width), jnp.float32)
        bias = self.param("bias", nn.initializers.zeros, (self.width,), jnp.float32)
        flat = kernel.T @ inputs.reshape(len(inputs), -1).astype(kernel.dtype) + bias[:, None]
        return flat.reshape(self.width, *inputs.shape[1:])


class Network(nn.Module):
    """Maps links [n, chain] to logits [keep or swap, n, chain], or as a critic to [chain].

    "dense" sees every pair of nodes; "raw" is the paper's, the same on bare ages; "shared" applies
    one set of weights to each link, so that it fits any n.
    """

    kind: str
    width: int
    swaps: bool = False
    critic: bool = False

    @nn.compact
    def __call__(self, links: Links, clock: Clock) -> Any:
        return self._shared(links, clock) if self.kind == "shared" else self._dense(links, clock)

    def _hidden(self, inputs: Any) -> Any:
        return jnp.tanh(Layer(self.width)(inputs))

    def _dense(self, links: Links, clock: Clock) -> Any:
        segments, raw = len(links.far), self.kind == "raw"
        pairs = segments * (segments + 1) // 2
        inputs = per_pair(links, links.age) if raw else pair_features(links, clock)
        hidden = self._hidden(self._hidden(inputs))
        width = 1 if self.critic else pairs + segments * self.swaps
        outputs = (Layer(width) if raw else Layer(width, _SMALL))(hidden)
        if self.critic:
            return outputs[0]
        keep = per_link(links, outputs[:pairs])
        return jnp.stack([keep, outputs[pairs:]]) if self.swaps else keep[None]

    def _shared(self, links: Links, clock: Clock) -> Any:
        slots = link_features(links, clock, self.swaps)
        context = Layer(self.width)(slots.whole)
        hidden = self._hidden(jnp.tanh(Layer(self.width)(slots.features) + context[:, None]))
        if self.critic:
            pooled = (hidden * slots.filled[None]).sum(axis=1) / len(slots.filled) ** 0.5
            pooled = jnp.concatenate([pooled, slots.whole])
            return Layer(1, _SMALL)(self._hidden(self._hidden(pooled)))[0]
        outputs = Layer(1 + self.swaps, _SMALL)(hidden)
        return jnp.stack([look_up(rows, slots.slot_of_node) for rows in outputs])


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

    def logits(self, links: Links) -> Any:
        """[keep or swap, n, *batch]."""
        age = links.age if self.max_age is None else jnp.minimum(links.age, self.max_age)
        flat = Links(*(rows.reshape(len(rows), -1) for rows in (links.far, age)))
        dtype = jnp.result_type(jax.tree.leaves(self.params)[0])
        clock = Clock(*(jnp.asarray(steps, dtype) for steps in self.clock))
        logits: Any = self.network.apply({"params": self.params}, flat, clock)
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
        # Ages add along a link, so the age limit follows the length.
        max_age = self.max_age and max(self.max_age, -(-self.max_age * segments // self.length))
        return dataclasses.replace(self, length=segments, max_age=max_age)
