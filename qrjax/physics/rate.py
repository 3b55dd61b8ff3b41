"""A key rate with its error: what the sampler and the solver both return."""

from __future__ import annotations

import dataclasses
from typing import Any

from qrjax.physics.objectives import Means
from qrjax.physics.steps import Physics


@dataclasses.dataclass(frozen=True)
class Rate:
    """Rates are per second, or per step where the hardware is given in steps.

    `error` is a bound if `method` is "exact", and 3σ if it is "sampled". A sample too thin to give
    a rate has `key_rate` and `error` None, and says why in `note`.
    """

    key_rate: float | None
    error: float | None
    method: str
    raw_rate: float
    xx: float | None
    yy: float | None
    zz: float | None
    steps_per_second: float
    upper_bound: float | None = None
    note: str | None = None

    @classmethod
    def of(cls, physics: Physics, means: Any, key: float, error: float, method: str) -> Rate:
        """From per-step values. `key` is the objective before its clip at zero."""
        means = Means(*means)
        scale = float(physics.steps_per_second)
        pairs = float(means.pairs)
        xx, yy, zz = (float(m) / pairs if pairs else None for m in (means.xx, means.yy, means.zz))
        error = min(error, max(0.0, key + error))  # surely below zero is surely zero
        note = None
        if key <= 0 and xx is not None and zz is not None:
            note = f"no key at error rates of {(1 - xx) / 2:.1%} in X and {(1 - zz) / 2:.1%} in Z"
        rate = max(key, 0.0) * scale
        return cls(rate, error * scale, method, pairs * scale, xx, yy, zz, scale, note=note)

    def as_dict(self) -> dict[str, Any]:
        """The entry of a policy in result.json."""
        entry = dataclasses.asdict(self)
        scale = entry.pop("steps_per_second")
        entry["key_per_step"] = None if self.key_rate is None else self.key_rate / scale
        entry["pairs_per_step"] = self.raw_rate / scale
        entry["error_rate_x"] = None if self.xx is None else (1 - self.xx) / 2
        entry["error_rate_z"] = None if self.zz is None else (1 - self.zz) / 2
        for optional in ("upper_bound", "note"):
            if entry[optional] is None:
                del entry[optional]
        return entry

    def __str__(self) -> str:
        if self.key_rate is None:
            return f"no rate: {self.note}"
        return f"{self.key_rate:.6g} ± {self.error:.2g} ({self.method})"
