"""The commands on real hardware, as whole processes, against the independent values.

python -m benchmarks.real [part[:row] ...] [--seed N]
"""

from __future__ import annotations

import argparse
from collections.abc import Callable

from benchmarks.processes import Measured, measure, overrides
from tests import reference

LOCAL, BY_NODE = {"knowledge": "local"}, "baselines=[cutoff_by_node]"
LONG = ({"segments": 16, "p": 1e-3, "coherence_steps": 3e4}, reference.ROUTE)


def _over(run: Measured, policy: str, rule: str) -> str:
    base = run.result["policies"][rule]
    return f"{run.percent(policy, base['key_rate'], base['error'])}% of {rule}"


def solve(row: int, seed: str) -> tuple[Measured, str]:
    known = reference.RARE[row]
    run = measure("solve", *overrides(known.env), seed)
    bound = run.result["policies"]["optimum"]["upper_bound"] / known.optimum[0]
    return run, f"{run.percent('optimum', *known.optimum)}% of the optimum, bound {bound:.2%}"


def simulate(row: int, seed: str) -> tuple[Measured, str]:
    known = reference.RARE[row]
    run = measure("simulate", *overrides(known.env), seed)
    return run, f"{run.percent('best_cutoff', *known.at_cutoff)}% of the reference's cut-off"


def train(row: int, seed: str) -> tuple[Measured, str]:
    known = reference.RARE[row]
    run = measure("train", *overrides(known.env), seed)
    return run, f"{run.percent('learned', *known.optimum)}% of the optimum"


def long(row: int, seed: str) -> tuple[Measured, str]:
    run = measure("train", *overrides(LONG[row]), "baselines=[cutoff_by_length]", seed)
    rules = sorted({"cutoff_by_length", "cutoff_by_link"} & run.result["policies"].keys())
    shares = (_over(run, "learned", rule) for rule in rules)
    return run, ", ".join([f"{run.rate('learned'):.5g}", *shares])


def local(row: int, seed: str) -> tuple[Measured, str]:
    env, rules = reference.LOCAL[row]
    run = measure("train", *overrides(env | LOCAL | {"end_nodes": "measure"}), BY_NODE, seed)
    text = f"{run.percent('learned', *rules['by_age_heard'][1:])}% of by_age_heard"
    best = ("cutoff_by_node", "all_knowing")
    others = [_over(run, "learned", name) for name in best if name in run.result["policies"]]
    return run, ", ".join([text, *others])


def rare_local(_: int, seed: str) -> tuple[Measured, str]:
    known = reference.RARE[4]
    run = measure("train", *overrides(known.env | LOCAL), BY_NODE, seed)
    return run, f"{run.percent('learned', *known.optimum)}% of the all-knowing optimum"


def memories(row: int, seed: str) -> tuple[Measured, str]:
    env, rules = reference.MEMORIES[row]
    run = measure("train", *overrides(env), seed)
    text = f"{run.percent('learned', *rules['cutoff_by_length'][1:])}% of the reference's"
    return run, f"{text}, {_over(run, 'learned', 'cutoff_by_length')}"


PARTS: dict[str, tuple[Callable[[int, str], tuple[Measured, str]], int]] = {
    "solve": (solve, len(reference.RARE)),
    "simulate": (simulate, 3),
    "train": (train, len(reference.RARE)),
    "long": (long, len(LONG)),
    "local": (local, len(reference.LOCAL)),
    "rare_local": (rare_local, 1),
    "memories": (memories, len(reference.MEMORIES)),
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.real")
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    for part in arguments.parts:
        name, _, only = part.partition(":")
        job, rows = PARTS[name]
        for row in [int(only)] if only else range(rows):
            run, text = job(row, f"seed={arguments.seed}")
            print(f"{name}:{row} {run.seconds:.0f} s, {run.gigabytes:.1f} GB: {text}", flush=True)


if __name__ == "__main__":
    main()
