"""Local knowledge on the reference's ten chains, and the cost of a step on large ones.

python -m benchmarks.nodes given|tuned|learned [row ...]
python -m benchmarks.nodes built [row ...]
python -m benchmarks.nodes steps
"""

from __future__ import annotations

import sys
import tempfile
import time
from pathlib import Path

import jax

from benchmarks.processes import Measured, measure, overrides
from qrjax import Cutoff, Hardware, sampled_rate
from qrjax.commands.runtime import configure_jax, default_devices
from qrjax.physics.conversion import physics_of
from qrjax.physics.objectives import BB84
from qrjax.sampling.sampler import Sample
from qrjax.study.comparing.baselines import Baselines
from qrjax.study.scoring.rate import Rate
from qrjax.study.scoring.scorer import Scorer
from tests.helpers import built_memories, rule_at_nodes
from tests.reference import BUILT_MEMORIES, DELAYS

SIZES = ((4, 2), (8, 4), (32, 2), (4, 16), (16, 8), (32, 16))


def _chain(row: int) -> Hardware:
    return Hardware(**DELAYS[row][0], knowledge="local").as_in_paper()


def _share(rate: Rate, truth: float, error: float) -> str:
    truth, error = truth * rate.steps_per_second, error * rate.steps_per_second
    return f"{rate.merit / truth:.2%} ± {((rate.error or 0) ** 2 + error**2) ** 0.5 / truth:.2%}"


def given(row: int) -> str:
    _, levels, (timer, *one), (timers, *by_reach) = DELAYS[row]
    rules = (rule_at_nodes(levels, numbers) for numbers in ([timer] * len(timers), timers))
    first, second = (sampled_rate(_chain(row), rule, steps=2**22) for rule in rules)
    return f"one timer {_share(first, *one)}, by reach {_share(second, *by_reach)}"


def tuned(row: int) -> str:
    baselines, began = Baselines(Scorer(_chain(row))), time.monotonic()
    rule = baselines.rule(baselines.strongest_rule)
    seconds, rate = time.monotonic() - began, sampled_rate(_chain(row), rule, steps=2**22)
    return f"{_share(rate, *DELAYS[row][3][1:])} of the reference, in {seconds:.0f} s: {rule!r}"


def _rivals(chain: Hardware) -> str:
    by_timers = "cutoff_by_node,cutoff_by_reach" if chain.has_delays else "best_cutoff"
    return f"baselines=[{'thresholds' if chain.distillation else by_timers}]"


def _against_the_rules(run: Measured) -> str:
    entries = run.result["policies"].items()
    rules = {name: entry for name, entry in entries if "rule" in entry and name != "node_sheet"}
    name = max(rules, key=lambda name: rules[name]["key_rate"] or 0)
    share = run.percent("learned", rules[name]["key_rate"], rules[name]["error"])
    set_back = run.result["policies"]["learned"]["set_back"]
    cost = f"{run.seconds:.0f} s and {run.gigabytes:.1f} GB"
    return f"{share}% of {name}, set back: {set_back}, in {cost}"


def learned(row: int) -> str:
    with tempfile.TemporaryDirectory() as folder:
        run = measure(
            "train", *overrides(_chain(row).given()), _rivals(_chain(row)), folder=Path(folder)
        )
    return _against_the_rules(run)


def built(row: int) -> str:
    """The four chains with memories as they are built: with instant news, and then with delays."""
    delayed, row = divmod(row, len(BUILT_MEMORIES))
    chain = built_memories(row, "local" if delayed else "global")[0]
    return _against_the_rules(measure("train", *overrides(chain.given()), _rivals(chain)))


def step_cost(segments: int, memories: int) -> str:
    chain = Hardware(segments, p=0.3, coherence_steps=1e3, memories=memories, knowledge="local")
    sample = Sample(physics_of(chain), Cutoff.by_reach([8] * (segments - 1)), BB84, 0, 256)
    size, jumps, began = segments * memories, sample.jumps, time.monotonic()
    sample.extend(2**15 / size)
    steps = (sample.jumps - jumps) * sample.chains
    nanoseconds = 1e9 * (time.monotonic() - began) / steps / size
    state = sum(leaf.nbytes for leaf in jax.tree.leaves(sample.walk)) / sample.chains / size
    return f"{nanoseconds:.0f} ns and {state:.0f} bytes of state for each segment and memory"


if __name__ == "__main__":
    configure_jax(default_devices())
    if (part := sys.argv[1]) == "steps":
        for size in SIZES:
            print(f"{size[0]} × {size[1]}: {step_cost(*size)}", flush=True)
    else:
        measured = {"given": given, "tuned": tuned, "learned": learned, "built": built}[part]
        rows = 2 * len(BUILT_MEMORIES) if part == "built" else len(DELAYS)
        for row in map(int, sys.argv[2:] or range(rows)):
            print(f"row {row}: {measured(row)}", flush=True)
