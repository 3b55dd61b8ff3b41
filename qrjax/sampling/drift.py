"""Tells whether a sample is still on its way to the steady state.

The burn-in is set by the wait for a link. A chain can be far slower than that, as when links that
cannot be joined fill its memories until a very long cut-off frees them.
"""

from __future__ import annotations

import math

import numpy as np

from qrjax.arrays import HostMatrix, HostVector

_SIGNIFICANT = 4.5  # σ; a steady sample passes this once in 1e5 times
_NEGLIGIBLE = 2e-3  # of the rate; with certain links all chains keep time, and σ is 0
_OUTLIER = 8  # σ
_LEAST_OUTLIER = 4.5  # in √pairs: no pair, where Poisson's law expects 20


def _halves_differ(early: HostMatrix, late: HostMatrix, weights: HostVector) -> bool:
    paid = [weights @ half[:-1] for half in (early, late)]
    rate = (paid[0] + paid[1]).sum() / (early[-1] + late[-1]).sum()
    before, after = (
        (rewards - rate * half[-1]) / half[-1].mean()
        for rewards, half in zip(paid, (early, late), strict=True)
    )
    change = after - before
    error = change.std(ddof=1) / math.sqrt(len(change))
    return bool(abs(change.mean()) > max(_SIGNIFICANT * error, _NEGLIGIBLE * abs(rate)))


def _some_chains_stand_apart(pairs: HostVector) -> bool:
    """A few stalled chains move no mean yet, but more will follow."""
    roots = np.sqrt(pairs)  # whose spread hardly depends on the count
    distances = np.abs(roots - np.median(roots))
    sigma = 1.48 * np.median(distances)
    return bool(distances.max() > max(_OUTLIER * sigma, _LEAST_OUTLIER))


def drifts(early: HostMatrix, late: HostMatrix, weights: HostVector) -> bool:
    """From each half's sums [field, chain], with the steps last, and the tangent's weights."""
    pairs = np.eye(1, len(weights))[0]
    halves = any(_halves_differ(early, late, weighting) for weighting in (weights, pairs))
    return halves or _some_chains_stand_apart(late[0])
