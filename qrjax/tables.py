"""Results as tables: for a terminal, for Jupyter and for pandas."""

from __future__ import annotations

import abc
import html
from typing import TypeAlias

TextTable: TypeAlias = list[list[str]]  # the first row is the heading
Row: TypeAlias = dict[str, object]


def text_table(cells: TextTable) -> str:
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ("   ".join(map(str.ljust, row, widths)) for row in cells)
    return "\n".join(f"  {line}".rstrip() for line in lines)


def _html_table(cells: TextTable) -> str:
    def line(row: list[str], tag: str) -> str:
        entries = (f'<{tag} style="text-align:left">{html.escape(cell)}</{tag}>' for cell in row)
        return f"<tr>{''.join(entries)}</tr>"

    return f"<table>{line(cells[0], 'th')}{''.join(line(row, 'td') for row in cells[1:])}</table>"


class Tabular(abc.ABC):
    """A result that prints as tables with lines of text between them."""

    @abc.abstractmethod
    def _parts(self) -> list[TextTable | str]: ...

    @abc.abstractmethod
    def rows(self) -> list[Row]:
        """Its numbers at full precision, as `pandas.DataFrame` and `csv.DictWriter` take them."""

    def __repr__(self) -> str:
        parts = (
            part if isinstance(part, str) else text_table(part) for part in self._parts() if part
        )
        return "\n\n".join(parts)

    def _repr_html_(self) -> str:
        def paragraph(text: str) -> str:
            return f"<p>{'<br>'.join(map(html.escape, text.splitlines()))}</p>"

        parts = [part for part in self._parts() if part]
        return "".join(
            paragraph(part) if isinstance(part, str) else _html_table(part) for part in parts
        )
