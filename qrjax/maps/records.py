"""A network as its file has it, before any length is worked out. Every format is read into this."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from qrjax.errors import InputError
from qrjax.maps.earth import Course, Place

MAX_NODES, MAX_EDGES = 5_000, 20_000
FORMATS = (
    "The formats that work are GML, GraphML, node-link JSON, GeoJSON, KML or KMZ, a list of edges "
    "(From, To, Length), and a list of sites (name, span_km)."
)


class Node(NamedTuple):
    name: str
    place: Place | None = None  # as written, so perhaps one in a drawing
    attributes: Sequence[str] = ()  # their names


class Edge(NamedTuple):
    ends: tuple[Hashable, Hashable]
    values: Mapping[str, object]  # by the attribute's name, as `spreadsheets.heading` spells it
    parts: Sequence[Course] = ()  # of its line, where the file draws one


@dataclasses.dataclass(frozen=True)
class Records:
    path: Path
    nodes: Mapping[Hashable, Node]
    edges: Sequence[Edge]
    is_table: bool = False  # whether it was written for qrjax, so that a doubt is worth an error

    def __post_init__(self) -> None:
        require_small(self.path, len(self.nodes), len(self.edges))
        if not self.edges:
            raise InputError(f"route={self.path} holds no edges: give a network with its fibres.")

    def named(self, edge: Edge) -> str:
        return " to ".join(self.nodes[end].name for end in edge.ends)

    def fault(self, edge: Edge, attribute: str, mend: str) -> InputError:
        has = f"{attribute}={edge.values.get(attribute)!r}"
        return InputError(f"route={self.path}: the edge from {self.named(edge)} has {has}: {mend}.")


def require_small(path: Path, nodes: int, edges: int) -> None:
    if nodes > MAX_NODES or edges > MAX_EDGES:
        raise InputError(
            f"route={path} has {nodes:,} nodes and {edges:,} edges: cut out the region that you "
            f"need, with at most {MAX_NODES:,} nodes and {MAX_EDGES:,} edges."
        )


def not_a_map(path: Path, what: str) -> InputError:
    return InputError(f"route={path} is {what}. {FORMATS}")


def is_blank(value: object) -> bool:
    return value is None or (isinstance(value, str) and not value.strip())


def number_in(value: object) -> float | None:
    """A number, or text that spells one in the way that programs write it."""
    if isinstance(value, str) and re.fullmatch(
        r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*", value
    ):
        return float(value)
    return float(value) if isinstance(value, int | float) and not isinstance(value, bool) else None
