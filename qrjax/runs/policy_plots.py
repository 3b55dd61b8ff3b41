"""Pictures of what a policy does."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from qrjax.chain.process import Transition
from qrjax.runs import style

Link = tuple[int, int]
_LABELLED_SEGMENTS = 8


def _whole_ticks(panel: Any) -> None:
    for axis in (panel.xaxis, panel.yaxis):
        axis.set_major_locator(MaxNLocator(nbins=6, integer=True, min_n_ticks=1))


def drop_ages(
    path: Path, alone: dict[Link, int | None], segments: int, oldest: int, title: str
) -> Path:
    """The age at which each link is dropped when no other stands."""
    figure, (panel,) = style.panels(size=(5.5, 4.4))
    ages = np.full((segments + 1, segments + 1), np.nan)
    for link, age in alone.items():
        ages[link] = age or oldest + 1
    image = panel.imshow(
        ages[:-1, 1:], cmap="cividis", extent=(0.5, segments + 0.5, segments - 0.5, -0.5)
    )
    for (left, right), age in alone.items() if segments <= _LABELLED_SEGMENTS else ():
        colour = "black" if image.norm(ages[left, right]) > 0.5 else "white"
        panel.text(right, left, age or f">{oldest}", ha="center", va="center", color=colour)
    figure.colorbar(image, label="age at which it is dropped when alone (steps)")
    panel.set(xlabel="right node of the link", ylabel="left node of the link", title=title)
    _whole_ticks(panel)
    return style.save(figure, path)


def two_links(path: Path, maps: dict[tuple[Link, Link], list[np.ndarray]], title: str) -> Path:
    """The likelier action over the two ages, each from its link's youngest."""
    outcomes = {
        "drop both": "#EEEEEE",
        "keep the first": style.ORANGE,
        "keep the second": style.SKY,
        "keep both": style.BLUE,
    }
    columns = min(3, len(maps))
    figure, axes = style.panels(
        -(-len(maps) // columns), columns, size=(3.3 if columns > 1 else 6.0, 3.3)
    )
    for panel, (pair, (first, second)) in zip(axes, maps.items(), strict=False):
        x, y = (
            np.arange(count) + right - left
            for count, (left, right) in zip(first.shape, pair, strict=True)
        )
        action = (first >= 0.5) + 2 * (second >= 0.5)
        panel.pcolormesh(
            x, y, action.T, cmap=ListedColormap(list(outcomes.values())), vmin=0, vmax=3
        )
        panel.set(
            xlabel=f"age of the first, {pair[0]} (steps)",
            ylabel=f"age of the second, {pair[1]} (steps)",
        )
        _whole_ticks(panel)
    for panel in axes[len(maps) :]:
        panel.set_visible(False)
    handles = [
        Patch(facecolor=colour, edgecolor=style.GREY, label=name)
        for name, colour in outcomes.items()
    ]
    figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(title)
    return style.save(figure, path)


def timeline(path: Path, record: Transition, steps: int, title: str) -> Path:
    """The links of the chain that delivers most in the first steps of a record."""
    chain = int(np.count_nonzero(record.delivered_age[:steps], axis=0).argmax())
    far, age, kept = (rows[:steps, :, chain] for rows in (*record.held, record.kept))
    segments = far.shape[1]
    figure, (panel,) = style.panels(size=(10.0, 3.4))
    time, left = np.nonzero(far)
    right = far[time, left]
    # A link underneath another is drawn a little to its right.
    place = time + 0.35 * (right < np.maximum.accumulate(far, axis=1)[time, left])
    bars = panel.vlines(
        place, left + 0.08, right - 0.08, array=age[time, left], cmap="viridis", linewidth=3
    )
    dropped = ~kept[time, left]
    panel.plot(
        place[dropped],
        (left + right)[dropped] / 2,
        "x",
        color=style.RED,
        markeredgewidth=2,
        label="dropped",
    )
    delivered = np.flatnonzero(record.delivered_age[:steps, chain])
    panel.vlines(delivered, 0, segments, color=style.GREY, linestyle=":", linewidth=1)
    panel.plot(
        delivered,
        [segments + 0.15] * len(delivered),
        "v",
        color=style.BLACK,
        label="pair delivered",
    )
    figure.colorbar(bars, label="age of the link (steps)", pad=0.01)
    panel.set(xlabel="time (steps)", ylabel="node", title=title, xlim=(-1, len(far)))
    _whole_ticks(panel)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return style.save(figure, path)
