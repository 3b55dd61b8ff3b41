"""Progress bars, for a terminal, a log file or a notebook."""

from __future__ import annotations

import collections
import sys
from collections.abc import Iterator
from typing import Any

from tqdm import tqdm

from qrjax.ppo.trainer import Row, Trainer


def progress_bar(**options: Any) -> tqdm:
    """In a log file it writes a line every few seconds, not ten a second."""
    live = sys.stderr.isatty() or "ipykernel" in sys.modules
    return tqdm(file=sys.stderr, mininterval=0.2 if live else 5, miniters=0, **options)


def watched(trainer: Trainer, unit: str, shown: bool = True) -> Iterator[list[Row]]:
    """Trains to the end under a bar, and yields the rows of each slice."""
    batch = trainer.plan.batch
    recent: collections.deque[Row] = collections.deque(
        maxlen=4 * trainer.plan.updates_a_slice * len(trainer.seeds)
    )
    counts = {"total": trainer.updates * batch, "initial": trainer.update * batch}
    with progress_bar(
        desc="training", unit=" steps", unit_scale=True, disable=not shown, **counts
    ) as bar:
        while trainer.update < trainer.updates:
            before, rows = trainer.update, trainer.run_slice()
            recent += rows
            bar.set_postfix_str(f"{trainer.key_rate(recent):.4g} {unit}", refresh=False)
            bar.update((trainer.update - before) * batch)
            yield rows
