"""One look for every picture: Okabe and Ito's colours, which survive colour blindness."""

from __future__ import annotations

import io
from pathlib import Path
from typing import Any

from qrjax.runs.files import write_bytes

BLUE, ORANGE, GREEN, RED = "#0072B2", "#E69F00", "#009E73", "#D55E00"
PURPLE, SKY, GREY, BLACK = "#CC79A7", "#56B4E9", "#777777", "#000000"
MARKERS = "osD^vP*X"

# Each policy keeps its colour and dashes everywhere.
POLICY_LINES: dict[str, dict[str, Any]] = {
    "no_cutoff": {"color": GREY, "linestyle": ":", "label": "no cut-off"},
    "best_cutoff": {"color": RED, "linestyle": "--", "label": "best cut-off"},
    "sequential": {"color": SKY, "linestyle": ":", "label": "sequential"},
    "cutoff_by_length": {"color": GREEN, "linestyle": "-.", "label": "cut-off by length"},
    "cutoff_by_link": {"color": PURPLE, "linestyle": "-.", "label": "cut-off by link"},
    "learned": {"color": BLUE, "linestyle": "-", "label": "learned"},
    "saved": {"color": BLUE, "linestyle": "-", "label": "saved"},
    "optimum": {"color": BLACK, "linestyle": "-", "label": "optimum"},
}


def panels(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (6.0, 4.0), **shared: Any
) -> tuple[Any, list[Any]]:
    """A figure of panels, each `size` inches."""
    from matplotlib.figure import Figure  # slow to import, and tables need only the labels

    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).ravel())
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def save(figure: Any, path: Path) -> Path:
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=150)
    return write_bytes(path, content.getvalue())


def draw_levels(panel: Any, levels: dict[str, float | None]) -> None:
    """A horizontal line at each policy's rate."""
    for name, level in levels.items():
        if level is not None:
            panel.axhline(level, linewidth=1.2, **POLICY_LINES[name])
