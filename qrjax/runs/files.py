"""Writes files so that a kill at any moment leaves the old one or the new one, whole."""

from __future__ import annotations

import csv
import io
import json
import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from qrjax.errors import InputError

FORMAT = 1


def write_bytes(path: Path, content: bytes) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.partial")
    with partial.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    return partial.replace(path)


def write_json(path: Path, content: Mapping[str, Any]) -> Path:
    """Strict JSON, stamped with the format version."""
    text = json.dumps({"format": FORMAT, **content}, indent=2, allow_nan=False, ensure_ascii=False)
    return write_bytes(path, text.encode() + b"\n")


def check_format(path: Path, content: Any) -> dict[str, Any]:
    version = content.get("format") if isinstance(content, dict) else None
    if not isinstance(version, int) or version < 1:
        raise InputError(f"{path} was not written by qrjax: it has no format version.")
    if version > FORMAT:
        raise InputError(
            f"{path} has format {version}, and this qrjax reads up to {FORMAT}: upgrade qrjax."
        )
    return content


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise InputError(
            f"{path} cannot be read ({error}): restore it, or run the job again."
        ) from None
    return check_format(path, content)


def csv_bytes(rows: Iterable[Mapping[str, Any]], header: bool = True) -> bytes:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def cell(value: Any) -> Any:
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
    return text.getvalue().encode()


def write_csv(path: Path, rows: Iterable[Mapping[str, Any]]) -> Path:
    return write_bytes(path, csv_bytes(rows))


class MetricsLog:
    """metrics.csv, which grows as training goes."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def append(self, rows: list[dict[str, float]]) -> None:
        with self.path.open("ab") as file:
            file.write(csv_bytes(rows, header=file.tell() == 0))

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
