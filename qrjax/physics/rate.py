"""A key rate with its error: what the sampler and the solver both return."""

from __future__ import annotations

import dataclasses
import decimal
import math
from typing import TYPE_CHECKING, Literal, TypeAlias

from qrjax.arrays import Scalar, Vector
from qrjax.physics.objectives import Means, Objective, fidelity, tangent
from qrjax.physics.steps import Physics
from qrjax.pictures import rates
from qrjax.tables import Row, Tabular, TextTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FoundBy: TypeAlias = Literal["exact", "sampled", "estimated"]
ERROR_KINDS: dict[FoundBy, str] = {
    "exact": "solver, ± at most",
    "sampled": "sampling, ± 3σ",
    "estimated": "estimate, ± roughly",
}


@dataclasses.dataclass(frozen=True, repr=False)
class Rate(Tabular):
    """Rates are per second, or per step where a step has no duration.

    `error` is a bound if `method` is "exact", 3σ if it is "sampled", and only an estimate if it is
    "estimated". A sample too thin to give a rate has `key_rate` and `error` None, and says why in
    `note`.
    """

    key_rate: float | None
    error: float | None
    method: FoundBy
    raw_rate: float
    xx: float | None
    yy: float | None
    zz: float | None
    steps_per_second: float
    upper_bound: float | None = None
    note: str | None = None
    raw_error: float = 0.0  # that of `raw_rate`, of the same kind as `error`
    unit: str = "bits/s"

    @classmethod
    def of(
        cls,
        physics: Physics,
        objective: Objective,
        sums: Vector,
        errors: tuple[Scalar, Scalar],
        method: FoundBy,
    ) -> Rate:
        """From per-step means, and the errors of the key and of the pairs."""
        means, key, (error, raw_error) = Means(*sums), tangent(objective, sums)[0], errors
        scale = float(physics.steps_per_second)
        pairs = float(means.pairs)
        xx, yy, zz = (float(m) / pairs if pairs else None for m in (means.xx, means.yy, means.zz))
        error = min(float(error), max(0.0, key + float(error)))  # surely below zero is surely zero
        note = None
        if key <= 0 and xx is not None and zz is not None:
            note = f"no key at error rates of {(1 - xx) / 2:.1%} in X and {(1 - zz) / 2:.1%} in Z"
            note = "no pair reaches min_fidelity" if objective.min_fidelity else note
        rate, error = max(key, 0.0) * scale, float(error) * scale
        more = (None, note, float(raw_error) * scale, unit_of(physics, objective))
        return cls(rate, error, method, pairs * scale, xx, yy, zz, scale, *more)

    @property
    def fidelity(self) -> float | None:
        """Of the mean delivered pair."""
        if self.xx is None or self.yy is None or self.zz is None:
            return None
        return float(fidelity(self.xx, self.yy, self.zz))

    @property
    def merit(self) -> float:
        """For ranking: a sample with no rate comes last."""
        return -math.inf if self.key_rate is None else self.key_rate

    def as_dict(self) -> dict[str, object]:
        """The entry of a policy in result.json."""
        entry = dataclasses.asdict(self)
        scale, _ = entry.pop("steps_per_second"), entry.pop("unit")
        entry["fidelity"] = self.fidelity
        entry["key_per_step"] = None if self.key_rate is None else self.key_rate / scale
        entry["pairs_per_step"] = self.raw_rate / scale
        entry["error_rate_x"] = None if self.xx is None else (1 - self.xx) / 2
        entry["error_rate_z"] = None if self.zz is None else (1 - self.zz) / 2
        for optional in ("upper_bound", "note"):
            if entry[optional] is None:
                del entry[optional]
        return entry

    def rows(self) -> list[Row]:
        return [{**self.as_dict(), "unit": self.unit}]

    def headings(self) -> list[str]:
        counted, time = self.unit.split("/")
        first = f"key rate ({self.unit})" if counted == "bits" else f"counted ({self.unit})"
        return [first, "found by", f"pairs/{time}", "fidelity"]

    def cells(self) -> list[str]:
        """Under `headings`."""
        exact = self.method == "exact" and self.raw_error <= 1e-5 * self.raw_rate
        pairs = f"{self.raw_rate:.5g}" if exact else with_error(self.raw_rate, self.raw_error)
        if self.key_rate is None:
            return ["no rate", ERROR_KINDS[self.method], "", ""]
        quality = "" if self.fidelity is None else f"{self.fidelity:.{4 if exact else 3}f}"
        return [
            with_error(self.key_rate, self.error or 0),
            ERROR_KINDS[self.method],
            pairs,
            quality,
        ]

    def _parts(self) -> list[TextTable | str]:
        return [[self.headings(), self.cells()], self.note or ""]

    def __repr__(self) -> str:
        if self.key_rate is None:
            return f"no rate: {self.note}"
        text = (
            f"{with_error(self.key_rate, self.error or 0)} {self.unit} ({ERROR_KINDS[self.method]})"
        )
        if self.upper_bound is not None:
            text += f"; no policy passes {rounded_up(self.upper_bound, 6):g}"
        return text + (f"; {self.note}" if self.note else "")

    def plot(self, ax: Axes | None = None, label: str | None = None) -> Axes:
        """A level line, with a band for the error."""
        return rates.level(ax, self.key_rate, self.error, self.headings()[0], label)


def unit_of(physics: Physics, objective: Objective) -> str:
    return f"{objective.counted}/{'s' if physics.timed else 'step'}"


def rounded_up(value: float, digits: int) -> float:
    """To so many significant digits, never below the value, so that a bound stays one."""
    return float(decimal.Context(digits, decimal.ROUND_CEILING).create_decimal(repr(float(value))))


def with_error(value: float, error: float) -> str:
    """As many digits as the error allows, at most six. The error shown covers that rounding."""
    if not error:
        return f"{value:.6g}"
    allowed = math.floor(math.log10(abs(value) or error)) - math.floor(math.log10(error)) + 2
    digits = min(max(allowed, 2), 6)
    shown = float(f"{value:.{digits}g}")
    text = f"{shown:g}" if abs(shown) >= 10 ** (digits - 1) else f"{shown:#.{digits}g}"
    return f"{text} ± {rounded_up(error + abs(shown - value), 2 if allowed <= 6 else 1):g}"
