"""The band: how far the key rate spreads over the ranges, and which figure spreads it most."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from qrjax.arrays import HostMatrix, HostVector
from qrjax.errors import UnresolvedError
from qrjax.physics.labels import key_in_words
from qrjax.physics.rate import unit_of
from qrjax.pictures import rates
from qrjax.progress import at, say
from qrjax.study.band.draws import draws_of
from qrjax.study.band.response import Response
from qrjax.study.band.smooth import FOLDS
from qrjax.study.scoring.scorer import Scorer
from qrjax.study.tuning.protocol import Protocol
from qrjax.tables import Row, Tabular, TextTable, count_of, in_digits, with_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes

POINTS = {"low": 0.05, "median": 0.5, "high": 0.95}
_POPULATION, FEWER = 2**15, 2**12  # draws at which the fitted rate is read, for points and shares
_TUNING = 0.02  # about what a draw's protocol loses against a full tuning
_NOTABLE = 0.005  # the least share that is worth a mention


def _points(key_rates: HostMatrix) -> HostMatrix:
    """The band's three quantiles, as [point, fit]."""
    return np.nanquantile(key_rates, list(POINTS.values()), axis=0)


def _three_sigma(by_fit: HostMatrix) -> HostVector:
    """3σ of each point, by the jackknife over the folds."""
    return 3 * math.sqrt(FOLDS - 1) * by_fit[..., 1:].std(axis=-1)


@dataclasses.dataclass(frozen=True, repr=False)
class Band(Tabular):
    """The 5%, 50% and 95% points of the key rate, with the protocol tuned for each draw.

    `no_key` is the share of the draws that make no key. A figure's entry in `shares` is how much of
    `high - low` goes if that figure alone is known to have its nominal value. The points are None
    if the draws could not be scored, and `note` then says why.
    """

    ranges: dict[str, str]
    unit: str
    low: float | None = None
    median: float | None = None
    high: float | None = None
    no_key: float | None = None
    shares: dict[str, float] = dataclasses.field(default_factory=dict)  # the largest first
    errors: dict[str, float] = dataclasses.field(default_factory=dict)  # estimates, and no bounds
    left_out: float = 0.0  # the share of the draws whose figures contradict each other
    # For `place`: by number of repeaters, the share of the draws in which that layout leads.
    best_shares: dict[str, float] = dataclasses.field(default_factory=dict)
    still_best: float | None = None  # that share for the chosen layout
    note: str | None = None

    @classmethod
    def of(cls, scorer: Scorer, response: Response) -> Band:
        figures = scorer.hardware.figures
        key_rates = response(draws := draws_of(figures, _POPULATION))
        points = _points(key_rates)

        def width(known: int | None) -> float:
            held = draws[:FEWER] * [at != known for at in range(len(figures))]
            return float(np.ptp(_points(response(held)[:, :1])))

        whole = width(None)
        shares = {
            figure.name: max(1 - width(at) / whole, 0.0) if whole else 0.0
            for at, figure in enumerate(figures)
        }
        errors = np.hypot(_three_sigma(points), _TUNING * points[:, 0])
        is_valid = ~np.isnan(key_rates[:, 0])
        return dataclasses.replace(
            cls.unknown(scorer),
            **dict(zip(POINTS, points[:, 0].tolist(), strict=True)),
            no_key=float(np.mean(key_rates[is_valid, 0] == 0)),
            shares=dict(sorted(shares.items(), key=lambda share: -share[1])),
            errors=dict(zip(POINTS, errors.tolist(), strict=True)),
            left_out=float(1 - is_valid.mean()),
        )

    @classmethod
    def unknown(cls, scorer: Scorer, note: str | None = None) -> Band:
        ranges = {figure.name: figure.text for figure in scorer.hardware.figures}
        return cls(ranges, unit_of(scorer.physics, scorer.objective), note=note)

    @classmethod
    def from_dict(cls, entry: Mapping[str, Any]) -> Band:
        return cls(**{field.name: entry[field.name] for field in dataclasses.fields(cls)})

    def times(self, factor: float, note: str) -> Band:
        """The band of a policy that makes `factor` times the key of the draws' rule."""
        if self.median is None:
            return self
        points: dict[str, Any] = {name: factor * getattr(self, name) for name in POINTS}
        # The gain of the policy may be quite another at a draw than at the nominal values.
        errors = {
            name: math.hypot(factor * self.errors[name], (factor - 1) * points[name])
            for name in POINTS
        }
        return dataclasses.replace(self, **points, errors=errors, note=note)

    def as_dict(self) -> Row:
        """The band's part of result.json."""
        return dataclasses.asdict(self)

    def rows(self) -> list[Row]:
        return [
            {"figure": name, "range": self.ranges[name], "share": share}
            for name, share in self.shares.items()
        ]

    @property
    def labels(self) -> list[str]:
        """The three points. Two digits would hide the width of a narrow band."""
        low, median, high = (getattr(self, name) for name in POINTS)
        return [in_digits(point, 2 if high > 2 * low else 3) for point in (low, median, high)]

    @property
    def sentences(self) -> list[str]:
        """What is said beside the answer."""
        nominal = "The answer is for the nominal values."
        if self.median is None:
            return [f"{nominal} There is no band, since {self.note}"]
        low, median, high = self.labels
        lines = [
            f"{nominal} Over the ranges, the median is {median} {self.unit}, and 90% of the draws "
            f"make {low} to {high} {self.unit}."
            if self.high
            else "The ranges do not help: at least 95% of the draws make no key."
        ]
        if self.high and (self.no_key or 0) >= _NOTABLE:
            lines.append(f"There is no key in {self.no_key:.0%} of the draws.")
        if self.left_out >= _NOTABLE:
            lines.append(
                f"The band leaves out the {self.left_out:.0%} of all draws whose figures "
                "contradict each other, as a T2 above twice T1 does."
            )
        name, share = next(iter(self.shares.items()))
        if len(self.shares) > 1 and share >= _NOTABLE:
            lines.append(
                f"Measure {name} first: knowing it removes {share:.0%} of the band's width."
            )
        if self.still_best is not None and self.high:
            lines.append(f"The chosen layout is the best in {self.still_best:.0%} of the draws.")
        return lines

    @property
    def remarks(self) -> list[str]:
        lines = ["The sites stay as they are, and the protocol is tuned for each draw."]
        lines += [
            f"The layout with {count_of(count, 'repeater')} makes the most "
            f"key in {share:.0%} of the draws."
            for count, share in self.best_shares.items()
            if _NOTABLE <= share < 1 - _NOTABLE
        ]
        return lines + [self.note] * (self.note is not None)  # type: ignore[list-item]

    def evidence(self) -> list[TextTable | str]:
        if not self.high:
            return []
        points = [
            ["the band", *(f"{share:.0%} point" for share in POINTS.values())],
            [
                f"{self.unit} (± is a rough error)",
                *(with_error(getattr(self, name), self.errors[name]) for name in POINTS),
            ],
        ]
        figures = [["figure", "range", "share of the band's width"]]
        figures += [
            [name, self.ranges[name], f"{share:.0%}"] for name, share in self.shares.items()
        ]
        return [points, figures, "\n".join(self.remarks)]

    def parts(self) -> list[TextTable | str]:
        return ["\n".join(self.sentences), *self.evidence()]

    def plot(self, ax: Axes | None = None) -> Axes:
        """Each figure's share of the band's width."""
        bars = [(key_in_words(name), 100 * share, 0.0) for name, share in self.shares.items()]
        return rates.gain_bars(ax, bars, "share of the band's width (%)", "what to measure first")


def band_of(scorer: Scorer, nominal: Protocol | None = None) -> Band | None:
    """The band, or None with no ranges. `nominal` is the chain's best protocol, if known."""
    if not scorer.hardware.figures:
        return None
    say("")  # the answer's own work is over
    try:
        with at("the band"):
            return Band.of(scorer, Response.of(scorer, nominal))
    except UnresolvedError as error:
        return Band.unknown(scorer, str(error))
