"""The best policy, with an upper bound over all policies and all ages.

Each round picks reward weights and solves the ordinary MDP with saturating ages. Its gain cuts
the enclosure, which lowers the upper bound; its greedy policy may raise the lower one.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qrjax.exact import bellman, size
from qrjax.exact.enclosure import Enclosure
from qrjax.exact.evaluate import ROUNDING, optimistic_rewards, steady_means
from qrjax.exact.shapes import Layout
from qrjax.exact.space import Space, build_space
from qrjax.limits import SOLVER_MEMORY_GB
from qrjax.physics.hardware import Hardware
from qrjax.physics.objectives import OBJECTIVES, Objective, bb84, pair_table, tangent
from qrjax.physics.rate import Rate
from qrjax.physics.steps import Physics, physics_of
from qrjax.policies.table import Table

TOLERANCE = 2e-6
_MAX_ROUNDS = 300
_SOLVED = 1e-9
_FAR_PAST = 4  # caps in the mean wait for a link

Progress = Callable[[str], None]


class Solution(NamedTuple):
    """The best policy found, and its rate with `upper_bound`."""

    policy: Table
    rate: Rate


class _Candidate(NamedTuple):
    key: float
    means: np.ndarray
    policy: Table


@jax.jit
def _greedy(space: Space, kernel: bellman.Kernel, reward_by_age: Any, values: Any) -> Table:
    """The best option in each state among those that drop every link at the cap."""
    rewards = bellman.option_rewards(space, kernel, reward_by_age)
    bits = {}
    row_bits = 1 << jnp.arange(space.layout.segments)
    at_cap = row_bits @ (space.states.age >= space.cap)
    for stage in range(len(space.stages) - 1, 0, -1):
        name, blocks = space.layout.stages[stage], space.stages[stage]
        totals = bellman.option_values(space, kernel, rewards, stage, values)
        chosen, best = [], []
        for block, total, (states, shape) in zip(
            blocks, totals, bellman.spans(blocks), strict=True
        ):
            masks = (block.options * row_bits[None, :, None]).sum(axis=1)[..., None]
            if name == "discard":
                total = jnp.where(masks & at_cap[states].reshape(1, *shape), -jnp.inf, total)
            chosen.append(jnp.take_along_axis(masks, total.argmax(axis=0)[None], axis=0).ravel())
            best.append(total.max(axis=0).ravel())
        bits[name] = jnp.concatenate(chosen).astype(jnp.uint16)
        values = jnp.concatenate(best)
    return Table(space.numbering, bits["discard"], bits.get("swap"), space.layout.segments)


_renumber = jax.jit(lambda values, old, new: values[old.number(new)[0]])


class _Tangents:
    """Solves the MDP of one tangent after another, each starting from the last one's values."""

    def __init__(self, physics: Physics, objective: Objective, memory_gb: float) -> None:
        self.physics, self.objective, self.memory_gb = physics, objective, memory_gb
        layout = Layout.of(physics)
        self.space = build_space(layout, size.smallest_cap(layout))
        self.kernel = bellman.kernel_of(self.space, physics, None)
        self.values: Any = np.zeros(self.space.size)

    def gain(self, weights: np.ndarray, enough: float) -> tuple[float, float]:
        """Brackets the best reward per step. No policy's weights · means passes the upper end."""
        self.rewards = optimistic_rewards(self.physics, self.space, weights)
        scale = np.abs(self.rewards).max() or 1.0  # so that a warm start has the right size
        self.rewards /= scale
        self.values, low, high = bellman.relative_values(
            self.space, self.kernel, self.rewards, self.values, _SOLVED, float(enough / scale)
        )
        return float(low) * scale, float(high) * scale

    def rewards_hoarding(self, weights: np.ndarray) -> bool:
        """Whether a link that waits far past the cap would still be paid for.

        Such a tangent takes about 1/p sweeps to solve, and its cut is then too loose to use.
        """
        cap = self.space.cap
        if self.physics.waiting_steps <= _FAR_PAST * cap:
            return False
        return bool(optimistic_rewards(self.physics, self.space, weights)[cap + 1] > 0)

    def candidate(self) -> _Candidate:
        """The greedy policy of the last tangent."""
        policy = _greedy(self.space, self.kernel, self.rewards, self.values)
        means = steady_means(self.physics, self.space, policy)
        return _Candidate(tangent(self.objective, means)[0], means, jax.device_get(policy))

    def raise_cap(self) -> bool:
        """Moves to a larger cap if memory allows."""
        old = self.space
        cap = size.next_cap(old.layout, old.cap)
        if old.size == 1 or not size.fits(old.layout, cap, self.memory_gb):
            return False
        self.space = build_space(old.layout, cap)
        self.kernel = bellman.kernel_of(self.space, self.physics, None)
        self.values = _renumber(self.values, old.numbering, self.space.states)
        return True


def solve_optimum(
    hardware: Hardware,
    objective: Objective = bb84,
    *,
    tolerance: float = TOLERANCE,
    memory_gb: float = SOLVER_MEMORY_GB,
    progress: Progress = lambda _: None,
) -> Solution:
    """The policy with the highest rate, and a bound within `tolerance` of that rate.

    `error` is the distance to the bound, which is wider if memory ran out first. An objective not
    known to be convex gets a local maximum and no bound.
    """
    physics = physics_of(hardware)
    size.require_fit(Layout.of(physics), size.expected_cap(physics), memory_gb)
    with jax.enable_x64():
        tangents = _Tangents(physics, objective, memory_gb)
        enclosure = Enclosure(physics, objective) if objective in OBJECTIVES.values() else None
        best = _search(tangents, enclosure, tolerance, progress)
    if enclosure is None:
        rate = Rate.of(physics, best.means, best.key, ROUNDING * abs(best.key), "exact")
        note = "a local maximum: the objective is not known to be convex"
        return Solution(best.policy, dataclasses.replace(rate, note=note))
    bound = max(enclosure.best()[0], best.key, 0.0) * (1 + ROUNDING)
    rate = Rate.of(physics, best.means, best.key, bound - best.key, "exact")
    return Solution(
        best.policy, dataclasses.replace(rate, upper_bound=bound * rate.steps_per_second)
    )


def _search(
    tangents: _Tangents, enclosure: Enclosure | None, tolerance: float, progress: Progress
) -> _Candidate:
    physics, objective = tangents.physics, tangents.objective
    # The youngest pairs have key if any do, so their tangent is a safe start.
    point = pair_table(physics, [physics.segments])[0]
    best: _Candidate | None = None
    climbing = True
    slack = slack_of_cap = tolerance
    for _ in range(_MAX_ROUNDS):
        weights = tangent(objective, point)[1]
        while tangents.rewards_hoarding(weights) and tangents.raise_cap():
            progress(f"ages to {tangents.space.cap}")
        # A cut that already falls well below the best key need not be solved to the end.
        enough = (
            -np.inf if best is None or climbing else best.key - (weights @ point - best.key) / 50
        )
        low, gain = tangents.gain(weights, enough)
        if enclosure is not None:
            enclosure.cut(weights, gain)
        if best is None or climbing or gain > best.key * (1 + slack / 2):
            found = tangents.candidate()
            climbing = best is None or found.key > best.key + 1e-12 * abs(best.key)
            best = found if best is None or climbing else best
            unit = abs(best.key) or 1.0
            lost_to_cap = (low - weights @ found.means) / unit
            # Where pairs are very rare, rounding holds the bracket open, and no cap would close it.
            slack = max(slack_of_cap, 4 * (gain - low) / unit)
            far_from_top = abs(found.key - weights @ found.means) > unit * lost_to_cap
            if best.key > 0 and lost_to_cap > slack / 4 and not (climbing and far_from_top):
                if tangents.raise_cap():
                    climbing = True
                else:
                    slack = slack_of_cap = 4 * lost_to_cap
        bound, vertex = enclosure.best() if enclosure else (best.key, best.means)
        progress(f"ages to {tangents.space.cap}, gap {bound / (best.key or 1) - 1:.0e}")
        if bound <= max(best.key, 0) * (1 + slack) and not (climbing and best.key > 0):
            break
        if enclosure is None and not climbing:
            break
        point = best.means if climbing else vertex
    assert best is not None
    return best
