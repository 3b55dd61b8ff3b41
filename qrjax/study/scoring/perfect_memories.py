"""What a chain would make if its memories neither decayed nor lost anything."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import numpy as np

from qrjax import limits
from qrjax.exact.evaluate import ROUNDING
from qrjax.exact.grid import Grid
from qrjax.exact.method import QUICK, for_policy
from qrjax.exact.moments import no_cutoff_means
from qrjax.exact.optimum import TOLERANCE, find_optimum
from qrjax.physics.conversion import physics_of
from qrjax.physics.flaws import with_perfect_memories
from qrjax.physics.hardware import Hardware
from qrjax.physics.objectives import Objective, tangent
from qrjax.physics.pairs import pair_table
from qrjax.physics.rate import FoundBy, RateEstimate
from qrjax.physics.steps import Physics
from qrjax.policies.base import Policy
from qrjax.policies.baselines import LONGEST_CUTOFF, Cutoff
from qrjax.policies.doubling import Doubling
from qrjax.sampling.sampler import chains_for_short_samples, default_steps
from qrjax.study.scoring.estimate import Effort, estimate
from qrjax.study.tuning.best_protocol import tuned_protocol
from qrjax.study.tuning.judges import GENERATION_SHARE, Judge, RaceJudge, SolverJudge
from qrjax.study.tuning.protocol import Protocol

_SMALLER = 16  # times, than a quoted sample
_PAIRS = Objective("pairs")
_TICKS_A_LINK, _QUICK_WORK = 100, 2e5
_PRECISION = 0.03  # of α


def _worth(
    physics: Physics, objective: Objective, pairs: float, error: float, method: FoundBy
) -> RateEstimate:
    """The key rate of `pairs` a second. With no storage or distillation, all pairs are alike."""
    pair = pair_table(physics, [2.0], objective)[0] / float(physics.steps_per_second)
    errors = (abs(tangent(objective, pair)[0]) * error, pair[0] * error)
    return RateEstimate.of(physics, objective, pair * pairs, errors, method)


def _sampled(physics: Physics, policy: Policy, objective: Objective) -> RateEstimate:
    # As many chains as in any other sample, which spares a compilation.
    chains = chains_for_short_samples(physics, policy, steps := default_steps(physics, policy))
    return estimate(physics, policy, objective, Effort(None, steps // _SMALLER, chains, if_thin=1))


def _has_moments(physics: Physics) -> bool:
    return for_policy(physics, Cutoff().for_physics(physics), _PAIRS, QUICK).kind == "moments"


def _keeping_everything(physics: Physics, objective: Objective) -> RateEstimate:
    policy = Cutoff().for_physics(physics)
    if not _has_moments(physics):
        return _sampled(physics, policy, objective)
    pairs = estimate(physics, policy, _PAIRS, Effort(QUICK))
    return _worth(physics, objective, pairs.raw_rate, pairs.raw_error, "exact")


def _with_swaps_put_off(physics: Physics, objective: Objective) -> RateEstimate:
    """Ages do not matter, so the solver needs only to know which links stand."""
    tick = max(round(physics.waiting_steps / _TICKS_A_LINK), 1)
    # The ways for links to stand grow about fivefold with each segment, and sweeps with the wait.
    work = 5 ** (physics.segments + 2 * physics.measuring_ends) * physics.waiting_steps / tick
    if work > _QUICK_WORK:
        return _sampled(physics, Doubling(Cutoff()), objective)
    ageless = dataclasses.replace(physics, node_weights=np.zeros(physics.segments + 1))
    # One cell holds every age. A swap that is put off waits for a tick, which costs little.
    grid = Grid(cells=2, width=float(LONGEST_CUTOFF), tick=tick, exact=True)
    best = find_optimum(ageless, _PAIRS, grid, TOLERANCE, QUICK.memory_gb)
    assert best.bound is not None
    pairs, error = np.array([best.key, best.bound - best.key]) * float(physics.steps_per_second)
    return _worth(physics, objective, pairs, error + ROUNDING * pairs, "exact")


def _judge(start: Protocol) -> Judge:
    physics, objective = start.physics, start.objective
    if not _has_moments(physics):
        jumps = default_steps(physics, Cutoff()) / 4 * GENERATION_SHARE
        return RaceJudge(objective, 0, jumps, 2 * limits.PRECISION)
    return SolverJudge(
        objective,
        lambda entrant: (
            no_cutoff_means(entrant[0])[0] * pair_table(entrant[0], [2.0], objective)[0]
        ),
        _PRECISION,
    )


def _rates(hardware: Hardware, objective: Objective, now: RateEstimate) -> Iterator[RateEstimate]:
    perfect = with_perfect_memories(hardware)
    given = physics = physics_of(perfect.without_distillation())
    if perfect.bright_state_follows or physics_of(perfect).can_distil:
        judge = _judge(start := Protocol.guessed(perfect, objective))
        best = tuned_protocol(start, judge, thorough=not judge.is_noisy)
        physics = physics_of(best.built.without_distillation())
        if best.distils:
            yield _sampled(*best.entrant, objective)
    yield _keeping_everything(physics, objective)
    if physics.swap_control and physics.swap_success is not None and physics.segments > 2:
        yield _with_swaps_put_off(physics, objective)
    # Perfect memories can play the present policy too, by feigning the old ones' losses and decay.
    if now.mean_age is not None:
        yield now
    elif now.key_rate is not None:
        yield _worth(given, objective, now.raw_rate, now.raw_error, now.method)


def rate_with_perfect_memories(
    hardware: Hardware, objective: Objective, now: RateEstimate
) -> RateEstimate:
    """The best of the policies that are quick to find, and of the one that has the rate `now`."""
    best, *others = _rates(hardware, objective, now)
    for other in others:
        # An exact rate does not give way to a sample of the same rate that came out high.
        doubt = (other.error or 0) if best.method == "exact" else 0
        best = other if other.merit - doubt > best.merit else best
    return best
