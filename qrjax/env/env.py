"""`qrjax.Env`: the calls of gymnax, and the checks on what a learner hands in."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from qrjax.arrays import Array, Flags, Floats, Reals, RngKey, Rows, array_module, is_traced
from qrjax.chain.beliefs import Hearing
from qrjax.chain.decisions import DECISIONS, ENDS, KEEP, OFFER, PRIORITY, Decision
from qrjax.chain.layout import Layout
from qrjax.chain.phases import phases_of
from qrjax.chain.state import State
from qrjax.env.batching import vmappable_step
from qrjax.env.observations import row_count
from qrjax.env.params import Params
from qrjax.env.reward import Pool, PooledRate, means_of, pool_of, pooled_rate, weights_at
from qrjax.env.step import Action, EnvState, Task, Timestep, draw_luck, observation, observe
from qrjax.errors import InputError
from qrjax.physics.conversion import physics_of
from qrjax.physics.hardware import Hardware
from qrjax.physics.objectives import Means, Objective, ObjectiveLike
from qrjax.physics.steps import Physics

if TYPE_CHECKING:
    from gymnax.environments import spaces

_NEEDS = {
    "keep": "",
    "priority": "env.memories=2 or more",
    "swap": "env.swap_control=true, or env.knowledge=local",
    "use": "env.distillation=true",
    "distil": "env.distillation=true",
    **dict.fromkeys(("deliver", "ends"), "env.distillation=true and env.knowledge=global"),
}
_LOOKS_A_WAIT = 8  # how often a learner is asked while a link waits or decays


def _decision_named(name: object, physics: Physics) -> Decision:
    if not isinstance(name, str) or name not in _NEEDS:
        raise InputError(f"actions has {name!r}: choose among {', '.join(_NEEDS)}.")
    for decision in DECISIONS.values():
        if decision.action_name == name and decision.offered(physics):
            return decision
    raise InputError(f"actions has {name!r}, which this chain lacks: give {_NEEDS[name]}.")


def rng_key_from(key: Array) -> RngKey:
    """Two words for the chain's own cipher, from a JAX key of any kind."""
    if not hasattr(key, "dtype"):
        raise InputError(f"key={key!r}: give a JAX key, as from jax.random.key(0).")
    words = jnp.asarray(key) if key.dtype == jnp.uint32 else jax.random.key_data(key)
    if words.ndim != 1:
        raise InputError(f"key has the shape {key.shape}: give one, and use jax.vmap for many.")
    return words if len(words) == 2 else jax.random.bits(key, (2,), jnp.uint32)


class Env:
    """A repeater chain with the calls of gymnax. `reset` and `step` are pure, for `jit` and `vmap`.

    `hardware` is a chain or the name of a preset, whose open keys are read as the paper does.
    `actions` names the decisions that the learner makes; it always chooses what to keep. With
    `skip_idle` a call jumps to the next event. With `messages` and delays, a qubit's row also has
    what its node has heard of the next three nodes on each side.
    """

    def __init__(
        self,
        hardware: Hardware | str | Physics,
        objective: ObjectiveLike = "bb84",
        *,
        actions: Sequence[str] = ("keep",),
        skip_idle: bool = False,
        messages: bool = False,
    ) -> None:
        hardware = Hardware.preset(hardware) if isinstance(hardware, str) else hardware
        physics = hardware if isinstance(hardware, Physics) else physics_of(hardware)
        physics = dataclasses.replace(physics, skips=skip_idle)
        names = [actions] if isinstance(actions, str) else actions
        asked = {KEEP, *(_decision_named(name, physics) for name in names)}
        *earlier, last = (
            tuple(decision for decision in phase.decisions if decision in asked)
            for phase in phases_of(Layout.of(physics))
        )
        self.task = Task(Objective.of(objective), (last, *filter(None, earlier)))
        self._hearing = Hearing.EVERYTHING if messages else Hearing.REACH
        self._layout = Layout.of(physics)._replace(swaps_wait=OFFER in asked)
        longest = 1.0
        if skip_idle and not is_traced(physics):
            longest = max(min(physics.waiting_steps, physics.memory_steps) // _LOOKS_A_WAIT, 1)
        given = hardware if isinstance(hardware, Hardware) else None
        self.default_params = Params(given, physics, longest_jump=longest)

    @property
    def name(self) -> str:
        return "qrjax"

    @property
    def rows(self) -> int:
        """The number of rows of an observation and of an action."""
        return row_count(self._layout)

    @property
    def num_actions(self) -> int:
        """The size of an action, under gymnax's name."""
        return self.rows

    @property
    def actions(self) -> tuple[str, ...]:
        """In the order in which the calls of a step ask for them."""
        return tuple(decision.action_name for asked in self.task.stages for decision in asked)

    @functools.cached_property
    def features(self) -> tuple[str, ...]:
        """The names of the observation's columns."""
        names: list[str] = []
        chain = self._empty(self.default_params)
        jax.eval_shape(lambda chain: names.extend(observe(self.task, chain, 0)), chain)
        return tuple(names)

    def mask(self, obs: Floats) -> Flags:
        """[..., row]: the rows that hold a link, or with delays a qubit."""
        return obs[..., self.features.index("mask")] > 0

    def reset(self, key: Array, params: Params | Hardware | None = None) -> tuple[Floats, EnvState]:
        """The observation and the state of an empty chain."""
        params, _ = self._params(params), rng_key_from(key)
        state = self.state_of(jax.tree.map(jnp.asarray, self._empty(params)), params)
        return observation(self.task, state.chain, 0), state

    def step(
        self,
        key: Array,
        state: EnvState,
        action: ArrayLike | Mapping[str, ArrayLike],
        params: Params | Hardware | None = None,
    ) -> Timestep:
        """Gives `obs, state, reward, terminated, truncated, info`.

        `action` has an entry for each row: True, or a number above ½, keeps the row's link or
        qubit. With several `actions` it is a dict of such arrays, and a step takes several calls.
        """
        params = self._params(params)
        if not isinstance(state, EnvState):
            raise InputError(
                "state is no state of an Env: give the one that reset or step returned."
            )
        if state.chain.layout != self._layout or (
            state.chain.logs is None and not params.physics.age_fixes_state
        ):
            raise InputError("state does not fit this chain: give reset the same params as step.")
        stage = state.stage if isinstance(state.stage, int) else None
        asked = self.task.decisions if stage is None else self.task.stages[stage]
        arguments = (rng_key_from(key), state, self._checked(action, [*asked]))
        numbers = dataclasses.replace(params, hardware=None)
        return vmappable_step(self.task, stage, *arguments, numbers)

    def rate(
        self, sums: Mapping[str, Reals], params: Params | Hardware | None = None
    ) -> PooledRate:
        """The `key_rate` a second and its `error`, from entries of `info` or from their sums.

        Their last axis is that of the chains, whose scatter gives the error. Unless `seconds` is
        among them, the time of a step is that of `params`.
        """
        pool = pool_of(self.task.objective, sums)
        if "seconds" in sums:
            xp = array_module(sums)
            steps_per_second = xp.sum(pool.steps) / xp.sum(xp.asarray(sums["seconds"], float))
        else:
            steps_per_second = self._params(params).physics.steps_per_second
        return pooled_rate(self.task.objective, pool, steps_per_second)

    def tangent(self, sums: Mapping[str, Reals]) -> Means:
        """The reward's weights at these sums, for `params.replace(weights=...)`."""
        means = means_of(pool_of(self.task.objective, sums))
        return weights_at(self.task.objective, jax.tree.map(jnp.float32, means))

    def observation_space(self, params: object = None) -> spaces.Box:
        """Needs the `gymnax` extra."""
        from gymnax.environments import spaces

        return spaces.Box(-np.inf, np.inf, (self.rows, len(self.features)))

    def action_space(self, params: object = None) -> spaces.Box | spaces.Dict:
        """Needs the `gymnax` extra."""
        from gymnax.environments import spaces

        by_name = {name: spaces.Box(0.0, 1.0, (self.rows,)) for name in self.actions}
        return spaces.Dict(by_name) if len(by_name) > 1 else by_name["keep"]

    def state_of(self, chain: State, params: Params) -> EnvState:
        """The state in which the learner is asked what to keep of these links."""
        batch = chain.far.shape[1:]
        pool = jax.tree.map(jnp.asarray, Pool.empty(*batch))
        state = EnvState(chain, pool, jnp.zeros(batch, jnp.int32))
        if len(self.task.stages) == 1:
            return state
        luck = jax.eval_shape(draw_luck, np.zeros(2, np.uint32), chain, params)[0]
        luck = jax.tree.map(jnp.zeros_like, luck.of_the_phases)
        return state._replace(stage=state.time, luck=luck)

    def _empty(self, params: Params) -> State:
        chain = State.start(params.physics, hearing=self._hearing)
        return chain.with_swaps_waiting(self._layout.swaps_wait)

    def _params(self, params: Params | Hardware | None) -> Params:
        if params is None:
            return self.default_params
        params = self.default_params.on(params) if isinstance(params, Hardware) else params
        if not isinstance(params, Params):
            raise InputError(f"params={params!r}: give env.default_params.replace(...).")
        if np.ndim(params.physics.steps_per_second):
            raise InputError(
                "params holds several chains: call this under jax.vmap, as you do step."
            )
        if Layout.of(params.physics) != self._layout._replace(swaps_wait=False):
            raise InputError(
                "params is for a chain of another shape, or turns a reset or a retrieval time on "
                "or off: make an Env for that chain."
            )
        return params

    def _checked(self, action: object, asked: Sequence[Decision]) -> Action:
        given = action if isinstance(action, Mapping) else {"keep": action}

        def checked(decision: Decision) -> Rows:
            if (name := decision.action_name) not in given:
                raise InputError(f"action has no {name!r}: give a dict with {self.actions}.")
            rows = jnp.asarray(given[name])
            if rows.shape not in ((), (self.rows,)):
                raise InputError(
                    f"action has the shape {rows.shape} for {name!r}: give one entry for each of "
                    f"the {self.rows} rows, and use jax.vmap for many chains."
                )
            is_number = decision in (PRIORITY, ENDS) or rows.dtype == jnp.bool_
            return jnp.broadcast_to(rows if is_number else rows > 0.5, (self.rows,))

        return {decision.name: checked(decision) for decision in asked}
