"""The differential check on N random chains: `python -m benchmarks.agreement N [--first K]`.

Every way to a rate, and an independent simulator, must agree within their stated errors or say why
they give none. The cases and the checks are in tests/differential.
"""

from __future__ import annotations

import argparse
import collections
import sys
import time

import jax

from qrjax.commands.runtime import configure_jax
from tests.differential.cases import draw_case
from tests.differential.checks import Check

_COMMAND_EVERY = 10  # cases; a command starts a new process and finds its baselines
_CLEAR_EVERY = 10  # cases, whose compiled programs would otherwise fill the memory


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.agreement")
    parser.add_argument("chains", type=int)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first chain")
    parser.add_argument("--reasons", action="store_true", help="say why a way gave no rate")
    arguments = parser.parse_args()
    configure_jax(1)
    answered, declined, failed = collections.Counter(), collections.Counter(), []
    for seed in range(arguments.first, arguments.first + arguments.chains):
        case, began = draw_case(seed), time.monotonic()
        try:
            check = Check(case).run(with_command=seed % _COMMAND_EVERY == 0)
            answered.update(list(check.answers))
            declined.update(list(check.declined))
            faults, reasons = check.faults, check.declined
        except Exception as error:  # a crash is a finding too, and must not end the survey
            faults, reasons = [f"{type(error).__name__}: {str(error)[-400:]}"], {}
        print(f"{seed}: {'FAULT' if faults else 'agrees'}, {time.monotonic() - began:.0f} s")
        lines = [case, *faults] if faults else []
        lines += [f"{way}: {why}" for way, why in reasons.items() if arguments.reasons]
        print("".join(f"    {line}\n" for line in lines), end="", flush=True)
        if faults:
            failed.append(seed)
        if seed % _CLEAR_EVERY == 0:
            jax.clear_caches()
    for way in {**answered, **declined}:
        print(f"{way}: {answered[way]} answered, {declined[way]} said why not")
    print(f"{arguments.chains - len(failed)} of {arguments.chains} chains agree. Faults: {failed}")
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
