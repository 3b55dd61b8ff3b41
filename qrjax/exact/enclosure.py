"""A polytope that holds the per-step means of every policy, and shrinks cut by cut.

A convex objective is greatest at a vertex, so the best vertex is an upper bound on the optimum.
"""

from __future__ import annotations

import itertools
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from qrjax.arrays import HostVector
from qrjax.physics.objectives import FIELDS, Objective, fields_used, tangent
from qrjax.physics.pairs import pair_table
from qrjax.physics.steps import Physics

# The weights of the four Bell states as functions of `Means`. None can be negative.
_BELL_WEIGHTS = np.array(
    [[2, 1, 1, -2, 0], [2, -1, -1, -2, 0], [0, 1, -1, 2, 0], [0, -1, 1, 2, 0]], float
)


class _Vertex(NamedTuple):
    value: float
    means: HostVector
    faces: frozenset[Hashable]


class Enclosure:
    """Each vertex is kept with the faces that it lies on, which tell its neighbours."""

    def __init__(self, physics: Physics, objective: Objective) -> None:
        self._objective = objective
        corners = _pair_box(physics, objective)
        self._dimension = len(corners[0][1]) + 1
        # A pyramid: from no pairs at all to one pair a step, anywhere in the box.
        sides = frozenset().union(*(faces for _, faces in corners))
        self._vertices = [self._vertex(np.zeros(FIELDS), sides)]
        self._vertices += [self._vertex(means, faces | {"top"}) for means, faces in corners]
        self._cuts = itertools.count()
        if fields_used(objective).yy:
            for weights in _BELL_WEIGHTS:
                self.cut(-weights, 0.0)

    def _vertex(self, means: HostVector, faces: frozenset[Hashable]) -> _Vertex:
        return _Vertex(tangent(self._objective, means)[0], means, faces)

    def best(self) -> tuple[float, HostVector]:
        """The upper bound on the objective, and the means at which it is reached."""
        value, means, _ = max(self._vertices, key=lambda vertex: vertex.value)
        return value, means

    def cut(self, weights: HostVector, bound: float) -> None:
        """Keeps the part where weights · means ≤ bound."""
        face = next(self._cuts)
        kept: list[tuple[_Vertex, float]] = []
        lost: list[tuple[_Vertex, float]] = []
        for vertex in self._vertices:
            excess = float(weights @ vertex.means - bound)
            rounding = 1e-13 * (np.abs(weights) @ np.abs(vertex.means))
            (lost if excess > rounding else kept).append((vertex, excess))
        self._vertices = [vertex for vertex, _ in kept]
        for (inner, below), (outer, above) in itertools.product(kept, lost):
            shared = inner.faces & outer.faces
            if len(shared) >= self._dimension - 1:
                below = min(below, 0.0)
                means = (above * inner.means - below * outer.means) / (above - below)
                self._vertices.append(self._vertex(means, shared | {face}))


def _pair_box(
    physics: Physics, objective: Objective
) -> list[tuple[HostVector, frozenset[Hashable]]]:
    """Corners of a box that holds every delivered pair, with the faces that each lies on.

    A correlation lies between its values at the two youngest ages and at no age at all.
    Correlations that decay alike share one axis, which keeps the search low in dimension.
    """
    used = fields_used(objective)
    pairs = pair_table(physics, physics.youngest_age + np.arange(2), objective)
    youngest = pairs[0]
    axes: dict[tuple[float | str, float], list[int]] = {}
    for axis in range(3):
        decay = (float(physics.log_decay[axis]), float(physics.decay_sign[axis]))
        if used[axis + 1] and decay != (0.0, 1.0):
            axes.setdefault(decay, []).append(axis + 1)
    if used.own_key:
        axes["own_key", 1.0] = [4]
    faded = np.array([1.0, 0.0, 0.0, 0.5, 0.0])
    corners: list[tuple[HostVector, frozenset[Hashable]]] = []
    for ends in itertools.product((0, 1), repeat=len(axes)):
        means = youngest.copy()
        for end, (kind, fields) in zip(ends, axes.items(), strict=True):
            if end:
                means[fields] = (pairs[1] if kind[1] < 0 else faded)[fields]
        corners.append((means, frozenset(enumerate(ends))))
    return corners
