"""Results as tables: for a terminal, for Jupyter and for pandas."""

from __future__ import annotations

import abc
import decimal
import html
import math
from typing import TypeAlias

TextTable: TypeAlias = list[list[str]]  # the first row is the heading
Row: TypeAlias = dict[str, object]


def text_table(cells: TextTable) -> str:
    columns = [column for column in zip(*cells, strict=True) if any(column)]
    widths = [max(map(len, column)) for column in columns]
    lines = ("   ".join(map(str.ljust, row, widths)) for row in zip(*columns, strict=True))
    return "\n".join(f"  {line}".rstrip() for line in lines)


def _html_table(cells: TextTable) -> str:
    def line(row: list[str], tag: str) -> str:
        entries = (f'<{tag} style="text-align:left">{html.escape(cell)}</{tag}>' for cell in row)
        return f"<tr>{''.join(entries)}</tr>"

    return f"<table>{line(cells[0], 'th')}{''.join(line(row, 'td') for row in cells[1:])}</table>"


class Tabular(abc.ABC):
    """A result that prints as tables with lines of text between them."""

    @abc.abstractmethod
    def parts(self) -> list[TextTable | str]: ...

    @abc.abstractmethod
    def rows(self) -> list[Row]:
        """Its numbers at full precision, as `pandas.DataFrame` and `csv.DictWriter` take them."""

    def __repr__(self) -> str:
        parts = (
            part if isinstance(part, str) else text_table(part) for part in self.parts() if part
        )
        return "\n\n".join(parts)

    def _repr_html_(self) -> str:
        def paragraph(text: str) -> str:
            return f"<p>{'<br>'.join(map(html.escape, text.splitlines()))}</p>"

        parts = [part for part in self.parts() if part]
        return "".join(
            paragraph(part) if isinstance(part, str) else _html_table(part) for part in parts
        )


def in_one_line(name: str) -> str:
    """A site's name, which its file may have broken over lines."""
    return " ".join(name.split())


def rounded_up(value: float, digits: int) -> float:
    """To so many significant digits, never below the value, so that a bound stays one."""
    return float(decimal.Context(digits, decimal.ROUND_CEILING).create_decimal(repr(float(value))))


def with_error(value: float, error: float) -> str:
    """As many digits as the error allows, at most six. The error shown covers that rounding."""
    if not error:
        return f"{value:.6g}"
    allowed = math.floor(math.log10(abs(value) or error)) - math.floor(math.log10(error)) + 2
    digits = min(max(allowed, 2), 6)
    shown = float(f"{value:.{digits}g}")
    text = f"{shown:g}" if abs(shown) >= 10 ** (digits - 1) else f"{shown:#.{digits}g}"
    return f"{text} ± {rounded_up(error + abs(shown - value), 2 if allowed <= 6 else 1):g}"


def in_digits(value: float, digits: int) -> str:
    """So many significant digits, with no exponent below a million."""
    return f"{float(f'{value:.{digits}g}'):g}"


def in_hertz(clock_hz: float) -> str:
    for unit, size in (("GHz", 1e9), ("MHz", 1e6), ("kHz", 1e3)):
        if clock_hz >= size:
            return f"{clock_hz / size:g} {unit}"
    return f"{clock_hz:g} Hz"


def percent(value: float, error: float, sign: str = "") -> str:
    return f"{value:{sign}z.2%}" + (f" ± {error:.2%}" if error > 5e-5 else "")
