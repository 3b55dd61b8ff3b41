"""Places and distances on the WGS 84 ellipsoid."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

if TYPE_CHECKING:
    from pyproj import Geod


class Place(NamedTuple):
    longitude: float  # degrees
    latitude: float

    @property
    def is_on_earth(self) -> bool:
        return abs(self.longitude) <= 180 and abs(self.latitude) <= 90


Course: TypeAlias = Sequence[Place]  # the corners of a line


@functools.cache
def _earth() -> Geod:
    from pyproj import Geod  # slow to import

    return Geod(ellps="WGS84")


def length_km(course: Course) -> float:
    longitudes, latitudes = zip(*course, strict=True)
    return float(_earth().line_length(longitudes, latitudes)) / 1e3


def distances_km(place: Place, others: Sequence[Place]) -> list[float]:
    (longitudes, latitudes), count = zip(*others, strict=True), len(others)
    there = _earth().inv([place[0]] * count, [place[1]] * count, list(longitudes), list(latitudes))
    return [metres / 1e3 for metres in there[2]]


def part_way(course: Course, share: float) -> Place:
    """The place at that share of the line's length."""
    left = share * length_km(course) * 1e3
    for near, far in itertools.pairwise(course):
        bearing, _, metres = _earth().inv(*near, *far)
        if left <= metres:
            return Place(*_earth().fwd(*near, bearing, left)[:2]) if left else near
        left -= metres
    return course[-1]
