"""The same chain in other tools. Each gives a speed, and a rate to check the chain by."""

from __future__ import annotations

import math
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import rejax
from gymnax.environments import environment, spaces
from requsim.events import EntanglementSwappingEvent
from requsim.libs import matrix
from requsim.noise import NoiseChannel
from requsim.quantum_objects import SchedulingSource, Station
from requsim.world import World

import qrjax
from qrjax.chain.layout import Layout
from qrjax.chain.rows import row_numbers
from qrjax.chain.state import State
from qrjax.networks.features import Clock, pair_features
from qrjax.networks.layers import squash
from qrjax.physics.conversion import physics_of
from qrjax.physics.steps import Physics
from qrjax.ppo.plan import Plan


def requsim_pairs(physics: Physics, pairs: int = 2000) -> tuple[float, float]:
    """Delivered pairs a second with dephasing and no cut-off, and pairs per step."""
    rng = np.random.default_rng(0)
    world = World()
    z = np.diag([1, -1])

    def dephase(rho: Any, t: float) -> Any:
        flip = (1 - math.exp(-t / (2 * physics.memory_steps))) / 2
        return (1 - flip) * rho + flip * z @ rho @ z

    stations = [Station(world, node, memory_noise=NoiseChannel(1, dephase)) for node in range(5)]
    bell = matrix.phiplus @ matrix.H(matrix.phiplus)
    chance = physics.link_success[0]
    sources = [
        SchedulingSource(
            world,
            i + 0.5,
            stations[i : i + 2],
            lambda source: rng.geometric(chance),
            lambda source: bell,
        )
        for i in range(4)
    ]
    waiting: dict[int, Any] = {}
    began = time.perf_counter()
    delivered = 0
    queue = world.event_queue
    while delivered < pairs:
        held = world.world_objects.get("Pair", [])
        ends = {
            tuple(
                i for i, s in enumerate(stations) if any(q in s.qubits for q in pair.qubits)
            ): pair
            for pair in held
        }
        by_left, by_right = ({link[side]: pair for link, pair in ends.items()} for side in (0, 1))
        if (0, 4) in ends:
            ends[0, 4].update_time()
            for part in (*ends[0, 4].qubits, ends[0, 4]):
                part.destroy()
            delivered += 1
            continue
        if ready := by_left.keys() & by_right.keys():
            node = min(ready)
            queue.add_event(
                EntanglementSwappingEvent(
                    queue.current_time, [by_right[node], by_left[node]], stations[node]
                )
            )
        else:
            for i, source in enumerate(sources):
                if i not in by_left and i + 1 not in by_right and waiting.get(i) not in queue.queue:
                    waiting[i] = source.schedule_event()
        queue.resolve_next_event()
    return pairs / (time.perf_counter() - began), pairs / queue.current_time


def _features(far: Any, age: Any, clock: Clock) -> Any:
    """[chain, feature], those of our dense network, from [row, chain]."""
    return pair_features(State(far.astype(int), 1.0 * age, Layout(4)), clock).T


class _ForRejax(environment.Environment):
    """`qrjax.Env` with our features. rejax takes one of 2^n actions, and gymnax's older calls."""

    def __init__(self, chain: qrjax.Hardware) -> None:
        self.env, self.clock = qrjax.Env(chain), Clock.of(physics_of(chain))

    def observe(self, obs: Any) -> Any:
        far, age = (obs[:, self.env.features.index(name), None] for name in ("far", "age"))
        return _features(far, age, self.clock)[0]

    def step(self, key: Any, state: Any, action: Any, params: Any = None) -> Any:
        obs, state, reward, done, _, _ = self.env.step(key, state, (action >> jnp.arange(4)) & 1)
        return self.observe(obs), state, reward, done, {}

    def reset(self, key: Any, params: Any = None) -> Any:
        obs, state = self.env.reset(key)
        return self.observe(obs), state

    def action_space(self, params: Any = None) -> Any:
        return spaces.Discrete(16)

    def observation_space(self, params: Any = None) -> Any:
        return spaces.Box(-10, 10, self.reset(jax.random.key(0))[0].shape)


def rejax_steps(chain: qrjax.Hardware, plan: Plan, updates: int = 200) -> tuple[float, float]:
    """Training steps a second with our sizes and activation, and the key rate that it reaches."""
    env, layers = _ForRejax(chain), (plan.actor.width,) * 2
    sizes = {"num_envs": plan.envs, "num_steps": plan.rollout, "num_minibatches": plan.minibatches}
    ppo = rejax.PPO.create(
        env=env,
        **sizes,
        num_epochs=1,
        learning_rate=3e-3,
        agent_kwargs={"hidden_layer_sizes": layers},
    )
    ppo = ppo.replace(
        actor=ppo.actor.clone(activation=squash), critic=ppo.critic.clone(activation=squash)
    )
    state = ppo.init_state(jax.random.PRNGKey(0))
    train = jax.jit(
        lambda state: jax.lax.fori_loop(0, updates, lambda _, s: ppo.train_iteration(s), state)
    )
    train = train.lower(state).compile()
    began = time.perf_counter()
    state = jax.block_until_ready(train(state))
    speed = updates * plan.batch / (time.perf_counter() - began)

    @jax.tree_util.register_static
    class Likeliest(qrjax.Policy):
        def keep(self, links: qrjax.Links) -> Any:
            seen = _features(links.far.reshape(4, -1), links.age.reshape(4, -1), env.clock)
            action = ppo.actor.apply(state.actor_ts.params, seen, method="_action_dist").mode()
            return (action[None] >> row_numbers(links.far)) & 1 > 0

    return speed, qrjax.sampled_rate(chain, Likeliest(), steps=2**22).key_rate
