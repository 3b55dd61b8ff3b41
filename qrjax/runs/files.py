"""Writes files so that a kill at any moment leaves the old one or the new one, whole."""

from __future__ import annotations

import csv
import io
import json
import math
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from qrjax.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 3
Json: TypeAlias = dict[str, Any]
_DPI = 240  # which makes 300 in a journal's column
# Text stays text, in TrueType fonts, and the same picture gives the same bytes.
_FOR_JOURNALS: dict[Any, object] = {
    "pdf.fonttype": 42,
    "svg.fonttype": "none",
    "svg.hashsalt": "qrjax",
}
_NO_DATE = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}


def write_bytes(path: Path, content: bytes) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    with partial.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    return partial.replace(path)


def write_json(path: Path, content: Mapping[str, object]) -> Path:
    """Strict JSON in ASCII, which any locale can read, stamped with the format version."""
    text = json.dumps({"format": FORMAT, **content}, indent=2, allow_nan=False)
    return write_bytes(path, text.encode() + b"\n")


def write_figure(figure: Figure, path: Path, form: str | None = None) -> Path:
    """As a PNG at `path`, and beside it as the vector file of that `form`, if any."""
    import matplotlib

    for kind in dict.fromkeys([form or "png", "png"]):
        content = io.BytesIO()
        with matplotlib.rc_context(_FOR_JOURNALS):
            figure.savefig(content, format=kind, dpi=_DPI, metadata=_NO_DATE.get(kind))
        write_bytes(path.with_suffix(f".{kind}"), content.getvalue())
    return path


def write_picture(path: Path, draw: Callable[[Any], object], form: str | None = None) -> Path:
    """`draw` gets an empty figure that needs no screen."""
    from matplotlib.figure import Figure  # slow to import

    draw(figure := Figure())
    return write_figure(figure, path, form)


def check_format(path: Path, content: object) -> Json:
    if (
        not isinstance(content, dict)
        or not isinstance(version := content.get("format"), int)
        or version < 1
    ):
        raise InputError(f"{path} was not written by qrjax: it has no format version.")
    if version > FORMAT:
        raise InputError(
            f"{path} has format {version}, and this qrjax reads up to {FORMAT}: upgrade qrjax."
        )
    return content


def read_json(path: Path) -> Json:
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise InputError(
            f"{path} cannot be read ({error}): restore it, or run the job again."
        ) from None
    return check_format(path, content)


def csv_bytes(rows: Iterable[Mapping[str, object]], header: bool = True) -> bytes:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def cell(value: object) -> object:
        if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
            return f"'{value}"
        return "" if isinstance(value, float) and not math.isfinite(value) else value

    rows, text = list(rows), io.StringIO()
    writer = csv.DictWriter(
        text, list({name: None for row in rows for name in row}), lineterminator="\n"
    )
    if header:
        writer.writeheader()
    writer.writerows({name: cell(value) for name, value in row.items()} for row in rows)
    return text.getvalue().encode(errors="surrogateescape")


def write_csv(path: Path, rows: Iterable[Mapping[str, object]]) -> Path:
    return write_bytes(path, csv_bytes(rows))


class MetricsLog:
    """metrics.csv, which grows as training goes."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def append(self, rows: list[dict[str, float]]) -> None:
        """Under the columns that the file began with."""
        with self.path.open("a+b") as file:
            file.seek(0)
            if columns := file.readline().decode().split():
                rows = [{name: row[name] for name in columns[0].split(",")} for row in rows]
            file.write(csv_bytes(rows, header=not columns))

    def read(self) -> list[dict[str, float]]:
        """The whole lines. A kill can leave half of one at the end."""
        lines = self.path.read_text().split("\n")[:-1] if self.path.exists() else []
        return [
            {name: float(value or "nan") for name, value in row.items()}
            for row in csv.DictReader(lines)
        ]

    def keep_first(self, rows: int) -> None:
        """Forgets what was logged after the checkpoint that a run resumes from."""
        lines = self.path.read_bytes().split(b"\n")[:-1] if rows and self.path.exists() else []
        write_bytes(self.path, b"".join(line + b"\n" for line in lines[: rows + 1]))


def write_columns(path: Path, columns: Mapping[str, Iterable[float]]) -> Path:
    """A CSV of numbers alone."""
    lines = (
        ",".join(f"{value:.10g}" for value in row) for row in zip(*columns.values(), strict=True)
    )
    return write_bytes(path, "\n".join([",".join(columns), *lines, ""]).encode())
