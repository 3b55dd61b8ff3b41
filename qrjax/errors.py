"""Errors that are the user's to mend, and the checks that raise them."""

from __future__ import annotations

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """Bad input. The message names the key, the value and the mend."""


class TooLargeError(InputError):
    """A problem past a stated limit, refused before memory is taken."""


def number(
    key: str, value: Any, low: float, high: float = math.inf, *, above: bool = False
) -> float:
    """`value` as a finite float in [low, high], or in (low, high] if `above`."""
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if is_real and abs(value) < 1e300 and low <= value <= high and not (above and value == low):
        return float(value)
    wanted = f"above {low:g}" if above else f"of at least {low:g}"
    if high < math.inf:
        wanted += f" and at most {high:g}"
    comma = ", with a decimal point and no comma" if isinstance(value, str) and "," in value else ""
    raise InputError(f"{key}={value!r}: give a finite number {wanted}{comma}.")


def count(key: str, value: Any, low: int, high: int) -> int:
    """`value` as an int in [low, high]. A whole float such as 1e6 passes."""
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if is_real and low <= value <= high and value == int(value):
        return int(value)
    raise InputError(f"{key}={value!r}: give a whole number from {low:,} to {high:,}.")


def flag(key: str, value: Any) -> bool:
    """`value` as a bool."""
    if isinstance(value, bool):
        return value
    raise InputError(f"{key}={value!r}: give true or false.")


def choice(key: str, value: Any, options: Iterable[str]) -> str:
    """`value` as one of `options`."""
    options = list(options)
    if isinstance(value, str) and value in options:
        return value
    raise InputError(f"{key}={value!r}: choose one of {', '.join(options)}.")


def unknown_key(key: str, value: Any, known: Iterable[str]) -> InputError:
    """The error for a key that does not exist, with the nearest one that does."""
    nearest = difflib.get_close_matches(key, list(known), n=1)
    mend = f"Did you mean {nearest[0]}?" if nearest else "--help lists the keys."
    return InputError(f"{key}={value}: no such key. {mend}")
