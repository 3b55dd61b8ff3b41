"""Kills at random moments, each resumed; and time and memory when a run is ten times as long."""

from __future__ import annotations

import random
import signal
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.processes import measure, start

JOB = ("+env=L20_tau1", "checkpoint_every=1")
SIGNALS = (signal.SIGKILL, signal.SIGKILL, signal.SIGINT, signal.SIGTERM)


def fingerprint(folder: Path) -> list[bytes]:
    with np.load(folder / "policy.npz") as policy:
        return [
            (folder / "metrics.csv").read_bytes(),
            *(policy[name].tobytes() for name in policy.files),
        ]


def kills(count: int, scratch: Path) -> None:
    measure("train", *JOB)  # fills the compilation cache, so that most kills fall in training
    whole = measure("train", *JOB, folder=scratch / "whole")
    rng = random.Random(0)
    slowest = 0.0
    done = 0
    while done < count:
        folder = Path(tempfile.mkdtemp(dir=scratch))
        number = SIGNALS[done % len(SIGNALS)]
        process = start("train", *JOB, folder=folder)
        while not (folder / "config.json").exists():
            time.sleep(0.01)
        time.sleep(moment := rng.uniform(0, 0.9 * whole.seconds))
        process.send_signal(number)
        sent = time.monotonic()
        if process.wait() == 0:
            continue
        slowest, done = max(slowest, time.monotonic() - sent), done + 1
        resumed = measure("train", f"resume={folder}", folder=folder)
        same = fingerprint(folder) == fingerprint(scratch / "whole")
        same &= resumed.result["policies"] == whole.result["policies"]
        print(
            f"{number.name} after {moment:.1f} s: {'identical' if same else 'DIFFERENT'}",
            flush=True,
        )
        if not same:
            raise SystemExit(1)
    print(f"{count} kills resumed to the same bits; the slowest stop took {slowest:.2f} s")


def growth() -> None:
    for steps in (1e7, 1e8):
        run = measure("train", "+env=L20_tau1", f"ppo.steps={steps}")
        print(
            f"{steps:.0e} steps: {run.result['training_seconds']:.1f} s of training, "
            f"{run.gigabytes:.2f} GB"
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        kills(int(sys.argv[1]) if sys.argv[1:] else 20, Path(temporary))
    growth()
