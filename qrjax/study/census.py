"""What a policy meets and does in its steady state."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import numpy as np

from qrjax.chain.process import Transition
from qrjax.chain.rules import Links, ready_nodes

Link = tuple[int, int]


class Census(NamedTuple):
    """Each distinct state with each action taken there, the most frequent first."""

    links: Links  # [n, entry]
    action: np.ndarray  # [n, entry]
    times: np.ndarray
    visits: np.ndarray  # of the entry's state, whatever the action


def take_census(links: Links, action: Any) -> Census:
    """From recorded arrays [time, n, chain]."""
    parts = (links.far, links.age, action & (links.far > 0))
    rows = np.concatenate(
        [np.moveaxis(part, 1, -1).reshape(-1, part.shape[1]) for part in parts], axis=1
    )
    entries, times = np.unique(rows, axis=0, return_counts=True)
    segments = links.far.shape[1]
    new_state = np.append(True, np.diff(entries[:, : 2 * segments], axis=0).any(axis=1))
    state = np.cumsum(new_state) - 1
    visits = np.bincount(state, times).astype(int)[state]
    order = np.lexsort((-times, state, -visits))
    far, age, chosen = np.split(entries[order].T, 3)
    return Census(Links(far, age), chosen > 0, times[order], visits[order])


def census_rows(record: Transition) -> list[dict[str, Any]]:
    """The paper's census. A link is written (i,j)@age."""
    decisions = [("discard", record.held, record.kept)]
    if record.swapped is not None:
        decisions.append(("swap", record.before_swap, record.swapped))
    rows = []
    for phase, links, action in decisions:
        if phase == "swap":  # only a node with both memories in use is asked
            action = action & np.asarray(jax.vmap(ready_nodes)(links))
        census = take_census(links, action)
        total = int(census.times.sum())
        columns = (
            census.links.far.T,
            census.links.age.T,
            census.action.T,
            census.times,
            census.visits,
        )
        for far, age, yes, times, visits in zip(
            *(column.tolist() for column in columns), strict=True
        ):
            nodes_used = [node for node, end in enumerate(far) if end]
            if phase == "swap":
                done = " ".join(f"swap {node}" for node in nodes_used if yes[node]) or "swap none"
            else:
                done = (
                    " ".join(f"drop ({n},{far[n]})" for n in nodes_used if not yes[n]) or "keep all"
                )
            state = " ".join(f"({node},{far[node]})@{age[node]}" for node in nodes_used) or "empty"
            rows.append(
                {
                    "phase": phase,
                    "state": state,
                    "visits": visits,
                    "share": visits / total,
                    "action": done,
                    "times": times,
                }
            )
    return rows


def common_pairs(census: Census, most: int) -> list[tuple[Link, Link]]:
    """The pairs of links most often held with no third, or failing that with others."""
    far = census.links.far
    held = np.count_nonzero(far, axis=0)
    counts: dict[tuple[Link, Link], int] = {}
    for entry in np.flatnonzero(held == 2 if (held == 2).any() else held > 2):
        first, second = np.flatnonzero(far[:, entry])[:2].tolist()
        pair = ((first, int(far[first, entry])), (second, int(far[second, entry])))
        counts[pair] = counts.get(pair, 0) + int(census.times[entry])
    return sorted(counts, key=lambda pair: -counts[pair])[:most]
