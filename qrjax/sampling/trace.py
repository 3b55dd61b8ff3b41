"""Step-by-step records of a policy at work."""

from __future__ import annotations

import functools
import math
from typing import Any

import jax
from jax import lax

from qrjax.chain.bits import key_words
from qrjax.chain.process import Luck, Transition, advance, draw_luck
from qrjax.chain.rules import Links
from qrjax.physics.objectives import bb84
from qrjax.physics.steps import Physics
from qrjax.policies.base import Policy
from qrjax.sampling.sampler import Sample


@functools.partial(jax.jit, static_argnames="steps")
def _record(words: Any, links: Links, policy: Policy, physics: Physics, steps: int) -> Transition:
    def one_step(links: Links, luck: Luck) -> tuple[Links, Transition]:
        transition = advance(links, luck, policy, physics.swap_control)
        return transition.after, transition

    return lax.scan(one_step, links, draw_luck(words, 0, physics, steps, links.far.shape[1:]))[1]


def record_steps(
    physics: Physics, policy: Policy, seed: int, steps: int, chains: int = 256
) -> Transition:
    """About `steps` transitions of the steady state, as arrays [time, ..., chain]."""
    links = jax.device_get(Sample(physics, policy, bb84, (seed, 0), chains).links)
    record = _record(key_words((seed, 1)), links, policy, physics, math.ceil(steps / chains))
    return jax.device_get(record)
