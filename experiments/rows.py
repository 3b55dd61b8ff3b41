"""Results saved row by row, so that an experiment goes on where it stopped."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from qrjax.runs.files import read_json, write_bytes, write_figure, write_json

Row = dict[str, Any]


class Rows:
    def __init__(self, folder: Path, name: str) -> None:
        self.folder, self._path = folder, folder / f"{name}.json"
        self.saved: list[Row] = read_json(self._path)["rows"] if self._path.exists() else []

    def add(self, compute: Callable[..., Row], **key: Any) -> None:
        """Saves `compute(**key)` with its key, unless that row is already there."""
        if not any(key.items() <= row.items() for row in self.saved):
            self.saved.append({**key, **compute(**key)})
            write_json(self._path, {"rows": self.saved})


def rates_of(rows: list[Row], name: str) -> np.ndarray:
    """[key rate or error, row] of one policy, and NaN where a sample gave none."""
    entries = [row["rates"][name] for row in rows]
    return np.array([[entry[part] for entry in entries] for part in ("key_rate", "error")], float)


def shares(rows: list[Row], name: str, over: str) -> np.ndarray:
    """[ratio or error, row]: one policy's key rate over another's."""
    (rate, error), (base, base_error) = rates_of(rows, name), rates_of(rows, over)
    return np.array([rate, np.hypot(error, rate / base * base_error) * (name != over)]) / base


def save_figure(figure: Figure, path: Path) -> None:
    """As a PNG for the manual, and as a PDF for a paper."""
    write_figure(figure, path, "pdf")


def write_table(path: Path, header: list[str], lines: list[list[Any]]) -> None:
    """A Markdown table."""
    rows = [header, ["---"] * len(header), *lines]
    write_bytes(path, "".join(f"| {' | '.join(map(str, row))} |\n" for row in rows).encode())
