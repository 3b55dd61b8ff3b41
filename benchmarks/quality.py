"""Percent of the optimum that the default learner reaches, scored exactly.

python -m benchmarks.quality [trained] [presets] [noisy] [nodes] [random] [PRESET ...]
"""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator

import numpy as np

import qrjax
from experiments.paper import TRAINED
from qrjax.commands.runtime import configure_jax, default_devices
from tests import reference

GROUPS = ("trained", "presets", "noisy", "nodes", "random")


def random_chain(seed: int) -> qrjax.Hardware:
    """Uneven fibre of 10 to 60 km, memories of 1 to 20 ms, and each kind of noise by a coin."""
    rng = np.random.default_rng(seed)
    segments = int(rng.choice([3, 4, 4]))
    noise = {
        "efficiency": rng.uniform(0.6, 1),
        "swap_success": rng.uniform(0.6, 1),
        "link_fidelity": rng.uniform(0.99, 1),
    }
    return qrjax.Hardware(
        segment_km=(rng.uniform(12, 50) * rng.uniform(0.8, 1.2, segments)).round(1),
        coherence_ms=round(20 ** rng.uniform(), 2),
        **{name: round(value, 3) for name, value in noise.items() if rng.random() < 0.4},
    )


def chains(group: str) -> Iterator[tuple[qrjax.Hardware, float]]:
    """Each with its optimum."""
    if group == "random":
        for chain in map(random_chain, range(20)):
            yield chain, qrjax.solve_optimum(chain, tolerance=1e-4).rate.key_rate
        return
    trained = [qrjax.Hardware.preset(name) for name in (TRAINED if group in GROUPS else [group])]
    rows = {"noisy": reference.GENERAL, "nodes": reference.NODES}.get(group, reference.PAPER)
    for row in rows:
        chain = qrjax.Hardware(**row.env).as_in_paper()
        wanted = (chain in trained) == (group not in ("presets", "noisy", "nodes"))
        if wanted and (group != "presets" or chain.coherence_ms >= 1):
            yield chain, row.optimum


def main() -> None:
    configure_jax(default_devices())
    for group in sys.argv[1:] or GROUPS:
        for chain, optimum in chains(group):
            percents = []
            for seed in range(1 if group in GROUPS[1:] else 3):
                began = time.monotonic()
                policy = qrjax.learn(chain, seed=seed, progress=False)
                seconds = time.monotonic() - began
                percents.append(f"{100 * qrjax.exact_rate(chain, policy).key_rate / optimum:.2f}")
            print(f"| {group} | {chain} | {', '.join(percents)} | {seconds:.0f} s |", flush=True)


if __name__ == "__main__":
    main()
