"""Single and double clicks: the key against the bright state, and against the distance."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from experiments.rows import Row, Rows, save_figure
from qrjax import Hardware, best_bright_state, best_cutoff
from qrjax.limits import RIVAL_CLOCK_HZ
from qrjax.physics.fibre import direct_link
from qrjax.pictures import style

FIBRE = {"segments": 2, "attenuation_db_per_km": 0.2}
CHAIN = {
    **FIBRE,
    "photon_efficiency": 0.3,
    "visibility": 0.98,
    "overhead_ms": 0.02,
    "t2_ms": 1e5,
    "end_nodes": "measure",
}
KM, DARK_COUNTS = 100, {1e-6: style.BLUE, 1e-4: style.ORANGE}
LINES = {"single_click": "o-", "double_click": "s--"}


def run(herald: str, dark_count: float, km: int, bright: float | str | None) -> Row:
    chain = Hardware(
        total_km=km, herald=herald, dark_count=dark_count, bright_state=bright, **CHAIN
    )
    chain = best_bright_state(chain) if bright == "best" else chain
    rate = best_cutoff(chain, method="exact", steps=2**20).rate
    return {"found": chain.bright_state, "key_rate": rate.key_rate, "error": rate.error}


def compute(rows: Rows, quick: bool) -> None:
    for dark_count in [*DARK_COUNTS][: 1 if quick else None]:
        for bright in [0.03] if quick else np.geomspace(0.002, 0.12, 12).round(4).tolist():
            rows.add(run, herald="single_click", dark_count=dark_count, km=KM, bright=bright)
        for herald, bright in (("single_click", "best"), ("double_click", None)):
            for km in [KM] if quick else range(100, 801, 50):
                rows.add(run, herald=herald, dark_count=dark_count, km=km, bright=bright)
                if not rows.saved[-1]["key_rate"]:
                    break


def draw(rows: list[Row], folder: Path) -> None:
    figure, (left, right) = style.panels(1, 2, size=(style.PAGE / 2, 4.0))

    def columns(points: list[Row], name: str) -> list[list[float]]:
        return [[row[key] or 0 for row in points] for key in (name, "key_rate", "error")]

    for dark_count, colour in DARK_COUNTS.items():
        alike = [row for row in rows if row["dark_count"] == dark_count]
        given = [row for row in alike if isinstance(row["bright"], float)]
        left.errorbar(
            *columns(given, "bright"),
            fmt="o-",
            color=colour,
            label=f"d = {dark_count:g}",
        )
        for herald, line in LINES.items():
            best = [row for row in alike if row["herald"] == herald and row not in given]
            label = f"{herald.replace('_', ' ')}, d = {dark_count:g}"
            right.errorbar(*columns(best, "km"), fmt=line, color=colour, markersize=4, label=label)
    distances = sorted({row["km"] for row in rows})
    links = (direct_link(Hardware(total_km=km, **FIBRE, t2_ms=1)) for km in distances)
    ceilings = np.array([link.ceilings(RIVAL_CLOCK_HZ) for link in links])
    style.draw_ceilings(right, distances, *ceilings.T, RIVAL_CLOCK_HZ)
    left.set(xscale="log", xlabel="bright state α", title=f"single clicks over {KM} km")
    right.set(yscale="log", xlabel="total distance (km)", title="each at its best α")
    for panel in (left, right):
        panel.set(ylabel="key rate, best cut-off (bits/s)")
    left.legend(title="dark count chance", loc="upper left", frameon=False, fontsize=style.SMALL)
    style.legend_below(right, columns=3)
    save_figure(figure, folder / "heralds.png")
