"""Progress bars, for a terminal, a log file or a notebook."""

from __future__ import annotations

import contextlib
import io
import sys
import threading
from collections.abc import Iterator
from typing import Any

from tqdm import tqdm

from qrjax import progress

_UNNOTICED_S = 4  # a wait from Python that needs no word


class _LogLines(io.TextIOBase):
    """The standard error as a log file, in which each state of a bar gets a line."""

    def write(self, text: str) -> int:
        if line := text.strip():
            print(line, file=sys.stderr, flush=True)
        return len(text)


def progress_bar(**options: Any) -> tqdm:
    """In a log file it writes a line every few seconds, not ten a second."""
    if sys.stderr.isatty() or "ipykernel" in sys.modules:
        return tqdm(file=sys.stderr, mininterval=0.2, miniters=0, **options)
    return tqdm(file=_LogLines(), mininterval=5, miniters=0, **options)


class StatusLine:
    """Says what is being worked on. Its clock runs on through one long computation."""

    def __init__(self, delay_s: float = 1) -> None:
        self._delay_s = delay_s
        self._bar: tqdm | None = None
        self._cleared = threading.Event()

    def __call__(self, text: str) -> None:
        if self._bar is None:
            self._bar = progress_bar(
                bar_format="[{elapsed}] {desc}", leave=False, delay=self._delay_s
            )
            self._cleared = threading.Event()
            threading.Thread(
                target=self._tick, args=(self._bar, self._cleared), daemon=True
            ).start()
        self._bar.set_description_str(text, refresh=False)

    @staticmethod
    def _tick(bar: tqdm, cleared: threading.Event) -> None:
        while not cleared.wait(0.25):
            bar.update(0)

    def clear(self) -> None:
        if self._bar is not None:
            self._cleared.set()
            self._bar.close()
            self._bar = None


@contextlib.contextmanager
def showing_progress(shown: bool = True) -> Iterator[None]:
    """For what users call from Python, also as a decorator. A command has its own line."""
    if progress.is_heard():
        yield
        return
    line = StatusLine(_UNNOTICED_S)
    try:
        with progress.heard_by(line if shown else lambda _: None):
            yield
    finally:
        line.clear()
