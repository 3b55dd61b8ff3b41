"""Holds a training state on its devices and advances it slice by slice."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Literal

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from numpy.typing import ArrayLike

from qrjax.arrays import Weights
from qrjax.chain.bits import Seed
from qrjax.chain.compiling import frugal_options
from qrjax.chain.devices import REPLICATED, mesh_for, spans_hosts
from qrjax.errors import InputError
from qrjax.networks.network import EDITION, Network
from qrjax.physics.conversion import physics_of
from qrjax.physics.hardware import Hardware
from qrjax.physics.objectives import BB84, Means, Objective, tangent
from qrjax.policies.base import Policy
from qrjax.policies.learned import NetworkPolicy
from qrjax.policies.thresholds import Thresholds
from qrjax.ppo.config import PPOConfig
from qrjax.ppo.defaults import age_resolution, make_plan
from qrjax.ppo.descent import Learnable
from qrjax.ppo.plan import Plan, require_memory
from qrjax.ppo.ppo import Metrics, train_scan
from qrjax.ppo.state import TrainState, in_float32, initial_state, policy_of, state_specs

MetricsRow = dict[str, float]


def _keys_that_shape(network: Network) -> dict[str, object]:
    return {
        "ppo.network": network.kind,
        "ppo.width": network.width,
        "env.swap_control": str(network.swaps).lower(),
        "env.knowledge": "local" if network.listens else "global",
        "env.distillation": str("distil" in network.heads).lower(),
        "env.memories": "2 or more" if "priority" in network.heads else 1,
    }


def fitting_start(policy: Policy, plan: Plan, source: str = "init") -> NetworkPolicy:
    """The policy, if training can go on from its weights. Errors call it `source`."""
    if not isinstance(policy, NetworkPolicy):
        raise InputError(f"{source} holds no network: give a run that train wrote, or drop init.")
    saved, wanted = _keys_that_shape(policy.network), _keys_that_shape(plan.actor)
    if unlike := [f"{key}={value}" for key, value in saved.items() if value != wanted[key]]:
        raise InputError(
            f"{source} was trained with {' and '.join(unlike)}: give the same, or drop init."
        )
    if not plan.actor.fits_any_length and policy.made_for.segments != plan.layout.segments:
        raise InputError(
            f"{source} fits only env.segments={policy.made_for.segments}: give that, or start "
            "from a run that was trained with ppo.network=shared."
        )
    policy.for_chain(plan.layout.segments)
    return policy


class Trainer:
    """Trains one policy for each seed, all in one compiled program."""

    def __init__(
        self,
        hardware: Hardware,
        config: PPOConfig,
        objective: Objective = BB84,
        seeds: Sequence[Seed] = (0,),
        devices: Sequence[jax.Device] | None = None,
        edition: int = EDITION,
    ) -> None:
        self.physics = physics_of(hardware)
        # A seed that is no single number is logged by its place.
        self.seeds = [seed if isinstance(seed, int) else at for at, seed in enumerate(seeds)]
        devices = devices or jax.devices()
        shards = len(devices) if spans_hosts(devices) else 1
        self.plan, self.tuning = make_plan(config, self.physics, objective, shards, edition)
        self.mesh = mesh_for((self.plan.companion or self.plan).envs, devices)
        require_memory(self.plan, len(self.seeds), self.mesh.size)
        physics = jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), self.physics)
        self._inputs = jax.tree.map(
            lambda leaf: self._place(leaf, REPLICATED), (physics, self.tuning)
        )
        states = [initial_state(self.plan, self.physics, self.tuning, seed) for seed in seeds]
        self.load(jax.tree.map(lambda *leaves: np.stack(leaves), *states))

    def _place(self, array: ArrayLike, spec: PartitionSpec) -> jax.Array:
        array = np.asarray(array)
        return jax.make_array_from_callback(
            array.shape, NamedSharding(self.mesh, spec), array.__getitem__
        )

    def load(self, state: TrainState) -> None:
        """Takes over a state held on the host."""
        self.state = jax.tree.map(
            lambda spec, part: jax.tree.map(lambda leaf: self._place(leaf, spec), part),
            state_specs(self.plan),
            state,
        )
        self._read_clock(state)

    def _read_clock(self, state: TrainState) -> None:
        update, schedule = jax.device_get((state.update, state.schedule))
        self.update, self.is_done = int(update[0]), bool(schedule.is_over(update, self.tuning))
        self.share_done = float(
            schedule.share_done(update, self.tuning).min()
        )  # of the slowest seed

    def gather(self) -> TrainState:
        """The whole state on the host. Every process must call it."""
        whole = self.state
        if jax.process_count() > 1:
            whole = jax.jit(
                lambda state: state, out_shardings=NamedSharding(self.mesh, REPLICATED)
            )(whole)
        return jax.device_get(whole)

    def start_from(self, policy: Policy, critic: Weights | None) -> None:
        """Begins with the weights of a trained policy, and of its critic if that was kept."""
        policy = fitting_start(policy, self.plan)
        assert policy.network.edition == self.plan.actor.edition, "its features would differ"
        state = self.gather()

        def given(net: Learnable, params: Weights) -> Learnable:
            stacked = jax.tree.map(lambda leaf: np.stack([leaf] * len(self.seeds)), dict(params))
            merged = {name: stacked.get(name, fresh) for name, fresh in net.params.items()}
            # The critic of a short local chain fits only its own length.
            fits = jax.tree.map(np.shape, merged) == jax.tree.map(np.shape, net.params)
            return net._replace(params=merged) if fits else net

        state = state._replace(actor=given(state.actor, policy.params))
        self.load(state if critic is None else state._replace(critic=given(state.critic, critic)))
        if policy.rule is not None:
            self.start_from_rule(policy.rule)

    def start_from_rule(self, rule: Policy) -> None:
        """For the network that distils."""
        assert isinstance(rule, Thresholds)
        by_seed = jax.tree.map(lambda leaf: np.stack([leaf] * len(self.seeds)), in_float32(rule))
        self.load(self.gather()._replace(rule=by_seed))

    @functools.cached_property
    def compile(self) -> Callable[[], jax.stages.Compiled]:
        """What remains to be done for the scan over one slice, once it is traced or found."""
        layout, length = self.plan.layout, self.plan.updates_a_slice
        more = frugal_options if layout.local and layout.memories > 1 else dict
        arguments = (self.state, *self._inputs, self.plan, self.mesh, length)
        with jax.enable_x64(False):
            return train_scan.prepared(*arguments, more_options=more)

    @functools.cached_property
    def executable(self) -> jax.stages.Compiled:
        """Any thread may ask for it ahead, once `compile` is there."""
        return self.compile()

    def run_slice(self) -> list[MetricsRow]:
        """Runs about half a second of updates. Returns a row for each update and seed."""
        self.state, metrics = self.executable(self.state, *self._inputs)
        metrics, first = jax.device_get(metrics), self.update
        self._read_clock(self.state)
        return [
            self._row(first + at + 1, seed, jax.tree.map(lambda leaf: leaf[at, member], metrics))  # noqa: B023
            for at in range(self.update - first)
            for member, seed in enumerate(self.seeds)
        ]

    def run(self) -> list[MetricsRow]:
        """Runs to the end, and returns the rows."""
        rows = []
        while not self.is_done:
            rows += self.run_slice()
        return rows

    def _row(self, update: int, seed: int, metrics: Metrics) -> MetricsRow:
        means = {name: float(value) for name, value in metrics.means._asdict().items()}
        return {
            "update": update,
            "seed": seed,
            "steps": update * self.plan.batch,
            "key_rate": self.key_rate([means]),
            **means,
            "entropy": float(metrics.entropy),
            "kl": float(metrics.kl),
            "oldest_kept": int(metrics.oldest_kept),
            "skipped": int(metrics.skipped),
            **({"steps_a_jump": float(metrics.steps_a_jump)} if self.physics.skips else {}),
        }

    def key_rate(self, rows: Sequence[MetricsRow]) -> float:
        """The exploring policy's key rate over the pooled rows, with no error bar."""
        means = np.mean([[row[name] for name in Means._fields] for row in rows], axis=0)
        return max(tangent(self.plan.objective, means)[0], 0.0) * float(
            self.physics.steps_per_second
        )

    def weights(self, net: Literal["actor", "critic"], member: int) -> Weights:
        """The weights of the "actor" or the "critic" of one seed."""
        return jax.tree.map(lambda leaf: np.asarray(leaf)[member], getattr(self.state, net).params)

    def policy(self, member: int, rows: Sequence[MetricsRow]) -> NetworkPolicy:
        """One seed's policy. It drops links older than any kept in the last tenth of the rows."""
        recent = [
            row
            for row in rows
            if row["seed"] == self.seeds[member] and row["update"] > 0.9 * self.update
        ]
        rule = jax.tree.map(lambda leaf: np.asarray(leaf)[member], self.state.rule)
        policy = policy_of(self.plan, self.tuning, self.weights("actor", member), rule)
        oldest = max((int(row["oldest_kept"]) for row in recent), default=None)
        resolution = age_resolution(self.physics, policy.listens)
        cell = resolution or 1
        max_age = None if oldest is None else (oldest // cell + 1) * cell
        return dataclasses.replace(policy, max_age=max_age, resolution=resolution)
