"""The rates of a sweep: lines for one swept key, a family of lines for two, and else a list."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from qrjax.physics.labels import key_with_unit
from qrjax.pictures import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Rows = list[dict[str, Any]]
_DISTANCES = ("env.total_km", "env.segment_km", "env.segments")
_MOST_LINES, _MOST_TICKS = len(style.COLOURS), 6


def _axis_label(key: str) -> str:
    return textwrap.fill(key_with_unit(key), 40)


def _shortened(value: object) -> str:
    return textwrap.shorten(str(value), 30)


def _is_numeric(rows: Rows, key: str) -> bool:
    return all(type(row[key]) in (int, float) for row in rows)


def _place_ticks(panel: Axes, places: list[float]) -> None:
    """A count, such as of segments, gets no tick between two whole numbers."""
    panel.set_xscale(scale := style.scale_for(places))
    if scale == "log":
        style.label_log_axis(panel.xaxis)
    if scale == "linear" and all(place % 1 == 0 for place in places):
        panel.locator_params(axis="x", integer=True)


def _line(panel: Axes, rows: Rows, key: str, **look: Any) -> None:
    """Runs at the same place, such as seeds, are drawn apart, and the line joins their means."""
    places, rates, errors = (
        np.array([row[name] for row in rows], float) for name in (key, "key_rate", "error")
    )
    distinct = np.unique(places)
    label, dashes = look.pop("label"), look.pop("linestyle")
    panel.errorbar(places, rates, errors, linestyle="", markerfacecolor="none", **look)
    panel.plot(
        distinct,
        [rates[places == at].mean() for at in distinct],
        linestyle=dashes,
        color=look["color"],
    )
    panel.plot([], [], linestyle=dashes, markerfacecolor="none", label=label, **look)


def _draw_ceilings(panel: Axes, rows: Rows, key: str) -> list[float]:
    """Only against a distance, and where each distance has one fibre. Returns what it drew."""
    fields = (key, "direct_ceiling", "one_station_ceiling", "rival_clock_hz")
    points = sorted(
        {tuple(row[name] for name in fields) for row in rows if all(map(row.get, fields))}
    )
    if key not in _DISTANCES or not points or len(points) != len({point[0] for point in points}):
        return []
    places, direct, one_station, clocks = zip(*points, strict=True)
    style.draw_ceilings(panel, places, direct, one_station, clocks[0])
    return [*direct, *one_station]


def _heat_map(
    panel: Axes, rows: Rows, keys: list[str], label: str, limits: tuple[float, float]
) -> None:
    ticks = [sorted({row[key] for row in rows}) for key in keys]
    rates = np.full([len(values) for values in ticks], np.nan)
    for row in rows:
        rates[ticks[0].index(row[keys[0]]), ticks[1].index(row[keys[1]])] = row["key_rate"]
    look: dict[str, Any] = {"norm": style.scale_for(limits), "vmin": limits[0], "vmax": limits[1]}
    places = (np.arange(len(values) + 1) - 0.5 for values in ticks)
    cells = panel.pcolormesh(*places, rates.T, cmap="cividis", edgecolor="face", **look)
    for axis, values in zip((panel.xaxis, panel.yaxis), ticks, strict=True):
        labelled = range(0, len(values), -(-len(values) // _MOST_TICKS))
        axis.set_ticks(labelled, [f"{values[at]:.3g}" for at in labelled], fontsize=style.SMALL)
    panel.set(xlabel=_axis_label(keys[0]), ylabel=_axis_label(keys[1]))
    style.colour_bar(panel, cells, label)


def _families(figure: Figure, by_policy: dict[str, Rows], keys: list[str], label: str) -> None:
    """A panel for each policy, over the first key, with a line for each value of the second."""
    rows = [row for rated in by_policy.values() for row in rated]
    axes = style.axes_for(figure, 1.0 + 2.2 * len(by_policy), rows=len(by_policy))
    values = list(dict.fromkeys(str(row[keys[1]]) for row in rows))
    values = sorted(values, key=float) if _is_numeric(rows, keys[1]) else values
    rates = [row["key_rate"] for row in rows]
    as_map = len(values) > _MOST_LINES and _is_numeric(rows, keys[1])
    for panel in axes[1:] if not as_map else ():  # before any is scaled, so that all points count
        panel.sharey(axes[0])
    for panel, (policy, of_policy) in zip(axes, by_policy.items(), strict=True):
        panel.set_title(style.label_of(policy), parse_math=False, fontsize=10)
        if as_map:
            _heat_map(panel, of_policy, keys, label, (min(rates), max(rates)))
            continue
        for at, value in enumerate(values):
            look = {
                "color": style.COLOURS[at % _MOST_LINES],
                "marker": style.MARKERS[at % _MOST_LINES],
                "linestyle": "-",
            }
            alike = [row for row in of_policy if str(row[keys[1]]) == value]
            _line(panel, alike, keys[0], label=_shortened(value).replace("$", r"\$"), **look)
        levels = rates + _draw_ceilings(panel, rows, keys[0])
        panel.set(xlabel=_axis_label(keys[0]), ylabel=label)
        _place_ticks(panel, [row[keys[0]] for row in rows])
    if not as_map:
        axes[0].autoscale()
        style.set_rate_scale(axes[0], levels)
        style.legend_below(axes[0], title=_axis_label(keys[1]))


def sweep(figure: Figure, rows: Rows, varied: list[str], unit: str) -> None:
    label, names = style.rate_label(unit), dict.fromkeys(row["policy"] for row in rows)
    known = [row for row in rows if row["key_rate"] is not None]
    by_policy = {name: [row for row in known if row["policy"] == name] for name in names}
    # The numeric key with the most values makes the horizontal axis.
    keys = sorted(
        varied, key=lambda key: (not _is_numeric(rows, key), -len({str(row[key]) for row in rows}))
    )
    if len(keys) == 2 and _is_numeric(rows, keys[0]) and known:
        _families(figure, {name: rated for name, rated in by_policy.items() if rated}, keys, label)
        return
    panel = style.axes_for(figure, 4.4)[0]
    numeric = len(keys) == 1 and _is_numeric(rows, keys[0])

    def setting(row: dict[str, Any]) -> str:
        return ", ".join(_shortened(row[key]) for key in varied)

    settings = list(dict.fromkeys(map(setting, rows)))
    for at, (name, of_policy) in enumerate(by_policy.items()):
        look = {**style.line_of(name), "marker": style.MARKERS[at % _MOST_LINES]}
        if numeric:
            _line(panel, of_policy, keys[0], **look)
        else:
            shift = 0.08 * (at - (len(names) - 1) / 2)
            placed = [{**row, "place": settings.index(setting(row)) + shift} for row in of_policy]
            _line(panel, placed, "place", **{**look, "linestyle": ""})
    levels = [row["key_rate"] for row in known]
    if numeric:
        levels += _draw_ceilings(panel, rows, keys[0])
        _place_ticks(panel, [row[keys[0]] for row in rows])
    else:
        is_crowded = sum(map(len, settings)) > 30
        look = {"rotation": 90 if is_crowded else 0, "fontsize": style.SMALL}
        panel.set_xticks(
            range(len(settings)), list(map(_shortened, settings)), parse_math=False, **look
        )
        figure.set_figheight(5.6 if is_crowded else 4.4)
    panel.set(xlabel=textwrap.fill(", ".join(map(key_with_unit, varied)), 44), ylabel=label)
    panel.autoscale()
    style.set_rate_scale(panel, levels)
    style.legend_below(panel)
