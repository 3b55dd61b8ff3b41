"""Scores a policy by the solver where that is quick, and else by sampling."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Literal, TypeAlias, cast, get_args

import numpy as np

from qrjax import limits
from qrjax.chain.bits import Seed, branch, seed_of
from qrjax.errors import TooLargeError
from qrjax.exact import size
from qrjax.exact.decisions import cells_seen, tabulated
from qrjax.exact.evaluate import (
    MOST_WORK,
    computed_rate,
    estimated_rate,
    grid_for,
    has_moments,
    steady_means,
    whole_grid,
)
from qrjax.exact.grid import Grid, rarely_reached
from qrjax.exact.shapes import Structure
from qrjax.physics.hardware import Hardware
from qrjax.physics.objectives import BB84, Objective, ObjectiveLike
from qrjax.physics.rate import Method, Rate
from qrjax.physics.steps import Physics, physics_of
from qrjax.physics.timing import Timing
from qrjax.policies.base import Policy
from qrjax.policies.baselines import Cutoff
from qrjax.policies.learned import NetworkPolicy
from qrjax.ranges import Choice
from qrjax.sampling.sampler import Sample, default_chains, default_steps

Approach: TypeAlias = Literal["auto", "exact", "sampled"]

# Transitions times the wait for a link, at which the work is a few seconds on two cores.
_QUICK_EVALUATION = 3e7
QUICK_SEARCH = 1e7
_QUICK_SEGMENTS = 6
_FINE_GRID = 18  # cells; a coarser grid is used only where the solver is asked for
_QUICK_TABLE = 3e6  # states
# Where links are rare, a quoted sample goes on towards this relative 3σ.
_PRECISION = 0.003
_TOO_NOISY = 0.02
_PILOT_PAIRS = 4
_TRIAL_CHAINS = 256
# Branches of the seed: a choice is made on one sample and scored on another.
_CHOOSING, _SCORING = 1, 2


@dataclasses.dataclass(frozen=True)
class Scorer:
    """One chain and objective, and how their rates are to be found."""

    hardware: Hardware
    objective: Objective = BB84
    method: Approach = "auto"
    seed: Seed = 0
    steps: int | None = None
    chains: int | None = None
    memory_gb: float = limits.SOLVER_MEMORY_GB
    progress: Callable[[str], None] = lambda _: None

    @classmethod
    def checked(
        cls,
        hardware: Hardware,
        objective: ObjectiveLike,
        method: str = "auto",
        seed: object = 0,
        steps: float | None = None,
    ) -> Scorer:
        """From the arguments of a public function, which may be anything."""
        approach = cast(Approach, Choice(*get_args(Approach))("method", method))
        steps = None if steps is None else limits.STEPS("steps", steps)
        return cls(hardware, Objective.of(objective), approach, seed_of(seed), steps)

    @functools.cached_property
    def physics(self) -> Physics:
        return physics_of(self.hardware)

    @functools.cached_property
    def timing(self) -> Timing:
        return Timing.of(self.physics)

    @property
    def only_samples(self) -> bool:
        """Asking for the solver where it has no model is refused when it is first used."""
        return self.method == "sampled" or (self.method == "auto" and not self.physics.is_solvable)

    def lists_ages(self, structure: Structure, grid: Grid | None, quick: float) -> bool:
        """Whether the solver is used on these whole ages."""
        if self.method == "auto" and self.hardware.segments > _QUICK_SEGMENTS:
            return False
        work = quick if self.method == "auto" else MOST_WORK
        return size.reaches(structure, self.physics, grid, work, self.memory_gb)

    def grid_cells(self, controls_swaps: bool = True) -> int | None:
        """Those of the coarse grid, if the solver is used on one."""
        if self.only_samples:
            return None
        structure = Structure.of(self.physics, controls_swaps)
        if self.method == "exact":
            return size.require_cells(structure, None, self.memory_gb)
        cells = size.grid_cells(structure, self.memory_gb)
        return cells if cells and cells >= _FINE_GRID else None

    @functools.cached_property
    def searches_by(self) -> Method:
        """How the baselines' candidates are scored."""
        if self.only_samples:
            return "sampled"
        structure, span = Structure.of(self.physics, False), size.expected_span(self.physics)
        if self.lists_ages(structure, Grid.whole(self.physics, span), QUICK_SEARCH):
            return "exact"
        cells = self.grid_cells(False)
        # Cells finer than a step blur a short cut-off more than a sample does.
        if cells and (self.method == "exact" or Grid.coarse(self.physics, span, cells).tick > 1):
            return "estimated"
        return "sampled"

    def is_exact(self, policy: Policy) -> bool:
        if self.only_samples:
            return False
        structure = Structure.of(self.physics, policy.controls_swaps)
        if has_moments(self.physics, policy, self.objective):
            return self.lists_ages(structure, Grid(1, 1, 1, True), math.inf)
        grid = whole_grid(self.physics, policy.horizon)
        if grid is None:
            likely = size.expected_span if self.method == "exact" else rarely_reached
            grid = Grid.whole(self.physics, likely(self.physics))
        return self.lists_ages(structure, grid, _QUICK_EVALUATION)

    def fastest_form(self, policy: Policy) -> Policy:
        """The same policy, as a table if it is a network that one can hold."""
        tabulates = self.physics.skips and self.physics.is_solvable
        if tabulates and isinstance(policy, NetworkPolicy) and (cells := cells_seen(policy)):
            structure = Structure.of(self.physics, policy.controls_swaps)
            if size.fits(structure, cells) and size.state_count(structure, cells) <= _QUICK_TABLE:
                return tabulated(policy, structure, cells)
        return policy

    def _sample(self, policy: Policy, purpose: int, share: float) -> tuple[Sample, float]:
        """A sample of a share of the usual size, and that size for each of its chains."""
        policy = self.fastest_form(policy.for_physics(self.physics))
        steps = self.steps or default_steps(self.physics, policy)
        chains = self.chains or default_chains(self.physics, steps)
        chains = chains if share == 1 else min(max(_TRIAL_CHAINS, chains // 4), chains)
        sample = Sample(self.physics, policy, self.objective, branch(self.seed, purpose), chains)
        if not sample.unsettled:
            sample.extend(steps * share / chains)
        return sample, steps / chains

    def rate(self, policy: Policy, precise: bool = True) -> Rate:
        """The rate to quote, from samples that no choice was made on.

        Where pairs are too rare for a good sample, it is the grid's estimate if that is better.
        """
        if self.is_exact(policy):
            return computed_rate(self.physics, policy, self.objective, self.memory_gb)
        sample, jumps = self._sample(policy, _SCORING, 1)
        cells = self.grid_cells(policy.controls_swaps)
        if cells and (noise := _relative_error(sample.rate())) > _TOO_NOISY:
            estimate = estimated_rate(self.physics, policy, self.objective, cells)
            if noise == math.inf or _relative_error(estimate) < noise / 2:
                return estimate
        rate = sample.refine(32 * jumps)
        wants_more = precise and self.physics.skips and self.steps is None
        return sample.refine(4 * jumps, _PRECISION) if wants_more else rate

    def trial(self, policy: Policy, method: Method, share: float = 1 / 4) -> Rate:
        """A cheaper rate to choose by. Samples share their luck, which steadies comparisons."""
        if method == "sampled":
            sample, jumps = self._sample(policy, _CHOOSING, share)
            return sample.refine(16 * share * jumps)
        structure, work = (
            Structure.of(self.physics, policy.controls_swaps),
            MOST_WORK * (method == "exact"),
        )
        grid = grid_for(structure, self.physics, policy.horizon, work, self.memory_gb)
        means = steady_means(self.physics, policy, self.objective, grid)
        return Rate.of(self.physics, self.objective, means, (0, 0), method)

    def best_of(self, policies: Sequence[Policy]) -> int:
        """The index of the best policy; the first wins a tie."""
        method: Method = "exact" if all(map(self.is_exact, policies)) else "sampled"
        return int(np.argmax([self.trial(policy, method).merit for policy in policies]))

    def require_pairs(self) -> None:
        """Refuses a chain whose pairs are too rare to sample or to learn from."""
        physics = self.physics
        if not physics.skips or self.searches_by == "exact":
            return
        self.progress("a first sample")
        pilot = dataclasses.replace(self, steps=None, chains=None)
        decayed = math.ceil(
            min(physics.segments * physics.memory_steps / 2, rarely_reached(physics))
        )
        for policy in (Cutoff(), Cutoff(decayed)):
            sample = pilot._sample(policy, _CHOOSING, 1 / 8)[0]
            if sample.good_pairs >= _PILOT_PAIRS and not sample.unsettled:
                return
        name = self.hardware.memory_key
        mend = "Use qrjax.solve on fewer segments, with one memory and global knowledge"
        if physics.is_solvable:
            fits = size.grid_cells(Structure.of(physics), self.memory_gb) is not None
            mend = "Use qrjax.solve" if fits else "Use qrjax.solve on fewer segments"
        raise TooLargeError(
            f"Pairs are too rare to sample with env.segments={physics.segments} and "
            f"env.{name}={self.hardware.as_dict()[name]}: a link takes {physics.waiting_steps:.2g} "
            f"steps to make and decays in {physics.memory_steps:.2g}. {mend}, which needs no "
            "samples, or give longer memories or more env.modes."
        )


def _relative_error(rate: Rate) -> float:
    if rate.key_rate is None:
        return math.inf
    return (rate.error or 0) / rate.key_rate if rate.key_rate else 0.0
