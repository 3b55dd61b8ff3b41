"""Reads a CSV as spreadsheets really save it.

That includes semicolons or tabs, decimal commas, a title above the headings, empty rows, and any
letter case. A number that could be read in two ways is refused.
"""

from __future__ import annotations

import csv
import decimal
import io
import math
import re
from collections.abc import Callable, Collection
from pathlib import Path
from typing import NamedTuple

from qrjax.errors import InputError
from qrjax.text_files import read_text

_DELIMITERS = ",;\t|"
_ONE_GROUP = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 is a thousand or so, or about one
_NUMERIC = re.compile(r"[-+]?[\d.,]*\d[\d.,]*([eE][-+]?\d+)?")
_SPACERS = re.compile(r"(?<=\d)[ '’\u202f](?=\d{3}(?!\d))")


class NoHeadingsError(InputError):
    """The file is no table of the kind that was wanted."""


class Line(NamedTuple):
    number: int  # in the file
    cells: dict[str, str]  # by heading


def heading(text: str) -> str:
    """Span (km) and SPAN-KM are both span_km."""
    return re.sub(r"[\W_]+", "_", text.casefold()).strip("_")


def _marks_in(text: str) -> set[str]:
    """The decimal marks under which the text is a well-formed number."""
    marks = set()
    for point, group in (".,", ",."):
        whole = rf"\d*|[1-9]\d{{0,2}}(\{group}\d{{3}})+"
        if re.fullmatch(rf"[-+]?({whole})(\{point}\d*)?([eE][-+]?\d+)?", text):
            marks.add(point)
    return marks


class Sheet:
    """The rows under the first line whose headings `is_heading` accepts."""

    def __init__(
        self, path: Path, key: str, is_heading: Callable[[list[str]], bool], wanted: str
    ) -> None:
        self.path, text = path, read_text(path, key, "a CSV file")
        for delimiter in _DELIMITERS:
            reader = csv.reader(
                io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True
            )
            try:
                rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
            except csv.Error:
                continue
            headings = ([*map(heading, row)] for _, row in rows)
            first = next((at for at, row in enumerate(headings) if is_heading(row)), None)
            if first is not None:
                self._take(rows[first][1], rows[first + 1 :], delimiter)
                return
        raise NoHeadingsError(f"{key}={path} has no row of headings with {wanted}.")

    def _take(self, headings: list[str], rows: list[tuple[int, list[str]]], delimiter: str) -> None:
        self.headings = [heading(cell) for cell in headings]
        self._as_headed = dict(zip(self.headings, headings, strict=True))
        if twice := [name for name in self.headings if name and self.headings.count(name) > 1]:
            raise InputError(f"{self.path} has two columns named {twice[0]}: remove one.")
        self.lines = []
        self._filled = [
            cell or f"the unnamed column {at + 1}"
            for at, cell in enumerate(headings)
            if any(any(row[at : at + 1]) for _, row in rows)
        ]
        for number, row in rows:
            if any(row[len(self.headings) :]):
                raise InputError(
                    f"{self.path}, line {number} has more cells than there are headings. If a "
                    "number "
                    f"or a name holds a {delimiter!r}, put it in quotes."
                )
            if any(row):
                self.lines.append(Line(number, dict(zip(self.headings, row, strict=False))))
        numbers = (_SPACERS.sub("", cell) for line in self.lines for cell in line.cells.values())
        self._numbers = [cell for cell in numbers if _NUMERIC.fullmatch(cell)]
        self._delimiter = delimiter

    def _decimal_mark(self, text: str) -> str | None:
        """From the number itself, else from the others, else from the delimiter."""
        if len(marks := _marks_in(text)) < 2 or not _ONE_GROUP.fullmatch(text):
            return max(marks, default=None)
        clear = [marks for marks in map(_marks_in, self._numbers) if len(marks) == 1]
        if len(seen := set().union(*clear)) == 1:
            return seen.pop()
        return "." if not seen and self._delimiter == "," and "." in text else None

    def as_headed(self, column: str) -> str:
        """A column's name as the file spells it."""
        return self._as_headed.get(column, column)

    def columns_other_than(self, used: Collection[str | None]) -> list[str]:
        """Those that hold anything, as the file heads them."""
        return [cell for cell in self._filled if heading(cell) not in used]

    def fault(self, line: Line, column: str, mend: str) -> InputError:
        cell = line.cells.get(column, "")
        place = f"{self.path}, line {line.number}"
        return InputError(f"{place}: {self.as_headed(column)}={cell!r}: {mend}.")

    def _digits(self, line: Line, column: str) -> str:
        """The cell's number as Python writes one, or nothing for an empty cell."""
        text = _SPACERS.sub("", line.cells.get(column, "")).removeprefix("'").replace("−", "-")
        if not text:
            return ""
        if text.casefold() in ("inf", "never"):
            return "inf"
        if not _NUMERIC.fullmatch(text):
            raise self.fault(line, column, "give a number, with no unit")
        if (mark := self._decimal_mark(text)) is None:
            raise self.fault(
                line, column, "this can be read in two ways, so write it as 1234 or 1.2340"
            )
        return text.replace("," if mark == "." else ".", "").replace(",", ".")

    def number(self, line: Line, column: str) -> float | None:
        """None for an empty cell."""
        return float(digits) if (digits := self._digits(line, column)) else None

    def amount(self, line: Line, column: str) -> float:
        if (value := self.number(line, column)) is None or not 0 <= value < math.inf:
            raise self.fault(line, column, "give a number of at least 0")
        return value

    def rounding(self, line: Line, column: str) -> float:
        """Half a unit of a number's last digit, and at least what a float loses."""
        number = decimal.Decimal(self._digits(line, column))
        if not isinstance(exponent := number.as_tuple().exponent, int):
            return 0.0
        return max(float(f"5e{exponent - 1}"), 1e-12 * abs(float(number)))

    def whole(self, line: Line, column: str) -> int:
        if (value := self.number(line, column)) is None or not 0 <= value < math.inf or value % 1:
            raise self.fault(line, column, "give a whole number")
        return int(value)
