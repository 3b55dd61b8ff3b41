"""The learner's settings, the `ppo.` keys. Imports no JAX, so bad input fails at once."""

from __future__ import annotations

import dataclasses

from qrjax.keys import check_keys, key
from qrjax.ranges import FLAG, Choice, Count, Number

NETWORKS = ("dense", "shared", "raw")
TANGENT_ADVANTAGES = ("counterfactual", "gae")
PAPER_ADVANTAGES = ("rest_of_trajectory", "episodic", "discounted")
WIDTH = Count(1, 4096)

_PASSES = Count(1, 10**5)
_POSITIVE = Number(0, 1e6, above=True)
_FRACTION = Number(0, 1)


@dataclasses.dataclass(frozen=True)
class PPOConfig:
    # fmt: off
    steps: int | None = key(
        None, "steps of all chains together; where idle steps are skipped, jumps",
        Count(1, 10**13), unset="until the rate stops rising")
    envs: int | None = key(
        None, "chains run side by side", Count(1, 2**22), unset="240 to 1920, by the network")
    rollout: int | None = key(
        None, "steps of each chain in an update", Count(2, 10**6), unset="2n, from 8 to 32")
    minibatches: int | None = key(
        None, "gradient steps in a pass; it must divide `rollout`", Count(1, 10**6),
        unset="`rollout`, or fewer with few chains")
    actor_passes: int = key(1, "passes of the actor over a batch", _PASSES)
    critic_passes: int = key(1, "passes of the critic over a batch", _PASSES)
    network: str = key(
        "auto", "`dense` fits one length, `shared` any, and `raw` is the paper's",
        Choice("auto", *NETWORKS))
    width: int | None = key(None, "of the two hidden layers", WIDTH, unset="by the chain")
    advantage: str = key(
        "counterfactual", "how an action is credited; the last three are the paper's",
        Choice(*TANGENT_ADVANTAGES, *PAPER_ADVANTAGES))
    restart: str = key(
        "never", "the state that each rollout begins in; a restart biases the means of short ones",
        Choice("never", "empty", "random"))
    boost: bool = key(
        True, "whether half the chains make links more often, with importance weights, where "
        "links are slow or decay before they meet", FLAG)
    optimiser: str = key(
        "auto", "`auto` is `soap`, but `adam` with another advantage, or over "
        "128 units or inputs", Choice("auto", "adam", "soap"))
    actor_lr: float | None = key(
        None, "the actor's learning rate", _POSITIVE, unset="by the optimiser")
    critic_lr: float | None = key(
        None, "the critic's learning rate", _POSITIVE, unset="by the optimiser")
    anneal: bool = key(
        True, "whether the learning rates and the entropy bonus fall linearly to 0", FLAG)
    clip: float = key(0.2, "PPO's ε", _POSITIVE)
    kl_limit: float | None = key(
        None, "the KL divergence that ends the actor's passes", _POSITIVE, unset="off")
    adam_eps: float = key(1e-8, "Adam's ε", _POSITIVE)
    tensorflow_eps: bool = key(
        False, "whether `adam` adds ε before the bias correction, as in TensorFlow", FLAG)
    max_grad_norm: float | None = key(
        None, "the norm at which gradients are clipped", _POSITIVE, unset="off")
    entropy: float = key(0.0, "the entropy bonus", Number(0, 1e6))
    gamma: float = key(1.0, "the discount", _FRACTION)
    gae_lambda: float | None = key(
        None, "the decay of the critic's trace", _FRACTION,
        unset="1 − 3/n within 0.25 to 0.5; 0.6 if links wait long; 0.8 with distillation, or 0.7 "
        "if news takes time; 0.9 with `gae`")
    # fmt: on

    def __post_init__(self) -> None:
        check_keys(self, "ppo.")
