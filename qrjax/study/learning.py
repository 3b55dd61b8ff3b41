"""From a finished training run to the policy that is saved and quoted."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

from qrjax.physics.hardware import Hardware
from qrjax.physics.objectives import Objective, bb84
from qrjax.policies.networks import NetworkPolicy
from qrjax.ppo.config import PPOConfig
from qrjax.ppo.trainer import Row, Trainer
from qrjax.study.scoring import Scored, Scorer

_PAIRS_TO_LEARN_FROM = 2000


def final_policy(trainer: Trainer, member: int, rows: Sequence[Row], scorer: Scorer) -> Scored:
    """One seed's policy, with its probabilities rounded if that scores better."""
    policy = trainer.policy(member, rows)
    candidates = [dataclasses.replace(policy, rounded=True), policy]
    policy = candidates[scorer.best_of(candidates)]
    details = {
        "seed": trainer.seeds[member],
        "rounded": policy.rounded,
        "network": policy.network.kind,
    }
    return Scored(policy, scorer.rate(policy), details)


def training_warnings(trainer: Trainer, rows: Sequence[Row]) -> list[str]:
    """What the user should know about how the run went."""
    warnings = []
    pairs = sum(row["pairs"] for row in rows) * trainer.plan.batch / len(trainer.seeds)
    if pairs < _PAIRS_TO_LEARN_FROM:
        warnings.append(
            f"Only about {pairs:.0f} pairs arrived during training, too thin a sample to learn "
            "from. Raise ppo.steps, or use qrjax.solve on a short chain."
        )
    if skipped := skipped_updates(trainer, rows):
        warnings.append(
            f"{skipped} updates were not finite and were skipped. Lower the learning rates."
        )
    return warnings


def skipped_updates(trainer: Trainer, rows: Sequence[Row]) -> int:
    return int(sum(row["skipped"] for row in rows[-len(trainer.seeds) :]))


def learn(
    hardware: Hardware, objective: Objective = bb84, *, seed: int = 0, **ppo: Any
) -> NetworkPolicy:
    """Trains a policy as the train command does, writing nothing. `ppo` takes the `ppo.` keys."""
    trainer = Trainer(hardware, PPOConfig(**ppo), objective, [seed])
    policy: Any = final_policy(
        trainer, 0, trainer.run(), Scorer(hardware, objective, seed=seed)
    ).policy
    return policy
