"""One step of the chain: the luck that it draws, and the rules in their order."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp

from qrjax.chain import rules
from qrjax.chain.bits import random_bits, uniform
from qrjax.chain.rules import Links, Rows
from qrjax.physics.hardware import Hardware
from qrjax.physics.steps import Physics, physics_of

if TYPE_CHECKING:
    from qrjax.policies.base import Policy


STREAMS = 8  # of random bits in a draw: five for `Luck`, the rest for the caller


class Luck(NamedTuple):
    """The random outcomes of a step, and the uniform numbers that a random policy consumes."""

    made: Rows
    survived: Rows | None
    worked: Rows | None
    swap_noise: Rows
    keep_noise: Rows


class Transition(NamedTuple):
    """Everything that happened in a step."""

    before_swap: Links
    swapped: Rows | None  # None where every ready node swaps
    delivered_age: Any  # 0 for no delivery
    held: Links  # what the policy sees in phase 5
    kept: Rows
    after: Links


def draw_luck(words: Any, draw: Any, physics: Physics, steps: int, batch: tuple[int, ...]) -> Luck:
    """The `draw`-th luck of a key, for several steps at once. XLA removes what goes unused."""
    shape = (steps, physics.segments, *batch)
    made, survived, worked, swap_noise, keep_noise = (
        random_bits(words, STREAMS * draw + stream, shape) for stream in range(len(Luck._fields))
    )

    def happens(bits: Any, chance: Any) -> Any:
        # An integer threshold resolves 5e-10; a float32 uniform would bias p = 1e-5 by 1%.
        threshold = jnp.round(jnp.asarray(chance) * 2.0**31).astype(jnp.uint32)
        return bits >> 1 < threshold.reshape(
            1, *threshold.shape, *[1] * (bits.ndim - 1 - threshold.ndim)
        )

    return Luck(
        happens(made, physics.link_success),
        None if physics.survival is None else happens(survived, physics.survival),
        None if physics.swap_success is None else happens(worked, physics.swap_success),
        uniform(swap_noise),
        uniform(keep_noise),
    )


def _decide(chance: Rows, noise: Rows) -> Rows:
    return chance if chance.dtype == jnp.bool_ else noise < chance


def finish_step(links: Links, swapped: Rows | None, luck: Luck, policy: Policy) -> Transition:
    """Phases 3 to 5, once the swaps are chosen."""
    held, delivered_age = rules.deliver(rules.swap(links, swapped, luck.worked))
    kept = _decide(policy.keep(held), luck.keep_noise)
    return Transition(links, swapped, delivered_age, held, kept, rules.discard(held, kept))


def advance(links: Links, luck: Luck, policy: Policy, swap_control: bool) -> Transition:
    """The five phases of a step, as a deterministic function of its luck."""
    links = rules.generate(links, luck.made, luck.survived)
    asked = swap_control and policy.controls_swaps
    swapped = _decide(policy.swap(links), luck.swap_noise) if asked else None
    return finish_step(links, swapped, luck, policy)


def step(key: jax.Array, links: Links, policy: Policy, hardware: Hardware) -> tuple[Links, Any]:
    """One step: the next state, and the age of the delivered pair or 0.

    It is pure, for `jax.jit` and `jax.vmap`. `links` may also carry batch axes after its rows,
    which is about twice as fast on a CPU as `vmap`.
    """
    physics = physics_of(hardware)
    luck = draw_luck(jax.random.bits(key, (2,), jnp.uint32), 0, physics, 1, links.far.shape[1:])
    luck = jax.tree.map(lambda rows: rows[0], luck)
    transition = advance(links, luck, policy, physics.swap_control)
    return transition.after, transition.delivered_age
