"""The network for distillation. It adds its outputs to the logits of a threshold rule.

The rule lies among the weights, so that it is saved and resumed with them, but it takes no
gradient. The network sees each link's state as it was last graded, and the age gained since. That
stays the same within a cell of ages, so idle steps can be skipped.
"""

from __future__ import annotations

import flax.linen as nn
import jax.numpy as jnp
from jax import lax

from qrjax.arrays import FloatRows, Floats, Rows
from qrjax.chain import distilling
from qrjax.chain.compiling import materialised
from qrjax.chain.layout import Layout
from qrjax.chain.rows import look_up, row_numbers, summed_by
from qrjax.chain.state import State
from qrjax.networks.features import Clock, View, stacked
from qrjax.networks.layers import Layer
from qrjax.networks.network import OUTPUT
from qrjax.networks.pooled import Pooled, alone, around_both_ends
from qrjax.networks.terrain import around
from qrjax.physics.hardware import MAX_SEGMENTS

RULE = "rule"
_FOR_THE_RULE = 3  # the first features: the length, the age and the grade as they are
_SURE = 5.0  # the rule's logit, far from a threshold
_WIDTH = 0.02  # of the step at a threshold, as a share of the infidelity
_LEAST_ERROR = 1e-3  # below this, errors look alike


class Rule(nn.Module):
    """`kernel` holds the three lists of `Thresholds`, and `bias` whether it doubles."""

    @nn.compact
    def __call__(self, length: Floats) -> Floats:
        self.param("bias", nn.initializers.zeros, (3,), jnp.float32)
        lists = self.param("kernel", nn.initializers.zeros, (3, MAX_SEGMENTS), jnp.float32)
        return lax.stop_gradient(lists)[:, jnp.maximum(length.astype(jnp.int32) - 1, 0)]


def log_error(error: Floats) -> Floats:
    """0 for an error of 5%."""
    return 2 * jnp.log((jnp.maximum(error, 0) + _LEAST_ERROR) / 0.05)


def graded_view(
    state: State, clock: Clock, terrain: Floats | None, more: Floats | None = None
) -> View:
    """A unit for each row: its link, that link's twins, and all the links at its two nodes."""
    assert state.graded is not None
    layout, stands, length = state.layout, state.stands, state.far - state.near
    xx, yy, zz, graded_age = state.graded
    decayed = jnp.maximum(state.age - graded_age, 0) / clock.memory / 2
    own = materialised(
        alone(state.near, state.far, state.age + clock.head_start, state.segments, clock)
    )
    # For each segment, so that links of all lengths compare.
    errors = (1 - state.grade + decayed, 1 - state.grade, (1 - xx) / 2, (1 - yy) / 2, (1 - zz) / 2)
    quality = materialised([stands * log_error(error / jnp.maximum(length, 1)) for error in errors])
    counted = (
        stacked([1, own[0], quality[0], quality[1] ** 2], state.age).swapaxes(0, 1)
        * stands[:, None]
    )
    near = state.near + 0 * state.far
    starting, ending = (
        summed_by(counted, node[:, None], state.segments + 1).swapaxes(0, 1)
        for node in (near, state.far)
    )

    def pool(sums: Floats | list[Floats]) -> list[Floats]:
        count = sums[0]
        return materialised(
            [2 * count / layout.memories, *(own / jnp.maximum(count, 1) for own in sums[1:])]
        )

    by_node = pool(starting) + pool(ending)
    twins = pool([distilling.over_twins(state, own) for own in (1.0 * stands, quality[0])])
    around_it: list[Rows] = [
        *(rows[layout.near] for rows in by_node),
        *(look_up(rows, state.far) for rows in by_node),
        twins[0] > 0,
        *twins,
    ]
    filled = starting[0].sum(axis=0) / layout.rows
    whole = stacked([2 * filled - 1, (stands * length).sum(axis=0) / layout.rows], filled)
    features = [length, state.age, state.grade, *own, *quality, *around_it, *whole[:, None]]
    features += around_both_ends(more, near, state.far)
    place = row_numbers(state.far) + 0 * state.far
    return View(
        stacked(features, state.age), place, around(terrain, near, state.far), whole, stands, stands
    )


class Distilling(Pooled):
    kind = "distilling"
    first_output_scale = 0.01

    @property
    def heads(self) -> tuple[str, ...]:
        return "keep", "priority", "use", "distil"

    @nn.nowrap
    def units(self, layout: Layout) -> int:
        return layout.rows

    @nn.nowrap
    def see(self, state: State, clock: Clock, terrain: Floats | None, head: str) -> View:
        if head == "priority":
            return super().see(state, clock, terrain, head)
        return graded_view(materialised(state), clock, terrain)

    @nn.nowrap
    def logits(self, view: View, head: str) -> FloatRows:
        if head == "priority":
            return super().logits(view, head)
        return self.rule_logits(view)[head] + self.correction(view, head)

    @nn.nowrap
    def rule_logits(self, view: View) -> dict[str, FloatRows]:
        """Those of the rule alone, by head."""
        length, age, grade = view.features[:_FOR_THE_RULE]
        cutoff, use_above, distil_below = Rule(name=RULE)(length)
        use = jnp.tanh((grade - use_above) / (1 - use_above + 1e-6) / _WIDTH + 1e-3)
        marks = jnp.tanh((distil_below - grade) / (1 - distil_below + 1e-6) / _WIDTH - 1e-3)
        keep = jnp.minimum(jnp.log((cutoff - 0.5) / jnp.maximum(age, 1e-6)), 2)
        return {"keep": _SURE * keep, "use": _SURE * use, "distil": _SURE * marks}

    @nn.nowrap
    def correction(self, view: View, head: str, layers: str = "") -> FloatRows:
        """The heads share their hidden layers, unless one names its own."""
        seen = view._replace(features=view.features[_FOR_THE_RULE:])
        hidden = self.hidden_layer(self.first_layer(seen, self.width, layers), layers)
        return Layer(1, name=f"{head}_{OUTPUT}")(hidden)[0]

    @nn.nowrap
    def value(self, view: View) -> FloatRows:
        return super().value(view._replace(features=view.features[_FOR_THE_RULE:]))
