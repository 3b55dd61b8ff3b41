"""Gathers the results in a sweep's folder into sweep.csv and sweep.png."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

from qrjax import __version__
from qrjax.commands.streams import guard_streams
from qrjax.errors import InputError
from qrjax.limits import PICTURE_FORMS


def main() -> None:
    guard_streams()
    parser = argparse.ArgumentParser(prog="python -m qrjax.gather", description=__doc__)
    parser.add_argument("folder", type=Path, help="the folder that a multirun wrote")
    parser.add_argument("--version", action="version", version=f"qrjax {__version__}")
    forms = [f"pictures={form}" for form in PICTURE_FORMS]
    parser.add_argument(
        "pictures",
        nargs="?",
        choices=forms,
        default=forms[0],
        metavar="pictures=pdf|svg",
        help="a vector format to write beside the PNG",
    )
    arguments = parser.parse_args()
    from qrjax.runs.sweeps import gather

    try:
        gathered = gather(arguments.folder.expanduser(), arguments.pictures.partition("=")[2])
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    for problem in gathered.problems:
        print(f"Left out: {problem}")
    for path in gathered.set_aside:
        print(f"A {path.name} that was not as gather wrote it was moved to {path.parent}.")
    print(f"Gathered {gathered.runs} runs into {gathered.table} and {gathered.picture}")


if __name__ == "__main__":
    main()
