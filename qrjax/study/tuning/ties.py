"""The families of rules, as ways to tie the numbers of a rule together.

There are two rules: the nodes' sheet of timers, and cut-offs by age.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from qrjax.arrays import HostFlags, HostInts, HostMatrix, HostVector
from qrjax.physics.steps import Physics
from qrjax.policies.baselines import Cutoff
from qrjax.policies.doubling import Doubling, doubled_lengths
from qrjax.policies.rule import Rule
from qrjax.policies.timers import Timers
from qrjax.study.tuning.maximise import Space

_KNOTS, _CORNERS = 6, 5  # of a smooth profile, and of one in straight lines
_MOST_ALONE = 20  # groups of numbers that each get a direction of their own
_NARROW = 0.6  # the length of a direction that moves only some of the numbers


class Ties(NamedTuple):
    rule: Callable[[HostVector], Rule]
    lengths: HostInts  # for each number, the length of link that it is for
    directions: HostMatrix  # as `Space` takes them. The first moves all numbers alike.
    lines: HostMatrix | None = None

    def space(self, physics: Physics, starts: Sequence[HostVector], longest: float) -> Space:
        return Space(
            lambda numbers: (physics, self.rule(numbers).for_physics(physics)),
            starts,
            self.directions,
            high=longest,
            lines=self.lines,
            has_rare_links=physics.skips,
        )


def _smooth(lengths: HostInts) -> HostMatrix:
    """A few knots move, and the numbers between them follow."""
    knots = np.unique(lengths)
    if len(knots) > _KNOTS:
        knots = np.unique(np.round(np.geomspace(knots[0], knots[-1], _KNOTS)))
    return np.array([np.interp(np.log(lengths), np.log(knots), one) for one in np.eye(len(knots))])


def _alone(groups: HostInts) -> HostMatrix:
    """Each group moves by itself, unless there are too many to tell apart in the noise."""
    names = np.unique(groups)
    return 1.0 * (groups == names[: len(names) * (len(names) <= _MOST_ALONE), None])


def _directions(*parts: HostMatrix) -> HostMatrix:
    """All numbers together, and then the parts, with none twice."""
    if not parts[0].size:
        return np.zeros((0, 0))
    rows = np.unique(np.concatenate(parts), axis=0)
    return np.concatenate([np.ones((1, rows.shape[1])), _NARROW * rows[~rows.all(axis=1)]])


def _by_length(rule: Callable[[HostVector], Rule], lengths: HostInts) -> Ties:
    return Ties(rule, lengths, _directions(_smooth(lengths)))


def _cutoffs(ages: HostVector) -> Cutoff:
    return Cutoff.by_length(ages.astype(int).tolist())


def single(physics: Physics) -> Ties:
    """In the form of the cut-offs by length, so that the races of both share a compiled program."""
    inner = physics.segments - 1

    def rule(age: HostVector) -> Rule:
        return Cutoff(age[0]) if physics.local else _cutoffs(np.repeat(age, inner))

    return _by_length(rule, np.array([inner]))


def by_length(physics: Physics) -> Ties:
    """Ages add in a swap, so on a long chain the cut-offs do best in straight lines."""
    lengths = np.arange(1, physics.segments)
    if len(lengths) < 2 * _CORNERS:
        return _by_length(_cutoffs, lengths)
    corners = 1 + np.round((len(lengths) - 1) * np.linspace(0, 1, _CORNERS) ** 1.3)
    lines = np.array([np.interp(lengths, corners, one) for one in np.eye(_CORNERS)])
    return Ties(_cutoffs, lengths, _directions(np.eye(_CORNERS)) / 2, lines)


def stored_links(segments: int) -> tuple[HostInts, HostInts]:
    near, far = np.triu_indices(segments + 1, 1)
    return near[far - near < segments], far[far - near < segments]


def by_link(physics: Physics, apart: bool = True) -> Ties:
    """Unless `apart`, links of one length move together."""
    near, far = stored_links(segments := physics.segments)

    def rule(ages: HostVector) -> Rule:
        matrix = np.ones((segments + 1, segments + 1), int)
        matrix[near, far] = ages
        return Cutoff(matrix)

    parts = [_smooth(far - near)]
    if apart:
        alone = _alone(np.arange(len(near)))
        parts += [alone] if len(alone) else [_alone(near), _alone(far)]
    return Ties(rule, far - near, _directions(*parts))


def doubling(physics: Physics) -> Ties:
    """There is a number for each length that is ever stored."""
    lengths = np.array(doubled_lengths(physics.segments))

    def rule(ages: HostVector) -> Rule:
        all_lengths = np.ones(physics.segments - 1)
        all_lengths[lengths - 1] = ages
        return Doubling(_cutoffs(all_lengths))

    return _by_length(rule, lengths)


def for_thresholds(physics: Physics) -> Ties:
    """The cut-offs of `Thresholds`, which has one more for a finished pair."""
    return _by_length(_cutoffs, np.arange(1, physics.segments + 1))


def by_reach(physics: Physics) -> Ties:
    return _by_length(
        lambda timers: Cutoff.by_reach(timers.astype(int).tolist()), np.arange(1, physics.segments)
    )


def by_node(physics: Physics) -> Ties:
    """On an even chain each node's timer to the right is its mirror image's to the left."""
    sides, ahead = 1 if physics.is_even else 2, np.arange(1, physics.segments)

    def rule(timers: HostVector) -> Rule:
        left, *right = timers.astype(int).reshape(sides, -1).tolist()
        return Cutoff.by_node(left, right[0][::-1] if right else None)

    return Ties(rule, np.tile(ahead, sides), _directions(np.kron(np.eye(sides), _smooth(ahead))))


class SheetRows(NamedTuple):
    """The qubits that an inner node can hold, by the side and the reach."""

    faces_right: HostFlags
    ahead: HostInts  # the segments from the node to the end that the qubit faces
    reach: HostInts
    node: HostInts

    @classmethod
    def of(cls, segments: int) -> SheetRows:
        ahead, reach = (np.tile(index + 1, 2) for index in np.tril_indices(segments - 1))
        faces_right = np.arange(len(ahead)) >= len(ahead) // 2
        return cls(faces_right, ahead, reach, np.where(faces_right, segments - ahead, ahead))

    @property
    def far_end(self) -> HostInts:
        return self.node + np.where(self.faces_right, self.reach, -self.reach)


@functools.lru_cache(maxsize=8)
def sheet(segments: int, is_symmetric: bool) -> Ties:
    """A timer for each node, side and reach."""
    rows, inner = SheetRows.of(segments), segments - 1

    def rule(timers: HostVector) -> Rule:
        table = np.zeros((2, inner, inner))
        table[1 * rows.faces_right, rows.node - 1, rows.reach - 1] = timers
        # No link reaches past the end of the chain, so those entries repeat the last that can.
        last = np.stack([np.arange(inner), np.arange(inner)[::-1]])[..., None]
        return Timers(np.take_along_axis(table, np.minimum(np.arange(inner), last), axis=2))

    side = rows.ahead + segments * rows.faces_right * (not is_symmetric)
    parts = [_smooth(rows.reach), _alone(side * segments + rows.reach)]
    if not len(parts[1]):
        parts += [_smooth(rows.ahead - rows.reach + 1), _smooth(rows.ahead), _alone(side)]
    return Ties(rule, rows.reach, _directions(*parts))
