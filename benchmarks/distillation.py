"""The reference's threshold rules, the tuner's and the learned policy, on the reference's chains.

python -m benchmarks.distillation given|tuned|learned [row ...]
"""

from __future__ import annotations

import sys
import time

from benchmarks.processes import measure, overrides
from qrjax import Hardware, Thresholds, sampled_rate
from qrjax.commands.runtime import configure_jax, default_devices
from qrjax.study.comparing.baselines import Baselines
from qrjax.study.scoring.scorer import Scorer
from tests import reference


def learned(env: dict[str, object]) -> str:
    run = measure("train", *overrides(env))
    rule = run.result["policies"]["thresholds"]
    share = run.percent("learned", rule["key_rate"], rule["error"])
    return f"{share}% of the tuned rule, in {run.seconds:.0f} s and {run.gigabytes:.1f} GB"


def by_rule(row: int, tunes: bool) -> str:
    env, numbers, (truth, error) = reference.DISTILLATION[row]
    chain, began = Hardware(**env).as_in_paper(), time.monotonic()
    rule = Baselines(Scorer(chain)).rule("thresholds") if tunes else Thresholds(*numbers)
    seconds, rate = time.monotonic() - began, sampled_rate(chain, rule, steps=2**22)
    truth, error = (per_step * rate.steps_per_second for per_step in (truth, error))
    share = f"{rate.merit / truth:.2%} ± {((rate.error or 0) ** 2 + error**2) ** 0.5 / truth:.2%}"
    return f"{share} of the reference" + (f", in {seconds:.0f} s: {rule!r}" if tunes else "")


if __name__ == "__main__":
    configure_jax(default_devices())
    for row in map(int, sys.argv[2:] or range(len(reference.DISTILLATION))):
        env, part = reference.DISTILLATION[row][0], sys.argv[1]
        figures = learned(env) if part == "learned" else by_rule(row, part == "tuned")
        print(f"row {row}: {figures}", flush=True)
