"""A local policy trained on 8 segments, beside the best timer on longer chains.

python -m benchmarks.transfer [a saved policy, to spare the training]
"""

from __future__ import annotations

import sys

import qrjax
from qrjax.commands.runtime import configure_jax, default_devices
from tests import reference

if __name__ == "__main__":
    configure_jax(default_devices())
    chain = qrjax.Hardware(**reference.LOCAL[4][0], end_nodes="measure", knowledge="local")
    policy = qrjax.load_policy(sys.argv[1]) if sys.argv[1:] else qrjax.learn(chain, progress=False)
    for segments in (16, 32):
        longer = chain.replace(segments=segments)
        timer = qrjax.best_cutoff(longer, steps=2**19).rate
        learned = qrjax.sampled_rate(longer, policy, steps=2**19)
        print(f"{segments} segments: learned {learned!r}; best timer {timer!r}", flush=True)
