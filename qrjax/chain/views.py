"""The outside views of a state: a matrix of ages by pairs of nodes, and a list of links."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from qrjax.arrays import Floats, HostInts, Reals, Rows
from qrjax.chain.layout import Layout
from qrjax.chain.state import State
from qrjax.errors import InputError


def _rows_of(layout: Layout, near: HostInts, far: HostInts) -> HostInts:
    """For links [link, chain], each the first row of its left node that no earlier one has."""
    stands, nodes = far > 0, np.arange(layout.segments)[:, None, None]
    earlier = ((np.cumsum(stands & (near == nodes), axis=1) - 1) * (near == nodes)).sum(axis=0)
    return (np.searchsorted(layout.near, near) + earlier) * stands


def state_of_links(layout: Layout, near: HostInts, far: HostInts, age: Reals) -> State:
    """From links [link, chain], with `far` 0 for none."""
    link, chain = np.nonzero(far)
    row, ages, shape = (
        _rows_of(layout, near, far)[link, chain],
        np.asarray(age),
        (layout.rows, far.shape[1]),
    )
    far_rows, age_rows = np.zeros(shape, np.int32), np.zeros(shape, ages.dtype)
    far_rows[row, chain], age_rows[row, chain] = far[link, chain], ages[link, chain]
    return State(far_rows, age_rows, layout)


def listed_state(links: ArrayLike, layout: Layout) -> tuple[State, HostInts]:
    """From [batch, link, 3]: left node, right node and age. Also gives each link's row."""
    listed = np.asarray(links, float)
    if listed.ndim != 3 or listed.shape[2] != 3:
        raise InputError(f"links has shape {listed.shape}: give [batch, link, 3].")
    near, far, age = listed.T
    valid = (near % 1 == 0) & (far % 1 == 0) & (near >= 0) & (near < far) & (far <= layout.segments)
    if not np.all(valid & (age > 0) & np.isfinite(age) | (listed.T == 0).all(axis=0)):
        raise InputError(
            f"links: give each as (left, right, age) with 0 ≤ left < right ≤ {layout.segments} "
            "and an age above 0, or as three zeros."
        )
    near, far = near.astype(int), far.astype(int)
    for node in range(layout.segments + 1):
        end = layout.measuring_ends and node in (0, layout.segments)
        most = max(((ends == node) & (far > 0)).sum(axis=0).max(initial=0) for ends in (near, far))
        if most > (layout.first_rows if end else layout.memories):
            raise InputError(
                f"links puts {most} on one side of node {node}: env.memories={layout.memories}."
            )
    return state_of_links(layout, near, far, age), _rows_of(layout, near, far)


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
    if in_use[1][:, 0].max(initial=0) > layout.first_rows:
        raise InputError("ages holds a link from end to end: leave it out, since it is delivered.")
    # Each node's one link, but for node 0, which may have one to every other.
    nodes = np.arange(1, layout.segments + 1)[:, None]
    near = np.concatenate([0 * nodes, nodes[:-1]])
    listed = np.concatenate([ages[:, 0, 1:], ages[:, 1:-1].max(axis=2)], axis=1).T
    far = np.concatenate([nodes + np.zeros(len(ages), int), ages[:, 1:-1].argmax(axis=2).T])
    return state_of_links(layout, near, far * (listed > 0), listed)


def matrix_of(state: State, values: Rows) -> Floats:
    """Spreads one value for each link, [row, batch], over [batch, n + 1, n + 1]."""
    far, nodes = np.asarray(state.far), state.segments + 1
    matrix = np.zeros((far.shape[1], nodes, nodes))
    row, chain = np.nonzero(far)
    matrix[chain, state.layout.near[row], far[row, chain]] = np.asarray(values)[row, chain]
    return matrix
