"""One look for every picture: Okabe and Ito's colours, which survive colour blindness."""

from __future__ import annotations

import contextlib
import importlib
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from qrjax.tables import in_hertz, in_one_line

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike

Drawings: TypeAlias = Mapping[str, Callable[[Any], object]]  # by name; each gets an empty figure

BLUE, ORANGE, GREEN, RED = "#0072B2", "#E69F00", "#009E73", "#D55E00"
PURPLE, SKY, GREY, BLACK = "#CC79A7", "#56B4E9", "#777777", "#000000"
COLOURS = (BLUE, ORANGE, GREEN, RED, PURPLE, SKY, BLACK, GREY)
MARKERS = "osD^vP*X"
_LONGEST_NAME = 24

# Each policy keeps its colour and dashes everywhere.
_LINES = {
    "no_cutoff": (GREY, ":", "no cut-off"),
    "best_cutoff": (RED, "--", "best cut-off"),
    "sequential": (SKY, ":", "sequential"),
    "cutoff_by_length": (GREEN, "-.", "cut-off by length"),
    "cutoff_by_link": (PURPLE, "-.", "cut-off by link"),
    "cutoff_by_node": (GREEN, "-.", "cut-off by node"),
    "cutoff_by_reach": (PURPLE, "-.", "cut-off by reach"),
    "doubling": (ORANGE, "--", "doubling schedule"),
    "thresholds": (ORANGE, "--", "thresholds"),
    "optimum": (BLACK, "-", "optimum"),
    "all_knowing": (BLACK, ":", "all-knowing optimum"),
}


def line_of(policy: str) -> dict[str, Any]:
    """The keywords of a policy's line. One of a user's own is blue."""
    return dict(
        zip(("color", "linestyle", "label"), _LINES.get(policy, (BLUE, "-", policy)), strict=True)
    )


def label_of(policy: str) -> str:
    return str(line_of(policy)["label"])


def load() -> None:
    """Imports matplotlib at a moment when that costs no time. Drawing will report a broken one."""
    with contextlib.suppress(Exception):
        importlib.import_module("matplotlib.figure")


def _filled(figure: Figure, rows: int, columns: int, **shared: Any) -> list[Axes]:
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).ravel())
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return axes


def panels(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (6.0, 4.0), **shared: Any
) -> tuple[Figure, list[Axes]]:
    """A figure of panels, each `size` inches, that needs no screen."""
    from matplotlib.figure import Figure  # slow to import, and tables need only the labels

    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, _filled(figure, rows, columns, **shared)


def axes_for(
    given: Axes | Sequence[Axes] | Figure | None,
    rows: int = 1,
    columns: int = 1,
    size: tuple[float, float] = (6.0, 4.0),
) -> list[Axes]:
    """The axes given. Else new ones: in the figure given, or in one of pyplot's."""
    from matplotlib.figure import Figure

    if given is None:
        from matplotlib import pyplot

        given = pyplot.figure()
    if not isinstance(given, Figure):
        return list(np.ravel(np.array(given, object)))
    given.set(size_inches=(size[0] * columns, size[1] * rows), layout_engine="constrained")
    return _filled(given, rows, columns)


def set_title(panel: Axes, title: str) -> None:
    """Broken into lines that fit the panel. It stays text, whatever it holds."""
    inches = panel.get_position().width * panel.figure.bbox.width / panel.figure.dpi
    panel.set_title(textwrap.fill(title, max(int(11 * inches), 24)), fontsize=10, parse_math=False)


def legend_below(panel: Axes, **options: Any) -> None:
    panel.legend(
        loc="upper center", bbox_to_anchor=(0.5, -0.18), frameon=False, **{"ncols": 3, **options}
    )


def draw_levels(panel: Axes, levels: dict[str, float | None]) -> None:
    """A horizontal line at each policy's rate."""
    for name, level in levels.items():
        if level is not None:
            panel.axhline(level, linewidth=1.2, **line_of(name))


def rate_label(unit: str) -> str:
    return f"{'key rate' if unit.startswith('bits') else 'counted'} ({unit})"


def also_in_ms(panel: Axes, side: str, unit_ms: float | None, what: str) -> None:
    """A second scale at the "top" or "right" of an axis whose unit lasts `unit_ms`, if any."""
    if unit_ms is None:
        return
    scales = (lambda steps: np.multiply(steps, unit_ms), lambda ms: np.divide(ms, unit_ms))
    if side == "top":
        second = panel.secondary_xaxis("top", functions=scales, xlabel=f"{what} (ms)")
        second.xaxis.set_major_formatter("{x:g}")
    else:
        panel.secondary_yaxis("right", functions=scales, ylabel=f"{what} (ms)")


def short_name(name: str) -> str:
    """A site's name in one line. Draw it with `parse_math=False`."""
    name = in_one_line(name)
    return name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 1]}…"


def draw_ceilings(
    panel: Axes, places: ArrayLike, direct: ArrayLike, one_station: ArrayLike, clock_hz: float
) -> None:
    """What a source with no memory could make at most over the same fibre."""
    source = f"ceiling of a {in_hertz(clock_hz)} source"
    for levels, look, way in ((one_station, "+-.", "one station"), (direct, "1--", "direct")):
        panel.plot(places, levels, look, color=GREY, linewidth=1, label=f"{source}, {way}")
