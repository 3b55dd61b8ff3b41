"""The authors' own algorithm, `ppo=paper`, against their training log at L20_tau1."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from omegaconf import OmegaConf

from experiments import paper
from experiments.rows import Row, Rows, save_figure, write_table
from qrjax import Hardware
from qrjax.physics.env_files import CONF
from qrjax.pictures import style
from qrjax.ppo.config import PPOConfig
from qrjax.ppo.trainer import Trainer


def run(seed: int, epochs: int) -> Row:
    keys = dict(OmegaConf.load(CONF / "ppo" / "paper.yaml"))
    keys["steps"] = epochs * keys["envs"] * keys["rollout"]
    trainer = Trainer(Hardware.preset("L20_tau1"), PPOConfig(**keys), seeds=[seed])
    return {"key_rates": [row["key_rate"] for row in trainer.run()]}


def compute(rows: Rows, quick: bool) -> None:
    for seed in range(2 if quick else 3):
        rows.add(run, seed=seed, epochs=3 if quick else 150)


def draw(rows: list[Row], folder: Path) -> None:
    figure, (panel,) = style.panels()
    curves = np.array([row["key_rates"] for row in rows])
    for row, curve, colour in zip(
        rows, curves, (style.BLUE, style.ORANGE, style.GREEN), strict=False
    ):
        panel.plot(
            np.arange(1, len(curve) + 1),
            curve,
            color=colour,
            linewidth=0.8,
            label=f"seed {row['seed']}",
        )
    blocks = curves.reshape(len(rows), len(paper.LOGGED), -1).mean(axis=2)
    edges = np.linspace(0, curves.shape[1], len(paper.LOGGED) + 1).astype(int)
    panel.stairs(
        paper.LOGGED,
        edges,
        baseline=None,
        color=style.BLACK,
        linewidth=2,
        label="the authors' log, block means",
    )
    panel.set(
        xlabel="epoch (32,000 steps each)",
        ylabel="key rate (bits/s)",
        title=paper.title("L20_tau1"),
    )
    panel.legend(frameon=False, fontsize=style.SMALL)
    save_figure(figure, folder / "paper_learner.png")
    lines = [
        [
            f"{edges[at] + 1}–{edges[at + 1]}",
            logged,
            ", ".join(f"{mean:.1f}" for mean in blocks[:, at]),
        ]
        for at, logged in enumerate(paper.LOGGED)
    ]
    write_table(
        folder / "paper_learner.md",
        ["epochs", "the authors' log (bits/s)", "`ppo=paper`, by seed"],
        lines,
    )
