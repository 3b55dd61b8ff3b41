"""The outside view of a state: a matrix of ages with one entry for each pair of nodes."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from qrjax.arrays import Floats, HostInts, Reals, Rows
from qrjax.chain.state import Layout, State
from qrjax.errors import InputError


def state_of_links(layout: Layout, near: HostInts, far: HostInts, age: Reals) -> State:
    """From links [link, chain] in the order of their nodes, with `far` 0 for none.

    Each takes the first free row of its left node.
    """
    link, chain = np.nonzero(far)
    row = np.where(near > 0, near + layout.spare, np.cumsum(far > 0, axis=0) - 1)[link, chain]
    ages, shape = np.asarray(age), (layout.rows, far.shape[1])
    far_rows, age_rows = np.zeros(shape, np.int32), np.zeros(shape, ages.dtype)
    far_rows[row, chain], age_rows[row, chain] = far[link, chain], ages[link, chain]
    return State(far_rows, age_rows, layout)


def state_of(ages: ArrayLike, measuring_ends: bool = False) -> State:
    """From [batch, n + 1, n + 1], whose entry (i, j) with i < j is a link's age, or 0 for none."""
    ages = np.asarray(ages, float)
    if ages.ndim != 3 or ages.shape[1] != ages.shape[2] or ages.shape[1] < 2:
        raise InputError(f"ages has shape {ages.shape}: give [batch, n + 1, n + 1].")
    if not np.all((ages >= 0) & np.isfinite(ages)):
        raise InputError("ages has an entry that is negative or not finite: give 0 for no link.")
    layout, ages = Layout(ages.shape[1] - 1, measuring_ends), np.triu(ages, 1)
    stored = slice(1, -1) if measuring_ends else slice(None)
    in_use = [np.count_nonzero(ages, axis=axis) for axis in (1, 2)]
    if max(side[:, stored].max(initial=0) for side in in_use) > 1:
        raise InputError("ages puts two links in one memory: keep one in each row and column.")
    if in_use[1][:, 0].max(initial=0) > layout.spare + 1:
        raise InputError("ages holds a link from end to end: leave it out, since it is delivered.")
    near, far = (nodes[:, None] for nodes in np.triu_indices(layout.segments + 1, 1))
    listed = ages[:, near[:, 0], far[:, 0]].T
    return state_of_links(layout, near, far * (listed > 0), listed)


def matrix_of(state: State, values: Rows) -> Floats:
    """Spreads one value for each link, [row, batch], over [batch, n + 1, n + 1]."""
    far, nodes = np.asarray(state.far), state.segments + 1
    matrix = np.zeros((far.shape[1], nodes, nodes))
    row, chain = np.nonzero(far)
    matrix[chain, state.layout.near[row], far[row, chain]] = np.asarray(values)[row, chain]
    return matrix
