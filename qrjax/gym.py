"""The chain as a Gymnasium environment, for other learners. Needs the `gym` extra."""

from __future__ import annotations

from typing import Any

import gymnasium
import jax
import numpy as np

from qrjax.chain import rules
from qrjax.chain.process import draw_luck
from qrjax.chain.rules import MAX_AGE, Links
from qrjax.physics.hardware import Hardware
from qrjax.physics.objectives import Means, Objective, bb84, pair_table, tangent
from qrjax.physics.steps import Physics, physics_of


@jax.jit
def _generate(words: Any, links: Links, keep: Any, physics: Physics) -> tuple[Links, Any]:
    luck = jax.tree.map(lambda rows: rows[0], draw_luck(words, 0, physics, 1, ()))
    return rules.generate(rules.discard(links, keep), luck.made, luck.survived), luck.worked


@jax.jit
def _swap(links: Links, chosen: Any, worked: Any) -> tuple[Links, Any]:
    return rules.deliver(rules.swap(links, chosen, worked))


class RepeaterEnv(gymnasium.Env[np.ndarray, np.ndarray]):
    """Observations are the ages of (0,1), (0,2), ..., (n−1,n), and an action keeps or drops each.

    The reward is the objective's tangent at the means of the pairs delivered since the last reset.
    Under swap control two calls make a step: a last entry of 1 in the observation asks for swaps,
    read from the action's first n entries by node. The process never ends.
    """

    def __init__(self, hardware: Hardware, objective: Objective = bb84) -> None:
        self._physics, self._objective = physics_of(hardware), objective
        self._left, self._right = np.triu_indices(hardware.segments + 1, 1)
        size = len(self._left) + hardware.swap_control
        self.observation_space = gymnasium.spaces.Box(0, MAX_AGE, (size,), np.float32)
        self.action_space = gymnasium.spaces.MultiBinary(len(self._left))

    def reset(
        self, *, seed: int | None = None, options: Any = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self._links = Links.empty(self._physics.segments)
        self._asks_swaps = False
        self._steps = 0
        self._sums = np.zeros(len(Means._fields))
        return self._observe(), {}

    def _stands(self) -> np.ndarray:
        return np.asarray(self._links.far)[self._left] == self._right

    def _observe(self) -> np.ndarray:
        ages = np.asarray(self._links.age)[self._left] * self._stands()
        return np.append(ages, [self._asks_swaps] * self._physics.swap_control).astype(np.float32)

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        yes, segments = np.asarray(action) > 0, self._physics.segments
        chosen = yes[:segments] if self._asks_swaps else None
        if not self._asks_swaps:
            keep = np.bincount(self._left, yes & self._stands(), segments) > 0
            words = self.np_random.integers(2**32, size=2, dtype=np.uint32)
            self._links, self._worked = _generate(words, self._links, keep, self._physics)
        self._asks_swaps = self._physics.swap_control and not self._asks_swaps
        age, reward = 0, 0.0
        if not self._asks_swaps:
            self._links, delivered = _swap(self._links, chosen, self._worked)
            self._steps, age = self._steps + 1, int(delivered)
        pair = pair_table(self._physics, [age])[0]
        self._sums += pair
        key, weights = tangent(self._objective, self._sums / max(self._steps, 1))
        if age:
            reward = float(weights @ pair)
        info = {
            "delivered_age": age,
            "key_rate": max(key, 0.0) * float(self._physics.steps_per_second),
        }
        return self._observe(), reward, False, False, info
