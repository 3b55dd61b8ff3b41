"""The tangent reward: the objective's gradient at the running means, paid per pair."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from qrjax.physics.objectives import Means, fields_used, pair_means
from qrjax.physics.steps import Physics
from qrjax.ppo.descent import device_means
from qrjax.ppo.plan import Plan

# The running means remember about this many delivered pairs, and at most 1 / _SLOWEST updates.
_PAIRS_REMEMBERED = 2000.0
_SLOWEST = 0.015


class Running(NamedTuple):
    """Recent per-step means."""

    means: Means
    reward_size: Any  # of |reward|


def delivered_means(plan: Plan, physics: Physics, age: Any) -> Means:
    means = pair_means(physics, age)
    return means if fields_used(plan.objective).own_key else means._replace(own_key=0 * means.pairs)


class Tangent:
    """The reward of one update, at the running means moved by `optimism` to the youngest pair."""

    def __init__(self, plan: Plan, physics: Physics, running: Running, optimism: Any) -> None:
        self._plan, self._physics, self._running = plan, physics, running
        self._youngest = delivered_means(plan, physics, jnp.int32(plan.segments))

        def hopeful(mean: Any, best: Any) -> Any:
            return mean + optimism * (running.means.pairs * best - mean)

        self._weights = jax.grad(plan.objective)(
            jax.tree.map(hopeful, running.means, self._youngest)
        )

    def _paid(self, delivered: Means) -> Any:
        return sum(weight * field for weight, field in zip(self._weights, delivered, strict=True))

    def reward(self, delivered: Means, size: Any) -> Any:
        """In the critic's units, where the first link on an empty chain is worth about 1."""
        unit = jnp.where(size > 0, size, jnp.inf) / self._physics.link_success.sum()
        return self._paid(delivered) / unit

    def observe(self, delivered: Means, counted: Any, update: Any) -> tuple[Running, Means]:
        """The running means after a batch, and the batch's own, from the `counted` chains."""
        terms = (*delivered, jnp.abs(self._paid(delivered)), 1)
        *totals, share_counted = device_means(*(term * counted for term in terms))
        # Pairs made in a single step give the size a floor while no other has arrived.
        floor = self._physics.link_success.prod() * jnp.abs(self._paid(self._youngest))
        batch = Running(
            Means(*(total / share_counted for total in totals[:-1])),
            totals[-1] / share_counted + floor,
        )
        pairs = totals[0] * self._plan.batch
        pace = jnp.maximum(pairs / (pairs + _PAIRS_REMEMBERED) / 2, _SLOWEST)
        pace = jnp.maximum(pace, 1 / (update + 1.5))
        moved = jax.tree.map(lambda old, new: old + pace * (new - old), self._running, batch)
        return moved._replace(
            reward_size=jnp.where(update > 0, moved.reward_size, batch.reward_size)
        ), batch.means
