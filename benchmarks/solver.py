"""`solve` on every reference chain, as whole processes, against the independent values."""

from __future__ import annotations

from benchmarks.processes import measure, overrides
from tests import reference


def main() -> None:
    print("| chain | seconds, cold | GB | worst relative difference | gap to the bound |")
    print("|---|---|---|---|---|")
    for row in reference.PAPER + reference.LENGTHS + reference.GENERAL:
        run = measure("solve", *overrides(row.env), cold=True)
        true = {name: getattr(row, name) for name in ("no_cutoff", "best_cutoff", "optimum")}
        worst = max(abs(run.rate(name) / rate - 1) for name, rate in true.items() if rate)
        gap = run.result["policies"]["optimum"]["upper_bound"] / run.rate("optimum") - 1
        cells = f"{run.seconds:.1f} | {run.gigabytes:.2f} | {worst:.0e} | {gap:.0e}"
        print(f"| {row} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
