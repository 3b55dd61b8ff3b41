"""The settings that a user leaves unset, chosen from the chain's size and time scales."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qrjax.chain.layout import Layout
from qrjax.errors import InputError, TooLargeError
from qrjax.networks.features import Clock
from qrjax.networks.kinds import network_for
from qrjax.networks.network import EDITION, Network
from qrjax.networks.terrain import terrain_of
from qrjax.physics.objectives import Objective
from qrjax.physics.steps import Physics, relaxation_steps
from qrjax.ppo.config import PPOConfig
from qrjax.ppo.plan import Plan, Tuning

_SHORT_SEGMENTS, _LONGEST_DOUBLED = 6, 12
_FEWEST_PAIRS, _PAIRS_A_WEIGHT = 1e5, 50  # effective ones; more would add about 0.1% to the rate
_LEAST_UPDATES = 48
_SLOW_LINKS = 0.08  # a chance of a link below which most steps teach nothing
_WIDEST_SOAP = 128  # its cost grows as the cube of a layer's size
_FINEST_CELL = 1 / 16  # of the usual width; each cell of a link's life costs a sample one jump
_MAX_UPDATES = 10**8
_COPIED = ("anneal", "clip", "adam_eps", "tensorflow_eps", "entropy", "gamma")


class _Exploring(NamedTuple):
    """How the chains explore and for how long, and how far the critic looks ahead."""

    sharpness: float = 1
    links_a_wait: int = 1  # that are made while one waits for its partner
    jumps_a_tick: int = 1
    share_of_steps: float = 1
    trace: float | None = None  # by default it goes by the length of the chain
    share_of_learning_rates: float = 1
    share_of_pairs: float = 1

    @classmethod
    def of(cls, physics: Physics) -> _Exploring:
        """A chain that distils needs dozens of jumps for a pair, and more where news takes time.

        A small chance of a drop in each would leave no pairs, and all links would seem worthless.
        """
        if physics.local and physics.distils:
            jumps = 3 if physics.skips else 1
            return cls(
                sharpness=8, links_a_wait=4, jumps_a_tick=jumps, share_of_steps=2 / 3, trace=0.7
            )
        if physics.distils:
            return cls(
                sharpness=4,
                links_a_wait=8,
                share_of_steps=1.5,
                trace=0.8,
                share_of_learning_rates=0.5,
            )
        if min(physics.waiting_steps, physics.memory_steps) > 1 / _SLOW_LINKS and not physics.skips:
            # Most steps then change nothing, so a longer trace adds little noise.
            return cls(trace=0.6, share_of_pairs=2)
        return cls()


def tick_steps(physics: Physics) -> int:
    """The longest jump in training: an eighth of the wait for a link, or of the memory time."""
    wait = physics.waiting_steps * _Exploring.of(physics).links_a_wait
    meeting = wait * max(physics.segments / 8, 1)
    return max(round(min(meeting, physics.memory_steps) / 8), 1) if physics.skips else 1


def age_resolution(physics: Physics, listens: bool) -> int | None:
    """The width of the cells in which a trained policy sees ages. None asks it in every step."""
    if not physics.skips:
        return None
    width = max(tick_steps(physics) // 2, 1)
    if listens:  # a float32 timer can land on any multiple of a power of two
        return 1 << (width.bit_length() - 1)
    # A link at a good memory ages slowly, and would spend its whole life in one wide cell.
    slowest = np.min(physics.weights, where=physics.weights > 0, initial=1)
    return int(width * max(slowest, _FINEST_CELL)) or None


def _boosted_success(physics: Physics) -> float:
    """Twice the true chance where that is small, and more where links decay before they meet."""
    doubled = min(2 / physics.waiting_steps, _SLOW_LINKS)
    return min(max(doubled, 0.5 / physics.memory_steps), 0.3 / tick_steps(physics))


def _most_steps(physics: Physics, plan: Plan) -> float:
    """More where a link takes long to make, and where links decay before they meet."""
    rarity = min(max(physics.waiting_steps / physics.memory_steps, 1.0) ** 0.5, 2.0)
    if not plan.actor.fits_any_length:
        wait = max(physics.waiting_steps / tick_steps(physics), 2)
        return min(rarity * 2.3e6 * wait * max(physics.segments - 3, 1), 5e7)
    steps = min(1.5e7, 1.8e8 / plan.slots, 3e6 * plan.slots + 1e6)
    return rarity * steps / len(plan.decisions) * _Exploring.of(physics).share_of_steps


def _enough_pairs(plan: Plan) -> float:
    """What noise costs a trained policy grows with its weights, and falls with its pairs."""
    return max(_FEWEST_PAIRS, _PAIRS_A_WEIGHT * plan.weights)


def _minibatch(units: int) -> int:
    """Steps for about 4,000 runs of the layers. Many small gradient steps teach the critic most.

    It is no power of two, since rows of such a length compete for the same lines of a CPU's cache.
    """
    return 15 * min(max(2 ** round(math.log2(256 / units)), 16), 128)


def _learning_rates(plan: Plan) -> tuple[float, float]:
    """The actor's and the critic's. Three times Adam's can make the critic diverge."""
    if plan.advantage != "counterfactual":
        return 6e-3, 6e-3
    if plan.optimiser == "soap":
        return 2e-2, 1e-2
    rate = 1e-2 * min(plan.batch / plan.minibatches / _minibatch(1), 1) ** 0.25
    return rate, rate


def _warm_up(config: PPOConfig, physics: Physics, updates: int) -> float:
    """The updates over which the actor's learning rate rises from 0.

    The critic learns to look a few steps further ahead in each update. Until it sees a delivery
    coming, every link seems worthless, and a quick actor would learn to drop them all.
    """
    jumps = relaxation_steps(physics) / tick_steps(physics) * _Exploring.of(physics).jumps_a_tick
    return max(min(jumps, updates / 4) * config.anneal, 1)


def _has_even_noise(physics: Physics) -> bool:
    storing = slice(1, -1) if physics.measuring_ends else slice(None)
    noise = [physics.link_logs, physics.swap_logs[:, 1:-1], physics.qubit_decay[:, storing]]
    if physics.qubit_loss is not None:
        noise.append(physics.qubit_loss[storing])
    return all(np.all(by_place == by_place[..., :1]) for by_place in noise)


def _doubled_envs(physics: Physics, envs: int, shards: int) -> int:
    """The chains of the doubled companion: a quarter of `envs`, if the devices can share them.

    With rare links they would deliver too few pairs, and the choice to swap needs features that
    are bound to the length.
    """
    is_plain = (
        physics.is_even
        and _has_even_noise(physics)
        and not physics.skips
        and not physics.swap_control
    )
    if not is_plain or not 2 <= physics.segments <= _LONGEST_DOUBLED:
        return 0
    return envs if envs % (8 * shards) else envs // 4


def _kind(config: PPOConfig, physics: Physics) -> str:
    if config.restart == "random" and physics.reset_steps is not None:
        raise InputError("ppo.restart=random cannot serve a reset time: give never or empty.")
    if physics.has_age_matrix:
        by_length = "dense" if physics.segments <= _SHORT_SEGMENTS else "shared"
        return by_length if config.network == "auto" else config.network
    key = physics.model_key
    if config.network not in ("auto", "shared"):
        raise InputError(f"ppo.network={config.network} cannot serve {key}: give auto or shared.")
    if config.restart == "random":
        raise InputError(f"ppo.restart=random cannot serve {key}: give never or empty.")
    if physics.distils and config.advantage != "counterfactual":
        raise InputError(
            f"ppo.advantage={config.advantage} cannot serve {key}: give counterfactual."
        )
    return "shared"


def _optimiser(config: PPOConfig, actor: Network, segments: int) -> str:
    if config.optimiser != "auto":
        return config.optimiser
    widest = max(actor.width, 0 if actor.fits_any_length else segments * (segments + 1))
    return "soap" if config.advantage == "counterfactual" and widest <= _WIDEST_SOAP else "adam"


def make_plan(
    config: PPOConfig,
    physics: Physics,
    objective: Objective,
    shards: int = 1,
    edition: int = EDITION,
) -> tuple[Plan, Tuning]:
    """Fills in each default from the chain's size and time scales."""
    segments, kind = physics.segments, _kind(config, physics)
    width = config.width or (64 if kind == "dense" and segments > 4 else 32)
    actor, layout = network_for(kind, width, physics, edition), Layout.of(physics)
    minibatch = _minibatch(actor.units(layout))
    envs, rollout = config.envs or minibatch, config.rollout or min(max(2 * segments, 8), 32)
    envs += -envs % shards  # across hosts, every device must have chains
    if config.minibatches is not None and rollout % config.minibatches:
        raise InputError(
            f"ppo.minibatches={config.minibatches} does not divide ppo.rollout={rollout}: "
            "give a number that does, since a minibatch is whole steps of every chain."
        )
    most = min(max(1, envs * rollout // minibatch), rollout)
    divisors = [count for count in range(1, most + 1) if rollout % count == 0]
    tick = tick_steps(physics)
    boosted_success = _boosted_success(physics)
    boosts = config.boost and config.advantage == "counterfactual"
    plan = Plan(
        layout=layout,
        envs=envs,
        rollout=rollout,
        minibatches=config.minibatches or divisors[-1],
        actor_passes=config.actor_passes,
        critic_passes=config.critic_passes,
        actor=actor,
        optimiser=_optimiser(config, actor, segments),
        advantage=config.advantage,
        restart=config.restart,
        objective=objective,
        boosts=boosts and boosted_success * physics.waiting_steps > 1,
        doubled_envs=_doubled_envs(physics, envs, shards) if kind == "shared" else 0,
    )
    updates = math.ceil((config.steps or _most_steps(physics, plan)) / plan.batch)
    if updates > _MAX_UPDATES:
        raise TooLargeError(
            f"ppo.steps={config.steps} is over {_MAX_UPDATES:,} updates: lower it, "
            "or raise ppo.envs."
        )
    # Start by dropping links about as fast as they decay, but often enough to learn from it.
    lifetime = min(max(physics.memory_steps, 2), 20 * physics.waiting_steps) / tick
    exploring = _Exploring.of(physics)
    # A longer trace would look further ahead, but its noise costs more than that wins.
    trace = exploring.trace or min(max(1 - 3 / segments, 0.25), 0.5)
    trace = trace if config.advantage == "counterfactual" else 0.9
    actor_lr, critic_lr = np.multiply(_learning_rates(plan), exploring.share_of_learning_rates)
    warm_up = _warm_up(config, physics, updates)
    paced = config.steps is None and (plan.optimiser, plan.advantage) == ("soap", "counterfactual")
    numbers = {
        **{name: getattr(config, name) for name in _COPIED},
        "least_updates": max(_LEAST_UPDATES, 2 * warm_up),
        # Adam and the other advantages need all the steps that they can get.
        "enough_pairs": _enough_pairs(plan) * exploring.share_of_pairs if paced else np.inf,
        "warm_up": warm_up,
        "actor_lr": config.actor_lr or actor_lr,
        "critic_lr": config.critic_lr or critic_lr,
        "kl_limit": config.kl_limit or np.inf,
        "max_grad_norm": config.max_grad_norm or np.inf,
        "gae_lambda": trace if config.gae_lambda is None else config.gae_lambda,
        "boosted_success": boosted_success,
        "tick": tick,
        "sharpness": exploring.sharpness,
        "first_logit": 0.0
        if kind == "raw" or physics.distils
        else math.log(lifetime * segments / 4),
    }
    floats = {name: np.float32(value) for name, value in numbers.items()}
    terrain = terrain_of(physics) if actor.uneven else None
    return plan, Tuning(np.int32(updates), clock=Clock.of(physics, tick), terrain=terrain, **floats)
