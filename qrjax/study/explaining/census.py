"""What a policy meets and does in a sample of its steady state."""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from qrjax.arrays import Flags, HostFlags, HostInts
from qrjax.chain.decisions import DECISIONS, SWAP
from qrjax.chain.phases import phase_of
from qrjax.chain.process import Transition
from qrjax.chain.state import State
from qrjax.tables import Row

Link: TypeAlias = tuple[int, int]


class Census(NamedTuple):
    """Each distinct state with each action taken there, the most frequent first."""

    state: State  # [row, entry]
    action: HostFlags  # [row, entry]
    times: HostInts
    visits: HostInts  # of the entry's state, whatever the action


def take_census(state: State, action: Flags, unit: float) -> Census:
    """From recorded arrays [time, row, chain]. A `unit` above 1 rounds the ages up to it."""
    layout, age = state.layout, np.asarray(state.age, float)
    age = np.ceil(age / unit) * unit if unit > 1 else age.round(3)
    parts = [
        np.moveaxis(np.asarray(part, float), 1, -1).reshape(-1, layout.rows)
        for part in (state.far, age, action & state.stands)
    ]
    # The same links in other rows of their node are the same state.
    order = np.lexsort((parts[1], -parts[0], layout.near + 0 * parts[0]))
    rows = np.concatenate([np.take_along_axis(part, order, axis=1) for part in parts], axis=1)
    entries, times = np.unique(rows, axis=0, return_counts=True)
    new_state = np.append(True, np.diff(entries[:, : 2 * layout.rows], axis=0).any(axis=1))
    number = np.cumsum(new_state) - 1
    visits = np.bincount(number, times).astype(int)[number]
    order = np.lexsort((-times, number, -visits))
    far, age, chosen = np.split(entries[order].T, 3)
    return Census(State(far.astype(np.int32), age, layout), chosen > 0, times[order], visits[order])


def census_rows(record: Transition, unit: float = 1) -> list[Row]:
    """The paper's census. A link is written (i,j)@age."""
    rows: list[Row] = []
    for decision in DECISIONS.values():
        if not decision.is_yes_or_no or decision.name not in record.answers:
            continue
        state, phase = record.seen_for(decision), phase_of(decision).name
        acted = jax.jit(jax.vmap(decision.acted))(state, record.answers[decision.name])
        census, near = take_census(state, np.asarray(acted), unit), state.layout.near.tolist()
        total = int(census.times.sum())
        columns = (
            census.state.far.T,
            census.state.age.T,
            census.action.T,
            census.times,
            census.visits,
        )
        for far, age, yes, times, visits in zip(
            *(column.tolist() for column in columns), strict=True
        ):
            links = sorted(link for link in zip(near, far, age, yes, strict=True) if link[1])
            names = (
                str(i) if decision is SWAP else f"({i},{j})" for i, j, _, acts in links if acts
            )
            nothing = f"{decision.name} {'none' if decision.counted else 'all'}"
            done = " ".join(f"{decision.verb} {name}" for name in names) or nothing
            held = " ".join(f"({i},{j})@{link_age:.12g}" for i, j, link_age, _ in links) or "empty"
            counts = {"visits": visits, "share": visits / total, "action": done, "times": times}
            rows.append({"phase": phase, "state": held, **counts})
    return rows


def common_pairs(census: Census, most: int) -> list[tuple[Link, Link]]:
    """The pairs of links most often held with no third, or failing that with others."""
    far, near = np.asarray(census.state.far), census.state.layout.near
    held = np.count_nonzero(far, axis=0)
    counts: dict[tuple[Link, Link], int] = {}
    for entry in np.flatnonzero(held == 2 if (held == 2).any() else held > 2):
        first, second = sorted(
            (int(near[row]), int(far[row, entry])) for row in np.flatnonzero(far[:, entry])[:2]
        )
        if first != second:
            counts[first, second] = counts.get((first, second), 0) + int(census.times[entry])
    return sorted(counts, key=lambda pair: -counts[pair])[:most]
