"""A fibre network with its lengths worked out, in a form that no format has left its mark on."""

from __future__ import annotations

import collections
import dataclasses
import difflib
import itertools
import unicodedata
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from qrjax.errors import InputError
from qrjax.maps.earth import Course, Place, length_km
from qrjax.maps.lengths import Length, lengths_of, sources_of
from qrjax.maps.losses import edge_losses
from qrjax.maps.records import Edge, Records
from qrjax.maps.site_columns import KEYS_BY_SITE
from qrjax.maps.sites import Sites, listed
from qrjax.text_files import Remark

_ROUNDING_KM = 2  # below this, rounded coordinates say little of a distance


class Fibre(NamedTuple):
    length: Length
    db: float | None
    course: Course | None  # from the node with the lower number

    @property
    def cost(self) -> tuple[float, float]:
        """Of two fibres side by side, the lower is used."""
        return self.db or 0, self.length.km

    @property
    def least_km(self) -> float:
        """By the coordinates. A line that is drawn may stop short of the ends that it names."""
        if self.length.source == "line" and self.course:
            return length_km(self.course)
        return self.length.straight_km or 0


def _distinct_names(records: Records) -> dict[Hashable, str]:
    """Nodes that share a name are numbered from west to east, or else in the file's order."""
    alike = collections.defaultdict[str, list[Hashable]](list)
    for key, node in sorted(records.nodes.items(), key=lambda item: item[1].place or (0, 0)):
        alike[node.name].append(key)
    return {
        key: name if len(keys) == 1 else f"{name} ({number})"
        for name, keys in alike.items()
        for number, key in enumerate(keys, 1)
    }


def _course(edge: Edge, first: Place | None, last: Place | None) -> Course | None:
    """A line may be drawn from either end, whichever it names first."""
    if first is None or last is None:
        return None
    line = [place for part in edge.parts for place in part]
    if line and length_km([first, line[0]]) + length_km([line[-1], last]) > length_km(
        [first, line[-1]]
    ) + length_km([line[0], last]):
        line.reverse()
    corners = [place for place, _ in itertools.groupby([first, *line, last])]
    return corners if len(corners) > 1 else [first, last]


@dataclasses.dataclass(frozen=True)
class FibreNetwork:
    """Its nodes are numbered in the order of their names."""

    path: Path
    names: Sequence[str]
    fibres: Mapping[tuple[int, int], Fibre]  # with the lower node first
    detour: float | None

    @classmethod
    def of(cls, records: Records, detour: float | None, remark: Remark) -> FibreNetwork:
        names = _distinct_names(records)
        numbers = {key: at for at, key in enumerate(sorted(names, key=names.__getitem__))}
        places = [records.nodes[key].place for key in numbers]
        on_earth = all(place.is_on_earth for place in places if place)
        lengths = lengths_of(records, on_earth, detour, remark)
        if not on_earth:
            remark(
                f"route={records.path}: its coordinates are no places on the Earth, so "
                "they are not used."
            )
            places = [None] * len(places)
        if keys := sorted(
            {name for node in records.nodes.values() for name in node.attributes}
            & set(KEYS_BY_SITE)
        ):
            remark(
                f"route={records.path}: the nodes' {', '.join(keys)} is not used. For figures by "
                "site, give the path as a list of sites with such a column."
            )
        paired = zip(records.edges, lengths, strict=True)
        known = [(edge, length) for edge, length in paired if length is not None]
        edges, spans = [edge for edge, _ in known], [length.km for _, length in known]
        losses = edge_losses(records, edges, spans, remark)
        fibres: dict[tuple[int, int], Fibre] = {}
        for at, (edge, length) in enumerate(known):
            near, far = sorted(numbers[end] for end in edge.ends)
            fibre = Fibre(
                length, losses[at] if losses else None, _course(edge, places[near], places[far])
            )
            if near != far and fibre.cost <= fibres.get((near, far), fibre).cost:
                fibres[near, far] = fibre
        return cls(records.path, [names[key] for key in numbers], fibres, detour)

    def node(self, key: str, name: str) -> int:
        """`key` is the one that gave the name, for an error to quote."""
        spelt = [unicodedata.normalize("NFC", other) for other in (name, *self.names)]
        if name in self.names or spelt[0] in spelt[1:]:  # an accent can be written in two ways
            return self.names.index(name) if name in self.names else spelt[1:].index(spelt[0])
        if twins := [other for other in self.names if other.startswith(f"{name} (")]:
            raise InputError(
                f"{key}={name} names several nodes of {self.path}: give one of {listed(twins, 9)}."
            )
        folded = {other.casefold(): other for other in self.names}
        nearest = difflib.get_close_matches(name.casefold(), folded, 3, 0)
        like = "; ".join(folded[other] for other in nearest)
        raise InputError(
            f"{key}={name} names no node of {self.path}: the nearest names are {like}."
        )

    def site_of(self, node: int) -> set[int]:
        """It and the nodes that fibres of length 0 join to it."""
        joins = [set(ends) for ends, fibre in self.fibres.items() if fibre.length.km == 0]
        site = {node}
        while more := {end for ends in joins if ends & site for end in ends} - site:
            site |= more
        return site

    def fibres_along(self, nodes: Sequence[int]) -> list[Fibre]:
        return [self.fibres[min(ends), max(ends)] for ends in itertools.pairwise(nodes)]

    def sites_along(self, nodes: Sequence[int]) -> Sites:
        fibres = self.fibres_along(nodes)
        losses = [fibre.db for fibre in fibres if fibre.db is not None]
        courses = [
            fibre.course if near < far else fibre.course[::-1]
            for fibre, (near, far) in zip(fibres, itertools.pairwise(nodes), strict=True)
            if fibre.course is not None
        ]
        return Sites(
            [self.names[node] for node in nodes],
            [fibre.length.km for fibre in fibres],
            losses or None,
            courses=courses if len(courses) == len(fibres) else None,
            nodes=tuple(nodes),
        ).joined()

    def sources_along(self, nodes: Sequence[int]) -> str:
        return sources_of([fibre.length for fibre in self.fibres_along(nodes)], self.detour)

    def doubts_along(self, nodes: Sequence[int]) -> list[str]:
        short = [
            f"{self.names[near]} to {self.names[far]} "
            f"({fibre.length.km:g} km for {fibre.least_km:.0f})"
            for (near, far), fibre in zip(
                itertools.pairwise(nodes), self.fibres_along(nodes), strict=True
            )
            if fibre.length.km < 0.9 * fibre.least_km - _ROUNDING_KM
        ]
        doubt = (
            f"route={self.path}: on the best path, these spans are too short to reach their ends, "
            f"so check them or the coordinates: {listed(short, 3)}."
        )
        return [doubt] if short else []
