"""How far a long computation has come. Any layer may say so, and whoever listens shows it."""

from __future__ import annotations

import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Collection, Iterator
from typing import TypeAlias, TypeVar

Item = TypeVar("Item")
Listener: TypeAlias = Callable[[str], None]


@dataclasses.dataclass(eq=False)
class _Level:
    """One of the loops that are running inside each other."""

    place: str = ""  # as in "key 3 of 7"
    work: str = ""


@dataclasses.dataclass
class _Audience:
    listener: Listener
    levels: list[_Level]

    def tell(self, *more: str) -> None:
        parts = (part for level in self.levels for part in (level.place, level.work))
        self.listener(": ".join(filter(None, (*parts, *more))))


_AUDIENCE = contextvars.ContextVar[_Audience | None]("audience", default=None)


@contextlib.contextmanager
def heard_by(listener: Listener) -> Iterator[None]:
    token = _AUDIENCE.set(_Audience(listener, [_Level()]))
    try:
        yield
    finally:
        _AUDIENCE.reset(token)


def is_heard() -> bool:
    return _AUDIENCE.get() is not None


def say(work: str) -> None:
    """Names what the innermost loop is at."""
    if audience := _AUDIENCE.get():
        audience.levels[-1].work = work
        audience.tell()


def detail(text: str) -> None:
    """Adds to that, until anything else is said."""
    if audience := _AUDIENCE.get():
        audience.tell(text)


@contextlib.contextmanager
def at(place: str) -> Iterator[None]:
    """What is said inside comes after `place`."""
    if (audience := _AUDIENCE.get()) is None:
        yield
        return
    audience.levels.append(level := _Level(place))
    audience.tell()
    try:
        yield
    finally:
        audience.levels.remove(level)


def counted(noun: str, items: Collection[Item], named: bool = False) -> Iterator[Item]:
    """The items, each under a place such as "key 3 of 7", and its own text if `named`."""
    for number, item in enumerate(items, 1):
        with at(f"{noun} {number} of {len(items)}" + (f", {item}" if named else "")):
            yield item
