"""The key for each memory against their number, at L35_tau1. One policy serves every number."""

from __future__ import annotations

import functools
from pathlib import Path

import numpy as np

from experiments.rows import Row, Rows, rates_of, save_figure, shares, write_table
from qrjax import Hardware, compare, learn, load_policy, save_policy
from qrjax.pictures import style
from qrjax.tables import with_error

CHAIN = Hardware.preset("L35_tau1")
TRAINED_WITH = 4
POLICIES = ("best_cutoff", "cutoff_by_length", "learned")


def run(folder: Path, memories: int, quick: bool) -> Row:
    if not (path := folder / "memories.npz").exists():
        source = CHAIN.replace(memories=TRAINED_WITH)
        policy = learn(source, steps=1e5 if quick else None, progress=False)
        save_policy(path, policy, source)
    comparison = compare(
        CHAIN.replace(memories=memories),
        {"learned": load_policy(path)},
        baselines="cutoff_by_length",
        steps=2 ** (16 if quick else 23) // memories,
    )
    return {"rates": {name: solution.rate.as_dict() for name, solution in comparison.items()}}


def compute(rows: Rows, quick: bool) -> None:
    for memories in (TRAINED_WITH,) if quick else (1, 2, 4, 8, 16):
        rows.add(functools.partial(run, rows.folder), memories=memories, quick=quick)


def draw(rows: list[Row], folder: Path) -> None:
    figure, (each, gain) = style.panels(1, 2, size=(style.PAGE / 2, 3.6))
    memories = np.array([row["memories"] for row in rows])
    for name in POLICIES:
        look = {**style.line_of(name), "marker": "o", "markersize": 4, "capsize": 2}
        if name == "learned":
            look["label"] = f"learned with {TRAINED_WITH}"
        each.errorbar(memories, *(rates_of(rows, name) / memories), **look)
        gain.errorbar(memories, *shares(rows, name, "cutoff_by_length"), **look)
    for panel, label in ((each, "bits/s for each memory"), (gain, "key rate / cut-off by length")):
        panel.set(xscale="log", xlabel="memories on each side of a node", ylabel=label)
        panel.set_xticks(memories, memories)
        panel.minorticks_off()
    each.legend(frameon=False)
    figure.suptitle("Four segments of 35 km, τc = 1 ms; bars are 3σ")
    save_figure(figure, folder / "memories.png")
    lines = [
        [row["memories"], *(with_error(*rates_of([row], name)[:, 0]) for name in POLICIES)]
        for row in rows
    ]
    write_table(folder / "memories.md", ["memories", *map(style.label_of, POLICIES)], lines)
