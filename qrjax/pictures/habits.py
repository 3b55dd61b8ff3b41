"""Pictures of what a policy does in chosen states."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qrjax.arrays import HostVector
from qrjax.pictures import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from qrjax.arrays import Flags, Floats
    from qrjax.pictures.rates import Target

Link = tuple[int, int]
_LABELLED_SEGMENTS = 8
_ACTIONS = {
    "drop both": "#BBBBBB",
    "keep the first": style.ORANGE,
    "keep the second": style.SKY,
    "keep both": style.BLUE,
}


class Map(NamedTuple):
    links: tuple[Link, Link]
    ages: tuple[Floats, Floats]
    chances: list[Floats]  # of keeping each link, [first's age, second's age]
    seen: Flags  # whether a sample met the two at about those ages


def drop_ages(
    ax: Target,
    alone: dict[Link, float | None],
    segments: int,
    oldest: float,
    age_ms: float | None,
    title: str,
) -> Axes:
    """The age at which each link is dropped when no other stands."""
    panel = style.axes_for(ax, size=(6.4, 4.6))[0]
    ages = np.full((segments + 1, segments + 1), np.nan)
    for link, age in alone.items():
        ages[link] = oldest + 1 if age is None else age
    image = panel.imshow(
        ages[:-1, 1:], cmap="cividis", extent=(0.5, segments + 0.5, segments - 0.5, -0.5)
    )
    for (left, right), age in alone.items() if segments <= _LABELLED_SEGMENTS else ():
        text = f">{oldest:,.0f}" if age is None else f"{age:,.0f}" if age >= 100 else f"{age:.3g}"
        text += f"\n{age * age_ms:.3g} ms" if age is not None and age_ms else ""
        colour = "black" if 2 * ages[left, right] > sum(image.get_clim()) else "white"
        panel.text(
            right,
            left,
            text,
            ha="center",
            va="center",
            color=colour,
            fontsize=min(9, 45 / segments),
        )
    unit = f" (1 is {age_ms:.3g} ms)" if age_ms else ""
    panel.figure.colorbar(image, ax=panel, label=f"age at which it is dropped when alone{unit}")
    panel.set(xlabel="right node of the link", ylabel="left node of the link")
    style.set_title(panel, title)
    panel.locator_params(integer=True, min_n_ticks=1)
    return panel


def drop_timers(
    ax: Target, timers: dict[Link, float | None], segments: int, age_ms: float | None, title: str
) -> Axes:
    """The timer at which each node drops its qubit, by the far end that it has heard of."""
    panel = style.axes_for(ax, size=(6.4, 4.6))[0]
    steps = np.full((segments, segments + 1), np.nan)
    for place, timer in timers.items():
        steps[place] = timer
    image = panel.imshow(
        steps[1:], cmap="cividis", extent=(-0.5, segments + 0.5, segments - 0.5, 0.5)
    )
    for (node, end), timer in timers.items() if segments <= _LABELLED_SEGMENTS else ():
        colour = "black" if 2 * steps[node, end] > sum(image.get_clim()) else "white"
        panel.text(end, node, f"{timer:,.0f}", ha="center", va="center", color=colour, fontsize=8)
    unit = f"steps of {age_ms:.3g} ms" if age_ms else "steps"
    panel.figure.colorbar(image, ax=panel, label=f"median time stored when dropped ({unit})")
    panel.set(xlabel="far end of its link, as heard of", ylabel="node that drops")
    style.set_title(panel, title)
    panel.locator_params(integer=True, min_n_ticks=1)
    return panel


def two_links(ax: Target, maps: list[Map], age_ms: float | None, title: str) -> Axes:
    """The likelier action over the two ages."""
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    columns, side = min(3, max(len(maps), 1)), 3.9 if age_ms else 3.3
    axes = style.axes_for(
        ax, max(-(-len(maps) // columns), 1), columns, (side if columns > 1 else 6.0, side)
    )
    colours = ListedColormap(list(_ACTIONS.values()))
    for panel, (links, ages, (first, second), seen) in zip(axes, maps, strict=False):
        panel.pcolormesh(
            *ages,
            np.ma.masked_where(~seen, (first >= 0.5) + 2 * (second >= 0.5)).T,
            cmap=colours,
            vmin=0,
            vmax=3,
        )
        panel.set(
            xlabel=f"age of the first, {links[0]}",
            ylabel=f"age of the second, {links[1]}",
        )
        for axis, asked, met in zip("xy", ages, np.nonzero(seen), strict=True):
            if (past := met.max(initial=0) + 2) < len(asked):  # no further than the ages met
                panel.set(**{f"{axis}lim": (None, asked[past])})
        panel.locator_params(nbins=4, integer=True, min_n_ticks=1)
        for edge in ("top", "right"):
            style.also_in_ms(panel, edge, age_ms, "age")
    handles = [
        Patch(facecolor=colour, edgecolor=style.GREY, label=name)
        for name, colour in {**_ACTIONS, "not met": "white"}.items()
    ]
    if ax is not None and not hasattr(ax, "savefig"):  # the rest of the figure is the caller's
        style.legend_below(axes[0], handles=handles, ncols=2)
        return axes[0]
    for panel in axes[len(maps) :]:
        panel.set_visible(False)
    axes[0].figure.legend(
        handles=handles, loc="outside lower center", ncols=3 if columns == 1 else 5, frameon=False
    )
    axes[0].figure.suptitle(title, fontsize=10, wrap=True)
    return axes[0]


def shares_by_grade(
    ax: Target, curves: Mapping[str, Mapping[int, tuple[HostVector, HostVector]]], title: str
) -> Axes:
    """A panel for each action, and in it a line for each length of link."""
    panels = style.axes_for(ax, 1, len(curves), size=(4.6, 3.6))
    for panel, (label, by_length) in zip(panels, curves.items(), strict=False):
        for length, (grades, shares) in by_length.items():
            colour = style.COLOURS[(length - 1) % len(style.COLOURS)]
            panel.plot(grades, shares, "o-", markersize=3, color=colour, label=f"length {length}")
        panel.set(xlabel="grade of the link", ylabel=f"share {label}", ylim=(-0.05, 1.05))
        if by_length:
            style.legend_below(panel)
    style.set_title(panels[0], title)
    return panels[0]
