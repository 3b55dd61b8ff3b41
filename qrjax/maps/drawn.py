"""From the lines and points of a map to a network. GeoJSON and KML both come this way."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qrjax.errors import InputError
from qrjax.maps.earth import Course, Place, distances_km, length_km
from qrjax.maps.records import Edge, Node, Records, is_blank, require_small
from qrjax.maps.sites import listed
from qrjax.text_files import Remark

# A line ends at the nearest point that lies within this many km, or this share of its length.
_NEAR_KM, _NEAR_SHARE = 0.5, 0.02
_SAME_KM = 0.05  # between two points of one name, or the parts of one line
END_NAMES = (
    *(("start", "end"), ("from", "to"), ("source", "target"), ("source", "destination")),
    *(("src", "dst"), ("a_end", "z_end"), ("a_end", "b_end"), ("origin", "destination")),
    *((f"{word}_a", f"{word}_{last}") for word in ("node", "site") for last in "bz"),
    *((f"{word}{gap}1", f"{word}{gap}2") for word in ("node", "site") for gap in ("", "_")),
    *(
        (f"{first}_{word}", f"{last}_{word}")
        for first, last in (("from", "to"), ("start", "end"), ("source", "target"))
        for word in ("node", "site", "name", "id")
    ),
)


class Point(NamedTuple):
    key: Hashable  # its id, by which a line may name it
    node: Node


class Line(NamedTuple):
    name: str
    values: Mapping[str, object]
    parts: Sequence[Course]


class _Nodes:
    """The points, and then the ends that only the lines name."""

    def __init__(self, points: Sequence[Point]) -> None:
        self.by_key: dict[Hashable, Node] = {}
        self._keys: dict[str, list[Hashable]] = {}  # by id or name
        for at, (key, node) in enumerate(points):
            twins = (self.by_key[other] for other in self._keys.get(node.name, ()))
            is_repeat = (self._is_same(node, twin) for twin in twins)
            if key is not None or not any(is_repeat):
                self._add(("point", at), key, node)
        self._points = list(self.by_key)
        self._places = [place for node in self.by_key.values() if (place := node.place)]

    @staticmethod
    def _is_same(node: Node, other: Node) -> bool:
        places = [place for place in (node.place, other.place) if place]
        return len(places) == 2 and length_km(places) < _SAME_KM

    def _add(self, key: Hashable, known_as: object, node: Node) -> Hashable:
        self.by_key[key] = node
        for word in {node.name, *(() if known_as is None else (str(known_as),))}:
            self._keys.setdefault(word, []).append(key)
        return key

    def named(self, end: object, place: Place | None) -> Hashable:
        """`end` is a name, an id, or a record with either, as in the Open Fibre Data Standard."""
        record = end if isinstance(end, dict) else {"name": end}
        word = str(record["name"] if is_blank(record.get("id")) else record["id"]).strip()
        if keys := self._keys.get(word):
            places = [known for key in keys if (known := self.by_key[key].place)]
            if place is None or len(places) != len(keys):  # nothing tells the namesakes apart
                return keys[0]
            return keys[int(np.argmin(distances_km(place, places)))]
        if isinstance(location := record.get("location"), dict) and location.get("coordinates"):
            place = Place(*map(float, location["coordinates"][:2]))
        name = word if is_blank(record.get("name")) else str(record["name"]).strip()
        return self._add(("end", word), word, Node(name, place))

    def near(self, place: Place, line_km: float) -> Hashable | None:
        if not self._places:
            return None
        distances = distances_km(place, self._places)
        nearest = int(np.argmin(distances))
        is_near = distances[nearest] <= max(_NEAR_KM, _NEAR_SHARE * line_km)
        return self._points[nearest] if is_near else None


def _joined(line: list[Place], part: list[Place]) -> list[Place] | None:
    """The two as one, if they meet end to end. The line keeps its direction."""
    for way in (part, part[::-1]):
        for first, second in ((line, way), (way, line)):
            if length_km([first[-1], second[0]]) < _SAME_KM:
                return first + second
    return None


def _in_order(parts: Sequence[Course]) -> list[Course]:
    """Parts that meet end to end are one line, in whatever order and direction they are drawn."""
    lines, waiting = list[list[Place]](), [list(part) for part in parts]
    while waiting:
        longer = (_joined(lines[-1], part) if lines else None for part in waiting)
        at, line = next(((at, line) for at, line in enumerate(longer) if line), (0, None))
        part = waiting.pop(at)
        lines = [*lines[:-1], line] if line else [*lines, part]
    return list(lines)


def _ends(line: Line, nodes: _Nodes) -> tuple[Hashable | None, Hashable | None]:
    tips = (line.parts[0][0], line.parts[-1][-1]) if line.parts else (None, None)
    for names in END_NAMES:
        if not any(is_blank(line.values.get(name)) for name in names):
            near, far = (
                nodes.named(line.values[name], tip) for name, tip in zip(names, tips, strict=True)
            )
            return near, far
    if len(line.parts) != 1 or tips[0] is None or tips[1] is None:
        return None, None
    km = length_km(line.parts[0])
    return nodes.near(tips[0], km), nodes.near(tips[1], km)


def from_drawing(path: Path, points: list[Point], lines: list[Line], remark: Remark) -> Records:
    require_small(path, len(points), len(lines))
    corners = [place for line in lines for part in line.parts for place in part]
    if off := [
        p for p in (*corners, *(point.node.place for point in points)) if p and not p.is_on_earth
    ]:
        raise InputError(
            f"route={path} has the coordinates {off[0][0]:g}, {off[0][1]:g}, which are no "
            "longitude and latitude: save it in WGS 84 (EPSG:4326), with the longitude first."
        )
    if not lines:
        raise InputError(f"route={path} has no lines: give the file that holds the fibres.")
    nodes, edges, loose = _Nodes(points), [], []
    for line in (line._replace(parts=_in_order(line.parts)) for line in lines):
        if None in (ends := _ends(line, nodes)):
            loose.append(line.name)
        else:
            edges.append(Edge(ends, line.values, line.parts))
    mend = "Give each the properties `from` and `to`, or a named point at both ends."
    if not edges:
        raise InputError(f"route={path}: none of its {len(lines)} lines has two named ends. {mend}")
    if loose:
        remark(
            f"route={path}: these lines lack a named end, and are left out: {listed(loose)}. {mend}"
        )
    used = {end for edge in edges for end in edge.ends}
    if idle := [node.name for key, node in nodes.by_key.items() if key not in used]:
        remark(
            f"route={path}: no line ends at these points, so they are no sites: {listed(idle)}. "
            "Split a line where it passes a hut."
        )
    return Records(path, nodes.by_key, edges)
