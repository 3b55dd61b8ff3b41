"""What a run of format 1 needs to go on: its Orbax checkpoints, and its default sizes."""

from __future__ import annotations

import dataclasses
import math
import shutil
import tempfile
from pathlib import Path

import numpy as np

from qrjax.physics.steps import Physics
from qrjax.ppo.config import PPOConfig
from qrjax.runs.files import Json


def read_checkpoint(path: Path) -> tuple[Json, dict[str, np.ndarray]]:
    import orbax.checkpoint as ocp  # slow to import

    alone = ocp.options.MultiprocessingOptions(active_processes={0})
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
    # From a copy, since Orbax reads brackets and backslashes in a path as a pattern.
    with tempfile.TemporaryDirectory() as scratch:
        copy = shutil.copytree(path / "default", Path(scratch, "default"))
        try:
            content = ocp.Checkpointer(handler, multiprocessing_options=alone).restore(copy)
        except Exception as error:  # Orbax and TensorStore raise many kinds
            raise ValueError from error
    return {"format": int(content.get("format", [0])[0])}, content


def sizes(ppo: PPOConfig, physics: Physics) -> PPOConfig:
    """Fills in the defaults of that release, on which the shapes and the count of updates rest."""
    segments, kind = physics.segments, ppo.network
    if kind == "auto":
        kind = "dense" if segments <= (10 if np.ptp(physics.link_success) > 0 else 6) else "shared"
    rarity = min(max(physics.waiting_steps / physics.memory_steps, 1.0) ** 0.5, 2.0)
    steps = rarity * (2e7 if segments <= 4 else min(3e7, 4.8e8 / segments))
    return dataclasses.replace(
        ppo,
        network=kind,
        width=ppo.width or (64 if kind == "dense" and segments > 4 else 32),
        rollout=ppo.rollout or (16 if kind == "shared" else 32),
        steps=ppo.steps or math.ceil(steps),
    )
