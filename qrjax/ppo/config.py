"""The learner's settings, the `ppo.` keys. Imports no JAX, so bad input fails at once."""

from __future__ import annotations

import dataclasses
from typing import Any

from qrjax.errors import InputError, choice, count, flag, number

NETWORKS = ("auto", "dense", "shared", "raw")
TANGENT_ADVANTAGES = ("counterfactual", "gae")
PAPER_ADVANTAGES = ("rest_of_trajectory", "episodic", "discounted")
RESTARTS = ("never", "empty", "random")
MAX_ENVS = 2**22
MAX_WIDTH = 4096

_COUNTS = {
    "steps": 10**13,
    "envs": MAX_ENVS,
    "rollout": 10**6,
    "minibatches": 10**6,
    "actor_passes": 10**5,
    "critic_passes": 10**5,
    "width": MAX_WIDTH,
}
_POSITIVE = ("actor_lr", "critic_lr", "clip", "kl_limit", "adam_eps", "max_grad_norm")
_FRACTIONS = ("gamma", "gae_lambda")


@dataclasses.dataclass(frozen=True)
class PPOConfig:
    """docs/learner.md explains each key. None means scaled from the chain, or off."""

    steps: Any = None
    envs: Any = 2048
    rollout: Any = None
    minibatches: Any = None
    actor_passes: Any = 1
    critic_passes: Any = 1
    network: Any = "auto"
    width: Any = None
    advantage: Any = "counterfactual"
    restart: Any = "never"
    boost: Any = True
    actor_lr: Any = 6e-3
    critic_lr: Any = 6e-3
    anneal: Any = True
    clip: Any = 0.2
    kl_limit: Any = None
    adam_eps: Any = 1e-8
    tensorflow_eps: Any = False
    max_grad_norm: Any = None
    entropy: Any = 0.0
    gamma: Any = 1.0
    gae_lambda: Any = None

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if value is not None or field.default is not None:
                object.__setattr__(self, field.name, _checked(field.name, value))
        if self.rollout == 1:
            raise InputError(f"ppo.rollout={self.rollout}: give at least 2 steps.")


def _checked(name: str, value: Any) -> Any:
    key = f"ppo.{name}"
    options = {
        "network": NETWORKS,
        "advantage": TANGENT_ADVANTAGES + PAPER_ADVANTAGES,
        "restart": RESTARTS,
    }
    if name in options:
        return choice(key, value, options[name])
    if name in _COUNTS:
        return count(key, value, 1, _COUNTS[name])
    if name in ("anneal", "boost", "tensorflow_eps"):
        return flag(key, value)
    return number(key, value, 0, 1 if name in _FRACTIONS else 1e6, above=name in _POSITIVE)
