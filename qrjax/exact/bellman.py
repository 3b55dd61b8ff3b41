"""The Bellman operator on a space, and the two iterations built on it. All need float64."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from qrjax.chain.rules import Links
from qrjax.exact.shapes import luck_chances
from qrjax.exact.space import Block, Space
from qrjax.physics.steps import Physics
from qrjax.policies.base import Policy

PerBlock = list[list[Any]]  # by stage, then by block

MAX_SWEEPS = 200_000
# Staying put with some chance changes no average, and keeps a periodic chain from cycling.
_PACE = 0.97
_SETTLED = 1e-12
_DELIVERIES_SETTLED = 1e-10
_POLICY_CHUNK = 2**15


class Kernel(NamedTuple):
    """The numbers on a space's tables."""

    chances: PerBlock  # [O, K, G], of each outcome
    weights: PerBlock | None  # [O, G, M], of each option; None where the best one is taken


class Values(NamedTuple):
    """Relative values, and bounds on the reward per step that hold whatever the values are."""

    relative: Any
    low: Any
    high: Any


def spans(blocks: tuple[Block, ...]) -> Iterator[tuple[slice, tuple[int, ...]]]:
    """The state numbers of each block, and their shape [G, M]."""
    start = 0
    for block in blocks:
        shape = block.target.shape[2:]
        yield slice(start, start + math.prod(shape)), shape
        start += math.prod(shape)


@functools.partial(jax.jit, static_argnames="stage")
def _ask(policy: Policy, stage: str, states: Links) -> Any:
    """A policy's chance of a yes in every state, in chunks that bound a network's memory."""
    decide = policy.swap if stage == "swap" else policy.keep
    segments, size = states.far.shape
    if size <= _POLICY_CHUNK:
        return decide(states).astype(float)

    def chunked(rows: Any) -> Any:
        rows = jnp.pad(rows, ((0, 0), (0, -size % _POLICY_CHUNK)))
        return rows.reshape(segments, -1, _POLICY_CHUNK).swapaxes(0, 1)

    answers = lax.map(jax.checkpoint(decide), jax.tree.map(chunked, states))
    return answers.swapaxes(0, 1).reshape(segments, -1)[:, :size].astype(float)


@jax.jit
def _option_weights(blocks: tuple[Block, ...], yes: Any) -> list[Any]:
    weights = []
    for block, (numbers, shape) in zip(blocks, spans(blocks), strict=True):
        weight = jnp.ones((len(block.options), *shape))
        for row, chance in enumerate(yes[:, numbers].reshape(-1, 1, *shape)):
            factor = jnp.where(block.options[:, row, :, None], chance, 1 - chance)
            weight = weight * jnp.where(block.asked[None, row, :, None], factor, 1)
        weights.append(weight)
    return weights


@jax.jit
def _outcome_chances(space: Space, physics: Physics) -> PerBlock:
    def chances(block: Block) -> Any:
        slots = block.target.shape[:3]
        draws = luck_chances(physics, block.luck)
        return jax.ops.segment_sum(draws, block.slot, math.prod(slots)).reshape(slots)

    return [[chances(block) for block in blocks] for blocks in space.stages]


def kernel_of(space: Space, physics: Physics, policy: Policy | None) -> Kernel:
    """Differentiable in the physics and in the policy's parameters.

    Its parts are compiled apart, so that a new kind of policy recompiles only its own.
    """
    chances = _outcome_chances(space, physics)
    if policy is None:
        return Kernel(chances, None)
    weights = [
        _option_weights(blocks, _ask(policy, stage, space.states))
        if stage in ("swap", "discard")
        else [None] * len(blocks)
        for stage, blocks in zip(space.layout.stages, space.stages, strict=True)
    ]
    return Kernel(chances, weights)


def _expect(table: Any, index: Any, chances: Any) -> Any:
    found = table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return found[:, 0] if index.shape[1] == 1 else (chances[..., None] * found).sum(axis=1)


def option_rewards(space: Space, kernel: Kernel, reward_by_age: Any) -> PerBlock:
    """The mean reward of each option, [O, G, M], or None where nothing is delivered."""
    return [
        [
            None if block.delivered is None else _expect(reward_by_age, block.delivered, chance)
            for block, chance in zip(blocks, chances, strict=True)
        ]
        for blocks, chances in zip(space.stages, kernel.chances, strict=True)
    ]


def option_values(
    space: Space, kernel: Kernel, rewards: PerBlock | None, stage: int, values: Any
) -> list[Any]:
    """For each block of a stage, the reward of each option plus the value of where it leads."""
    totals = []
    for member, block in enumerate(space.stages[stage]):
        total = _expect(values, block.target, kernel.chances[stage][member])
        reward = None if rewards is None else rewards[stage][member]
        totals.append(total if reward is None else total + reward)
    return totals


def backup(
    space: Space, kernel: Kernel, rewards: PerBlock | None, values: Any, unknown: Any = None
) -> Any:
    """(Tv)(s): the mean reward of a step from s, plus the value after it.

    The best option is taken if the kernel has no policy, and in the states marked `unknown`.
    """
    for stage in reversed(range(len(space.stages))):
        parts = []
        totals = option_values(space, kernel, rewards, stage, values)
        for member, (numbers, _) in enumerate(spans(space.stages[stage])):
            total = totals[member]
            if len(total) == 1:
                part = total.ravel()
            elif kernel.weights is None:
                part = total.max(axis=0).ravel()
            else:
                part = (kernel.weights[stage][member] * total).sum(axis=0).ravel()
                if unknown is not None:
                    part = jnp.where(unknown[numbers], total.max(axis=0).ravel(), part)
            parts.append(part)
        values = jnp.concatenate(parts)
    return values


@jax.jit
def relative_values(
    space: Space,
    kernel: Kernel,
    reward_by_age: Any,
    start: Any,
    tolerance: Any,
    enough: Any,
    unknown: Any = None,
) -> Values:
    """Relative value iteration. For any v, min(Tv − v) ≤ reward per step ≤ max(Tv − v).

    It stops when the bounds agree to `tolerance`, or once the upper one is below `enough`.
    """
    rewards = option_rewards(space, kernel, reward_by_age)

    def sweep(carry: tuple[Values, Any, Any]) -> tuple[Values, Any, Any]:
        values = carry[0].relative
        gains = backup(space, kernel, rewards, values, unknown) - values
        rounding = 4 * jnp.finfo(values.dtype).eps * jnp.abs(values).max()
        low, high = gains.min() - rounding, gains.max() + rounding
        settled = high - low <= tolerance * jnp.abs(high) + 8 * rounding
        moved = Values(values + _PACE * (gains - gains[0]), low, high)
        return moved, settled | (high < enough), carry[2] + 1

    first = (Values(start, -jnp.inf, jnp.inf), False, 0)
    return lax.while_loop(lambda carry: ~carry[1] & (carry[2] < MAX_SWEEPS), sweep, first)[0]


@jax.jit
def steady_state(space: Space, kernel: Kernel) -> tuple[Any, Any]:
    """The share of steps that begin in each state, and the deliveries per step at each age."""
    nothing = jnp.zeros(space.size)
    forward = jax.linear_transpose(lambda values: backup(space, kernel, None, values), nothing)

    def step_rewards(reward_by_age: Any) -> Any:
        return backup(space, kernel, option_rewards(space, kernel, reward_by_age), nothing)

    any_pair = jnp.minimum(jnp.arange(space.oldest_delivery + 1.0), 1)
    delivers, pull_back = jax.vjp(step_rewards, any_pair)

    def sweep(carry: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        shares, _, sweeps = carry
        change = forward(shares)[0] - shares
        # The states that deliver may be too rare to show in the total.
        moving = jnp.abs(change).sum() > _SETTLED
        moving |= jnp.abs(change) @ delivers > _DELIVERIES_SETTLED * (shares @ delivers)
        return shares + _PACE * change, moving, sweeps + 1

    first = (nothing.at[0].set(1), True, 0)
    shares = lax.while_loop(lambda carry: carry[1] & (carry[2] < MAX_SWEEPS), sweep, first)[0]
    shares = shares / shares.sum()
    return shares, pull_back(shares)[0]
