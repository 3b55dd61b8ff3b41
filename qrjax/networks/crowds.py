"""What a network sees of a link among several memories. Counts are shares of their number."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np

from qrjax.arrays import Floats, Rows
from qrjax.chain.compiling import stored
from qrjax.chain.pairing import ending_at
from qrjax.chain.rows import look_up, row_numbers
from qrjax.chain.state import State
from qrjax.networks.features import Clock, View, age_features, stacked
from qrjax.networks.terrain import around


def _own(state: State, clock: Clock) -> list[Rows]:
    """The link alone, with its place in the chain."""
    near, far, segments = state.near, jnp.maximum(state.far, state.near + 1), state.segments
    return [
        jnp.log((far - near).astype(state.age.dtype)),
        *age_features(state.age, clock),
        2 * jnp.exp(-state.age / clock.memory),
        2 * (far - near) / segments,
        2 / (1 + near),
        2 / (1 + segments - far),
    ]


def rank_view(state: State, clock: Clock, terrain: Floats | None) -> View:
    """For the order of joining. The first feature is the priority from which learning starts."""
    own = _own(state, clock)
    features = stacked([state.far - state.near - own[1] / 4, *own], state.age)
    place = row_numbers(state.far) + 0 * state.far
    return View(features, place, around(terrain, state.near, state.far))


def crowd_view(state: State, clock: Clock, terrain: Floats | None) -> View:
    """A unit for each row: its link, its rivals at both nodes, and what waits beyond them."""
    layout, own = state.layout, stored(_own(state, clock))
    counted = stacked([1, own[0], own[1]], state.age) * state.stands[None] / layout.memories
    # For each node, the share of its memories in use, and the sums of log length and log age.
    of_node = np.equal.outer(np.arange(layout.segments + 1), layout.near).astype(state.age.dtype)
    starting = stored([of_node @ rows for rows in counted])
    ending = stored([ending_at(state, rows) for rows in counted])
    spanning = stored(np.tri(layout.segments + 1, dtype=of_node.dtype) @ (starting[0] - ending[0]))

    def pool(sums: list[Floats]) -> list[Floats]:
        return [sums[0], *(total / jnp.maximum(sums[0], 1e-6) for total in sums[1:])]

    def side(alike: list[Floats], partners: list[Floats], way: int) -> list[Floats]:
        """By node: the links that lie as this one does, and those that it could be joined to."""

        def beyond(by_node: Floats, nodes: int) -> Floats:
            padded = jnp.pad(by_node, ((2, 2), (0, 0)))
            return padded[2 + way * nodes :][: len(by_node)]

        coming = [beyond(rows, 1) for rows in partners]
        covered = beyond(spanning, 1 if way < 0 else 0)
        return stored([*alike, *coming, beyond(alike[0], 1), beyond(partners[0], 2), covered])

    pools = stored((pool(starting), pool(ending)))
    left = [rows[layout.near] for rows in side(*pools, -1)]
    right = [look_up(rows, state.far) for rows in side(*pools[::-1], 1)]
    for end in (left, right):  # how it differs from its rivals
        end[1:3] = [mine - mean for mine, mean in zip(own, end[1:3], strict=False)]
    cover = spanning[:-1]
    whole = stacked([cover.mean(axis=0), cover.min(axis=0), layout.memories**-0.5], cover[0])
    features = stacked([*own, *left, *right, *whole[:, None]], state.age)
    place = row_numbers(state.far) + 0 * state.far
    terrain = around(terrain, state.near, state.far)
    return View(features, place, terrain, whole, state.stands, state.stands)
