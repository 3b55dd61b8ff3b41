"""The outside view of a state: a matrix of ages with one entry for each pair of nodes."""

from __future__ import annotations

from typing import Any

import numpy as np

from qrjax.chain.rules import MAX_AGE, Links
from qrjax.errors import InputError


def links_of(ages: Any) -> Links:
    """From integers [batch, n + 1, n + 1], whose entry (i, j) with i < j is a link's age or 0."""
    ages = np.asarray(ages)
    if ages.ndim != 3 or ages.shape[1] != ages.shape[2] or ages.shape[1] < 2:
        raise InputError(f"ages has shape {ages.shape}: give [batch, n + 1, n + 1].")
    if not np.all((ages >= 0) & (ages == np.round(ages))):
        raise InputError("ages has a negative or fractional entry: give whole steps, 0 for none.")
    ages = np.triu(ages, 1)
    if max(np.count_nonzero(ages, axis=axis).max(initial=0) for axis in (1, 2)) > 1:
        raise InputError("ages puts two links in one memory: keep one in each row and column.")
    rows = ages[:, :-1]
    age = np.minimum(rows.max(axis=2), MAX_AGE)
    return Links(rows.argmax(axis=2).T.astype(np.int32), age.T.astype(np.int32))


def matrix_of(links: Links, values: Any) -> np.ndarray:
    """Spreads one value for each link, [n, batch], over [batch, n + 1, n + 1]."""
    far, values = np.asarray(links.far), np.asarray(values)
    matrix = np.zeros((far.shape[1], len(far) + 1, len(far) + 1), values.dtype)
    node, chain = np.nonzero(far)
    matrix[chain, node, far[node, chain]] = values[node, chain]
    return matrix
