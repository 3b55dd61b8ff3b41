"""Where distillation pays, against the links' fidelity and the chain's length."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap

from experiments.rows import Row, Rows, save_figure
from qrjax import Hardware, compare
from qrjax.pictures import style
from qrjax.tables import with_error

CHAIN = {"p": 0.1, "coherence_steps": 3000, "swap_fidelity": 0.999, "memories": 2}
FIDELITIES, SEGMENTS = (0.94, 0.96, 0.98, 0.995), (2, 3, 4)


def run(fidelity: float, segments: int) -> Row:
    chain = Hardware(segments, link_fidelity=fidelity, distillation=True, **CHAIN).as_in_paper()
    comparison = compare(chain, steps=2**20)
    rates = {
        name: [solution.rate.merit, solution.rate.error] for name, solution in comparison.items()
    }
    return {
        "with": rates.pop("thresholds"),
        "without": max(rates.values(), key=lambda entry: entry[0]),
    }


def compute(rows: Rows, quick: bool) -> None:
    for segments in SEGMENTS[: 1 if quick else None]:
        for fidelity in FIDELITIES[: 1 if quick else None]:
            rows.add(run, fidelity=fidelity, segments=segments)


def draw(rows: list[Row], folder: Path) -> None:
    figure, (panel,) = style.panels(size=(style.PAGE, 3.4))
    lost = np.full((len(SEGMENTS), len(FIDELITIES)), np.nan)
    for row in rows:
        place = SEGMENTS.index(row["segments"]), FIDELITIES.index(row["fidelity"])
        (rate, error), (plain, doubt) = row["with"], row["without"]
        lost[place] = 1 - max(plain, 0) / rate if rate > 0 else np.nan
        without = with_error(plain, doubt) if plain > 0 else "no key"
        text = f"{with_error(rate, error)}\n{without}" if rate > 0 else "no key"
        panel.text(*place[::-1], text, ha="center", va="center", fontsize=style.SMALL)
    light = ListedColormap(colormaps["Oranges"](np.linspace(0, 0.6, 24)))  # text must show on it
    cells = panel.pcolormesh(*map(range, lost.T.shape), lost, cmap=light, vmin=0, vmax=1)
    style.colour_bar(panel, cells, "share of the key that is owed to distillation")
    panel.set_xticks(range(len(FIDELITIES)), FIDELITIES)
    panel.set_yticks(range(len(SEGMENTS)), SEGMENTS)
    panel.set(xlabel="fidelity of a new link", ylabel="segments")
    panel.set_title(
        "Key rate (bits/step, ± 3σ) with distillation, and below it without", fontsize=10
    )
    save_figure(figure, folder / "distillation.png")
