"""Pictures of where repeaters stand along a fibre, and of what they make."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from qrjax.arrays import HostVector
from qrjax.pictures import style
from qrjax.tables import in_hertz

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from qrjax.pictures.rates import Target

_LABELS_ACROSS = 50


def _named(places: Sequence[float], first: Sequence[float]) -> list[int]:
    """The sites whose names have room: the ends, those in `first`, and then others."""
    room, kept = places[-1] / _LABELS_ACROSS, [0, len(places) - 1]
    for at in sorted(range(len(places)), key=lambda at: not np.isclose(places[at], first).any()):
        if all(abs(places[at] - places[other]) > room for other in kept):
            kept.append(at)
    return sorted(kept)


def sites(
    ax: Target,
    places: Sequence[float],
    names: Sequence[str] | None,
    chosen: Mapping[int, tuple[Sequence[float], Sequence[float]]],
    best: int,
) -> Axes:
    """A line for each number of repeaters: its path's sites, with those that it takes filled.

    `places` and `names` are those of the best path.
    """
    panel = style.axes_for(ax, size=(8.0, 2.4 + 0.3 * min(len(chosen), 30)))[0]
    for count, (passed, taken) in chosen.items():
        colour = style.RED if count == best else style.BLUE
        panel.plot(passed, [count] * len(passed), "o-", color="0.75", mfc="white", markersize=4)
        panel.plot([0, passed[-1]], [count] * 2, "s", color=style.BLACK, markersize=5)
        panel.plot(taken, [count] * len(taken), "o", color=colour, markersize=8)
    panel.set(xlabel="along the fibre (km); the best layout found is red", ylabel="repeaters")
    panel.yaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)  # type: ignore[call-arg]
    if names is not None:
        shown = _named(places, chosen[best][1] if best in chosen else ())
        labels = [style.short_name(names[at]) for at in shown]
        top = panel.secondary_xaxis("top")
        top.set_xticks(
            [places[at] for at in shown], labels, rotation=90, fontsize=8, parse_math=False
        )
    return panel


def rates_by_repeaters(
    ax: Target, columns: Mapping[str, HostVector], unit: str, clock_hz: float
) -> Axes:
    """`columns` are those of layouts.csv."""
    counts, rates, errors = (columns[name] for name in ("repeaters", "key_rate", "error"))
    panel, has_key = style.axes_for(ax)[0], rates > 0
    panel.errorbar(
        counts[has_key],
        rates[has_key],
        errors[has_key],
        fmt="o-",
        color=style.BLUE,
        label="best layout found",
    )
    if unit.startswith("bits"):
        label = "repeaterless bound, at the chain's own clock"
        panel.plot(counts, columns["repeaterless_bound"], "x:", color=style.GREY, label=label)
        # As lines they would lie so high that the peak could not be seen.
        direct, station = (
            np.nanmax(columns[f"{way}_ceiling"], initial=0) for way in ("direct", "one_station")
        )
        ceilings = f"{direct:.2g} bits/s directly, and {station:.2g} with one station"
        style.set_title(
            panel, f"A {in_hertz(clock_hz)} source's ceiling is {ceilings}" if direct else ""
        )
    if not has_key.all():
        floor = {
            "transform": panel.get_xaxis_transform(),
            "color": style.RED,
            "label": "none, or unknown",
        }
        panel.plot(counts[~has_key], np.full(np.sum(~has_key), 0.03), "v", **floor)  # type: ignore[arg-type]
    panel.set(
        xlabel="repeaters",
        ylabel=style.rate_label(unit),
        yscale="log" if has_key.any() else "linear",
    )
    panel.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)  # type: ignore[call-arg]
    style.legend_below(panel, ncols=2, fontsize=8)
    return panel
