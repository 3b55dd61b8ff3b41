"""Learning curves at the paper's nine trained points, and its two tables beside ours."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from experiments import paper
from experiments.rows import Row, Rows, save_figure, write_table
from qrjax import Hardware, compare, learn
from qrjax.pictures import style


def run(point: str, steps: int | None) -> Row:
    chain = Hardware.preset(point)
    policy = learn(chain, steps=steps, progress=False)
    comparison = compare(chain, {"learned": policy}, method="exact")
    return {
        "curve": policy.curve.points,
        "curve_errors": policy.curve.errors,
        "rates": {name: solution.rate.as_dict() for name, solution in comparison.items()},
    }


def compute(rows: Rows, quick: bool) -> None:
    for point in ("L20_tau1", "L20_tau0.1") if quick else paper.TRAINED:
        rows.add(run, point=point, steps=500_000 if quick else None)


def draw(rows: list[Row], folder: Path) -> None:
    figure, axes = style.panels(-(-len(rows) // 3), 3, size=(style.PAGE / 3, 2.4))
    rates = {
        row["point"]: {name: rate["key_rate"] for name, rate in row["rates"].items()}
        for row in rows
    }
    for panel, row in zip(axes, rows, strict=False):
        steps, curve = np.transpose(row["curve"])
        panel.plot(steps / 1e6, curve, color=style.BLUE, label="while training")
        edges = np.maximum(curve - row["curve_errors"], 0), curve + row["curve_errors"]
        panel.fill_between(steps / 1e6, *edges, color=style.BLUE, label="its ±3σ", **style.BAND)
        style.draw_levels(
            panel, {name: rates[row["point"]][name] for name in ("best_cutoff", "optimum")}
        )
        panel.set(
            xlabel="training steps (millions)",
            ylabel="key rate (bits/s)",
        )
        panel.set_title(paper.title(row["point"]), fontsize=10)
        style.no_rate_below_zero(panel)
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    save_figure(figure, folder / "learning.png")

    headings = [
        f"{what}: {who}"
        for what in ("over no cut-off", "over best cut-off", "bits/s")
        for who in ("paper", "ours", "optimum")
    ]
    for name, printed in (("matched", paper.MATCHED), ("surpassed", paper.SURPASSED)):
        lines = []
        for point in (point for point in printed if point in rates):
            rate, line = rates[point], [f"`{point}`"]
            for figure_of_paper, unit in zip(
                printed[point], (rate["no_cutoff"], rate["best_cutoff"], 1), strict=False
            ):
                line += [
                    figure_of_paper,
                    f"{rate['learned'] / unit:#.5g}",
                    f"{rate['optimum'] / unit:#.5g}",
                ]
            lines.append(line)
        write_table(folder / f"table_{name}.md", ["point", *headings[: len(lines[0]) - 1]], lines)
