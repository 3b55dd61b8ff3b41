"""A table with a row for each fibre: From, To, Length, and perhaps its loss."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection

from qrjax.errors import InputError
from qrjax.maps.drawn import END_NAMES
from qrjax.maps.lengths import is_length
from qrjax.maps.losses import loss_column
from qrjax.maps.records import Edge, Node, Records
from qrjax.maps.sites import listed
from qrjax.spreadsheets import Sheet
from qrjax.text_files import Remark

_ESCAPED = re.compile(r"^'(?=[-=+@])")  # as qrjax and spreadsheets keep a name from being a formula


def end_columns(headings: Collection[str]) -> tuple[str, str] | None:
    return next(
        (ends for ends in (*END_NAMES, ("a", "b"), ("u", "v")) if set(ends) <= set(headings)), None
    )


def _question_spellings(sheet: Sheet, names: Collection[str], remark: Remark) -> None:
    """A slip of the hand would cut the network in two, and lead to a longer path."""
    alike = defaultdict[str, list[str]](list)
    for name in sorted(names):
        letters = unicodedata.normalize("NFKD", name).casefold()  # with each accent set apart
        alike[re.sub(r"^0+(?=\d)|\.0+$|\W", "", letters) or name].append(name)
    if twins := [" and ".join(map(repr, names)) for names in alike.values() if len(names) > 1]:
        remark(
            f"route={sheet.path}: these count as different sites: {listed(twins)}. "
            "If they are one, spell them alike."
        )


def from_edge_list(sheet: Sheet, ends: tuple[str, str], remark: Remark) -> Records:
    if not (lengths := [column for column in sheet.headings if is_length(column)]):
        raise InputError(f"route={sheet.path} lists edges with no lengths: add a column length_km.")
    if len(lengths) > 1 and "length_km" not in lengths:
        both = " and in ".join(map(sheet.as_headed, lengths))
        raise InputError(
            f"route={sheet.path} has a length in {both}: name the right one length_km."
        )
    numbers = ["length_km" if len(lengths) > 1 else lengths[0], *filter(None, [loss_column(sheet)])]
    if unused := sheet.columns_other_than({*ends, *numbers}):
        remark(
            f"route={sheet.path}: these columns are not used: {', '.join(unused)}. A list of edges "
            "takes From, To, Length, and a loss as span_db or db_per_km."
        )
    sheet.expect_numbers(numbers)
    edges = []
    for line in sheet.lines:
        for column in (*ends, *numbers):
            if not line.cells.get(column):
                raise sheet.fault(line, column, "fill this in, or remove the row")
        values = {column: sheet.amount(line, column) for column in numbers}
        near, far = (_ESCAPED.sub("", line.cells[column]) for column in ends)
        edges.append(Edge((near, far), values))
    names = {str(end) for edge in edges for end in edge.ends}
    _question_spellings(sheet, names, remark)
    return Records(sheet.path, {name: Node(name) for name in names}, edges, is_table=True)
