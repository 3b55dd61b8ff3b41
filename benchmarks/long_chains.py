"""The default `train` on long chains of 20 km segments, as whole processes."""

from __future__ import annotations

import sys

from benchmarks.processes import measure

COHERENCE_MS = {5: 1, 6: 1, 8: 1, 16: 2, 32: 10, 64: 10}


def main() -> None:
    for segments in map(int, sys.argv[1:] or COHERENCE_MS):
        chain = (
            f"env.segments={segments}",
            "+env=L20_tau1",
            f"env.coherence_ms={COHERENCE_MS[segments]}",
        )
        run = measure("train", *chain, cold=True)
        rates = [
            f"{name} {entry['key_rate']:.6g} ± {entry['error']:.2g} {entry.get('cutoffs', '')}"
            for name, entry in run.result["policies"].items()
        ]
        print(
            f"{segments} segments, {run.seconds:.0f} s, {run.gigabytes:.1f} GB:",
            *rates,
            sep="\n  ",
            flush=True,
        )


if __name__ == "__main__":
    main()
