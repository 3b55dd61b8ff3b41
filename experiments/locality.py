"""What it costs that a node knows only what it has heard, against p and against n."""

from __future__ import annotations

from pathlib import Path

from experiments.rows import Row, Rows, save_figure, shares, write_table
from qrjax import Hardware, compare, learn
from qrjax.pictures import style

SEGMENTS, CHANCE = 4, 0.4
POLICIES = ("best_cutoff", "cutoff_by_node", "learned")


def run(segments: int, p: float, quick: bool) -> Row:
    """Memories last n / p steps, so that links decay about as much on every chain."""
    chain = Hardware(segments, p=p, coherence_steps=segments / p, end_nodes="measure").as_in_paper()
    local = chain.replace(knowledge="local")
    steps, sample = (1e5, 2**16) if quick else (4e6, 2**22)
    comparison = compare(
        local,
        {"learned": learn(local, steps=steps, progress=False)},
        baselines=POLICIES[:2],
        steps=sample,
    )
    rates = {name: solution.rate.as_dict() for name, solution in comparison.items()}
    if not (solved := "all_knowing" in rates):
        seeing = {"learned": learn(chain, steps=steps, progress=False)}
        rates["all_knowing"] = compare(chain, seeing, steps=sample)["learned"].rate.as_dict()
    return {"rates": rates, "solved": solved}


def compute(rows: Rows, quick: bool) -> None:
    by_chance = [(SEGMENTS, p) for p in (0.8, CHANCE, 0.1, 0.03)]
    for segments, p in [(3, CHANCE)] if quick else [*by_chance, *((n, CHANCE) for n in (3, 6, 8))]:
        rows.add(run, segments=segments, p=p, quick=quick)


def draw(rows: list[Row], folder: Path) -> None:
    figure, axes = style.panels(1, 2, size=(style.PAGE / 2, 3.6), sharey=True)
    sweeps = (
        ("p", "chance of a link, p", "segments", SEGMENTS),
        ("segments", "segments, n", "p", CHANCE),
    )
    for panel, (key, label, fixed, value) in zip(axes, sweeps, strict=True):
        alike = sorted((row for row in rows if row[fixed] == value), key=lambda row: row[key])
        for name in POLICIES:
            points = shares(alike, name, "all_knowing")
            look = {**style.line_of(name), "marker": "o", "markersize": 4, "capsize": 2}
            panel.errorbar([row[key] for row in alike], *points, **look)
        panel.axhline(1, color=style.BLACK, linewidth=0.8)
        panel.set(xlabel=label, title=f"{fixed} = {value}")
    axes[0].set(xscale="log", ylabel="key rate / that of an all-knowing policy")
    chances = sorted({row["p"] for row in rows})
    axes[0].set_xticks(chances, chances)
    axes[0].minorticks_off()
    axes[0].legend(frameon=False)
    save_figure(figure, folder / "locality.png")
    lines = [
        [row["segments"], row["p"], "optimum" if row["solved"] else "learned"]
        + ["{:.1%} ± {:.1%}".format(*shares([row], name, "all_knowing")[:, 0]) for name in POLICIES]
        for row in rows
    ]
    header = ["segments", "p", "all-knowing policy", *map(style.label_of, POLICIES)]
    write_table(folder / "locality.md", header, lines)
