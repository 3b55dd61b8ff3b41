"""Reads a user's text file, however their editor or spreadsheet has encoded it."""

from __future__ import annotations

import codecs
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

import chardet

from qrjax.errors import InputError

Remark: TypeAlias = Callable[[str], None]  # is told of whatever in a file is unused or doubtful
MAX_BYTES = 2**24
_UNICODE = ["ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
# Those of Excel in Europe. Given every encoding to choose from, a short file can pass for Chinese.
_CODE_PAGES = ["cp1250", "cp1251", "cp1252", "cp1253", "cp1254"]


def warn(remark: str) -> None:
    warnings.warn(remark, stacklevel=2)


def _unreadable(path: Path, key: str, kind: str, cause: object) -> InputError:
    return InputError(f"{key}={path} cannot be read ({cause}): give the path of {kind}.")


def read_bytes(path: Path, key: str, kind: str, most: int = MAX_BYTES) -> bytes:
    """`key` and `kind` are for the error: the key that named the file, and what it should be."""
    try:
        if path.stat().st_size > most:
            raise InputError(f"{key}={path} is over {most / 2**20:g} MB: give {kind} below that.")
        return path.read_bytes()
    except OSError as error:
        raise _unreadable(path, key, kind, error.strerror) from None


def as_text(raw: bytes, path: Path, key: str, encoding: str | None, remark: Remark) -> str:
    """`encoding` is the code page of a file that is not Unicode. With none it is guessed."""
    choices = _UNICODE if encoding else _UNICODE + _CODE_PAGES
    found = chardet.detect(
        raw, max_bytes=MAX_BYTES, include_encodings=choices, no_match_encoding=None
    )["encoding"]
    try:
        name = codecs.lookup(found or encoding or "utf-8").name
        text = raw.decode(name)
    except UnicodeError:
        raise InputError(
            f"{key}={path} is no text in {encoding or 'an encoding that qrjax knows'}: save it as "
            "UTF-8, or name its code page, as in encoding=cp1250."
        ) from None
    if name in _CODE_PAGES and not encoding:
        word = next(word for word in re.split(r"[ \t\r\n,;]", text) if not word.isascii())
        remark(
            f"{key}={path} is not Unicode, and was read as {name}, as in {word[:30]!r}. If "
            "that is garbled, save the file as UTF-8, or name its code page with encoding=."
        )
    return text.replace("\u00a0", " ").removesuffix("\x1a")
