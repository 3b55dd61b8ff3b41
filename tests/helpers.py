"""Random chains and policies, and ways to run the commands as a user does."""

import dataclasses
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from qrjax import Hardware
from qrjax.physics.steps import physics_of
from qrjax.policies.features import Clock
from qrjax.policies.networks import Network, NetworkPolicy

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
L20 = Hardware(segment_km=20, coherence_ms=1)
SHORT = ("+env=L20_tau1", "ppo.steps=3e6", "checkpoint_every=1")


def random_chain(seed, segments=3, **changes):
    """Uneven, with every kind of noise on, and still some key."""
    rng = np.random.default_rng(seed)
    hardware = Hardware(
        segments=segments,
        segment_km=rng.uniform(8, 25, segments),
        coherence_ms=rng.uniform(1, 2),
        efficiency=rng.uniform(0.7, 0.95),
        swap_success=rng.uniform(0.6, 0.95),
        depolarizing_ms=rng.uniform(60, 120),
        loss_ms=rng.uniform(1, 3),
        memory_error=rng.uniform(1e-4, 5e-4, 3),
        link_error=rng.uniform(1e-4, 1e-3, 3),
        swap_error=rng.uniform(1e-4, 1e-3, 3),
    )
    return hardware.replace(**changes)


def random_policy(seed, hardware, kind="dense", max_age=8):
    network = Network(kind, 8, hardware.swap_control)
    params = network.fresh_params(hardware.segments, np.random.default_rng(seed), 1.5)
    params["output"]["kernel"] *= 10
    policy = NetworkPolicy(params, Clock.of(physics_of(hardware)), network, hardware.segments)
    return dataclasses.replace(policy, max_age=max_age)


def start(command, *arguments, folder=None, cwd=None, env=None):
    arguments = list(arguments)
    if folder is not None:
        arguments.append(f"hydra.{'sweep' if '-m' in arguments else 'run'}.dir={folder}")
    if command != "gather" and not any(word.startswith("wandb.mode") for word in arguments):
        arguments.append("wandb.mode=disabled")
    return subprocess.Popen(
        [sys.executable, "-m", f"qrjax.{command}", *arguments],
        cwd=cwd or Path(folder or ROOT / "x").parent,
        env={**os.environ, "PYTHONPATH": str(ROOT), **(env or {})},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def finish(process):
    try:
        output = process.communicate(timeout=400)[0]
    finally:
        process.kill()
    return process.returncode, output


def succeed(command, *arguments, **where):
    status, output = finish(start(command, *arguments, **where))
    assert status == 0, output
    return output


def refuse(command, *arguments, **where):
    status, output = finish(start(command, *arguments, **where))
    assert status == 2, output
    assert "Traceback" not in output
    return output


def result(folder):
    def refuse_constant(name):
        raise AssertionError(f"{name} is not strict JSON")

    return json.loads((folder / "result.json").read_text(), parse_constant=refuse_constant)
