"""When delays matter: the key with local knowledge over that with instant news, against p."""

from __future__ import annotations

from pathlib import Path

from experiments.rows import Row, Rows, save_figure, shares, write_table
from qrjax import Hardware
from qrjax.pictures import style
from qrjax.study.comparing.baselines import Baselines
from qrjax.study.scoring.scorer import Scorer

CHANCES = (0.003, 0.03, 0.1, 0.3, 0.6)
CHAINS = {
    "ends that store": {},
    "ends that measure": {"end_nodes": "measure"},
    "ends that store, two memories": {"memories": 2},
}


def run(chain: str, p: float, quick: bool) -> Row:
    """Four segments, whose memories last 4 / p steps. Each has its own tuned cut-offs."""
    rates = {}
    for knowledge, rule in (("global", "cutoff_by_length"), ("local", "cutoff_by_reach")):
        hardware = Hardware(4, p=p, coherence_steps=4 / p, knowledge=knowledge, **CHAINS[chain])
        hardware = hardware.as_in_paper()
        baselines = Baselines(Scorer(hardware, method="sampled", steps=2 ** (18 if quick else 22)))
        rates[knowledge] = baselines[rule].rate.as_dict()
    return {"rates": rates}


def compute(rows: Rows, quick: bool) -> None:
    for chain in list(CHAINS)[: 1 if quick else None]:
        for p in CHANCES[-2:] if quick else CHANCES:
            rows.add(run, chain=chain, p=p, quick=quick)


def draw(rows: list[Row], folder: Path) -> None:
    figure, (panel,) = style.panels()
    lines = []
    for chain, colour, marker in zip(CHAINS, style.COLOURS, style.MARKERS, strict=False):
        if alike := [row for row in rows if row["chain"] == chain]:
            points, chances = shares(alike, "local", "global"), [row["p"] for row in alike]
            panel.errorbar(chances, *points, color=colour, marker=marker, capsize=2, label=chain)
            lines += [
                [chain, p, f"{share:.1%} ± {error:.1%}"]
                for p, share, error in zip(chances, *points, strict=True)
            ]
    panel.axhline(1, color=style.BLACK, linewidth=0.8)
    panel.set(xscale="log", xlabel="chance of a link in a step, p", ylim=(0, 1.05))
    panel.set(ylabel="key with delays / key with instant news")
    panel.legend(frameon=False, fontsize=style.SMALL)
    save_figure(figure, folder / "delays.png")
    write_table(folder / "delays.md", ["chain", "p", "share of the key"], lines)
