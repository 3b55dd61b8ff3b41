"""Jump-by-jump records of a policy at work."""

from __future__ import annotations

import functools
import math

import jax
import numpy as np
from jax import lax

from qrjax.arrays import Flags, HostMatrix, Words
from qrjax.chain import rules
from qrjax.chain.bits import Seed, branch, key_words
from qrjax.chain.luck import draw_noise
from qrjax.chain.process import Transition, Walk, jump
from qrjax.chain.state import State
from qrjax.physics.objectives import BB84
from qrjax.physics.steps import Physics
from qrjax.pictures.timeline import Moments
from qrjax.policies.base import Policy
from qrjax.sampling.sampler import Sample


@functools.partial(jax.jit, static_argnames="jumps")
def _record(words: Words, walk: Walk, policy: Policy, physics: Physics, jumps: int) -> Transition:
    noise = draw_noise(words, 0, physics, jumps, walk.patience.shape[1:])
    return lax.scan(lambda walk, noise: jump(walk, noise, policy, physics), walk, noise)[1]


def record_steps(
    physics: Physics, policy: Policy, seed: Seed, jumps: int, chains: int = 256
) -> Transition:
    """About `jumps` transitions of the steady state, as arrays [time, ..., chain]."""
    walk = jax.device_get(Sample(physics, policy, BB84, branch(seed, 0), chains).walk)
    with jax.enable_x64(False):
        words = key_words(branch(seed, 1))
        return jax.device_get(_record(words, walk, policy, physics, math.ceil(jumps / chains)))


def moments_of(record: Transition, jumps: int) -> Moments:
    """What happened in the chain that delivers most in the first jumps of a record."""
    delivered = np.asarray(record.delivered_age)[:jumps]
    chain = int(np.count_nonzero(delivered, axis=0).argmax())
    own = jax.tree.map(
        lambda part: part[:jumps, ..., chain] if part.ndim > 1 else part[:jumps], record
    )
    time, near = np.cumsum(own.luck.steps) - own.luck.steps[0], own.held.layout.near

    def links(state: State, marked: Flags, shift: int = 0) -> HostMatrix:
        jump, row = np.nonzero(np.asarray(marked & (state.far > 0))[: len(time) - shift])
        return np.stack(
            [jump + shift, near[row], state.far[jump, row], state.age[jump, row]], axis=1
        )

    failed = np.zeros_like(own.kept)
    if own.luck.worked is not None:
        swaps = np.asarray(jax.vmap(rules.ready)(own.before_swap))
        failed = swaps & ~own.luck.worked & (True if own.swapped is None else own.swapped)
    return Moments(
        segments=own.held.segments,
        time=time,
        held=links(own.held, own.held.stands),
        dropped=links(own.held, ~own.kept),
        lost=links(own.after, np.roll(own.luck.fired, -1, axis=0), shift=1),
        failed=links(own.before_swap, failed),
        delivered=np.flatnonzero(own.delivered_age),
    )
