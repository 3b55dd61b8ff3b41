"""Each edge's length: as the file gives it, else from its line, else guessed from its ends."""

from __future__ import annotations

import collections
import math
import re
import statistics
from typing import Literal, NamedTuple

from qrjax.errors import InputError
from qrjax.maps.earth import length_km
from qrjax.maps.records import Edge, Records, is_blank, number_in
from qrjax.maps.sites import listed
from qrjax.text_files import Remark

USUAL_DETOUR = 1.5  # the routing factor of ITU-T G.826 for distances under 1000 km
_IN_KM = {"km": 1.0, "kms": 1.0, "m": 1e-3, "mi": 1.609344, "mile": 1.609344, "miles": 1.609344}
_IN_KM |= {
    f"{kilo}met{end}": size for kilo, size in (("kilo", 1.0), ("", 1e-3)) for end in ("res", "ers")
}
_UNIT = f"(?P<unit>{'|'.join(_IN_KM)})"
_OF_FIBRE = "(?:(?:span|segment|section|link|edge|fib(?:re|er)|cable|route)_?)*"
_NAME = re.compile(rf"{_OF_FIBRE}(?:length|len|distance|dist|(?=km|mile|kilo))_?(?:in_)?{_UNIT}?")
_WITH_UNIT = re.compile(rf"(?P<number>.*\d)\s*{_UNIT}\s*", re.IGNORECASE)
_UNIT_NAME = re.compile(r"(?:(?:length|len|distance|dist)_?)?units?")
_LIKE_A_LENGTH = re.compile(r"length|distance|(?:^|_)(?:len|dist|km)(?:$|_)")
# Of the median edge: its length over the straight line, and its km where there is no such line.
_LIKE_METRES, _USUAL_RATIOS, _STRAIGHT, NO_FIBRE_KM = 300, (0.9, 4), (0.98, 1.02), 2500


class Length(NamedTuple):
    km: float
    source: Literal["given", "line", "guess"]
    straight_km: float | None  # between its ends
    attribute: str = ""  # that gave it


def is_length(name: str) -> bool:
    return _NAME.fullmatch(name) is not None


def is_length_unit(name: str) -> bool:
    return _UNIT_NAME.fullmatch(name) is not None


def _given(records: Records, edge: Edge) -> tuple[float, str] | None:
    """A name with `length` goes first, since a distance may be that as the crow flies."""
    names = [name for name, value in edge.values.items() if is_length(name) and not is_blank(value)]
    if not names:
        return None
    name = min(
        names, key=lambda name: ("dist" in name, not name.endswith("km"), name != "length", name)
    )
    value, unit = edge.values[name], (_NAME.fullmatch(name) or {"unit": None})["unit"]
    if isinstance(value, str) and (match := _WITH_UNIT.fullmatch(value)):
        value, unit = match["number"], match["unit"].casefold()
    for apart, stated in edge.values.items():
        if is_length_unit(apart) and not is_blank(stated):
            size = _IN_KM.get(stated := str(stated).strip().casefold())
            if size is None or (unit and _IN_KM[unit] != size):
                raise records.fault(edge, apart, f"give the unit of its {name}, as km, m or miles")
            unit = stated
    if (number := number_in(value)) is None or not 0 <= number < math.inf:
        raise records.fault(edge, name, "give its length in km, as a number of at least 0")
    return round(number * _IN_KM[unit or "km"], 9), name


def _length(records: Records, edge: Edge, on_earth: bool, detour: float) -> Length | None:
    places = [place for end in edge.ends if (place := records.nodes[end].place)]
    straight = length_km(places) if on_earth and len(places) == 2 else None
    if (given := _given(records, edge)) is not None:
        return Length(given[0], "given", straight, given[1])
    if edge.parts:
        return Length(round(sum(map(length_km, edge.parts)), 3), "line", straight)
    return None if straight is None else Length(round(straight * detour, 3), "guess", straight)


def _question(records: Records, lengths: list[Length], remark: Remark) -> None:
    """By the median, since published networks have single nodes in the wrong place."""
    if not (given := [length for length in lengths if length.source == "given"]):
        return
    name = collections.Counter(length.attribute for length in given).most_common(1)[0][0]
    about, in_metres = (
        f"route={records.path}: the edges' {name}",
        "If it is in metres, name it length_m.",
    )
    ratios = [km / straight for km, _, straight, _ in given if straight and straight > 0.1]
    if not ratios:
        if (usual := statistics.median(length.km for length in given)) > NO_FIBRE_KM:
            is_drawn = any(node.place for node in records.nodes.values())
            where = ", and the nodes' coordinates are no places on the Earth" if is_drawn else ""
            raise InputError(
                f"{about} is typically {usual:,.0f}, which is no fibre's length in km{where}. "
                f"{in_metres}"
            )
        return
    times = (
        f"{about} is typically {(ratio := statistics.median(ratios)):.3g} times the straight line"
    )
    if ratio > _LIKE_METRES:
        raise InputError(f"{times} between their ends, in km. {in_metres}")
    if not _USUAL_RATIOS[0] <= ratio <= _USUAL_RATIOS[1]:
        remark(
            f"{times} between their ends, so either it or the coordinates are off. It was read as "
            "it stands. If it is in miles, name it length_miles."
        )
    elif _STRAIGHT[0] <= ratio <= _STRAIGHT[1]:
        remark(f"{about} is just the straight line between their ends. A real fibre is longer.")


def lengths_of(
    records: Records, on_earth: bool, detour: float | None, remark: Remark
) -> list[Length | None]:
    """For each edge. None for one that is left out, as nothing says how long it is."""
    lengths = [_length(records, edge, on_earth, detour or USUAL_DETOUR) for edge in records.edges]
    if not (known := [length for length in lengths if length is not None]):
        raise InputError(
            f"route={records.path} has no lengths, and its nodes have no longitudes and latitudes, "
            "at most their places in a drawing: give each edge a `length` in km."
        )
    edges = list(zip(records.edges, lengths, strict=True))
    if unknown := [records.named(edge) for edge, length in edges if length is None]:
        remark(
            f"route={records.path}: these edges are left out, as they have no length and an end "
            f"with no coordinates: {listed(unknown)}."
        )
    lacking = (edge for edge, length in edges if length is None or length.source != "given")
    names = {name for edge in lacking for name in edge.values if not is_blank(edge.values[name])}
    if unread := sorted(filter(_LIKE_A_LENGTH.search, names)):
        remark(
            f"route={records.path}: the edges' {listed(unread)} is not used. If it is their "
            "length, give it in km and name it length_km."
        )
    if detour is not None and all(length.source != "guess" for length in known):
        remark(f"detour={detour:g} is not used, since route={records.path} has its own lengths.")
    drawn = [edge for edge, length in edges if length and length.source == "line"]
    if drawn and all(len(part) == 2 for edge in drawn for part in edge.parts):
        remark(f"route={records.path}: its lines are straight. A real fibre is longer.")
    _question(records, known, remark)
    return lengths


def sources_of(lengths: list[Length], detour: float | None) -> str:
    """A sentence that says where the lengths of a path come from."""
    attributes = " and ".join(sorted({length.attribute for length in lengths} - {""}))
    words = {
        "given": f"the file's {attributes}",
        "line": "those of the file's lines",
        "guess": f"a guess, the straight line times detour={detour or USUAL_DETOUR:g}",
    }
    counts = collections.Counter(length.source for length in lengths)
    if len(counts) == 1:
        return f"The lengths are {words[lengths[0].source]}."
    parts = (f"for {count} of its spans {words[source]}" for source, count in counts.items())
    return f"The lengths are {'; and '.join(parts)}."
