"""`python -m qrjax` and the `qrjax` script: lists the commands, or runs one."""

from __future__ import annotations

import runpy
import sys

from qrjax import __version__
from qrjax.commands.help import COMMANDS, overview


def main() -> None:
    command = sys.argv[1] if sys.argv[1:] else "--help"
    if command in COMMANDS:
        del sys.argv[1]
        runpy.run_module(f"qrjax.{command}", run_name="__main__", alter_sys=True)
    elif command == "--version":
        print(f"qrjax {__version__}")
    elif command in ("-h", "--help"):
        print(overview())
    else:
        print(
            f"error: {command}: no such command. Choose one of {', '.join(COMMANDS)}.",
            file=sys.stderr,
        )
        sys.exit(2)


if __name__ == "__main__":
    main()
