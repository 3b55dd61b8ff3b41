"""One chain and objective, with the effort that each of its rates and searches gets."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Literal, TypeAlias, cast

import numpy as np

from qrjax import limits
from qrjax.arrays import HostVector
from qrjax.chain.bits import Seed, branch, seed_of
from qrjax.errors import TooLargeError
from qrjax.exact import size
from qrjax.exact.evaluate import SteadyState
from qrjax.exact.grid import Grid, rarely_reached
from qrjax.exact.method import (
    FOR_THE_OPTIMUM,
    FULL,
    QUICK,
    SAMPLE,
    Budget,
    Method,
    for_optimum,
    for_policy,
    for_search,
    pays_to_carry,
)
from qrjax.exact.moments import no_cutoff_means
from qrjax.exact.shapes import Structure
from qrjax.physics.conversion import physics_of
from qrjax.physics.hardware import Hardware
from qrjax.physics.objectives import BB84, Objective, ObjectiveLike
from qrjax.physics.rate import FoundBy, RateEstimate
from qrjax.physics.steps import Physics
from qrjax.physics.timing import Timing
from qrjax.policies.base import Policy
from qrjax.policies.baselines import Cutoff
from qrjax.policies.learned import NetworkPolicy
from qrjax.progress import say
from qrjax.ranges import Choice
from qrjax.sampling.race import Entrant
from qrjax.sampling.sampler import chains_for_short_samples, default_steps, has_costly_steps
from qrjax.study.scoring.advice import short_memory_note
from qrjax.study.scoring.estimate import Effort, estimate, fastest_form, first_sample
from qrjax.study.scoring.rate import Rate, require_timed
from qrjax.study.tuning.first_guess import rough_pairs
from qrjax.study.tuning.judges import GENERATION_SHARE, Judge, RaceJudge, SolverJudge
from qrjax.study.tuning.protocol import Protocol

# "solver" is for the optimum. It refuses what the solver cannot reach, but samples where that is
# quicker. Users choose among the others.
Approach: TypeAlias = Literal["auto", "exact", "sampled", "solver"]

_BUDGETS = {"auto": QUICK, "sampled": QUICK, "solver": FOR_THE_OPTIMUM, "exact": FULL}
_LEAST_EFFORT = 1 / 16
_LONG_SAMPLE = 4  # full ones
_PILOT_PAIRS = 4
_PLAINLY_MEET = 1e-3  # pairs for each link
_LEARNS_FROM = 1e-6  # pairs for each link, at which a whole training sees a handful
_GRID_PRECISION = 2e-3  # of a cut-off that is tuned on a grid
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
    precision: float = limits.PRECISION
    protocol: Protocol | None = None  # the one that settling its open keys has tuned
    near: Protocol | None = None  # the best of a like chain that distils, for a search to start at
    rival_clock_hz: float = limits.RIVAL_CLOCK_HZ  # of the source that its rates are shown beside

    @classmethod
    def checked(
        cls,
        hardware: Hardware,
        objective: ObjectiveLike,
        method: str = "auto",
        seed: object = 0,
        steps: float | None = None,
        precision: float = limits.PRECISION,
    ) -> Scorer:
        """From the arguments of a public function, which may be anything."""
        approach = cast(Approach, Choice("auto", "exact", "sampled")("method", method))
        steps = None if steps is None else limits.STEPS("steps", steps)
        precision = limits.PRECISIONS("precision", precision)
        goal = Objective.of(objective)
        return cls(hardware, goal, approach, seed_of(seed), steps, precision=precision)

    @functools.cached_property
    def physics(self) -> Physics:
        physics = physics_of(self.hardware)
        require_timed(self.hardware, self.objective)
        return physics

    @functools.cached_property
    def timing(self) -> Timing:
        return Timing.of(self.physics)

    @property
    def effort(self) -> float:
        """The factor on the length of every sample and race, whose errors fall as its root."""
        return max((limits.PRECISION / self.precision) ** 2, _LEAST_EFFORT)

    def full_steps(self, policy: Policy) -> int:
        """The jumps of a sample that its precision has not ended sooner."""
        return self.steps or round(self.effort * default_steps(self.physics, policy))

    @property
    def budget(self) -> Budget:
        return _BUDGETS[self.method].times(max(self.effort, 1))._replace(memory_gb=self.memory_gb)

    def method_for(self, policy: Policy, bounded: bool = True) -> Method:
        if self.method == "sampled":
            return SAMPLE
        return for_policy(self.physics, policy, self.objective, self.budget, bounded)

    @functools.cached_property
    def optimum_method(self) -> Method:
        return SAMPLE if self.method == "sampled" else for_optimum(self.physics, self.budget)

    @functools.cached_property
    def searches_by(self) -> FoundBy:
        """How the baselines' candidates are scored."""
        if self.method == "sampled":
            return "sampled"
        return for_search(self.physics, self.objective, self.budget)

    def is_exact(self, policy: Policy) -> bool:
        return self.method_for(policy).found_by == "exact"

    def _effort(self, policy: Policy, purpose: int, share: float = 1) -> Effort:
        """For a sample of a share of the full size."""
        policy = fastest_form(self.physics, policy)
        steps = self.full_steps(policy)
        chains = self.chains or chains_for_short_samples(self.physics, policy, steps)
        return Effort(None, share * steps, chains, branch(self.seed, purpose))

    def rate(self, policy: Policy, precise: bool = True) -> Rate:
        """The rate to quote, from samples that no choice was made on.

        Where links are rare or a step is dear, a `precise` one may take several times as long.
        """
        solver = None if self.method == "sampled" else self.budget
        too_slow = isinstance(policy, NetworkPolicy) and policy.distils  # it would take minutes
        may_be_coarse = self.physics.skips or has_costly_steps(self.physics, policy)
        effort = Effort(solver)
        if not self.is_exact(policy := policy.for_physics(self.physics)):
            effort = self._effort(policy, _SCORING)._replace(
                solver=solver,
                precision=None if self.steps else self.precision,
                if_thin=32,
                if_noisy=_LONG_SAMPLE * (precise and may_be_coarse and not too_slow),
            )
        return self.shown(estimate(self.physics, policy, self.objective, effort))

    def shown(self, rate: RateEstimate) -> Rate:
        return Rate.shown(rate, self.hardware, self.objective)

    def trial(self, policy: Policy, method: FoundBy, share: float = 1 / 4) -> Rate:
        """A cheaper rate to choose by. Samples share their luck, which steadies comparisons."""
        if method == "sampled":
            effort = self._effort(policy := policy.for_physics(self.physics), _CHOOSING, share)
            return self.shown(estimate(self.physics, policy, self.objective, effort))
        means = self.solver_means(method, (self.physics, policy))
        return self.shown(RateEstimate.of(self.physics, self.objective, means, (0, 0), method))

    def solver_means(self, method: FoundBy, entrant: Entrant) -> HostVector:
        """With no bound. Unless `method` is "exact" they come from a grid."""
        physics, policy = entrant
        budget = FULL._replace(memory_gb=self.memory_gb, work=FULL.work * (method == "exact"))
        grid = for_policy(physics, policy, self.objective, budget, bounded=False).grid
        if grid is None:
            return np.asarray(no_cutoff_means(physics))
        return SteadyState(physics, policy, grid).means(self.objective, self.carries(grid))

    def judge(self, method: FoundBy) -> Judge:
        """For a search. It never draws on the numbers that a quoted rate does."""
        if method != "sampled":
            precision = _GRID_PRECISION * (method == "estimated")
            return SolverJudge(
                self.objective, functools.partial(self.solver_means, method), precision
            )
        jumps = self.full_steps(Cutoff()) * GENERATION_SHARE
        precision = 0 if self.steps else self.precision
        return RaceJudge(self.objective, branch(self.seed, _CHOOSING), jumps, precision)

    def carries(self, grid: Grid) -> bool:
        """Whether to pay for carrying the pairs' states, where no error is to be quoted."""
        return pays_to_carry(self.physics, grid, self.objective)

    def best_of(self, policies: Sequence[Policy]) -> int:
        """The index of the best policy; the first wins a tie."""
        method: FoundBy = "exact" if all(map(self.is_exact, policies)) else "sampled"
        sort_keys = [self.trial(policy, method).sort_key for policy in policies]
        return sort_keys.index(max(sort_keys))

    @property
    def _decayed(self) -> int:
        """The sum of ages at which a pair has lost its key, roughly."""
        physics = self.physics
        return math.ceil(min(physics.segments * physics.memory_steps / 2, rarely_reached(physics)))

    @property
    def _pairs_a_link(self) -> float:
        """By a rough formula. 1 where no step is skipped, or where nothing is sampled."""
        physics = self.physics
        if not physics.skips or self.searches_by == "exact":
            return 1.0
        pairs = rough_pairs(physics, self._decayed / physics.segments)
        return pairs / float(physics.links_a_step.sum())

    @functools.cached_property
    def lacks_pairs(self) -> bool:
        """Whether the chain's pairs are too rare to sample."""
        if self._pairs_a_link > _PLAINLY_MEET:  # a sample would only cost a compilation
            return False
        physics = self.physics
        say("a first sample")
        pilot = dataclasses.replace(self, steps=None, chains=None, precision=limits.PRECISION)
        rules = (rule.for_physics(physics) for rule in (Cutoff(), Cutoff(self._decayed)))
        samples = (
            first_sample(physics, rule, self.objective, pilot._effort(rule, _CHOOSING, 1 / 8))
            for rule in rules
        )
        return not any(one.good_pairs >= _PILOT_PAIRS and not one.unsettled for one in samples)

    def require_pairs(self, to_learn: bool = False) -> None:
        """The learner draws links as they come, so it needs more pairs than a weighted sample."""
        if not ((to_learn and self._pairs_a_link < _LEARNS_FROM) or self.lacks_pairs):
            return
        physics = self.physics
        name = self.hardware.memory_key
        mend = "Use qrjax.solve_optimum on fewer segments, with one memory and global knowledge"
        if physics.is_solvable:
            fits = size.grid_cells(Structure.of(physics), self.memory_gb) is not None
            mend = (
                "Use qrjax.solve_optimum" if fits else "Use qrjax.solve_optimum on fewer segments"
            )
        raise TooLargeError(
            f"Pairs are too rare to {'learn from' if to_learn else 'sample'} with "
            f"env.segments={physics.segments} and "
            f"env.{name}={self.hardware.as_dict()[name]}: a link takes {physics.waiting_steps:.2g} "
            f"steps to make and decays in {physics.memory_steps:.2g}. {mend}, which needs no "
            "samples, or give longer memories or more env.modes."
            + f" {short_memory_note(self.hardware)}".rstrip()
        )
