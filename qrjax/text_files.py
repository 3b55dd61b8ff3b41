"""Reads a user's text file, however their editor or spreadsheet has encoded it."""

from __future__ import annotations

import codecs
from pathlib import Path

from qrjax.errors import InputError

_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
MAX_BYTES = 2**24


def _decode(raw: bytes) -> str:
    for marks, encoding in _MARKS:
        if raw.startswith(marks):
            return raw.decode(encoding)
    if b"\0" in raw:  # UTF-16 with no mark
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:  # a legacy code page can differ from this only in names and comments
        return raw.decode("cp1252", errors="replace")


def _unreadable(path: Path, key: str, kind: str, cause: object) -> InputError:
    return InputError(f"{key}={path} cannot be read ({cause}): give the path of {kind}.")


def read_bytes(path: Path, key: str, kind: str) -> bytes:
    """`key` and `kind` are for the error: the key that named the file, and what it should be."""
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{key}={path} is over 16 MB: give the path of {kind} below that.")
        return path.read_bytes()
    except OSError as error:
        raise _unreadable(path, key, kind, error.strerror) from None


def as_text(raw: bytes, path: Path, key: str, kind: str) -> str:
    try:
        text = _decode(raw)
    except UnicodeError:
        raise _unreadable(path, key, kind, "it is not text") from None
    return text.replace("\u00a0", " ").removesuffix("\x1a")


def read_text(path: Path, key: str, kind: str) -> str:
    return as_text(read_bytes(path, key, kind), path, key, kind)
