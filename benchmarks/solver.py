"""`solve` on every reference chain, as whole processes, against the independent values."""

from __future__ import annotations

from benchmarks.processes import measure, overrides
from tests import reference


def main() -> None:
    print(
        "| chain | seconds | GB | worst relative difference | gap to the bound "
        "|\n|---|---|---|---|---|"
    )
    for row in reference.PAPER + reference.LENGTHS + reference.GENERAL:
        # The timed chains start from an empty compilation cache.
        cold = row in (reference.PAPER[1], reference.PAPER[15], reference.LENGTHS[-1])
        run = measure("solve", *overrides(row.env), cold=cold)
        true = {name: getattr(row, name) for name in ("no_cutoff", "best_cutoff", "optimum")}
        worst = max(abs(run.rate(name) / rate - 1) for name, rate in true.items() if rate)
        gap = run.result["policies"]["optimum"]["upper_bound"] / run.rate("optimum") - 1
        print(
            f"| {row} | {run.seconds:.1f}{' cold' * cold} | {run.gigabytes:.2f} | {worst:.0e} | "
            f"{gap:.0e} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
