"""The gain of a learned policy against the number of segments, at 20 km and 2 ms."""

from __future__ import annotations

import functools
from pathlib import Path

from experiments.rows import Row, Rows, save_figure, shares, write_table
from qrjax import Hardware, Policy, compare, learn, load_policy, save_policy
from qrjax.pictures import style
from qrjax.tables import with_error

SOURCE = 8  # the length whose policy is carried to all the others
SOLVED = 6


def chain(segments: int) -> Hardware:
    return Hardware(segments, segment_km=20, coherence_ms=2).as_in_paper()


def trained(folder: Path, segments: int, quick: bool) -> Policy:
    """The policy learned at one length, saved so that every row can use it."""
    path = folder / f"long_chains_{segments}.npz"
    if not path.exists():
        policy = learn(chain(segments), steps=1e5 if quick else None, progress=False)
        save_policy(path, policy, chain(segments))
    return load_policy(path)


def run(folder: Path, segments: int, quick: bool) -> Row:
    policies = {
        "learned": trained(folder, segments, quick),
        "transferred": trained(folder, SOURCE, quick),
    }
    effort = {
        "method": "exact" if segments <= SOLVED else "auto",
        "steps": 100_000 if quick else None,
    }
    comparison = compare(chain(segments), policies, baselines="cutoff_by_length", **effort)
    return {"rates": {name: solution.rate.as_dict() for name, solution in comparison.items()}}


def compute(rows: Rows, quick: bool) -> None:
    for segments in (SOURCE,) if quick else (2, 3, 4, 5, 6, 8, 16, 32):
        rows.add(functools.partial(run, rows.folder), segments=segments, quick=quick)


def draw(rows: list[Row], folder: Path) -> None:
    figure, axes = style.panels(1, 2, size=(style.PAGE / 2, 3.8))
    looks = {
        "optimum": {
            "color": style.BLACK,
            "fmt": "s",
            "markersize": 9,
            "markerfacecolor": "none",
            "label": "optimum",
        },
        "learned": {
            "color": style.BLUE,
            "fmt": "o-",
            "markersize": 4,
            "label": "trained at that length",
        },
        "transferred": {
            "color": style.ORANGE,
            "fmt": "^--",
            "markersize": 4,
            "label": f"trained on {SOURCE} segments",
        },
    }
    for panel, baseline in zip(axes, ("best_cutoff", "cutoff_by_length"), strict=True):
        for name, look in looks.items():
            rated = [row for row in rows if name in row["rates"]]
            segments = [row["segments"] for row in rated]
            panel.errorbar(segments, *shares(rated, name, baseline), **look, capsize=2)
        panel.axhline(1, color=style.GREY, linestyle=":")
        panel.set(
            xscale="log",
            xlabel="segments",
            ylabel=f"key rate / {style.label_of(baseline)}",
        )
        panel.set_xticks(*[[row["segments"] for row in rows]] * 2)
        panel.minorticks_off()
    axes[0].set_yscale("log")
    axes[0].set_yticks(*[[1, 1.5, 2, 3, 5, 7]] * 2)
    axes[0].minorticks_off()
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    figure.suptitle("Segments of 20 km, τc = 2 ms; bars are 3σ")
    save_figure(figure, folder / "long_chains.png")

    def cell(rate: Row | None) -> str:
        if rate is None or rate["key_rate"] is None:
            return "" if rate is None else "too few pairs"
        return (
            f"{rate['key_rate']:.5g}"
            if rate["method"] == "exact"
            else with_error(rate["key_rate"], rate["error"])
        )

    names = ("no_cutoff", "best_cutoff", "cutoff_by_length", "transferred", "learned", "optimum")
    header = [
        "segments",
        "no cut-off",
        "best cut-off",
        "by length",
        f"trained on {SOURCE}",
        "trained there",
        "optimum",
    ]
    write_table(
        folder / "long_chains.md",
        header,
        [[row["segments"], *(cell(row["rates"].get(name)) for name in names)] for row in rows],
    )
