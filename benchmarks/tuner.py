"""The time to tune the strongest rule, and its rate on a large fresh sample.

python -m benchmarks.tuner [chain ...]
"""

from __future__ import annotations

import sys
import time

from qrjax import Hardware, sampled_rate
from qrjax.commands.runtime import configure_jax, default_devices
from qrjax.study.comparing.baselines import Baselines
from qrjax.study.scoring.scorer import Scorer
from tests import reference

CHAINS = {
    "eight": Hardware(8, 20, 1),
    "sixteen": Hardware(16, 20, 2),
    "memories": Hardware.preset("L35_tau1", memories=4),
    "route": Hardware(**reference.ROUTE),
}

if __name__ == "__main__":
    configure_jax(default_devices())
    for name in sys.argv[1:] or CHAINS:
        began = time.monotonic()
        rule = Baselines(Scorer(CHAINS[name])).rule("cutoff_by_length")
        seconds = time.monotonic() - began
        print(
            f"{name}: {seconds:.1f} s, {rule!r}, {sampled_rate(CHAINS[name], rule)!r}", flush=True
        )
