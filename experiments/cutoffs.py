"""The rate against the cut-off at the paper's 17 points, sampled over the exact curve."""

from __future__ import annotations

from pathlib import Path

from experiments import paper
from experiments.rows import Row, Rows, save_figure
from qrjax import Cutoff, Hardware, exact_rate, sampled_rate
from qrjax.pictures import style

CUTOFFS = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 16, 20, 25, 35, 50, 80, 120)


def curve(point: str, longest: int) -> Row:
    chain = Hardware.preset(point)
    cutoffs = [age for age in CUTOFFS if age <= longest]
    return {
        "cutoffs": cutoffs,
        "no_cutoff": exact_rate(chain, Cutoff()).key_rate,
        "exact": [exact_rate(chain, Cutoff(age)).key_rate for age in cutoffs],
        "sampled": [
            sampled_rate(chain, Cutoff(age), seed=age, steps=2**22).as_dict() for age in cutoffs
        ],
    }


def compute(rows: Rows, quick: bool) -> None:
    for point in paper.POINTS[:2] if quick else paper.POINTS:
        rows.add(
            curve,
            point=point,
            longest=4 if quick else 120 if Hardware.preset(point).coherence_ms > 2 else 50,
        )


def draw(rows: list[Row], folder: Path) -> None:
    figure, axes = style.panels(-(-len(rows) // 4), 4, size=(style.PAGE / 4, 2.0))
    for panel, row in zip(axes, rows, strict=False):
        panel.plot(row["cutoffs"], row["exact"], color=style.BLACK, linewidth=1, label="exact")
        pairs = zip(row["cutoffs"], row["sampled"], strict=True)
        known = [
            (age, rate["key_rate"], rate["error"])
            for age, rate in pairs
            if rate["key_rate"] is not None
        ]
        if known:
            look = {"fmt": "o", "markersize": 3, "capsize": 2, "color": style.BLUE}
            panel.errorbar(
                *zip(*known, strict=True),
                **look,
                label="sampled, ±3σ, where enough good pairs arrived",
            )
        style.draw_levels(panel, {"no_cutoff": row["no_cutoff"]})
        panel.set(xscale="log", xlabel="cut-off (steps)")
        panel.ticklabel_format(axis="y", scilimits=(-3, 4), useOffset=False)
        style.no_rate_below_zero(panel)
        panel.set_title(paper.title(row["point"]), fontsize=style.SMALL, loc="right", pad=14)
        panel.xaxis.set_major_formatter("{x:g}")
    for panel in axes[len(rows) :]:
        panel.set_visible(False)
    figure.supylabel("key rate (bits/s)", fontsize=10)
    figure.legend(
        *axes[1].get_legend_handles_labels(),
        loc="lower right",
        bbox_to_anchor=(0.75, 0.06),
        frameon=False,
    )
    save_figure(figure, folder / "cutoffs.png")
