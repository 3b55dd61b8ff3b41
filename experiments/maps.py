"""Exact rates over segment length and coherence time."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm, Normalize

from experiments.rows import Row, Rows, save_figure
from qrjax import Hardware, compare
from qrjax.pictures import style


def point(km: float, ms: float) -> Row:
    comparison = compare(Hardware(segment_km=km, coherence_ms=ms).as_in_paper(), method="exact")
    return {name: solution.rate.as_dict() for name, solution in comparison.items()}


def compute(rows: Rows, quick: bool) -> None:
    for km in (20, 30) if quick else range(20, 71, 10):
        for ms in (0.1, 1.0) if quick else np.logspace(-1, 2, 7).round(4).tolist():
            rows.add(point, km=km, ms=ms)


def draw(rows: list[Row], folder: Path) -> None:
    lengths, times = (sorted({row[axis] for row in rows}) for axis in ("km", "ms"))
    by_point = {(row["km"], row["ms"]): row for row in rows}
    none, cutoff, best = (
        np.array([[by_point[km, ms][name]["key_rate"] for km in lengths] for ms in times])
        for name in ("no_cutoff", "best_cutoff", "optimum")
    )
    maps = {
        "map_no_cutoff": (none, LogNorm(), "key rate with no cut-off (bits/s)"),
        "map_cutoff_advantage": (cutoff / none, LogNorm(), "key rate, best cut-off / no cut-off"),
        "map_optimum_gain": (best / cutoff, Normalize(), "key rate, optimum / best cut-off"),
    }
    for name, (values, norm, label) in maps.items():
        figure, (panel,) = style.panels(size=(style.PAGE * 0.7, 4.2))
        look = {"norm": norm, "cmap": "cividis", "edgecolor": "face"}
        style.colour_bar(panel, panel.pcolormesh(lengths, np.log10(times), values, **look), label)
        for (row, column), value in np.ndenumerate(values):
            colour = "black" if norm(value) > 0.55 else "white"
            panel.text(
                lengths[column],
                np.log10(times[row]),
                f"{value:.3g}",
                ha="center",
                va="center",
                color=colour,
                fontsize=style.SMALL,
            )
        decades = [time for time in times if np.log10(time).is_integer()]
        panel.set_yticks(np.log10(decades), [f"{time:g}" for time in decades])
        panel.set(xlabel="segment length (km)", ylabel="coherence time τc (ms)")
        save_figure(figure, folder / f"{name}.png")
