"""Key rate against distance for each platform, at its best number of segments."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from experiments.rows import Row, Rows, save_figure
from qrjax import Hardware, InputError, best_cutoff
from qrjax.limits import RIVAL_CLOCK_HZ
from qrjax.physics.fibre import direct_link
from qrjax.pictures import style

PLATFORMS = {
    "nv": "NV centre",
    "siv": "SiV centre",
    "quantum_dot": "quantum dot",
    "calcium": "calcium ion",
    "rubidium": "rubidium atom",
}
ERAS = {"": ("as in 2020", style.BLUE), "_future": ("as hoped for", style.RED)}
SEGMENTS = range(1, 10)
FIDELITIES = {"link_fidelity": 0.99, "swap_fidelity": 0.99}  # ten segments then make no key
_SAMPLE = 2**19
_LOWEST = 1e-6  # bits/s


def run(preset: str, km: int, most: int) -> Row:
    """The best cut-off, until more segments are worse. One too rare to sample is left out."""
    chains = []
    for segments in (count for count in SEGMENTS if count <= most):
        chain = Hardware.preset(preset, total_km=km, segments=segments, **FIDELITIES)
        try:
            rate = best_cutoff(
                chain, method="sampled" if segments > 1 else "auto", steps=_SAMPLE
            ).rate
        except InputError:
            continue
        if rate.key_rate:
            bound = direct_link(chain).bound
            chains.append({"segments": segments, "bound": bound, **rate.as_dict()})
        if (
            segments > 2
            and chains
            and (rate.key_rate or 0) < max(chain["key_rate"] for chain in chains)
        ):
            break
    return {"chains": chains}


def compute(rows: Rows, quick: bool) -> None:
    for platform in [*PLATFORMS][: 1 if quick else None]:
        for era in ERAS:
            for km in (100,) if quick else (100, 200, 400):
                rows.add(run, preset=platform + era, km=km, most=2 if quick else SEGMENTS[-1])


def draw(rows: list[Row], folder: Path) -> None:
    figure, axes = style.panels(2, 3, size=(style.PAGE / 3, 2.8), sharex=True, sharey=True)
    for panel, (platform, title) in zip(axes, PLATFORMS.items(), strict=False):
        for era, (label, colour) in ERAS.items():
            best = {
                row["km"]: max(row["chains"], key=lambda chain: chain["key_rate"])
                for row in rows
                if row["preset"] == platform + era and row["chains"]
            }
            rate, error, bound = (
                np.array([chain[name] for chain in best.values()])
                for name in ("key_rate", "error", "bound")
            )
            panel.errorbar(
                [*best],
                rate,
                error,
                fmt="s-" if era else "o-",
                color=colour,
                markersize=4,
                label=label,
            )
            panel.plot([*best], bound, "x:", color=colour, label=f"bound, {label}")
            for km, point in best.items():
                offset = {"xytext": (3, 4 if era else -10), "textcoords": "offset points"}
                panel.annotate(point["segments"], (km, point["key_rate"]), color=colour, **offset)
        distances = sorted({row["km"] for row in rows})
        links = (
            direct_link(Hardware.preset(platform, total_km=km, segments=1)) for km in distances
        )
        ceilings = np.array([link.ceilings(RIVAL_CLOCK_HZ) for link in links])
        style.draw_ceilings(panel, distances, *ceilings.T, RIVAL_CLOCK_HZ)
        panel.set(title=title, yscale="log", ylim=(_LOWEST, 1e9))
        panel.tick_params(labelbottom=True)
    axes[-1].set_axis_off()
    axes[-1].legend(
        *axes[0].get_legend_handles_labels(), loc="center", frameon=False, fontsize=style.SMALL
    )
    figure.supxlabel("total distance (km); each point shows its best number of segments")
    figure.supylabel("key rate under the best cut-off (bits/s)")
    save_figure(figure, folder / "platforms.png")
