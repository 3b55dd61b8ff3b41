"""A quadratic response surface (Box and Wilson, 1951), fitted to noisy scores.

Each generation adds candidates around the present centre. The fit uses all generations near that
centre, so it finds a peak far more closely than any one score could.
"""

from __future__ import annotations

import numpy as np

from qrjax.arrays import HostMatrix, HostVector

# What is expected before any data, for relative scores against logarithms: the curvature of each
# direction, and the spreads of that, of the mixed curvatures and of the slopes.
_CURVATURE, _CURVATURE_SPREAD, _MIXED_SPREAD, _SLOPE_SPREAD = -0.15, 0.5, 0.15, 2.0
_FLATTEST = -0.05  # a flatter surface would send the centre far on noise alone
_NEAR = 0.6  # the distance between centres at which a generation's weight has fallen to 1/e


class Surface:
    def __init__(self, size: int) -> None:
        self._size, self._pairs = size, np.triu_indices(size)
        self._generations: list[tuple[HostMatrix, HostVector]] = []
        self.centre, self._slope, self._curvature = np.zeros(size), np.zeros(size), -np.eye(size)

    def add(self, points: HostMatrix, scores: HostVector) -> None:
        """`scores` are relative to the generation's best."""
        self._generations.append((points, scores))

    def _terms(self, points: HostMatrix) -> HostMatrix:
        moves, (first, second) = points - self.centre, self._pairs
        return np.hstack([moves, moves[:, first] * moves[:, second] / (1 + (first == second))])

    def fit(self) -> bool:
        """By least squares with a prior, around the centre. False if there is nothing to fit.

        Each generation has its own luck, and so its own level.
        """
        if not self._generations:
            return False
        rows, known = [], []
        for points, scores in self._generations:
            weight = np.exp(-(np.max(np.abs(points.mean(axis=0) - self.centre) / _NEAR) ** 2) / 2)
            terms = self._terms(points)
            rows.append(weight * (terms - terms.mean(axis=0)))
            known.append(weight * (scores - scores.mean()))
        terms, scores, is_square = np.vstack(rows), np.concatenate(known), np.equal(*self._pairs)
        prior = np.append(np.zeros(self._size), _CURVATURE * is_square)
        spreads = np.append(
            [_SLOPE_SPREAD] * self._size, np.where(is_square, _CURVATURE_SPREAD, _MIXED_SPREAD)
        )
        noise = known[-1].std() + 1e-9
        for _ in range(3):  # the noise is what the fit leaves of the latest generation
            system = terms.T @ terms + np.diag((noise / spreads) ** 2)
            fitted = prior + np.linalg.solve(system, terms.T @ (scores - terms @ prior))
            noise = (known[-1] - rows[-1] @ fitted).std() + 1e-9
        # A slope that hardly stands out of its error is shrunk, or the centre would wander on
        # noise.
        slope, doubt = fitted[: self._size], noise**2 * np.diag(np.linalg.inv(system))[: self._size]
        self._slope = slope * slope**2 / (slope**2 + doubt)
        curvature = np.zeros((self._size, self._size))
        curvature[self._pairs] = curvature[self._pairs[::-1]] = fitted[self._size :]
        sizes, axes = np.linalg.eigh(curvature)
        self._curvature = axes * np.minimum(sizes, _FLATTEST) @ axes.T
        return True

    def towards_peak(self, low: HostVector, high: HostVector) -> HostVector:
        """The highest point within a box."""
        point = np.clip(self.centre, low, high)
        for at in list(range(self._size)) * 30:  # one direction at a time, which a box allows
            slope = self._slope[at] + self._curvature[at] @ (point - self.centre)
            point[at] = np.clip(point[at] - slope / self._curvature[at, at], low[at], high[at])
        return point
