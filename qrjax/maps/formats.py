"""Tells a file's format by what it holds, whatever it is called, and hands it to that reader."""

from __future__ import annotations

import io
import json
import re
import zipfile
from pathlib import Path
from xml.etree import ElementTree

from qrjax.errors import InputError
from qrjax.maps import geo_files, graph_files, route_csv
from qrjax.maps.edge_list import end_columns, from_edge_list
from qrjax.maps.records import MAX_EDGES, Records, not_a_map
from qrjax.maps.sites import Sites
from qrjax.spreadsheets import NoHeadingsError, Sheet
from qrjax.text_files import MAX_BYTES, Remark, as_text, read_bytes

_BY_FIRST_BYTES = {
    b"%PDF": "a PDF",
    b"\x89PNG": "a picture",
    b"\xff\xd8\xff": "a picture",
    b"\x1f\x8b": "compressed with gzip, so unpack it",
    b"\xd0\xcf\x11\xe0": "an old Excel workbook, so save its sheet as CSV",
    b"\x00\x00\x27\x0a": "a shapefile, so convert it to GeoJSON",
    b"SQLite format": "a GeoPackage or another database, so convert it to GeoJSON",
}
_BY_MEMBER = {
    "workbook.xml": "an Excel workbook, so save its sheet as CSV",
    "content.xml": "an OpenDocument file, so save its sheet as CSV",
    ".shp": "a zipped shapefile, so convert it to GeoJSON",
}
_BY_ROOT = {
    "network": "an SNDlib network in XML",
    "osm": "an OpenStreetMap extract",
    "html": "a web page",
}
_BY_JSON_KEY = {
    "connections": "a GNPy network, whose JSON is a format of its own",
    "arcs": "TopoJSON, so convert it to GeoJSON",
    "networks": "an Open Fibre Data Standard package, so give its spans as GeoJSON",
    "spatialReference": "Esri JSON, so convert it to GeoJSON",
}
_BY_TEXT = {
    r"\A\s*\?SNDlib": "in SNDlib's native format, so take the same network from TopoHub",
    r"\A\s*(strict\s+)?(di)?graph\b[^\[{]*\{": "a Graphviz drawing",
    r"(?i)\A\s*\*(vertices|network)": "a Pajek network",
}


def _unzipped(path: Path, raw: bytes) -> bytes:
    """The KML in a KMZ."""
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            names = archive.namelist()
            if len(drawings := [name for name in names if name.lower().endswith(".kml")]) == 1:
                if archive.getinfo(drawings[0]).file_size > MAX_BYTES:
                    raise InputError(
                        f"route={path} unpacks to over 16 MB: save only the part that you need."
                    )
                return archive.read(drawings[0])
    except InputError:
        raise
    except Exception:  # zipfile passes on whatever each way of packing raises
        raise not_a_map(path, "a damaged zip archive") from None
    kinds = (
        what for ending, what in _BY_MEMBER.items() if any(name.endswith(ending) for name in names)
    )
    raise not_a_map(
        path, next(kinds, f"a zip archive with {len(drawings)} KML files, so unpack it")
    )


def _from_xml(path: Path, raw: bytes, remark: Remark) -> Records:
    if re.search(rb"(?i)<!doctype html|<html", raw[:200]):
        raise not_a_map(path, "a web page, so download the file itself")
    try:
        root = ElementTree.fromstring(raw)  # which goes by the encoding that the file declares
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise InputError(f"route={path} is broken XML ({error}): save it again.") from None
    if (tag := root.tag.rpartition("}")[2]) == "graphml":
        return graph_files.from_graphml(path, root)
    if tag == "kml":
        return geo_files.from_kml(path, root, remark)
    raise not_a_map(path, _BY_ROOT.get(tag, f"XML of the kind <{tag}>"))


def _from_json(path: Path, text: str, remark: Remark) -> Records:
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"route={path} is broken JSON ({error}): save it again.") from None
    if not isinstance(content, dict):
        raise not_a_map(path, "a JSON list")
    if content.get("type") in ("FeatureCollection", "Feature"):
        return geo_files.from_geojson(path, content, remark)
    if "nodes" in content and {"links", "edges"} & set(content):
        return graph_files.from_node_link(path, content)
    kinds = (what for name, what in _BY_JSON_KEY.items() if name in content)
    raise not_a_map(path, next(kinds, f"JSON with the keys {', '.join([*content][:5])}"))


def _from_table(path: Path, text: str, remark: Remark) -> Records | Sites:
    def is_heading(row: list[str]) -> bool:
        return route_csv.is_heading(row) or end_columns(row) is not None

    try:
        sheet = Sheet(path, text, is_heading, MAX_EDGES)
    except NoHeadingsError:
        raise not_a_map(path, "text with no row of headings that qrjax knows") from None
    ends = end_columns(sheet.headings)
    if ends is None or route_csv.lists_sites(sheet):
        return route_csv.sites_in(sheet, remark)
    return from_edge_list(sheet, ends, remark)


def read_file(path: Path, encoding: str | None, remark: Remark) -> Records | Sites:
    raw = read_bytes(path, "route", "a map")
    for first_bytes, what in _BY_FIRST_BYTES.items():
        if raw.startswith(first_bytes):
            raise not_a_map(path, what)
    if raw.startswith(b"PK\x03\x04"):
        return _from_xml(path, _unzipped(path, raw), remark)
    if raw.lstrip().startswith(b"<"):
        return _from_xml(path, raw.lstrip(), remark)
    if not (text := (whole := as_text(raw, path, "route", encoding, remark)).lstrip()):
        raise not_a_map(path, "empty")
    if text.startswith("<"):  # after a byte-order mark
        return _from_xml(path, raw, remark)
    if re.match(r'\{|\[\s*[\[{"\d]', text):
        return _from_json(path, text, remark)
    for pattern, what in _BY_TEXT.items():
        if re.match(pattern, text):
            raise not_a_map(path, what)
    if re.search(r"(?m)(^|\s)graph\s*\[", text) or path.suffix.lower() == ".gml":
        return graph_files.from_gml(path, text)
    return _from_table(path, whole, remark)
