"""Holds a user's policy to what it says of itself, on the states of a sample."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from qrjax.arrays import Flags
from qrjax.chain import rules
from qrjax.chain.links import LinkPhysics
from qrjax.chain.process import Walk, may_act
from qrjax.errors import InputError
from qrjax.physics.steps import Physics
from qrjax.policies.base import Policy
from qrjax.policies.custom import CustomPolicy, false_horizon

_FAR_AHEAD = 1e9  # steps


@jax.jit
def _acts_while_skipped(policy: Policy, walk: Walk, physics: Physics) -> Flags:
    state, skipped = walk.state, jnp.minimum(walk.longest_jump, _FAR_AHEAD) - 1
    acts = jnp.zeros_like(state.stands[:1])
    for share in (0.01, 0.3, 1.0):
        later = rules.later(state, jnp.ceil(share * skipped)[0], LinkPhysics.of(physics))
        acts |= may_act(policy, later, physics)
    return jnp.any(acts & (skipped > 0))


def require_true_claims(policy: Policy, walk: Walk, physics: Physics) -> None:
    if not isinstance(policy, CustomPolicy):
        return
    walk = jax.device_get(walk)
    if policy.horizon is not None and np.max(walk.state.age) >= policy.horizon:
        raise false_horizon(policy)
    if np.max(walk.longest_jump) > 1 and _acts_while_skipped(policy, walk, physics):
        raise InputError(
            f"policy={policy!r} acts before the age that its next_look gives, so steps that matter "
            "would be skipped: return an earlier age, or leave next_look out."
        )
