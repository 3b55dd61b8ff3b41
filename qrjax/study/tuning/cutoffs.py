"""Rules made of cut-offs, from the bare numbers that the tuner moves."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from qrjax.arrays import HostVector
from qrjax.chain.layout import Layout
from qrjax.physics.steps import Physics
from qrjax.policies.base import Policy
from qrjax.policies.baselines import LONGEST_CUTOFF, Cutoff
from qrjax.policies.doubling import Doubling, doubled_lengths
from qrjax.policies.rule import Rule
from qrjax.policies.timers import Timers
from qrjax.study.tuning.tuner import Tunable, smooth_directions, straight_lines


def ladder(first: int = 1) -> list[int]:
    """1, 2, 3, 4, 6, 8, 11, 16, 23, 32, ..., or rungs as far apart that `first` is one of."""
    rungs = {round(first * 2 ** (half / 2)) for half in range(-100, 100)}
    return sorted(rung for rung in rungs if 1 <= rung <= LONGEST_CUTOFF)


def best_rung(score: Callable[[int], tuple[float, bool]], segments: int, first: int = 1) -> int:
    """Climbs the ladder from `first`, for a solver whose cost grows steeply with the cut-off.

    `score` also says whether a cut-off is too long to matter. Below about 2n the curve can have two
    peaks, since each cut-off lets longer links stand. Past that it is taken to have one.
    """
    rungs = ladder(first)
    bottom = top = rungs.index(first)
    for at in range(bottom, len(rungs)):
        top = at if score(rungs[at])[0] > score(rungs[top])[0] else top
        past_peak = at > top and score(rungs[top])[0] > -math.inf
        if score(rungs[at])[1] or (past_peak and rungs[at] >= 2 * segments):
            break
    while top == bottom > 0 and -math.inf < score(rungs[top])[0] <= score(rungs[top - 1])[0]:
        top = bottom = top - 1
    return rungs[top]


def ramps(level: float, count: int) -> list[HostVector]:
    """Starts for cut-offs by length, around the best single one.

    The flat one alone lies on a plateau, since short links seldom reach the cut-off of long ones.
    """
    lengths = np.arange(1, count + 1)
    shapes = [scale * (lengths / count) ** power for power in (0.5, 0.9) for scale in (0.7, 1, 1.4)]
    least = np.minimum(lengths + 1, level)
    return [np.full(count, float(level)), *(np.maximum(level * shape, least) for shape in shapes)]


def of_cutoffs(
    physics: Physics,
    rule: Callable[[HostVector], Policy],
    starts: Sequence[Sequence[float] | HostVector],
    longest: float,
    profiles: int = 1,
) -> Tunable:
    """The numbers are so many `profiles` of equal length, one after the other."""
    count = len(starts[0]) // profiles
    return Tunable(
        lambda ages: (physics, rule(ages).for_physics(physics)),
        [list(start) for start in starts],
        high=longest,
        directions=np.kron(np.eye(profiles), smooth_directions(count)),
        broad_directions=np.tile(smooth_directions(count, 2), profiles) if count > 3 else None,
        has_rare_links=physics.skips,
        lines=straight_lines(count) if profiles == 1 and not physics.local else None,
    )


def default_name(physics: Physics) -> str:
    """That of the strongest family of n − 1 cut-offs that the chain can run."""
    if Layout.of(physics).needs_reach:
        return "cutoff_by_reach"
    return "cutoff_by_node" if physics.local else "cutoff_by_length"


def by_default(ages: HostVector, physics: Physics) -> Rule:
    return _BY_NAME[default_name(physics)](ages)


def single(ages: HostVector, physics: Physics) -> Rule:
    """In the form of that rule, so that the races of both share a compiled program."""
    return by_default(np.repeat(ages, physics.segments - 1), physics)


def by_length(ages: HostVector) -> Cutoff:
    return Cutoff.by_length(ages.astype(int).tolist())


def by_node(timers: HostVector, sides: int = 1) -> Timers:
    """For a link to the left of each node, and then perhaps to the right of its mirror image."""
    left, *right = timers.astype(int).reshape(sides, -1).tolist()
    return Cutoff.by_node(left, right[0][::-1] if right else None)


def by_reach(timers: HostVector) -> Timers:
    return Cutoff.by_reach(timers.astype(int).tolist())


def stored_links(segments: int) -> tuple[HostVector, HostVector]:
    near, far = np.triu_indices(segments + 1, 1)
    return near[far - near < segments], far[far - near < segments]


def by_link(ages: HostVector, segments: int) -> Cutoff:
    matrix = np.ones((segments + 1, segments + 1), int)
    matrix[stored_links(segments)] = ages
    return Cutoff(matrix)


def doubling(ages: HostVector, segments: int) -> Doubling:
    """There is a number for each length that is ever stored."""
    all_lengths = np.ones(segments - 1)
    all_lengths[np.array(doubled_lengths(segments)) - 1] = ages
    return Doubling(by_length(all_lengths))


_BY_NAME: dict[str, Callable[[HostVector], Rule]] = {
    "cutoff_by_length": by_length,
    "cutoff_by_node": by_node,
    "cutoff_by_reach": by_reach,
}
