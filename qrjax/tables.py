"""Results as tables: for a terminal, for Jupyter and for pandas."""

from __future__ import annotations

import abc
import decimal
import html
import math
from collections.abc import Sequence
from typing import TypeAlias

TextTable: TypeAlias = list[list[str]]  # the first row is the heading
Row: TypeAlias = dict[str, object]
EXACT_DIGITS, _MOST_DIGITS = 4, 5  # result.json and `rows()` have them all
_AS_GOOD_AS_EXACT = 1e-5  # a relative error


def text_table(cells: TextTable) -> str:
    columns = [column for column in zip(*cells, strict=True) if any(column)]
    widths = [max(map(len, column)) for column in columns]
    lines = ("   ".join(map(str.ljust, row, widths)) for row in zip(*columns, strict=True))
    return "\n".join(f"  {line}".rstrip() for line in lines)


def as_text(parts: Sequence[TextTable | str]) -> str:
    return "\n\n".join(
        part if isinstance(part, str) else text_table(part) for part in parts if part
    )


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
        return as_text(self.parts())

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


def count_of(count: object, noun: str) -> str:
    """Such as "1 repeater", "3 repeaters" or "1 or 2 repeaters"."""
    return f"{count} {noun}{'s' * (str(count) != '1')}"


def rounded_up(value: float, digits: int) -> float:
    """To so many significant digits, never below the value, so that a bound stays one."""
    return float(decimal.Context(digits, decimal.ROUND_CEILING).create_decimal(repr(float(value))))


def with_error(value: float, error: float) -> str:
    """As many digits as the error allows and anyone can use. The error covers that rounding."""
    nines = math.floor(-math.log10(1 - value)) - 1 if 0.99 < value < 1 else 0  # as of a fidelity
    if not error or not math.isfinite(value + error):
        return f"{value:.{6 + nines}g}"
    power = math.floor(math.log10(max(abs(value), error)))
    most = EXACT_DIGITS if error < _AS_GOOD_AS_EXACT * abs(value) else _MOST_DIGITS
    last = max(
        math.floor(math.log10(error)) - 1, power + 1 - most - nines
    )  # the last digit's place
    place = decimal.Decimal(1).scaleb(last)
    shown = decimal.Decimal(float(value)).quantize(place)
    covering = decimal.Decimal(f"{error + abs(float(shown) - value):.12g}")
    pair = (shown, covering.quantize(place, decimal.ROUND_CEILING))
    if -5 < power < 6:
        return " ± ".join(f"{number:zf}" for number in pair)
    return " ± ".join(f"{number.scaleb(-power):zf}e{power:+03d}" for number in pair)


def in_digits(value: float, digits: int) -> str:
    """So many significant digits, with no exponent below a million."""
    return f"{float(f'{value:.{digits}g}'):g}"


def with_prefix(value: float, unit: str) -> str:
    for prefix, size in (("G", 1e9), ("M", 1e6), ("k", 1e3)):
        if value >= size:
            return f"{value / size:g} {prefix}{unit}"
    return f"{value:g} {unit}"


def in_hertz(clock_hz: float) -> str:
    return with_prefix(clock_hz, "Hz")


def percent(value: float, error: float, sign: str = "") -> str:
    """With two decimals only where the error lets the second count, and the size leaves room."""
    decimals = 2 if error < 1e-3 and abs(value) < 1.5 else 1 if error < 0.03 else 0
    shown = f"{value:{sign}z.{decimals}%}"
    if error < 5e-5:
        return shown
    step = 10.0 ** -(decimals + 2)
    return f"{shown} ± {step * math.ceil(error / step):.{decimals}%}"
