"""Percent of the optimum that the default `train` reaches, scored exactly."""

from __future__ import annotations

import tempfile
from pathlib import Path

import qrjax
from benchmarks.processes import measure, overrides
from experiments.paper import TRAINED
from tests import reference


def main() -> None:
    trained = [qrjax.Hardware.preset(name) for name in TRAINED]
    print("| chain | % of the optimum, by seed | most seconds | most GB |\n|---|---|---|---|")
    for row in reference.PAPER + reference.GENERAL:
        chain = qrjax.Hardware(**row.env)
        if chain not in trained and chain.coherence_ms < 1:
            continue
        runs, percents = [], []
        for seed in range(3 if chain in trained else 1):
            with tempfile.TemporaryDirectory() as folder:
                runs.append(
                    measure("train", *overrides(row.env), f"seed={seed}", folder=Path(folder))
                )
                learned = runs[-1].result["policies"]["learned"]
                rate = learned["key_rate"]
                if learned["method"] != "exact":
                    rate = qrjax.exact_rate(chain, qrjax.load_policy(folder)).key_rate
                percents.append(f"{100 * rate / row.optimum:.2f}")
        seconds = max(run.seconds for run in runs)
        gigabytes = max(run.gigabytes for run in runs)
        print(f"| {row} | {', '.join(percents)} | {seconds:.0f} | {gigabytes:.1f} |", flush=True)


if __name__ == "__main__":
    main()
