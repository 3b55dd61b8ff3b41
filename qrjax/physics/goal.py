"""The keys that say what a chain is for. Imports no JAX, so bad input fails at once."""

from __future__ import annotations

import dataclasses

from qrjax.errors import InputError
from qrjax.keys import check_keys, key
from qrjax.ranges import POSITIVE, Choice, Number

_FINITE_LEAK = 1.16  # no code of finite length reaches Shannon's limit


@dataclasses.dataclass(frozen=True)
class Goal:
    objective: str = key(
        "bb84",
        "what is counted: secret bits of a protocol, or delivered pairs",
        Choice("bb84", "six_state", "bb84_binned", "pairs"),
    )
    error_correction: float | None = key(
        None,
        "the bits that error correction reveals, over Shannon's limit",
        Number(1, 10),
        unset=f"1 for a rate, and {_FINITE_LEAK} for a finite key",
    )
    min_fidelity: float = key(
        0.0, "the least fidelity at which `objective=pairs` counts a pair", Number(0, 1)
    )
    duration_s: float | None = key(
        None,
        "the time of one block of BB84, whose finite key is then given",
        POSITIVE,
        "s",
        kw_only=True,
    )
    security: float = key(
        1e-10,
        "ε of a finite key, for both secrecy and correctness",
        Number(0, 1, above=True),
        kw_only=True,
    )

    def __post_init__(self) -> None:
        check_keys(self, "")
        if self.min_fidelity and self.objective != "pairs":
            raise InputError(
                f"min_fidelity={self.min_fidelity:g} has no effect on objective={self.objective}: "
                "add objective=pairs, or set min_fidelity=0."
            )
        if self.leak != 1 and self.objective == "pairs":
            raise InputError(
                f"error_correction={self.leak:g} has no effect on objective=pairs: "
                "set error_correction=1."
            )
        if self.duration_s is not None and self.objective != "bb84":
            raise InputError(
                f"duration_s={self.duration_s:g} with objective={self.objective}: finite keys are "
                "known only for objective=bb84."
            )

    @property
    def leak(self) -> float:
        """The `error_correction` of an asymptotic rate."""
        return float(self.error_correction or 1)

    @property
    def finite_leak(self) -> float:
        return float(self.error_correction or _FINITE_LEAK)

    @property
    def worth(self) -> tuple[str | float, ...]:
        """All that decides which protocol is best."""
        finite = (
            () if self.duration_s is None else (self.duration_s, self.finite_leak, self.security)
        )
        return self.objective, self.leak, float(self.min_fidelity), *finite
