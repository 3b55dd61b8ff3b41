"""Runs a command as a whole process, and measures it."""

from __future__ import annotations

import json
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

from qrjax.physics.open_keys import PAPERS
from qrjax.ranges import plain

OFFLINE = {"WANDB_MODE": "offline", "WANDB_ERROR_REPORTING": "false"}


class Measured(NamedTuple):
    seconds: float
    gigabytes: float
    result: dict[str, Any]

    def rate(self, policy: str) -> float:
        return self.result["policies"][policy]["key_rate"]

    def percent(self, policy: str, of: float, error: float = 0.0) -> str:
        """A policy's rate against a figure, with their joint error."""
        joint = math.hypot(self.result["policies"][policy]["error"], error)
        return f"{100 * self.rate(policy) / of:.2f} ± {100 * joint / of:.2f}"


def overrides(env: dict[str, Any]) -> list[str]:
    return [
        f"env.{key}={plain(value)}".replace(" ", "") for key, value in {**PAPERS, **env}.items()
    ]


def start(
    command: str,
    *arguments: str,
    folder: Path,
    cache: Path | None = None,
    checkout: Path | None = None,
) -> subprocess.Popen[bytes]:
    """`cache` is the compilation cache to use; by default the user's own. `checkout` holds the
    version to run."""
    return subprocess.Popen(
        [sys.executable, "-m", f"qrjax.{command}", *arguments, f"hydra.run.dir={folder}"],
        env={
            **os.environ,
            **OFFLINE,
            **({"JAX_COMPILATION_CACHE_DIR": str(cache)} if cache else {}),
        },
        cwd=checkout,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )


def measure(
    command: str,
    *arguments: str,
    folder: Path | None = None,
    cache: Path | None = None,
    cold: bool = False,
    checkout: Path | None = None,
) -> Measured:
    """Wall time, peak memory and result. `cold` starts from an empty compilation cache."""
    with tempfile.TemporaryDirectory() as scratch:
        folder, began = folder or Path(scratch, "run"), time.monotonic()
        cache = Path(scratch, "cache") if cold else cache
        process = start(command, *arguments, folder=folder, cache=cache, checkout=checkout)
        _, process.returncode, usage = os.wait4(process.pid, 0)
        seconds = time.monotonic() - began
        if process.returncode:
            raise SystemExit(f"failed: python -m qrjax.{command} {' '.join(arguments)}")
        return Measured(
            seconds, usage.ru_maxrss / 2**20, json.loads((folder / "result.json").read_text())
        )
