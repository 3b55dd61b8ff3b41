"""The laws of searches and advice on N random chains: `python -m benchmarks.laws N [--first K]`.

More freedom and better hardware never lower an answer, advice works when it is followed, and what
a command writes reads back. The chains and the laws are in tests/laws.
"""

from __future__ import annotations

import argparse
import collections
import sys
import time
import traceback

import jax

from qrjax.commands.runtime import configure_jax
from tests.laws.checks import Laws, too_few_checked

_CLEAR_EVERY = 10  # chains, whose compiled programs would otherwise fill the memory


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.laws")
    parser.add_argument("chains", type=int)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first chain")
    parser.add_argument("--laws", nargs="+", choices=sorted({*Laws.ALWAYS, *Laws.IN_TURNS}))
    parser.add_argument("--reasons", action="store_true", help="say why a law was passed over")
    arguments = parser.parse_args()
    configure_jax(1)
    held, unknown, refused, seconds = (collections.Counter() for _ in range(4))
    failed, worst = [], 0.0
    for seed in range(arguments.first, arguments.first + arguments.chains):
        laws, began = Laws(seed), time.monotonic()
        try:
            laws.run(arguments.laws)
        except Exception:  # a crash is a finding too, and must not end the survey
            laws.faults.append(traceback.format_exc(-4)[-1500:])
        held.update(list(laws.held))
        unknown.update(list(laws.unknown))
        refused.update(list(laws.refused))
        seconds.update(laws.held)
        worst = max(worst, laws.worst_shortfall)
        verdict, took = (
            "FAULT" if laws.faults else f"{len(laws.held)} hold",
            time.monotonic() - began,
        )
        print(f"{seed}: {verdict}, short by {laws.worst_shortfall:.1%} at most, {took:.0f} s")
        lines = [f"{laws.env} {laws.goal}", *laws.faults] if laws.faults else []
        if arguments.reasons:
            lines += [f"{law}: {took:.0f} s" for law, took in laws.held.items()]
            passed_over = laws.inapplicable | laws.unknown | laws.refused
            lines += [f"{law}: {why}" for law, why in passed_over.items()]
        print("".join(f"    {line}\n" for line in lines), end="", flush=True)
        if laws.faults:
            failed.append(seed)
        if seed % _CLEAR_EVERY == 0:
            jax.clear_caches()
    for law in held + unknown + refused:
        print(
            f"{law}: held on {held[law]} chains, in {seconds[law]:.0f} s; "
            f"{unknown[law]} had no rate to compare, and {refused[law]} were refused"
        )
    if unchecked := too_few_checked(held, unknown + refused):
        print(f"Too few were really checked: {', '.join(unchecked)}.")
    print(f"Past the stated errors, no search fell short by more than {worst:.1%}.")
    print(f"{arguments.chains - len(failed)} of {arguments.chains} chains hold. Faults: {failed}")
    sys.exit(bool(failed or unchecked))


if __name__ == "__main__":
    main()
