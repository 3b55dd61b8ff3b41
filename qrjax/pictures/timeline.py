"""One chain's links against time."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qrjax.pictures import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from qrjax.arrays import Floats, HostInts, HostMatrix
    from qrjax.pictures.rates import Target


class Moments(NamedTuple):
    """Each matrix has a row (jump, left node, right node, age) for each link concerned."""

    segments: int
    time: Floats  # of each jump, in steps
    held: HostMatrix
    dropped: HostMatrix
    lost: HostMatrix
    failed: HostMatrix  # the swap was at the left node
    delivered: HostInts  # jumps


def timeline(ax: Target, moments: Moments, step_ms: float | None, title: str) -> Axes:
    panel, time, top = style.axes_for(ax, size=(10.0, 4.2))[0], moments.time, moments.segments
    gap = max(time[-1] / max(len(time) - 1, 1), 1)

    def when(links: HostMatrix) -> Floats:
        """A link underneath others is drawn a little to their right."""
        jump, left, right = (moments.held[:, column, None] for column in range(3))
        spans = (jump == links[:, 0]) & (left <= links[:, 1]) & (right >= links[:, 2])
        depth = (spans & (right - left > links[:, 2] - links[:, 1])).sum(axis=0)
        return time[links[:, 0].astype(int)] + 0.3 * gap * np.minimum(depth, 2)

    held = moments.held
    if gap > 1:  # the links stood through the idle steps up to the next jump
        stays = held[~(held[:, None, :3] == moments.dropped[None, :, :3]).all(axis=2).any(axis=1)]
        start = time[stays[:, 0].astype(int)]
        width = np.append(np.diff(time), 0)[stays[:, 0].astype(int)]
        panel.bar(
            start,
            stays[:, 2] - stays[:, 1] - 0.16,
            width,
            stays[:, 1] + 0.08,
            align="edge",
            color=style.GREY,
            alpha=0.15,
        )
    bars = panel.vlines(
        when(held),
        held[:, 1] + 0.08,
        held[:, 2] - 0.08,
        array=held[:, 3],
        cmap="viridis",
        linewidth=3,
    )
    marks = (
        ("dropped", moments.dropped, "x", style.RED),
        ("lost", moments.lost, "o", style.ORANGE),
    )
    for label, links, marker, colour in marks:
        if len(links):
            look: dict[str, Any] = {
                "color": colour,
                "markeredgewidth": 2,
                "markerfacecolor": "none",
                "label": label,
            }
            panel.plot(when(links), links[:, 1:3].mean(axis=1), marker, **look)
    if len(failed := moments.failed):
        panel.plot(
            time[failed[:, 0].astype(int)],
            failed[:, 1],
            "*",
            color=style.PURPLE,
            markersize=10,
            label="swap failed",
        )
    arrivals = time[moments.delivered]
    panel.vlines(arrivals, 0, top, color=style.GREY, linestyle=":", linewidth=1)
    panel.plot(
        arrivals, [top + 0.15] * len(arrivals), "v", color=style.BLACK, label="pair delivered"
    )
    unit = f"steps of {step_ms:.3g} ms" if step_ms else "steps"
    panel.figure.colorbar(bars, ax=panel, label=f"age of the link ({unit})", pad=0.01)
    panel.set(xlabel="time (steps)", ylabel="node", title=title, xlim=(-gap, time[-1] + gap))
    panel.locator_params(axis="y", integer=True, min_n_ticks=1)
    style.also_in_ms(panel, "top", step_ms, "time")
    style.legend_below(panel, ncols=6)
    return panel
