"""Gathers the results in a sweep's folder into sweep.csv and sweep.png."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

from qrjax import __version__
from qrjax.commands.streams import guard_streams
from qrjax.errors import InputError


def main() -> None:
    guard_streams()
    parser = argparse.ArgumentParser(prog="python -m qrjax.gather", description=__doc__)
    parser.add_argument("folder", type=Path, help="the folder that a multirun wrote")
    parser.add_argument("--version", action="version", version=f"qrjax {__version__}")
    folder = parser.parse_args().folder.expanduser()
    from qrjax.runs.sweeps import gather

    try:
        gathered = gather(folder)
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    for problem in gathered.problems:
        print(f"Left out: {problem}")
    print(f"Gathered {gathered.runs} runs into {gathered.table} and {gathered.picture}")


if __name__ == "__main__":
    main()
