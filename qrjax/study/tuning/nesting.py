"""Orders of swaps, each as the reach from which every node joins on its left and on its right."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import TypeAlias

import numpy as np

from qrjax.physics.steps import Physics
from qrjax.policies.doubling import spans

Nesting: TypeAlias = tuple[tuple[int, int], ...]  # for each inner node; empty for swaps at once
_ALL_TREES = 5  # segments, up to which every tree is tried


def _trees(segments: int) -> Iterator[Nesting]:
    if segments == 1:
        yield ()
    for left in range(1, segments):
        for before, after in itertools.product(_trees(left), _trees(segments - left)):
            yield (*before, (left, segments - left), *after)


def _balanced(waits: list[float]) -> Nesting:
    """The last swap of each stretch joins two parts that take about as long to make."""
    if len(waits) == 1:
        return ()
    left = 1 + int(np.abs(np.cumsum(waits)[:-1] - sum(waits) / 2).argmin())
    return (*_balanced(waits[:left]), (left, len(waits) - left), *_balanced(waits[left:]))


def mirrored(nesting: Nesting) -> Nesting:
    return tuple((right, left) for left, right in reversed(nesting))


def nestings(physics: Physics) -> list[Nesting]:
    """Swaps at once come first. In the last few, no node waits for a reach above 2 or 4."""
    segments = physics.segments
    usual = tuple(zip(*np.array(spans(np.arange(1, segments), segments)).tolist(), strict=True))
    halves = _balanced([1.0] * segments)
    trees = [usual, mirrored(usual), halves, _balanced((1 / physics.links_a_step).tolist())]
    capped = [
        tuple((min(left, most), min(right, most)) for left, right in tree)
        for most in (2, 4)
        for tree in (usual, halves)
    ]
    return list(
        dict.fromkeys([(), *trees, *(_trees(segments) if segments <= _ALL_TREES else capped)])
    )
