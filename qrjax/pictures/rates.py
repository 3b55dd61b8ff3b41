"""Pictures of rates and of what they depend on."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from qrjax.pictures import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike

    Target = Axes | Sequence[Axes] | Figure | None


def level(
    ax: Target, rate: float | None, error: float | None, axis: str, label: str | None
) -> Axes:
    panel = style.axes_for(ax)[0]
    if rate is not None:
        colour = style.COLOURS[len(panel.lines) % len(style.COLOURS)]
        panel.axhline(rate, color=colour, label=label)
        panel.axhspan(
            rate - (error or 0), rate + (error or 0), color=colour, alpha=0.2, linewidth=0
        )
    panel.set_ylabel(axis)
    return panel


def policy_bars(
    ax: Target, rates: Mapping[str, tuple[float, float]], title: str, unit: str
) -> Axes:
    panel, names = style.axes_for(ax, size=(6.5, 1.2 + 0.4 * len(rates)))[0], list(rates)[::-1]
    values, errors = np.reshape([rates[name] for name in names], (-1, 2)).T
    colours = [style.line_of(name)["color"] for name in names]
    bars = panel.barh(range(len(names)), values, xerr=errors, color=colours)
    panel.bar_label(bars, [f"{value:.4g}" for value in values], padding=3, fontsize=8)
    panel.set_yticks(range(len(names)), [style.label_of(name) for name in names], parse_math=False)
    panel.margins(x=0.12)
    panel.set(xlabel=style.rate_label(unit))
    style.set_title(panel, title)
    return panel


def learning_curves(
    ax: Target,
    curves: list[list[tuple[float, float]]],
    levels: dict[str, float | None],
    title: str,
    unit: str,
) -> Axes:
    """`curves` holds each seed's points (steps, key rate)."""
    panel = style.axes_for(ax, size=(6.0, 4.4))[0]
    for at, points in enumerate(curves):
        steps, rates = np.reshape(points, (-1, 2)).T
        look: dict[str, Any] = {
            "label": None if at else "while training",
            "marker": "." if len(steps) < 9 else "",
        }
        panel.plot(steps / 1e6, rates, color=style.BLUE, linewidth=1.2, **look)
    style.draw_levels(panel, levels)
    panel.set(xlabel="training steps (millions)", ylabel=style.rate_label(unit))
    style.set_title(panel, title)
    panel.set_xlim(left=0)
    style.legend_below(panel)
    return panel


def cutoff_curve(
    ax: Target,
    rates: Mapping[int, tuple[float | None, float | None]],
    levels: dict[str, float | None],
    labels: tuple[str, str],
    age_ms: float | None,
) -> Axes:
    """`rates` holds each cut-off's rate and error, and `labels` the title and the unit."""
    panel = style.axes_for(ax, size=(6.0, 4.8))[0]
    known = [(cutoff, *rate) for cutoff, rate in rates.items() if rate[0] is not None]
    look: dict[str, Any] = {
        "fmt": "o",
        "markersize": 3,
        "color": style.BLUE,
        "label": "sampled, ±3σ",
    }
    panel.errorbar(*np.reshape(np.array(known, float), (-1, 3)).T, **look)
    if thin := [cutoff for cutoff, rate in rates.items() if rate[0] is None]:
        on_axis = panel.get_xaxis_transform()
        panel.plot(
            thin,
            [0] * len(thin),
            "x",
            color=style.ORANGE,
            label="too few pairs",
            transform=on_axis,
            clip_on=False,
        )
    style.draw_levels(panel, levels)
    panel.set(xscale="log", xlabel="cut-off (age)", ylabel=style.rate_label(labels[1]))
    style.set_title(panel, labels[0])
    panel.xaxis.set_major_formatter("{x:g}")
    style.also_in_ms(panel, "top", age_ms, "cut-off")
    style.legend_below(panel)
    return panel


def gain_bars(ax: Target, bars: list[tuple[str, float, float]], label: str, title: str) -> Axes:
    """Each bar is a name, a value and its error."""
    panel = style.axes_for(ax, size=(7.0, 1.6 + 0.35 * len(bars)))[0]
    names, values, errors = zip(*bars[::-1], strict=True) if bars else ((), (), ())
    drawn = panel.barh(names, values, xerr=errors if any(errors) else None, color=style.BLUE)
    labels = [f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}" for value in values]
    panel.bar_label(drawn, labels, padding=3, fontsize=8)
    panel.margins(x=0.15)
    panel.set_xlabel(label)
    style.set_title(panel, title)
    return panel


def factor_bars(ax: Target, names: list[str], factors: Mapping[str, ArrayLike], title: str) -> Axes:
    """For each policy, the required value of each parameter over its present one."""
    panel, width = style.axes_for(ax)[0], 0.8 / max(len(factors), 1)
    for at, (policy, by_name) in enumerate(factors.items()):
        places = np.arange(len(names)) + (at - (len(factors) - 1) / 2) * width
        look: dict[str, Any] = {
            "color": style.line_of(policy)["color"],
            "label": style.label_of(policy),
        }
        bars = panel.bar(places, np.subtract(by_name, 1), width, bottom=1, **look)
        panel.bar_label(bars, [f"×{factor:.3g}" for factor in np.ravel(by_name)], fontsize=8)
    panel.axhline(1, color=style.BLACK, linewidth=0.8)
    panel.set_xticks(range(len(names)), names)
    panel.set(ylabel="required value / present value")
    style.set_title(panel, title)
    if factors:
        style.legend_below(panel)
    return panel


def error_bars(
    ax: Target, errors: Mapping[str, tuple[float, float]], threshold: float | None
) -> Axes:
    """For each cause, the error rates in X and in Z that it would make alone."""
    panel, places = style.axes_for(ax)[0], np.arange(len(errors))
    for at, (basis, colour) in enumerate((("X", style.BLUE), ("Z", style.ORANGE))):
        heights = [100 * in_bases[at] for in_bases in errors.values()]
        panel.bar(places + 0.4 * at - 0.2, heights, 0.4, color=colour, label=f"in {basis}")
    if threshold is not None:
        panel.axhline(100 * threshold, color=style.BLACK, linestyle="--", label="threshold")
    panel.set_xticks(places, list(errors))
    panel.set_ylabel("error rate (%)")
    style.legend_below(panel)
    return panel
