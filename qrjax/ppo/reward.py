"""The tangent reward: the objective's gradient at the running means, paid per pair."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp

from qrjax.arrays import Flags, Floats, Index, Scalar
from qrjax.physics.objectives import Means
from qrjax.physics.pairs import Pairs, pair_means
from qrjax.physics.steps import Physics
from qrjax.ppo.descent import device_means
from qrjax.ppo.plan import Plan

# The running means remember about this many delivered pairs, and at most 1 / _SLOWEST updates.
_PAIRS_REMEMBERED = 2000.0
_SLOWEST = 0.015


class Running(NamedTuple):
    """Recent per-step means."""

    means: Means
    reward_size: Scalar  # of |reward|


class Tangent:
    """The reward of one update, at the running means."""

    def __init__(self, plan: Plan, physics: Physics, running: Running) -> None:
        self._plan, self._physics, self._running = plan, physics, running
        self._youngest = pair_means(
            physics, Pairs(jnp.maximum(physics.youngest_age, 1e-30)), plan.objective
        )
        self._weights = jax.grad(lambda means: 1.0 * plan.objective(means))(running.means)

    def _paid(self, delivered: Means) -> Floats:
        return sum(weight * field for weight, field in zip(self._weights, delivered, strict=True))

    def reward(self, delivered: Means, size: Scalar) -> Floats:
        """In the critic's units, where the first link on an empty chain is worth about 1."""
        unit = jnp.where(size > 0, size, jnp.inf) / (
            self._physics.link_success.sum() * self._physics.memories
        )
        return self._paid(delivered) / unit

    def observe(
        self, delivered: Means, steps: Floats, counted: Flags, update: Index
    ) -> tuple[Running, Means]:
        """The running means after a batch, and the batch's own, from the `counted` chains."""
        terms = (*delivered, jnp.abs(self._paid(delivered)), steps)
        *totals, size, time = device_means(*(term * counted for term in terms))
        # Until a pair arrives the size would be 0, so the pairs made in a single step are added.
        floor = self._physics.link_success.prod() * jnp.abs(self._paid(self._youngest))
        batch = Running(Means(*(total / time for total in totals)), size / time + floor)
        pairs = totals[0] * self._plan.batch
        pace = jnp.maximum(pairs / (pairs + _PAIRS_REMEMBERED) / 2, _SLOWEST)
        pace = jnp.maximum(pace, 1 / (update + 1.5))
        moved = jax.tree.map(lambda old, new: old + pace * (new - old), self._running, batch)
        return moved._replace(
            reward_size=jnp.where(update > 0, moved.reward_size, batch.reward_size)
        ), batch.means


def effective_pairs(rewards: Floats, counted: Flags, batch: int) -> Scalar:
    """(Σr)² / Σr²: how many equal pairs would resolve the key rate as well. With no key, none."""
    mean, square = device_means(rewards * counted, rewards**2 * counted)
    return batch * jnp.maximum(mean, 0) ** 2 / jnp.where(square > 0, square, 1)
