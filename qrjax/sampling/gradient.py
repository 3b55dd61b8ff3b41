"""Derivatives of the key rate from samples, for chains too large to solve.

Decay changes what a delivered pair is worth, and is differentiated directly. The chances of making,
losing and swapping a link change which pairs arrive, and enter through the likelihood ratio: the
covariance of a block's deliveries with the score of the luck in that block and the one before.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from qrjax.chain import rules
from qrjax.chain.bits import Seed, key_words
from qrjax.chain.process import Luck, advance, draw_luck
from qrjax.chain.rules import Links
from qrjax.physics.objectives import Means, Objective, pair_means, pair_table
from qrjax.physics.steps import Physics, relaxation_steps
from qrjax.policies.base import Policy
from qrjax.sampling.sampler import BLOCK, Sample

_GROUPS = 128
_CHAINS = 2048
_NO_MOVE = 1e-12  # a process that is off is held barely on, so other parameters graze its chance


class Slopes(NamedTuple):
    """d(key rate) / d(parameter), and 3σ."""

    value: np.ndarray
    error: np.ndarray


def _chances(physics: Physics) -> Any:
    """Each segment's chance, then those of survival and of a swap, 1 where they are off."""
    rest = [
        1.0 if chance is None else chance for chance in (physics.survival, physics.swap_success)
    ]
    return jnp.append(physics.link_success, jnp.array(rest))


@functools.partial(jax.jit, static_argnames="blocks")
def _window(
    words: Any, first: Any, links: Links, policy: Policy, physics: Physics, blocks: int
) -> Any:
    """The state after some blocks, the delivered ages, and d ln P(luck) / d `_chances`."""
    chance = _chances(physics)[:, None]

    def one_step(carry: tuple[Links, Any], luck: Luck) -> tuple[tuple[Links, Any], Any]:
        links, surplus = carry
        now = advance(links, luck, policy, physics.swap_control)
        swaps = rules.ready_nodes(now.before_swap) & (True if now.swapped is None else now.swapped)
        made = rules.free_segments(links) * (luck.made - chance[:-2])
        pooled = [
            0 * made[0] if won is None else (tried * (won - chance[at][None])).sum(axis=0)
            for at, tried, won in ((-2, links.far > 0, luck.survived), (-1, swaps, luck.worked))
        ]
        return (now.after, surplus + jnp.concatenate([made, jnp.stack(pooled)])), now.delivered_age

    def one_block(carry: tuple[Links, Any], block: Any) -> tuple[tuple[Links, Any], Any]:
        return lax.scan(
            one_step, carry, draw_luck(words, block, physics, BLOCK, links.far.shape[1:])
        )

    start = (links, jnp.zeros((len(chance), links.far.shape[1])))
    (links, surplus), ages = lax.scan(one_block, start, first + jnp.arange(blocks))
    spread = chance * (1 - chance)
    return links, ages.reshape(-1, ages.shape[-1]), surplus / jnp.where(spread > 0, spread, jnp.inf)


def sampled_slopes(
    physics_at: Callable[[Any], Physics],
    physics: Physics,
    parameters: int,
    policy: Policy,
    objective: Objective,
    seed: Seed,
    steps: int,
) -> Slopes:
    """The gradient of the key rate at θ = 0, where `physics_at(θ)` is `physics`.

    A parameter that moves a chance now equal to 1 gets NaN: no sample holds the failures that
    would tell its effect. Errors are a jackknife over groups of chains.
    """
    blocks = math.ceil(3 * relaxation_steps(physics) / BLOCK)
    links = jax.device_get(Sample(physics, policy, objective, seed, _CHAINS).links)
    words = key_words((*(seed if isinstance(seed, tuple) else (seed,)), 1))
    windows = max(2, math.ceil(steps / (_CHAINS * blocks * BLOCK)))
    group = np.arange(_CHAINS) % _GROUPS
    by_age = np.zeros((1, _GROUPS))
    cross = 0.0
    scores = 0.0
    before = None
    for window in range(windows + 1):
        links, ages, score = _window(words, window * blocks, links, policy, physics, blocks)
        ages, score = np.asarray(ages), np.asarray(score, float)
        if before is not None:
            age, chain = ages[ages > 0], np.nonzero(ages)[1]
            by_age = np.pad(by_age, ((0, max(0, ages.max() + 1 - len(by_age))), (0, 0)))
            by_age += np.bincount(age * _GROUPS + group[chain], minlength=by_age.size).reshape(
                by_age.shape
            )
            table = pair_table(physics, np.arange(len(by_age)))
            sums = np.stack([np.bincount(chain, field[age], _CHAINS) for field in table.T])
            sums, both = (rows.reshape(len(rows), -1, _GROUPS) for rows in (sums, score + before))
            cross = cross + np.einsum("fcg,pcg->fpg", sums, both)
            scores = scores + both.sum(axis=1)
        before = score
    length = blocks * BLOCK
    per_step = 1 / (windows * length * _CHAINS / _GROUPS)
    groups = (by_age * per_step, cross * per_step, scores * per_step * length)
    return _jackknife(physics_at, physics, parameters, objective, groups)


def _jackknife(
    physics_at: Callable[[Any], Physics],
    physics: Physics,
    parameters: int,
    objective: Objective,
    groups: tuple[Any, ...],
) -> Slopes:
    def rate(theta: Any, by_age: Any, cross: Any, score: Any) -> Any:
        moved = physics_at(theta)
        means = jnp.stack(pair_means(moved, jnp.arange(len(by_age)))) @ by_age
        covariance = cross - jnp.outer(lax.stop_gradient(means), score)
        means += covariance @ (_chances(moved) - lax.stop_gradient(_chances(moved)))
        return jnp.maximum(objective(Means(*means)), 0) * moved.steps_per_second

    def estimates(*groups: Any) -> tuple[Any, Any]:
        left_out = [(part.sum(axis=-1, keepdims=True) - part) / (_GROUPS - 1) for part in groups]
        origin = jnp.zeros(parameters)
        moves = jax.jacfwd(lambda theta: _chances(physics_at(theta)))(origin)
        return jax.vmap(jax.grad(rate), (None, -1, -1, -1))(origin, *left_out), moves

    with jax.enable_x64():
        slopes, moves = jax.device_get(jax.jit(estimates)(*groups))
        certain = np.asarray(_chances(physics)) > 1 - 1e-6
    blind = np.where(np.any(np.abs(moves[certain]) > _NO_MOVE, axis=0), np.nan, 1)
    return Slopes(
        blind * slopes.mean(axis=0), blind * 3 * slopes.std(axis=0) * math.sqrt(_GROUPS - 1)
    )
