"""Errors that are the user's to mend."""

from __future__ import annotations

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message names the key, the value and the mend."""


class TooLargeError(InputError):
    """A problem past a stated limit, refused before memory or time is spent on it."""


class UnresolvedError(TooLargeError):
    """The solver cannot give this number, though a sample may."""


def unknown_key(key: str, value: object, known: Iterable[str]) -> InputError:
    """The error for a key that does not exist, with the nearest one that does."""
    nearest = difflib.get_close_matches(key, list(known), n=1)
    mend = f"Did you mean {nearest[0]}?" if nearest else "--help lists the keys."
    return InputError(f"{key}={value}: no such key. {mend}")
