"""This checkout beside another, as whole processes.

python -m benchmarks.released DIR [--cold] [command key=value ...]
"""

from __future__ import annotations

import sys
import tempfile
from pathlib import Path

from benchmarks.processes import Measured, measure

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
TESTBED = f"env={EXAMPLES / 'testbed.yaml'}"
JOBS = (
    ("train", "+env=L20_tau1"),
    ("solve", TESTBED),
    ("simulate", TESTBED, "env.memories=4"),
    ("design", TESTBED),
    ("train", TESTBED),
    ("place", f"env={EXAMPLES / 'route.yaml'}"),
)


def _rate(run: Measured) -> str:
    policy = run.result.get("answer") or [*run.result["policies"]][-1]
    return f"{policy} {run.rate(policy):.6g} ± {run.result['policies'][policy]['error']:.2g}"


def main() -> None:
    other, *given = (word for word in sys.argv[1:] if word != "--cold")
    cold_only = "--cold" in sys.argv
    for job in [given] if given else JOBS:
        # A cache for each, since the second would otherwise find what the first has compiled.
        with tempfile.TemporaryDirectory() as cache:
            for state in ("cold", "warm")[: 1 if cold_only else 2]:
                ours, theirs = (
                    measure(*job, cache=Path(cache, name), checkout=checkout)
                    for name, checkout in (("ours", None), ("theirs", Path(other).resolve()))
                )
                print(
                    f"{' '.join(job)}, {state}: {ours.seconds:.1f} s against {theirs.seconds:.1f}, "
                    f"ratio {ours.seconds / theirs.seconds:.2f}; "
                    f"{_rate(ours)} against {_rate(theirs)}; "
                    f"{ours.gigabytes:.1f} GB against {theirs.gigabytes:.1f}",
                    flush=True,
                )


if __name__ == "__main__":
    main()
