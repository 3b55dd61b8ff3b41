"""GeoJSON, whose geometry pygeoif reads, and KML, which fastkml reads."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

from qrjax.errors import InputError
from qrjax.maps.drawn import END_NAMES, Line, Point, from_drawing
from qrjax.maps.earth import Course, Place
from qrjax.maps.records import Node, Records, is_blank, require_small
from qrjax.spreadsheets import heading
from qrjax.text_files import Remark

_NAMES = ("name", "label", "site", "site_name", "node", "title")
_MALFORMED = (ValueError, TypeError, AttributeError, KeyError, IndexError, NotImplementedError)


class _Feature(NamedTuple):
    key: object
    values: Mapping[str, object]
    geometry: object  # one of pygeoif's, or None


def _courses(geometry: object, kind: str) -> Iterator[Course]:
    """The points or the lines within any geometry, without their heights."""
    if getattr(geometry, "geom_type", None) == kind:
        yield [Place(*map(float, corner[:2])) for corner in geometry.coords]  # type: ignore[attr-defined]
    elif getattr(geometry, "geom_type", "").startswith(("Multi", "GeometryCollection")):
        for part in geometry.geoms:  # type: ignore[attr-defined]
            yield from _courses(part, kind)


def _records(path: Path, features: list[_Feature], remark: Remark) -> Records:
    points, lines = [], []
    for number, (key, given, geometry) in enumerate(features, 1):
        values = {heading(str(name)): value for name, value in given.items()}
        key = values.get("id") if is_blank(key) else key
        names = [values[name] for name in _NAMES if not is_blank(values.get(name))]
        name = None if not names and is_blank(key) else str(names[0] if names else key).strip()
        parts = [part for part in _courses(geometry, "LineString") if len(part) > 1]
        has_ends = any(set(ends) <= set(values) for ends in END_NAMES)
        if parts or (geometry is None and has_ends):
            lines.append(Line(name or f"feature {number}", values, parts))
        elif name is not None and (places := next(_courses(geometry, "Point"), None)):
            points.append(Point(key and str(key), Node(name, places[0], tuple(values))))
    return from_drawing(path, points, lines, remark)


def from_geojson(path: Path, content: Mapping[str, Any], remark: Remark) -> Records:
    from pygeoif import shape

    features = []
    for number, feature in enumerate(content.get("features") or [content], 1):
        try:
            geometry = shape(feature["geometry"]) if feature.get("geometry") else None
            features.append(
                _Feature(feature.get("id"), dict(feature.get("properties") or {}), geometry)
            )
        except _MALFORMED as error:
            raise InputError(
                f"route={path}: feature {number} is no GeoJSON ({error}): save it again."
            ) from None
    try:
        return _records(path, features, remark)
    except InputError:
        raise
    except _MALFORMED as error:
        raise InputError(
            f"route={path} has a malformed place or end ({error}): save it again."
        ) from None


def from_kml(path: Path, root: ElementTree.Element, remark: Remark) -> Records:
    placemarks = root.findall(".//{*}Placemark")
    require_small(path, 0, len(placemarks) // 2)
    with warnings.catch_warnings(action="ignore"):  # that it cannot print prettily without lxml
        import fastkml
    fastkml.config.set_etree_implementation(ElementTree)
    logging.getLogger("fastkml").addHandler(logging.NullHandler())  # its errors are raised too
    namespace, features = root.tag.removesuffix("kml"), []
    spaces = {**fastkml.config.NAME_SPACES, "kml": namespace}
    for number, element in enumerate(placemarks, 1):
        # Styles and views are of no use here, and are where programs depart from the standard.
        wanted = ("name", "ExtendedData", "Point", "LineString", "MultiGeometry")
        element[:] = [part for part in element if part.tag.rpartition("}")[2] in wanted]
        try:
            mark = fastkml.Placemark.class_from_element(
                ns=namespace,
                name_spaces=spaces,
                element=element,  # type: ignore[arg-type]
                strict=True,
            )
            values: dict[str, object] = {}
            for entry in mark.extended_data.elements if mark.extended_data else ():
                pairs = getattr(entry, "data", [entry])  # QGIS nests them under a schema
                values |= {pair.name: pair.value for pair in pairs}
            features.append(
                _Feature(None, values | {"name": mark.name or values.get("name")}, mark.geometry)
            )
        except (fastkml.exceptions.FastKMLError, *_MALFORMED):
            name = element.findtext("{*}name") or f"number {number}"
            raise InputError(
                f"route={path}: the placemark {name} is malformed: draw or save it again."
            ) from None
    return _records(path, features, remark)
