"""Computes the rows that are not yet saved, then draws every picture and table from the rows."""

from __future__ import annotations

import argparse
import importlib
import time
from pathlib import Path

from qrjax.commands.runtime import configure_jax, default_devices

NAMES = (
    "maps",
    "cutoffs",
    "learning",
    "paper_learner",
    "returns",
    "gradients",
    "swap_control",
    "long_chains",
    "platforms",
    "locality",
    "delays",
    "memories",
    "heralds",
    "distillation",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="name", help=f"any of {', '.join(NAMES)}; by default all"
    )
    parser.add_argument(
        "--quick", action="store_true", help="a few small cases, to check that all runs"
    )
    parser.add_argument("--out", type=Path, default=Path("results"), help="the folder to fill")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"no experiment {', '.join(unknown)}: choose from {', '.join(NAMES)}")
    configure_jax(default_devices())
    from experiments.rows import Rows

    folder = arguments.out / "quick" if arguments.quick else arguments.out
    for name in arguments.names or NAMES:
        began = time.monotonic()
        experiment = importlib.import_module(f"experiments.{name}")
        rows = Rows(folder, name)
        experiment.compute(rows, arguments.quick)
        experiment.draw(rows.saved, folder)
        print(f"{name}: {time.monotonic() - began:.0f} s, in {folder}", flush=True)


if __name__ == "__main__":
    main()
