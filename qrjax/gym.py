"""The chain as a Gymnasium environment, for other learners. Needs the `gym` extra.

Importing this module registers it, for `gymnasium.make("qrjax/Repeater-v0", hardware=...)`.
"""

from __future__ import annotations

import dataclasses
import functools
import os

import gymnasium
import jax
import numpy as np

from qrjax.arrays import FlagRows, HostVector, RngKey
from qrjax.chain import phases
from qrjax.chain.decisions import decisions_of
from qrjax.chain.layout import Layout
from qrjax.chain.links import LinkPhysics
from qrjax.chain.luck import Luck, draw_noise, luck_of
from qrjax.chain.state import State
from qrjax.errors import InputError
from qrjax.physics.hardware import Hardware
from qrjax.physics.objectives import FIELDS, Objective, ObjectiveLike, bb84, tangent
from qrjax.physics.pairs import Pairs, pair_table
from qrjax.physics.steps import Physics, physics_of

ID = "qrjax/Repeater-v0"
_OLDEST = 2.0**31
_PAIRS_REMEMBERED = 2000
_forked_from_jax: list[bool] = []


def _jax_has_started() -> bool:
    """JAX refuses to change its number of devices once it has started. Nothing else tells."""
    devices = jax.config.jax_num_cpu_devices  # type: ignore[attr-defined]
    try:
        jax.config.update("jax_num_cpu_devices", abs(devices) + 1)
    except RuntimeError:
        return True
    jax.config.update("jax_num_cpu_devices", devices)
    return False


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _forked_from_jax.append(_jax_has_started()))


def _stages(physics: Physics) -> dict[str, list[phases.Phase]]:
    return phases.stages(decisions_of(physics))


@functools.partial(jax.jit, static_argnames="stage")
def _play(
    rng_key: RngKey, state: State, luck: Luck, yes: FlagRows, physics: Physics, stage: str
) -> tuple[State, Pairs | None, Luck]:
    """One stage with its answer. After the last, the next step begins."""
    stages, link_physics = _stages(physics), LinkPhysics.of(physics)
    answers = {decision.name: yes for decision in decisions_of(physics)}
    state, pairs = phases.run_stage(stages[stage], state, answers, luck, link_physics)
    if stage == list(stages)[-1]:
        noise = jax.tree.map(lambda rows: rows[0], draw_noise(rng_key, 0, physics, 1, ()))
        luck = luck_of(noise, state, physics, 1)
        state, pairs = phases.run_stage(
            stages["luck"], phases.begin(state, luck, link_physics), {}, luck, link_physics
        )
    return state, pairs, luck


class RepeaterEnv(gymnasium.Env[np.ndarray, np.ndarray]):
    """Observations are the ages of (0,1), (0,2), ..., (n−1,n), and an action keeps or drops each.

    The reward is the objective's tangent at the means of the last few thousand pairs. Those means
    outlive a reset, since the means of a short episode alone would flatter its pairs.
    Under swap control two calls make a step: a last entry of 1 in the observation asks for swaps,
    read from the action's first n entries by node. The process never ends.
    """

    def __init__(
        self,
        hardware: Hardware | str = "L20_tau1",
        objective: ObjectiveLike = bb84,
        render_mode: None = None,
    ) -> None:
        if render_mode is not None:
            raise InputError(f"render_mode={render_mode!r}: nothing is rendered, so give None.")
        hardware = Hardware.preset(hardware) if isinstance(hardware, str) else hardware
        self._physics = dataclasses.replace(physics_of(hardware), skips=False)
        if not self._physics.has_age_matrix:
            raise InputError(
                f"{self._physics.model_key} has no matrix of ages to observe: write the loop with "
                "qrjax.step."
            )
        self._objective, self._layout = Objective.of(objective), Layout.of(self._physics)
        self._left, self._right = np.triu_indices(hardware.segments + 1, 1)
        self._asking = list(_stages(self._physics))[1:]
        size = len(self._left) + len(self._asking) - 1
        self.observation_space = gymnasium.spaces.Box(0, _OLDEST, (size,), np.float32)
        self.action_space = gymnasium.spaces.MultiBinary(len(self._left))
        self._sums: HostVector = np.zeros(FIELDS + 1)  # those of `Means`, and then the steps
        self._sums_by_seed: dict[int, HostVector] = {}

    def reset(
        self, *, seed: int | None = None, options: dict[str, object] | None = None
    ) -> tuple[np.ndarray, dict[str, object]]:
        if any(_forked_from_jax):
            raise InputError(
                "This process was forked after JAX had started, which would hang: "
                "give AsyncVectorEnv context='spawn', or use SyncVectorEnv."
            )
        super().reset(seed=seed)
        self._state, self._stage = State.start(self._physics), self._asking[-1]
        self._luck = Luck(1, self._state.stands, None)
        if seed is not None:  # a seed that is given again replays its episode, rewards and all
            self._sums = self._sums_by_seed.setdefault(seed, self._sums)
        return self._observe(), {}

    def _holds(self) -> np.ndarray:
        """[pair of nodes, row]"""
        near, far = self._layout.near, np.asarray(self._state.far)
        return (near == self._left[:, None]) & (far == self._right[:, None])

    def _observe(self) -> np.ndarray:
        ages = self._holds() @ np.asarray(self._state.age)
        return np.append(ages, [self._stage == stage for stage in self._asking[:-1]]).astype(
            np.float32
        )

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, object]]:
        yes = np.asarray(action) > 0
        by_row = yes[self._layout.near] if self._stage == "swap" else yes @ self._holds()
        rng_key = self.np_random.integers(2**32, size=2, dtype=np.uint32)
        self._state, pairs, self._luck = _play(
            rng_key, self._state, self._luck, by_row, self._physics, self._stage
        )
        self._stage = self._asking[(self._asking.index(self._stage) + 1) % len(self._asking)]
        age, pair = 0.0, np.zeros(FIELDS)
        if pairs is not None:
            age = float(np.sum(pairs.age))
            pair = pair_table(self._physics, [age], self._objective, pairs.logs)[0] * (age > 0)
        remembered = self._sums * (1 - pair[0] / _PAIRS_REMEMBERED)
        self._sums = remembered + np.append(pair, pairs is not None)
        key, weights = tangent(self._objective, self._sums[:-1] / max(self._sums[-1], 1))
        info: dict[str, object] = {
            "delivered_age": int(age) if self._physics.node_weights is None else age,
            "key_rate": max(key, 0.0) * float(self._physics.steps_per_second),
        }
        return self._observe(), float(weights @ pair), False, False, info


gymnasium.register(ID, f"{__name__}:RepeaterEnv")
