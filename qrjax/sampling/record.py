"""Jump-by-jump records of a policy at work."""

from __future__ import annotations

import math

import jax
from jax import lax

from qrjax.arrays import RngKey
from qrjax.chain.bits import Seed, branch, rng_key_of
from qrjax.chain.luck import draw_noise
from qrjax.chain.process import Transition, Walk, jump
from qrjax.physics.objectives import BB84
from qrjax.physics.steps import Physics
from qrjax.policies.base import Policy
from qrjax.programs.program import program
from qrjax.sampling.sampler import Sample


@program("jumps")
def _record(
    rng_key: RngKey, walk: Walk, policy: Policy, physics: Physics, jumps: int
) -> Transition:
    batch = walk.longest_jump.shape[1:]
    noise = draw_noise(rng_key, 0, physics, jumps, batch, policy.waits_for_reach)
    return lax.scan(lambda walk, noise: jump(walk, noise, policy, physics), walk, noise)[1]


def record_steps(
    physics: Physics, policy: Policy, seed: Seed, jumps: int, chains: int = 256
) -> Transition:
    """About `jumps` transitions of the steady state, as arrays [time, ..., chain]."""
    walk = jax.device_get(Sample(physics, policy, BB84, branch(seed, 0), chains).walk)
    with jax.enable_x64(False):
        rng_key = rng_key_of(branch(seed, 1))
        return jax.device_get(_record(rng_key, walk, policy, physics, math.ceil(jumps / chains)))
