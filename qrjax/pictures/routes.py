"""Pictures of where repeaters stand along a fibre, and of what they make."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from qrjax.arrays import HostVector
from qrjax.pictures import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from qrjax.pictures.rates import Target

_LABELS_ACROSS, _LONGEST_NAME = 50, 24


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
    chosen: Mapping[int, Sequence[float]],
    best: int,
) -> Axes:
    """A line for each number of repeaters, with those that it takes filled."""
    panel = style.axes_for(ax, size=(8.0, 2.4 + 0.3 * min(len(chosen), 30)))[0]
    for count, own in chosen.items():
        colour = style.RED if count == best else style.BLUE
        panel.plot(places, [count] * len(places), "o-", color="0.75", mfc="white", markersize=4)
        panel.plot([0, places[-1]], [count] * 2, "s", color=style.BLACK, markersize=5)
        panel.plot(own, [count] * len(own), "o", color=colour, markersize=8)
    panel.set(xlabel="along the fibre (km); the best layout found is red", ylabel="repeaters")
    panel.yaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)  # type: ignore[call-arg]
    if names is not None:
        shown = _named(places, chosen.get(best, ()))
        labels = [" ".join(names[at].split()) for at in shown]
        labels = [
            own if len(own) <= _LONGEST_NAME else f"{own[: _LONGEST_NAME - 1]}…" for own in labels
        ]
        top = panel.secondary_xaxis("top")
        top.set_xticks(
            [places[at] for at in shown], labels, rotation=90, fontsize=8, parse_math=False
        )
    return panel


def rates_by_repeaters(
    ax: Target,
    counts: HostVector,
    rates: HostVector,
    errors: HostVector,
    bounds: HostVector,
    unit: str,
) -> Axes:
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
        panel.plot(counts, bounds, "x:", color=style.GREY, label="repeaterless bound")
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
    style.legend_below(panel)
    return panel
