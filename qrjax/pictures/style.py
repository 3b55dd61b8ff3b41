"""One look for every picture, made to be printed in one column of a journal.

The colours are Okabe and Ito's, which survive colour blindness, and lines differ in their dashes
or markers too.
"""

from __future__ import annotations

import contextlib
import importlib
import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from qrjax.tables import in_hertz, in_one_line

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike

Drawings: TypeAlias = Mapping[str, Callable[[Any], object]]  # by name; each fills an empty figure

BLUE, ORANGE, GREEN, RED = "#0072B2", "#E69F00", "#009E73", "#D55E00"
PURPLE, SKY, GREY, BLACK = "#CC79A7", "#56B4E9", "#777777", "#000000"
COLOURS = (BLUE, ORANGE, GREEN, RED, PURPLE, SKY, BLACK, GREY)
MARKERS = "osD^vP*X"
# Widths in inches. Shrunk to an 86 mm column or a 178 mm page, 10-point type becomes 8-point.
COLUMN, PAGE = 4.25, 8.75
BAND: dict[str, Any] = {"alpha": 0.2, "linewidth": 0}
_WIDE = {"linewidth": 4, "zorder": 1.9}
SMALL = 9  # points; the smallest type
_LONGEST_NAME, _NAMED_SEGMENTS = 24, 12
_RAISED = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")
_LETTERS_AN_INCH = 14  # of small type
_LOG_FROM = 30  # the ratio of the largest value to the least, from which an axis is logarithmic
_WHOLE_FIGURE = "qrjax"  # marks a figure that holds nothing of the caller's

_DASH_DOT_DOT, _LONG_DASHES = (0, (5, 1.5, 1, 1.5, 1, 1.5)), (0, (8, 2))
# Each policy keeps its colour and dashes everywhere.
_LINES = {
    "node_sheet": (GREEN, "-", "nodes' sheet"),
    "no_cutoff": (GREY, ":", "no cut-off"),
    "best_cutoff": (RED, "--", "best cut-off"),
    "sequential": (SKY, ":", "sequential"),
    "cutoff_by_length": (GREEN, "-.", "cut-off by length"),
    "cutoff_by_link": (PURPLE, _DASH_DOT_DOT, "cut-off by link"),
    "cutoff_by_node": (GREEN, "-.", "cut-off by node"),
    "cutoff_by_reach": (PURPLE, _DASH_DOT_DOT, "cut-off by reach"),
    "doubling": (ORANGE, _LONG_DASHES, "doubling schedule"),
    "thresholds": (ORANGE, _LONG_DASHES, "thresholds"),
    "saved": (BLUE, "-", "given"),
    "optimum": (BLACK, "-", "optimum"),
    "all_knowing": (BLACK, ":", "all-knowing optimum"),
}


def line_of(policy: str) -> dict[str, Any]:
    """The matplotlib keywords of a policy's line. A user's own policy is blue."""
    return dict(
        zip(("color", "linestyle", "label"), _LINES.get(policy, (BLUE, "-", policy)), strict=True)
    )


def label_of(policy: str) -> str:
    return str(line_of(policy)["label"])


def load() -> None:
    """Imports matplotlib early, during a wait. An import error is left for drawing to report."""
    with contextlib.suppress(Exception):
        importlib.import_module("matplotlib.figure")


def _filled(figure: Figure, rows: int, columns: int, **shared: Any) -> list[Axes]:
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).ravel())
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return axes


def panels(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (COLUMN, 3.4), **shared: Any
) -> tuple[Figure, list[Axes]]:
    """A figure of panels, each `size` inches, that needs no screen."""
    from matplotlib.figure import Figure  # slow to import, and tables need only the labels

    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    figure.set_gid(_WHOLE_FIGURE)
    return figure, _filled(figure, rows, columns, **shared)


def axes_for(
    given: Axes | Sequence[Axes] | Figure | None,
    height: float = 3.6,
    rows: int = 1,
    columns: int = 1,
) -> list[Axes]:
    """The given axes, or new ones a column wide, in the given figure or a new pyplot figure."""
    from matplotlib.figure import Figure

    if given is None:
        from matplotlib import pyplot

        given = pyplot.figure()
    if not isinstance(given, Figure):
        return list(np.ravel(np.array(given, object)))
    given.set(size_inches=(COLUMN, height), layout_engine="constrained", gid=_WHOLE_FIGURE)
    return _filled(given, rows, columns)


def fills_its_figure(panel: Axes) -> bool:
    return panel.figure.get_gid() == _WHOLE_FIGURE


def set_title(panel: Axes, title: str) -> None:
    """Sets a title, wrapped to fit and never parsed as mathematics."""
    inches = panel.figure.bbox.width / panel.figure.dpi
    if not fills_its_figure(panel):
        inches *= panel.get_position().width
    width = max(int(_LETTERS_AN_INCH * inches), 24)
    lines = "\n".join(textwrap.fill(line, width) for line in title.splitlines())
    # A figure's title gets room of its own, above any second scale.
    write = panel.figure.suptitle if fills_its_figure(panel) else panel.set_title
    write(lines, fontsize=SMALL, parse_math=False)


def legend_below(
    panel: Axes, more: Sequence[Artist] = (), columns: int = 2, title: str | None = None
) -> None:
    """A legend of everything labelled in the panel, and of the artists in `more`."""
    handles = [*panel.get_legend_handles_labels()[0], *more]
    look: dict[str, Any] = {
        "frameon": False,
        "ncols": columns,
        "fontsize": SMALL,
        "title": title,
        "columnspacing": 1.2,
    }
    if handles and fills_its_figure(panel):
        panel.figure.legend(handles=handles, loc="outside lower center", **look)
    elif handles:
        panel.legend(handles=handles, loc="upper center", bbox_to_anchor=(0.5, -0.2), **look)


def swatch(label: str, colour: str, **look: Any) -> Artist:
    """An entry of a legend for an area."""
    from matplotlib.patches import Patch

    return Patch(facecolor=colour, label=label, **look)


def colour_bar(panel: Axes, cells: ScalarMappable, label: str) -> None:
    bar = panel.figure.colorbar(
        cells, ax=panel, label=textwrap.fill(label, 38, break_on_hyphens=False), pad=0.03
    )
    if bar.ax.get_yscale() == "linear":
        bar.ax.locator_params(axis="y", nbins=6, integer=cells.get_clim()[1] >= 2)
    if bar.solids is not None:  # a vector file would otherwise hold the bar as a bitmap
        bar.solids.set(rasterized=False, edgecolor="face")


def draw_levels(
    panel: Axes,
    levels: Mapping[str, float | None],
    errors: Mapping[str, float | None] | None = None,
) -> list[Artist]:
    """A horizontal line at each policy's rate, in the band of its error.

    Returns what a legend must add for the bands.
    """
    bands = []
    for name, level in levels.items():
        if level is None:
            continue
        # A user's policy gets a wide line underneath, so that an equal baseline cannot hide it.
        look: dict[str, Any] = {"linewidth": 1.2} if name in _LINES else _WIDE
        line = panel.axhline(level, **look, **line_of(name))
        if level == 0:  # the axis hides a line at 0
            line.set_label(f"{label_of(name)}: 0")
        if error := (errors or {}).get(name):
            panel.axhspan(level - error, level + error, color=line.get_color(), **BAND)
            bands = [swatch("error of each level", GREY, **BAND)]
    return bands


def no_rate_below_zero(panel: Axes) -> None:
    if panel.get_ylim()[0] < 0:
        panel.set_ylim(bottom=0)


def say_in_the_middle(panel: Axes, text: str) -> None:
    """Writes a message in a panel that has no data to draw."""
    panel.text(0.5, 0.5, text, ha="center", va="center", transform=panel.transAxes)


def scale_for(values: Sequence[float]) -> str:
    return "log" if len(values) and 0 < _LOG_FROM * min(values) < max(values) else "linear"


def set_rate_scale(panel: Axes, rates: Sequence[float]) -> None:
    """Logarithmic where the rates span decades. A rate of 0 then gets a tick of its own."""
    positive = [rate for rate in rates if rate > 0]
    if not positive:
        panel.set(ylim=(-0.05, 1), yticks=[0])
    elif scale_for(positive) == "log" and len(positive) == len(rates):
        panel.set_yscale("log")
    elif scale_for(positive) == "log":
        lowest, highest = (math.floor(math.log10(edge(positive))) for edge in (min, max))
        stride = 1 + (highest - lowest) // 7
        panel.set_yscale("symlog", linthresh=10.0**lowest, linscale=0.7 * stride)
        panel.set_yticks([0, *(10.0**power for power in range(lowest, highest + 1, stride))])
        panel.set_ylim(-0.2 * 10.0**lowest, 2 * max(positive))
    elif panel.get_ylim()[0] < 0:
        panel.set_ylim(bottom=-0.04 * max(positive))
        panel.set_yticks([tick for tick in panel.get_yticks() if 0 <= tick <= panel.get_ylim()[1]])


def in_thousands(largest: float, unit: str) -> tuple[float, str]:
    """A divisor that leaves at most three digits, and the unit that goes with it."""
    power = 3 * int(math.log10(max(largest, 1)) // 3)
    return 10.0**power, f"10{str(power).translate(_RAISED)} {unit}" if power else unit


def time_unit(steps: float, step_ms: float | None) -> tuple[float, str]:
    """A unit that suits a time of `steps`: its length in steps, and its name."""
    if step_ms is None:
        return in_thousands(steps, "steps")
    return (1 / step_ms, "ms") if steps * step_ms < 1e4 else (1e3 / step_ms, "s")


def rate_label(unit: str) -> str:
    return f"{'key rate' if unit.startswith('bits') else 'pair rate'} ({unit})"


def also_in_ms(panel: Axes, unit_ms: float | None, what: str) -> None:
    """A second scale on top, for a horizontal axis whose unit lasts `unit_ms`, if that is known."""
    if unit_ms is None:
        return
    scales = (lambda steps: np.multiply(steps, unit_ms), lambda ms: np.divide(ms, unit_ms))
    second = panel.secondary_xaxis("top", functions=scales, xlabel=f"{what} (ms)")
    if panel.get_xscale() == "log":
        label_log_axis(second.xaxis)


def label_log_axis(axis: Axis) -> None:
    """Labels ticks with plain numbers where short, and between decades on a narrow axis."""
    from matplotlib.ticker import LogFormatterSciNotation

    class Plain(LogFormatterSciNotation):
        def __call__(self, x: float, pos: int | None = None) -> str:
            label = super().__call__(x, pos)
            return f"{x:g}" if label and 1e-3 <= x < 1e4 else label

    axis.set_major_formatter(Plain())
    axis.set_minor_formatter(Plain(labelOnlyBase=False, minor_thresholds=(1, 0.4)))


def short_name(name: str, longest: int = _LONGEST_NAME) -> str:
    """A site's name in one line. Draw it with `parse_math=False`."""
    name = in_one_line(name)
    return name if len(name) <= longest else f"{name[: longest - 1]}…"


def name_nodes(axis: Axis, label: str, segments: int, names: Sequence[str] | None) -> None:
    """Ticks at nodes, by their names where those are given and have room."""
    from matplotlib.ticker import MaxNLocator

    axis.set_label_text(label)
    if names is None or segments > _NAMED_SEGMENTS:
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        return
    low, high = sorted(axis.get_view_interval())
    nodes = [node for node in range(segments + 1) if low <= node <= high]
    look: dict[str, Any] = {"fontsize": SMALL, "parse_math": False}
    if axis.axes.xaxis is axis:
        look |= {"rotation": 45, "ha": "right"}
    axis.set_ticks(nodes, [short_name(names[node], 10) for node in nodes], **look)


def draw_ceilings(
    panel: Axes, places: ArrayLike, direct: ArrayLike, one_station: ArrayLike, clock_hz: float
) -> None:
    """Draws the highest rates that a source with no memory could reach over the same fibre."""
    source = f"{in_hertz(clock_hz)} ceiling"
    for levels, look, way in ((one_station, "+-.", "one station"), (direct, "1--", "direct")):
        panel.plot(places, levels, look, color=GREY, linewidth=1, label=f"{source}, {way}")
