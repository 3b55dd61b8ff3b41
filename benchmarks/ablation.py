"""What each of the learner's techniques is worth: the rate without it, over the rate with it.

python -m benchmarks.ablation [chain ...]
"""

from __future__ import annotations

import contextlib
import dataclasses
import sys
from unittest import mock

import jax

from qrjax import Hardware
from qrjax.commands.runtime import configure_jax, default_devices
from qrjax.ppo import credit, losses, plan, rollout
from qrjax.ppo.config import PPOConfig
from qrjax.ppo.trainer import Trainer
from qrjax.study.scoring.rate import Rate
from qrjax.study.scoring.scorer import Scorer

L35 = Hardware.preset("L35_tau1")
# Each with its steps, fewer than the default.
CHAINS = {
    "short": (Hardware.preset("L70_tau1"), 6e6),
    "long": (Hardware(12, 35, 2), 1.5e6),
    "rare": (Hardware(p=2e-5, coherence_steps=1.5e4), 5e6),
    "local": (L35.replace(end_nodes="measure", knowledge="local"), 3e6),
    "memories": (L35.replace(memories=2), 2e6),
}
_weighted, _value_of = credit._counterfactual, losses.value_of
# Each as the keys and the patch that turn it off.
TECHNIQUES = {
    "counterfactual": ({"advantage": "gae"}, contextlib.nullcontext()),
    "boost": ({"boost": False}, contextlib.nullcontext()),
    "detours": ({}, mock.patch.object(rollout, "_DETOUR", 0.0)),
    "floor": ({}, mock.patch.object(credit, "_counterfactual", lambda own, _: _weighted(own, 0.0))),
    "sinh": ({}, mock.patch.object(losses, "value_of", lambda terms, _: _value_of(terms, False))),
    "warm-up": ({}, mock.patch.object(plan, "_warm_up", lambda *_: 1.0)),
}


def trained_rate(chain: Hardware, config: PPOConfig) -> Rate:
    trainer = Trainer(chain, config)
    policy = dataclasses.replace(trainer.policy(0, trainer.run()), rounded=True)
    return Scorer(chain, steps=2**23 // chain.segments).rate(policy)


def main() -> None:
    configure_jax(default_devices())
    for name in sys.argv[1:] or CHAINS:
        chain, steps = CHAINS[name]
        jax.clear_caches()
        whole = trained_rate(chain, PPOConfig(steps))
        print(f"{name}: {whole!r}", flush=True)
        for technique, (keys, patch) in TECHNIQUES.items():
            if technique == "boost" and not Trainer(chain, PPOConfig()).plan.boosts:
                continue
            jax.clear_caches()  # a patch changes no argument of the compiled scan
            with patch:
                rate = trained_rate(chain, PPOConfig(steps, **keys))
            share = "no rate" if rate.key_rate is None else f"{rate.merit / whole.merit:.2%}"
            print(f"  without {technique}: {share}", flush=True)


if __name__ == "__main__":
    main()
