"""The hardware of a chain in the user's units. Imports no JAX, so bad input fails at once."""

from __future__ import annotations

import dataclasses
from typing import Any

from qrjax.errors import InputError, count, flag, number

MAX_SEGMENTS = 256
PAULI_KEYS = ("memory_error", "link_error", "swap_error")
# Each time constant is given in milliseconds or in steps.
TIME_KEYS = {f"{name}_ms": f"{name}_steps" for name in ("coherence", "depolarizing", "loss")}
FIBRE_KEYS = ("efficiency", "attenuation_km", "signal_km_per_s")
_PER_SEGMENT_KEYS = ("segment_km", "p")
STATIC_KEYS = ("segments", "swap_control")


@dataclasses.dataclass(frozen=True)
class Hardware:
    """A repeater chain. The fields are the `env.` keys of docs/model.md; None means off.

    It is a JAX pytree whose leaves are the continuous parameters, so `jax.grad` and `jax.vmap`
    reach each of them. Concrete values are checked; traced ones cannot be.
    """

    segments: int = 4
    segment_km: Any = None
    coherence_ms: Any = None
    efficiency: Any = 1.0
    attenuation_km: Any = 22.0
    signal_km_per_s: Any = 2e5
    swap_success: Any = 1.0
    depolarizing_ms: Any = None
    loss_ms: Any = None
    memory_error: Any = (0.0, 0.0, 0.0)
    link_error: Any = (0.0, 0.0, 0.0)
    swap_error: Any = (0.0, 0.0, 0.0)
    swap_control: bool = False
    p: Any = None
    coherence_steps: Any = None
    depolarizing_steps: Any = None
    loss_steps: Any = None

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.default is None and (value is False or isinstance(value, str)):
                value = None if value in (False, "off") else value  # YAML reads `off` as False
            if not (_is_traced(value) or (value is None and field.default is None)):
                value = self._checked(field.name, value)
            object.__setattr__(self, field.name, value)
        self._check_together()

    def replace(self, **changes: Any) -> Hardware:
        """A copy with some keys changed."""
        return dataclasses.replace(self, **changes)

    def as_dict(self) -> dict[str, Any]:
        """Every key, as JSON would hold it."""
        items = dataclasses.asdict(self).items()
        return {key: list(value) if isinstance(value, tuple) else value for key, value in items}

    def _checked(self, name: str, value: Any) -> Any:
        key = f"env.{name}"
        value = _plain(value)
        if name == "segments":
            return count(key, value, 1, MAX_SEGMENTS)
        if name == "swap_control":
            return flag(key, value)
        if name in PAULI_KEYS:
            return _pauli_channel(key, value)
        highest = 1.0 if name in ("p", "efficiency", "swap_success") else float("inf")
        if name in _PER_SEGMENT_KEYS and isinstance(value, list | tuple):
            if len(value) != self.segments:
                raise InputError(
                    f"{key}={list(value)} has {len(value)} entries but env.segments="
                    f"{self.segments}: give one number, or one for each segment."
                )
            return tuple(number(key, entry, 0, highest, above=True) for entry in value)
        return number(key, value, 0, highest, above=True)

    def _check_together(self) -> None:
        rivals = [("segment_km", "p"), *TIME_KEYS.items()]
        for first, second in rivals:
            given = [getattr(self, name) is not None for name in (first, second)]
            if all(given):
                raise self._contradiction(first, second, f"set one, as in env.{first}=null")
            if not any(given) and first in ("segment_km", "coherence_ms"):
                raise InputError(
                    f"env.{first} is not set: name a preset, as in +env=L20_tau1, "
                    f"or give env.{first} or env.{second}."
                )
        if self.p is None:
            return
        for in_ms, in_steps in TIME_KEYS.items():
            if getattr(self, in_ms) is not None:
                mend = f"with no length a step has no duration, so give env.{in_steps} instead"
                raise self._contradiction(in_ms, "p", mend)
        for name in FIBRE_KEYS:
            value = getattr(self, name)
            if not _is_traced(value) and value != getattr(Hardware, name):
                raise self._contradiction(name, "p", f"p stands for the fibre, so drop env.{name}")

    def _contradiction(self, first: str, second: str, mend: str) -> InputError:
        return InputError(
            f"env.{first}={getattr(self, first)} contradicts "
            f"env.{second}={getattr(self, second)}: {mend}."
        )


def _plain(value: Any) -> Any:
    """Arrays as Python numbers and lists."""
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _is_traced(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(_is_traced(entry) for entry in value)
    return any(kind.__name__ == "Tracer" for kind in type(value).__mro__)


def _pauli_channel(key: str, value: Any) -> tuple[float, ...]:
    if not isinstance(value, list | tuple) or len(value) != 3:
        raise InputError(f"{key}={value!r}: give three probabilities, [pX, pY, pZ].")
    chances = tuple(number(key, entry, 0, 1) for entry in value)
    if sum(chances) > 1 + 1e-12:
        raise InputError(f"{key}={list(value)} sums to {sum(chances):g}: lower it to at most 1.")
    return chances
