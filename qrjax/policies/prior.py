"""A threshold rule as logits, to which a network that distils adds its own."""

from __future__ import annotations

import jax.numpy as jnp

from qrjax.arrays import FloatRows, Floats
from qrjax.policies.thresholds import Thresholds

_SURE = 5.0  # the rule's logit, far from a threshold
_WIDTH = 0.02  # of the step at a threshold, as a share of the infidelity


def rule_logits(rule: Thresholds, links: Floats, head: str, is_local: bool) -> FloatRows:
    """`links` is [length, age, grade or distilled; unit, chain]."""
    length, age, grade, distilled = links
    lists = jnp.asarray(
        [rule.cutoffs, rule.use_above, rule.distil_below, rule.one_round], age.dtype
    )
    cutoff, use_above, distil_below, once = lists[:, jnp.maximum(length.astype(jnp.int32) - 1, 0)]
    if head == "keep":
        return _SURE * jnp.minimum(jnp.log((cutoff - 0.5) / jnp.maximum(age, 1e-6)), 2)
    use = _SURE * jnp.tanh((grade - use_above) / (1 - use_above + 1e-6) / _WIDTH + 1e-3)
    use = jnp.where(owes_a_round := once > distilled, -_SURE, use)
    if head == "use":
        return use
    mark = _SURE * jnp.tanh((distil_below - grade) / (1 - distil_below + 1e-6) / _WIDTH - 1e-3)
    mark = jnp.where(owes_a_round, _SURE, mark)
    # At a node, a new link that is not held has a step's chance to be swapped before it is marked.
    return jnp.where(age <= 1, jnp.minimum(mark, -use), mark) if is_local else mark
