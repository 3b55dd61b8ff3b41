"""Progress bars, for a terminal, a log file or a notebook."""

from __future__ import annotations

import sys
from typing import Any

from tqdm import tqdm


def progress_bar(**options: Any) -> tqdm:
    """In a log file it writes a line every few seconds, not ten a second."""
    live = sys.stderr.isatty() or "ipykernel" in sys.modules
    return tqdm(file=sys.stderr, mininterval=0.2 if live else 5, miniters=0, **options)
