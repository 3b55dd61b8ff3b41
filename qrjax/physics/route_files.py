"""Reads a line of sites from a CSV, or from the shortest path through a GML network."""

from __future__ import annotations

import difflib
import itertools
import math
import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

from qrjax.errors import InputError
from qrjax.physics.site_columns import SiteColumn, site_columns
from qrjax.spreadsheets import Line, Sheet
from qrjax.text_files import read_text

MAX_SITES = 256
_DISTANCES = ("span_km", "position_km")
_NAMES = ("name", "site", "site_name", "names", "sites", "node", "label", "hut", "location")
_EITHER = re.compile(r"((distance|dist|length|fibre|fiber)_?)?km|distance|dist|length")
_TOTAL = re.compile(r"(grand )?(total[e]?|totaal|sum|summe|gesamt)( \(?km\)?)?:?")
_ROUNDING_KM = 0.11  # between two columns that were each rounded to a tenth
_OF_FIBRE = "((span|segment|section|link|fib(re|er)|measured|otdr|insertion|optical)_?)*"
_LOSS = "(loss(es)?|att(n|en|enuation)?)"
_SPAN_LOSS = re.compile(rf"{_OF_FIBRE}({_LOSS}(_(in_)?db)?|db(_{_LOSS})?)")
_LOSS_PER_KM = re.compile(rf"{_OF_FIBRE}({_LOSS}_(db_)?(per_)?km|db_?(per_)?km)(_1|1)?")
_CLEAREST_FIBRE, _USUAL_FIBRES, _MURKIEST_FIBRE = 0.1, (0.14, 0.6), 4  # dB/km
# networkx reads 1e+02 as the number 1 and a key e. Text in quotes is matched so as to skip it.
_BARE_EXPONENT = re.compile(r'"[^"]*"|(?<![\w.])(\d+)(?=[eE][-+]?\d)')


class Sites(NamedTuple):
    names: list[str]
    span_km: list[float]
    span_db: list[float] | None = None
    columns: tuple[SiteColumn, ...] = ()

    def env_keys(self, datasheet: Mapping[str, object]) -> dict[str, object]:
        """The chain with a repeater at every site. The datasheet fills the empty cells."""
        loss = {} if self.span_db is None else {"segment_db": self.span_db}
        spans = {"segments": len(self.span_km), "segment_km": self.span_km}
        by_site = {column.key: column.filled(self.names, datasheet) for column in self.columns}
        return {**spans, **loss, **by_site, "node_names": self.names}


def _joined(sites: Sites) -> Sites:
    """A fibre of length 0 makes one site of two. Its loss goes to the next span, or the last."""
    groups, spans, losses, loss = [[0]], list[float](), list[float](), 0.0
    for at, span in enumerate(sites.span_km):
        loss += sites.span_db[at] if sites.span_db else 0
        if span == 0:
            groups[-1].append(at + 1)
        else:
            groups, spans = [*groups, [at + 1]], [*spans, span]
            losses, loss = [*losses, loss], 0.0
    names = [" / ".join(sites.names[row] for row in rows) for rows in groups]
    span_db = [*losses[:-1], sum(losses[-1:]) + loss] if sites.span_db else None
    return Sites(names, spans, span_db, tuple(col.merged(groups, names) for col in sites.columns))


def _column(sheet: Sheet, lines: list[Line], column: str) -> list[float]:
    values = []
    for line in lines:
        if (value := sheet.number(line, column)) is None or not 0 <= value < math.inf:
            raise sheet.fault(line, column, "give a number of at least 0")
        values.append(value)
    return values


def _since_the_last_site(sheet: Sheet, column: str) -> list[float]:
    if sheet.lines[0].cells.get(column) not in ("-", "–") and sheet.number(sheet.lines[0], column):
        mend = "the first site has none before it, so leave this empty, or add the route's start"
        raise sheet.fault(sheet.lines[0], column, mend)
    return _column(sheet, sheet.lines[1:], column)


def _spans(sheet: Sheet) -> list[float]:
    if "position_km" not in sheet.headings:
        return _since_the_last_site(sheet, "span_km")
    places = _column(sheet, sheet.lines, "position_km")
    spans = [round(after - before, 9) for before, after in itertools.pairwise(places)]
    given = _since_the_last_site(sheet, "span_km") if "span_km" in sheet.headings else spans
    for line, span, own in zip(sheet.lines[1:], spans, given, strict=True):
        if span < 0:
            raise sheet.fault(line, "position_km", "list the sites in their order along the fibre")
        if abs(span - own) > _ROUNDING_KM:
            raise sheet.fault(line, "span_km", f"position_km makes it {span:g}, so drop one column")
    return given


def _loss_column(sheet: Sheet) -> str | None:
    found = [name for name in sheet.headings if _SPAN_LOSS.fullmatch(name)]
    found = found or [name for name in sheet.headings if _LOSS_PER_KM.fullmatch(name)]
    if "span_db" in found:
        return "span_db"
    if len(found) > 1:
        both = " and in ".join(map(sheet.as_headed, found))
        raise InputError(f"route={sheet.path} has a loss in {both}: remove one.")
    if not found and (odd := [name for name in sheet.headings if "db" in name.split("_")]):
        raise InputError(
            f"route={sheet.path}: the column {sheet.as_headed(odd[0])} seems to hold a loss. Name "
            "it span_db if it is the whole loss from the last site, or db_per_km if it is that of "
            "a km. If it is a part, as of splices, add it to the fibre's loss. Else remove it."
        )
    return next(iter(found), None)


def _seems_cumulative(spans: list[float], losses: list[float]) -> bool:
    """Whether the rises from row to row make a likelier fibre than the figures themselves."""
    rises = [after - before for before, after in itertools.pairwise([0, *losses])]
    as_given, as_rises = (
        [loss / span for loss, span in zip(column, spans, strict=True) if span]
        for column in (losses, rises)
    )
    if not as_rises or not all(_USUAL_FIBRES[0] <= rise <= _USUAL_FIBRES[1] for rise in as_rises):
        return False
    return max(as_given) / min(as_given) > 1.3 * max(as_rises) / min(as_rises)


def _losses(
    sheet: Sheet, column: str, spans: list[float], remark: Callable[[str], None]
) -> list[float]:
    """Each span's dB."""
    heading = sheet.as_headed(column)
    if "%" in heading:
        raise InputError(
            f"route={sheet.path}: the column {heading} is in per cent. Give the loss in dB, which "
            "is −10·log10 of the share that passes, in a column named span_db."
        )
    if _LOSS_PER_KM.fullmatch(column):
        per_km = _column(sheet, sheet.lines[1:], column)
        if max(per_km) > _MURKIEST_FIBRE:
            remark(
                f"route={sheet.path}: {heading} reaches {max(per_km):g} dB/km, far more than a "
                "telecom fibre loses. If that is the whole span's loss, name the column span_db."
            )
        return [round(loss * span, 9) for loss, span in zip(per_km, spans, strict=True)]
    losses = _column(sheet, sheet.lines[1:], column)
    if 0 < max(losses) <= 1 and sum(losses) < _CLEAREST_FIBRE * sum(spans):
        raise InputError(
            f"route={sheet.path}: {heading} adds up to {sum(losses):g} dB over {sum(spans):g} km, "
            "which looks like dB per km. If it is, name the column db_per_km. If the spans do lose "
            "so little, remove it and give env.segment_db."
        )
    losses = _since_the_last_site(sheet, column)
    if _seems_cumulative(spans, losses):
        doubt = f"route={sheet.path}: {heading} rises as if it counted from the start"
        if not column.startswith("span"):
            raise InputError(f"{doubt}. Give each span's own loss, in a column named span_db.")
        remark(f"{doubt}. It was read as each span's own loss.")
    for line, span, loss in zip(sheet.lines[1:], spans, losses, strict=True):
        if loss < _CLEAREST_FIBRE * span - 0.5:  # half a dB may be rounding
            remark(
                f"route={sheet.path}, line {line.number}: {heading}={loss:g} over {span:g} km is "
                "less than any fibre loses. Is it in dB per km?"
            )
    return losses


def _from_csv(path: Path, remark: Callable[[str], None]) -> Sites:
    def is_heading(row: list[str]) -> bool:
        return any(own in _DISTANCES or (_EITHER.fullmatch(own) and len(row) > 1) for own in row)

    sheet = Sheet(path, "route", is_heading, "name, and span_km or position_km")
    if not set(_DISTANCES) & set(sheet.headings):
        raise InputError(
            f"route={path}: the column {next(filter(_EITHER.fullmatch, sheet.headings))} could "
            "mean two things. Name it span_km if it counts from the last site, or position_km if "
            "it counts from the start."
        )
    if (name := next((own for own in _NAMES if own in sheet.headings), None)) is None:
        raise InputError(f"route={path} has no column of site names: head one with `name`.")
    loss = _loss_column(sheet)
    if len(sheet.lines) < 2:
        raise InputError(f"route={path} has fewer than two sites: give a row for each.")
    for line in sheet.lines:
        if not line.cells.get(name):
            raise sheet.fault(line, name, "give the site a name, or remove the row")
    if _TOTAL.fullmatch(sheet.lines[-1].cells[name].casefold()):
        raise sheet.fault(
            sheet.lines[-1], name, "this seems to be a sum and no site, so remove the row"
        )
    by_site = site_columns(sheet)
    if unused := sheet.columns_other_than({name, *_DISTANCES, loss, *by_site}):
        remark(
            f"route={path}: these columns are not used: {', '.join(unused)}. A route takes name, "
            "span_km or position_km, a loss as span_db or db_per_km, and any key that lists the "
            "nodes, such as t2_ms."
        )
    spans = _spans(sheet)
    losses = None if loss is None else _losses(sheet, loss, spans, remark)
    return Sites([line.cells[name] for line in sheet.lines], spans, losses, tuple(by_site.values()))


def _from_gml(
    path: Path, start: str | None, end: str | None, remark: Callable[[str], None]
) -> Sites:
    import networkx  # slow to import

    # Real networks have parallel fibres, which networkx takes only in a multigraph.
    text = re.sub(
        r"\bgraph\s*\[", "graph [ multigraph 1", read_text(path, "route", "a GML file"), count=1
    )
    text = re.sub(r"(?m)^\s*multigraph\s+\d\s*$", "", text)
    text = _BARE_EXPONENT.sub(lambda match: match[0] + (".0" if match[1] else ""), text)
    try:
        written = networkx.parse_gml(text, label=None)
    except (networkx.NetworkXError, ValueError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"route={path} is no GML graph ({error}): save it again.") from None
    # A fibre carries light both ways. Converting a directed graph would merge its opposite edges.
    graph = networkx.MultiGraph()
    graph.add_nodes_from(written.nodes.items())
    graph.add_edges_from(written.edges(data=True))
    labels = {node: str(own.get("label", node)) for node, own in graph.nodes.items()}

    def node_of(key: str, label: str | None) -> object:
        if label is None:
            raise InputError(f"{key} is not set: route={path} is a network, so name both ends.")
        if len(found := [node for node, own in labels.items() if own == label]) == 1:
            return found[0]
        like = ", ".join(difflib.get_close_matches(label, set(labels.values()), 3, 0))
        mend = "give each node its own label" if found else f"the nearest labels are {like}"
        raise InputError(f"{key}={label} names {len(found)} nodes of {path}: {mend}.")

    first, last = node_of("start", start), node_of("end", end)
    if last not in (piece := networkx.node_connected_component(graph, first)):
        raise InputError(
            f"No fibre of {path} leads from start={start} to end={end}: choose others."
        )
    for near, far, length in graph.edges(piece, data="length"):
        if not isinstance(length, int | float) or not 0 <= length < math.inf:
            raise InputError(
                f"route={path}: the edge from {labels[near]} to {labels[far]} has "
                f"length={length!r}. "
                "Give each edge a `length` in km."
            )
    names = {name for *_, edge in graph.edges(piece, data=True) for name in edge}
    if losses := sorted(name for name in names if re.search(rf"^{_LOSS}|db$", name.casefold())):
        remark(
            f"route={path}: the edges' {', '.join(losses)} is not used, so the datasheet's "
            "attenuation applies. For measured losses, give the route as a CSV with span_db."
        )
    nodes = networkx.shortest_path(graph, first, last, weight="length")
    spans = [
        float(min(own["length"] for own in graph[near][far].values()))
        for near, far in itertools.pairwise(nodes)
    ]
    return Sites([labels[node] for node in nodes], spans)


def require_few_sites(count: int, what: str) -> None:
    if count > MAX_SITES:
        raise InputError(f"{what} has {count} sites: leave some out, to keep at most {MAX_SITES}.")


def read_sites(
    route: str | os.PathLike[str] | None,
    start: object,
    end: object,
    remark: Callable[[str], None] = lambda _: None,
) -> Sites | None:
    """`start` and `end` are labels in a GML file. None where no file is given.

    `remark` is told of whatever in the file is unused or doubtful.
    """
    path = None if route is None else Path(str(route)).expanduser()
    first, last = (None if own is None else str(own) for own in (start, end))
    if path is not None and path.suffix.lower() == ".gml":
        sites = _joined(_from_gml(path, first, last, remark))
    elif (first, last) != (None, None):
        raise InputError(
            f"start={start} and end={end} pick a path through a network: give route=FILE.gml, or "
            "drop them."
        )
    elif path is None:
        return None
    else:
        sites = _joined(_from_csv(path, remark))
    if not sites.span_km:
        raise InputError(f"route={path} has no fibre between its ends: give two that lie apart.")
    require_few_sites(len(sites.names), f"route={path}")
    return sites
