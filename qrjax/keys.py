"""A key is declared once, as a field of a record. Its checks, help and docs come from there."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

from qrjax.errors import unknown_key
from qrjax.ranges import Range


@dataclasses.dataclass(frozen=True)
class Key:
    default: object
    meaning: str
    accepts: Range
    unit: str = ""
    unset: str = ""  # what a default of None stands for
    improves: int = 0  # +1 if more of it makes better hardware, −1 if less does

    @property
    def default_text(self) -> str:
        if self.default is None:
            return self.unset
        if isinstance(self.default, tuple):
            return f"[{', '.join(f'{entry:g}' for entry in self.default)}]"
        return f"{self.default:g}" if isinstance(self.default, float) else str(self.default).lower()


def key(
    default: object,
    meaning: str,
    accepts: Range,
    unit: str = "",
    *,
    unset: str = "",
    improves: int = 0,
    yields: bool = False,
) -> Any:
    """A dataclass field. A default that `yields` to a rival key is filled in by the record."""
    declared = Key(default, meaning, accepts, unit, unset, improves)
    return dataclasses.field(default=None if yields else default, metadata={"key": declared})


def keys_of(record: type) -> dict[str, Key]:
    fields = dataclasses.fields(record)
    return {field.name: field.metadata["key"] for field in fields if "key" in field.metadata}


def check_keys(record: object, prefix: str) -> None:
    """Puts each value of a frozen record into its plain form, or refuses it."""
    for name, declared in keys_of(type(record)).items():
        value = getattr(record, name)
        unset = value is None and getattr(type(record), name) is None
        if not unset and not is_tracer(value):
            object.__setattr__(record, name, declared.accepts(prefix + name, value))


def require_known(record: type, values: Mapping[str, object], prefix: str) -> None:
    """Refuses a name that is no key of the record, and suggests the nearest."""
    known = keys_of(record)
    for name, value in values.items():
        if name not in known:
            raise unknown_key(f"{prefix}{name}", value, [prefix + own for own in known])


def is_tracer(value: object) -> bool:
    """Whether JAX is tracing the value, told without importing JAX."""
    if isinstance(value, list | tuple):
        return any(is_tracer(entry) for entry in value)
    return any(kind.__name__ == "Tracer" for kind in type(value).__mro__)
