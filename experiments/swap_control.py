"""What choosing the swaps gains over swapping at once, with the best discards in both."""

from __future__ import annotations

from pathlib import Path

from experiments.rows import Row, Rows, write_table
from qrjax import Hardware, solve_optimum

CHAINS = ((3, 20, 1), (3, 35, 1), (3, 35, 10), (4, 20, 1), (4, 35, 1), (4, 20, 2))


def run(segments: int, km: float, ms: float, swap_success: float) -> Row:
    chain = Hardware(segments, km, ms, swap_success=swap_success)
    at_once, chosen = (solve_optimum(chain.replace(swap_control=on)).rate for on in (False, True))
    return {"at_once": at_once.as_dict(), "chosen": chosen.as_dict()}


def compute(rows: Rows, quick: bool) -> None:
    for segments, km, ms in CHAINS[:1] if quick else CHAINS:
        for swap_success in (0.5,) if quick else (1, 0.5):
            rows.add(run, segments=segments, km=km, ms=ms, swap_success=swap_success)


def draw(rows: list[Row], folder: Path) -> None:
    lines = []
    for row in rows:
        at_once, chosen = row["at_once"]["key_rate"], row["chosen"]["key_rate"]
        chain = [row[key] for key in ("segments", "km", "ms", "swap_success")]
        lines.append([*chain, f"{at_once:.6g}", f"{chosen:.6g}", f"{chosen / at_once - 1:z.3%}"])
    header = [
        "segments",
        "km",
        "τc (ms)",
        "swap success",
        "at once (bits/s)",
        "swap control (bits/s)",
        "gain",
    ]
    write_table(folder / "swap_control.md", header, lines)
