"""A rate as users get it, which prints and plots."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

from qrjax.physics.rate import FoundBy, RateEstimate
from qrjax.pictures import rates
from qrjax.tables import Row, Tabular, TextTable, rounded_up, with_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ERROR_KINDS: dict[FoundBy, str] = {
    "exact": "solver, ± at most",
    "sampled": "sampling, ± 3σ",
    "estimated": "estimate, ± roughly",
}


@dataclasses.dataclass(frozen=True, repr=False)
class Rate(Tabular, RateEstimate):
    """The fields are those of a policy's entry in result.json."""

    @classmethod
    def shown(cls, estimate: RateEstimate) -> Rate:
        return cls(**vars(estimate))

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
