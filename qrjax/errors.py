"""Errors that are the user's to mend."""

from __future__ import annotations

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message names the key, the value and the mend."""


class UnusableLinkError(InputError):
    """A segment is too long to be modelled. Another layout on the same fibre may do."""


class TooLargeError(InputError):
    """A problem past a stated limit, refused before memory or time is spent on it."""


class UnresolvedError(TooLargeError):
    """The solver cannot give this number, though a sample may."""


def unknown_key(key: str, value: object, known: Iterable[str]) -> InputError:
    """The error for a key that does not exist, with the nearest one that does."""
    known = list(known)
    nearest = [name for name in known if name.rpartition(".")[2] == key.rpartition(".")[2]]
    nearest = nearest or difflib.get_close_matches(key, known, n=1)
    mend = f"Did you mean {nearest[0]}?" if nearest else "The manual lists the keys."
    return InputError(f"{key}={value}: no such key. {mend}")


def raise_all(faults: Iterable[str]) -> None:
    """One error with a line for each fault, so that they can all be mended at once."""
    if lines := list(faults):
        raise InputError("\n".join(lines))


def in_file(path: object, error: InputError) -> InputError:
    return InputError("\n".join(f"{path}: {line}" for line in str(error).splitlines()))


def beyond_the_solver(key: str) -> TooLargeError:
    """`key` is shown with its value."""
    return TooLargeError(
        f"{key} is beyond the solver. Use qrjax.compare for the baselines and qrjax.learn for a "
        "policy."
    )
