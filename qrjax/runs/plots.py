"""Pictures of rates, drawn from the rows that a job saves."""

from __future__ import annotations

import textwrap
from pathlib import Path
from typing import Any

import numpy as np

from qrjax.runs import style

Rows = list[dict[str, Any]]


def learning_curve(
    path: Path, curves: list[Any], levels: dict[str, float | None], title: str, unit: str
) -> Path:
    """`curves` holds each seed's points (steps, key rate)."""
    figure, (panel,) = style.panels()
    for at, points in enumerate(curves):
        steps, rates = np.transpose(points)
        label = None if at else "while training"
        panel.plot(
            steps / 1e6,
            rates,
            color=style.BLUE,
            linewidth=1.2,
            label=label,
            marker="." if len(steps) < 9 else "",
        )
    style.draw_levels(panel, levels)
    panel.set(xlabel="environment steps (millions)", ylabel=f"key rate ({unit})", title=title)
    panel.set_xlim(left=0)
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return style.save(figure, path)


def cutoff_curve(
    path: Path, rows: Rows, levels: dict[str, float | None], title: str, unit: str
) -> Path:
    figure, (panel,) = style.panels()
    known = [row for row in rows if row["key_rate"] is not None]
    cutoffs, rates, errors = (
        [row[name] for row in known] for name in ("cutoff", "key_rate", "error")
    )
    panel.errorbar(
        cutoffs, rates, errors, fmt="o", markersize=3, color=style.BLUE, label="sampled, ±3σ"
    )
    thin = [row["cutoff"] for row in rows if row["key_rate"] is None]
    if thin:
        on_axis = {"transform": panel.get_xaxis_transform(), "clip_on": False}
        panel.plot(thin, [0] * len(thin), "x", color=style.ORANGE, label="too few pairs", **on_axis)
    style.draw_levels(panel, levels)
    panel.set(xscale="log", xlabel="cut-off (steps)", ylabel=f"key rate ({unit})", title=title)
    panel.xaxis.set_major_formatter("{x:g}")
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return style.save(figure, path)


def sensitivity_bars(path: Path, groups: dict[str, Rows], title: str, footnote: str) -> Path:
    """One panel for each axis label in `groups`, with rows of name, value and error."""
    groups = {label: rows for label, rows in groups.items() if rows}
    figure, axes = style.panels(len(groups), 1, size=(7.0, 3.2))
    for panel, (label, rows) in zip(axes, groups.items(), strict=True):
        names, values, errors = (
            [row[name] for row in rows[::-1]] for name in ("name", "value", "error")
        )
        colours = [style.BLUE if value > 0 else style.RED for value in values]
        bars = panel.barh(names, values, xerr=errors if any(errors) else None, color=colours)
        panel.bar_label(bars, [f"{value:.3g}" for value in values], padding=3, fontsize=8)
        panel.axvline(0, color=style.BLACK, linewidth=0.8)
        panel.use_sticky_edges = False
        panel.margins(x=0.15)
        panel.set_xlabel(label)
    axes[0].set_title(title)
    if footnote:
        figure.supxlabel(footnote, fontsize=8)
    return style.save(figure, path)


def sweep(path: Path, rows: Rows, varied: list[str], unit: str) -> Path:
    """Each policy's rate over the one number that varies, or else over the settings in turn."""
    figure, (panel,) = style.panels(size=(7.0, 4.5))
    numeric = len(varied) == 1 and all(type(row[varied[0]]) in (int, float) for row in rows)

    def setting(row: dict[str, Any]) -> str:
        return "\n".join(textwrap.shorten(str(row[key]), 30) for key in varied)

    settings = list(dict.fromkeys(setting(row) for row in rows))
    names = list(dict.fromkeys(row["policy"] for row in rows))
    for at, name in enumerate(names):
        own = [row for row in rows if row["policy"] == name and row["key_rate"] is not None]
        shift = 0.08 * (at - (len(names) - 1) / 2)
        places = [
            row[varied[0]] if numeric else settings.index(setting(row)) + shift for row in own
        ]
        look = {key: style.POLICY_LINES[name][key] for key in ("color", "label")}
        rates, errors = ([row[key] for row in own] for key in ("key_rate", "error"))
        panel.errorbar(places, rates, errors, fmt=style.MARKERS[at], markerfacecolor="none", **look)
    if not numeric:
        panel.set_xticks(range(len(settings)), settings, parse_math=False, fontsize=8)
    spans = {"y": [row["key_rate"] for row in rows if row["key_rate"] is not None]}
    spans["x"] = [row[varied[0]] for row in rows] if numeric else []
    for axis, values in spans.items():
        if values and 0 < 30 * min(values) < max(values):
            panel.set(**{f"{axis}scale": "log"})
    panel.set(xlabel=", ".join(varied), ylabel=f"key rate ({unit})")
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return style.save(figure, path)
