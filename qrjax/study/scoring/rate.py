"""A rate as users get it, which prints and plots."""

from __future__ import annotations

import dataclasses
import functools
from typing import TYPE_CHECKING

from qrjax.errors import InputError
from qrjax.physics.finite_key import fewest_pairs, finite_key_bits
from qrjax.physics.hardware import Hardware
from qrjax.physics.objectives import Objective
from qrjax.physics.rate import FoundBy, RateEstimate
from qrjax.pictures import rates
from qrjax.pictures.style import rate_label
from qrjax.study.scoring.error_budget import ErrorBudget
from qrjax.tables import EXACT_DIGITS, Row, Tabular, TextTable, in_digits, rounded_up, with_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ERROR_KINDS: dict[FoundBy, str] = {
    "exact": "computed, ± is a bound",
    "sampled": "sampled, ± is 3σ",
    "estimated": "estimated, ± is rough",
}


def require_timed(hardware: Hardware, objective: Objective) -> None:
    if objective.duration_s is not None and not hardware.is_timed:
        raise InputError(
            f"duration_s={objective.duration_s:g} needs steps that take time: add env.attempt_ms."
        )


@dataclasses.dataclass(frozen=True, repr=False)
class Rate(Tabular, RateEstimate):
    """A key rate with its error. A policy's entry in result.json has the same fields."""

    hardware: Hardware = dataclasses.field(kw_only=True, compare=False)
    objective: Objective = dataclasses.field(kw_only=True, compare=False)

    def __post_init__(self) -> None:
        require_timed(self.hardware, self.objective)

    @classmethod
    def shown(cls, estimate: RateEstimate, hardware: Hardware, objective: Objective) -> Rate:
        return cls(**vars(estimate), hardware=hardware, objective=objective)

    @functools.cached_property
    def error_budget(self) -> ErrorBudget:
        """How the mean pair's errors divide among links, swaps and storage."""
        return ErrorBudget(self.hardware, self.objective, self)

    @property
    def _has_finite_keys(self) -> bool:
        return (
            self.objective.objective == "bb84"
            and self.objective.is_convex
            and self.hardware.is_timed
        )

    @functools.cached_property
    def first_key_s(self) -> float | None:
        """The shortest block that yields any key, for BB84 on a chain whose steps have a time."""
        if not (self._has_finite_keys and self.key_rate and self.xx and self.zz):
            return None
        pairs = fewest_pairs(self.xx, self.zz, self.objective)
        return None if pairs is None else pairs / self.raw_rate

    @property
    def first_key_sentence(self) -> str:
        if (seconds := self.first_key_s) is None:
            return ""
        return f"A block must run for about {in_digits(seconds, 2)} s to give any finite key."

    @property
    def finite_key_bits(self) -> float | None:
        """The secret bits from one block of the objective's `duration_s`."""
        if self.objective.duration_s is None or self.key_rate is None:
            return None
        pairs = self.raw_rate * self.objective.duration_s
        return finite_key_bits(pairs, self.xx or 0, self.zz or 0, self.objective)

    @property
    def sort_key(self) -> tuple[float, float]:
        """For ranking: by the finite key if the objective has a duration, and then by the rate."""
        return self.finite_key_bits or 0, self.merit

    @property
    def _remark(self) -> str:
        """The rate's note, and what an open `knowledge` was read as."""
        is_open = self.hardware.knowledge is None and self.hardware.segments > 1
        return "; ".join(filter(None, [self.note, "news is instant" * is_open]))

    @property
    def shown_bound(self) -> str:
        """`upper_bound` rounded up, and never below what rounding makes of the rate beside it."""
        assert self.upper_bound is not None
        rate = min(self.key_rate or 0, self.upper_bound)
        rounded = float(with_error(rate, self.error or 0).split()[0])
        return f"{max(rounded_up(self.upper_bound, EXACT_DIGITS), rounded):g}"

    def as_dict(self) -> Row:
        entry = super().as_dict() | self.hardware.protocol_keys
        if self._has_finite_keys:
            entry["first_key_s"] = self.first_key_s
        if self.objective.duration_s is not None:
            entry["finite_key_bits"] = self.finite_key_bits
        return entry

    def rows(self) -> list[Row]:
        return [{**self.as_dict(), "unit": self.unit}]

    def headings(self) -> list[str]:
        time = self.unit.partition("/")[2]
        finite = [f"bits in {duration:g} s"] if (duration := self.objective.duration_s) else []
        return [rate_label(self.unit), "found by", f"pairs/{time}", "fidelity", *finite]

    def cells(self) -> list[str]:
        """Under `headings`."""
        exact = self.method == "exact" and self.raw_error <= 1e-5 * self.raw_rate
        pairs = (
            in_digits(self.raw_rate, EXACT_DIGITS)
            if exact
            else with_error(self.raw_rate, self.raw_error)
        )
        finite = [in_digits(self.finite_key_bits or 0, 3)] if self.objective.duration_s else []
        if self.key_rate is None:
            return ["no rate", ERROR_KINDS[self.method], "", "", *[""] * len(finite)]
        quality = "" if self.fidelity is None else f"{self.fidelity:.3f}"
        return [
            with_error(self.key_rate, self.error or 0),
            ERROR_KINDS[self.method],
            pairs,
            quality,
            *finite,
        ]

    def parts(self) -> list[TextTable | str]:
        return [[self.headings(), self.cells()], self._remark]

    @property
    def text(self) -> str:
        """The rate with its error, its unit and the kind of that error."""
        if self.key_rate is None:
            return "no rate"
        shown = with_error(self.key_rate, self.error or 0)
        if self.method != "exact":
            return f"{shown} {self.unit} ({ERROR_KINDS[self.method]})"
        value, _, error = shown.partition(" ± ")
        return f"{value} {self.unit} (computed{error and f', to within {error}'})"

    def __repr__(self) -> str:
        if self.key_rate is None:
            return f"no rate: {self.note}"
        bound = "" if self.upper_bound is None else f"; no policy passes {self.shown_bound}"
        return self.text + bound + (f"; {self._remark}" if self._remark else "")

    def plot(self, ax: Axes | None = None, label: str | None = None) -> Axes:
        """A level line, with a band for the error."""
        return rates.level(ax, self.key_rate, self.error, self.headings()[0], label)
