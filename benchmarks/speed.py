"""Speeds, measured side by side with the peers of benchmarks/requirements.txt."""

from __future__ import annotations

import statistics
import tempfile
import time
import timeit
from pathlib import Path

import jax
import numpy as np

from benchmarks import peers, processes
from qrjax import Cutoff, Hardware
from qrjax.commands.runtime import configure_jax, default_devices
from qrjax.physics.objectives import BB84
from qrjax.physics.steps import physics_of
from qrjax.ppo.config import PPOConfig
from qrjax.ppo.trainer import Trainer
from qrjax.runs.files import MetricsLog
from qrjax.sampling.sampler import Sample

CHAIN = Hardware(segment_km=20, coherence_ms=1)
PAPERS_AGENT = 350


def stepping(chain: Hardware, cutoff: int, chains: int = 2048) -> float:
    """Steps a second, the median of five runs."""
    sample = Sample(physics_of(chain), Cutoff(cutoff), BB84, 0, chains)
    steps = 16 * (2**23 // (chain.segments * chains))
    return (
        steps
        * chains
        / statistics.median(timeit.repeat(lambda: sample.extend(steps), number=1, repeat=5))
    )


def training(trainer: Trainer) -> float:
    trainer.run_slice()
    seconds = statistics.median(timeit.repeat(trainer.run_slice, number=1, repeat=9))
    return trainer.plan.updates_a_slice * trainer.plan.batch / seconds


def training_flops(trainer: Trainer) -> float:
    """Of the matrix products in a step: the actor runs forward twice, the critic three times."""
    actor, critic = (
        sum(layer["kernel"].size for layer in trainer.weights(net, 0).values())
        for net in ("actor", "critic")
    )
    return 2.0 * ((2 + 2) * actor + (3 + 2) * critic)


def peak_flops() -> float:
    """What a large float32 matrix product reaches on all cores."""
    square = jax.device_put(np.ones((2048, 2048), np.float32))
    product = jax.jit(lambda x: x @ x)
    return (
        2
        * 2048**3
        / min(timeit.repeat(lambda: product(square).block_until_ready(), number=1, repeat=6))
    )


def seconds_to_pass(cache: Path, folder: Path) -> float:
    """From starting the command until four updates in a row average above the paper's agent."""
    began = time.monotonic()
    log = MetricsLog(folder / "metrics.csv")
    process = processes.start("train", "+env=L20_tau1", folder=folder, cache=cache)
    while (
        np.sum([row["key_rate"] for row in log.read()[-4:]]) < 4 * PAPERS_AGENT
        and process.poll() is None
    ):
        time.sleep(0.05)
    seconds = time.monotonic() - began
    process.kill()
    process.wait()
    return seconds


def growth_with_length() -> None:
    """The cost of a step against n. Training has the shared network at each length."""
    chains = {segments: CHAIN.replace(segments=segments) for segments in (4, 8, 16, 32)}
    sampled = {n: stepping(chain, 7 if n == 4 else 4 * n) for n, chain in chains.items()}
    config = PPOConfig(network="shared")
    trained = {n: training(Trainer(chain, config)) for n, chain in chains.items()}
    for segments in (8, 16, 32):
        print(
            f"cost of a step, {segments} segments over 4: {sampled[4] / sampled[segments]:.1f} "
            f"sampling, {trained[4] / trained[segments]:.1f} training"
        )


def main() -> None:
    configure_jax(default_devices())
    physics, ours = physics_of(CHAIN), stepping(CHAIN, 7)
    scalar, pairs = peers.numba_steps(physics, 7)
    print(
        f"stepping: {ours / 1e6:.1f} M steps/s; "
        f"numba {scalar / 1e6:.1f} M ({pairs:.4f} pairs a step); ratio {ours / scalar:.2f}"
    )
    theirs, their_pairs = peers.requsim_pairs(physics)
    print(
        f"pairs a second: {ours * pairs:.3g}; ReQuSim {theirs:.0f} ({their_pairs:.3f} pairs a step)"
    )
    print(f"cost of a step, 20,480 chains over 2,048: {ours / stepping(CHAIN, 7, 20480):.2f}")
    noisy = CHAIN.replace(swap_success=0.9, loss_ms=5, depolarizing_ms=20)
    print(f"cost of a step with loss and failing swaps: {ours / stepping(noisy, 7):.2f}")
    growth_with_length()

    trainer = Trainer(CHAIN, PPOConfig())
    ours = training(trainer)
    theirs, key_rate = peers.rejax_steps(CHAIN, trainer.plan)
    print(
        f"training: {ours / 1e6:.2f} M steps/s; rejax {theirs / 1e6:.2f} M, "
        f"reaching {key_rate:.0f} bits/s; ratio {ours / theirs:.2f}"
    )
    wide = training(Trainer(CHAIN, PPOConfig(envs=20480, steps=1e9)))
    print(f"cost of a training step, 20,480 chains over 2,048: {ours / wide:.2f}")
    flops, peak = ours * training_flops(trainer), peak_flops()
    print(
        f"training does {flops / 1e9:.0f} GFLOP/s, "
        f"{flops / peak:.0%} of the {peak / 1e9:.0f} of a large product"
    )
    with tempfile.TemporaryDirectory() as scratch:
        for name in ("cold", "warm"):
            print(
                f"passes the paper's agent, {name}: "
                f"{seconds_to_pass(Path(scratch, 'cache'), Path(scratch, name)):.1f} s"
            )


if __name__ == "__main__":
    main()
