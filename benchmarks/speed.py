"""Speeds, measured side by side with the peers of benchmarks/requirements.txt."""

from __future__ import annotations

import functools
import statistics
import sys
import time
import timeit
from collections.abc import Callable

import numpy as np

from benchmarks import loops
from qrjax import Cutoff, Hardware, Policy, sampled_rate
from qrjax.commands.runtime import configure_jax, default_devices
from qrjax.physics.conversion import physics_of
from qrjax.physics.objectives import BB84
from qrjax.ppo.config import PPOConfig
from qrjax.ppo.trainer import Trainer
from qrjax.sampling.sampler import Sample, default_chains, default_steps

CHAIN = Hardware(segment_km=20, coherence_ms=1)
LOCAL = Hardware.preset("L35_tau1", memories=4, knowledge="local", end_nodes="measure")
RARE = Hardware(p=1e-4, coherence_steps=3e4)


def stepper(chain: Hardware, policy: Policy, chains: int | None = None) -> Callable[[], int]:
    """A function that takes a quarter of a quoted sample, and returns the steps that passed."""
    physics = physics_of(chain)
    policy = policy.for_physics(physics)
    steps = default_steps(physics, policy)
    chains = chains or default_chains(physics, policy, steps)
    sample, jumps = Sample(physics, policy, BB84, 0, chains), 32 * (steps // 128 // chains or 1)

    def run() -> int:
        sample.extend(jumps)
        return round(jumps * chains * sample.steps_a_jump)

    return run


def speed(run: Callable[[], int]) -> float:
    began = time.perf_counter()
    return run() / (time.perf_counter() - began)


def stepping(chain: Hardware, policy: Policy, chains: int | None = None) -> float:
    """Steps a second, the median of five runs."""
    run = stepper(chain, policy, chains)
    return statistics.median(speed(run) for _ in range(5))


def training(trainer: Trainer) -> float:
    trainer.run_slice()
    seconds = statistics.median(timeit.repeat(trainer.run_slice, number=1, repeat=9))
    return trainer.plan.updates_a_slice * trainer.plan.batch / seconds


def beside_numba() -> None:
    for chain, cutoff, what in (
        (CHAIN, 7, "steps"),
        (RARE, 17000, "steps at p = 1e-4"),
        (Hardware.preset("L35_tau1", memories=4), 4, "steps with four memories"),
        (LOCAL, 4, "the same with local knowledge"),
        (RARE.replace(knowledge="local", end_nodes="measure"), 6000, "rare links with delays"),
    ):
        loop = functools.partial(loops.numba_run, physics_of(chain), cutoff, default_devices())
        by_reach = chain.has_delays and chain.memories == 1
        rule = Cutoff.by_reach(loops.timers_by_reach(cutoff)) if by_reach else Cutoff(cutoff)
        runs, pairs = (stepper(chain, rule), lambda loop=loop: loop()[0]), loop()[1]
        rate = sampled_rate(chain, rule)
        # In turns, since a shared host's speed drifts.
        ours, theirs = np.transpose([[speed(run) for run in runs] for _ in range(11)])
        print(
            f"{what} a second: {np.median(ours) / 1e6:.1f} M; numba {np.median(theirs) / 1e6:.1f} "
            f"M ({pairs:.4g} pairs a step, against {rate.raw_rate / rate.steps_per_second:.4g}); "
            f"ratio {np.median(ours / theirs):.2f}"
        )


def beside_peers() -> None:
    from benchmarks import peers  # slow to import

    theirs, pairs = peers.requsim_pairs(physics_of(CHAIN))
    ours = stepping(CHAIN, Cutoff()) * pairs
    print(f"pairs a second: {ours:.3g}; ReQuSim {theirs:.0f} ({pairs:.3f} pairs a step)")
    trainer = Trainer(CHAIN, PPOConfig(steps=10**8))
    ours = training(trainer)
    theirs, key_rate = peers.rejax_steps(CHAIN, trainer.plan)
    print(
        f"training: {ours / 1e6:.2f} M steps/s; rejax {theirs / 1e6:.2f} M, "
        f"reaching {key_rate:.0f} bits/s; ratio {ours / theirs:.2f}"
    )


def growth() -> None:
    """The cost of a sampled step against the size of the chain."""
    plain = {n: stepping(CHAIN.replace(segments=n), Cutoff(2 * n)) for n in (4, 8, 16, 32)}
    local = CHAIN.replace(end_nodes="measure", knowledge="local", segments=8)
    policy = Trainer(local, PPOConfig()).policy(0, [])
    heard = {n: stepping(local.replace(segments=n), policy) for n in (8, 16, 32)}
    crowded = {m: stepping(CHAIN.replace(memories=m), Cutoff(5)) for m in (2, 16)}
    for name, speeds in (("segments", plain), ("local segments", heard), ("memories", crowded)):
        costs = (f"{1e9 / speed:.0f} ns at {size}" for size, speed in speeds.items())
        print(f"a step, by {name}: {', '.join(costs)}")


def batches() -> None:
    """The speed against the number of chains, of which an accelerator needs far more."""
    for name, chain, cutoff in (("L20_tau1", CHAIN, 7), ("four memories and delays", LOCAL, 4)):
        speeds = (
            f"{stepping(chain, Cutoff(cutoff), chains) / 1e6:.4g} M with {chains or 'the default'}"
            for chains in (None, 2**15, 2**18)
        )
        print(f"sampled steps a second, {name}: {', '.join(speeds)}", flush=True)
    for keys in ({}, {"envs": 2**15}):
        trainer = Trainer(CHAIN, PPOConfig(steps=10**9, **keys))
        print(f"training steps a second, {keys}: {training(trainer) / 1e6:.3g} M", flush=True)


if __name__ == "__main__":
    configure_jax(default_devices())
    parts = {"numba": beside_numba, "peers": beside_peers, "growth": growth, "batches": batches}
    for name in sys.argv[1:] or parts:
        parts[name]()
