"""The best layout for each number of repeaters, as users get it."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qrjax.physics.fibre import decibels, direct_link
from qrjax.physics.hardware import Hardware
from qrjax.physics.route import Route
from qrjax.physics.segments import segments_of
from qrjax.pictures import routes
from qrjax.study.scoring.solution import Scored
from qrjax.tables import Row, Tabular, TextTable, in_digits, rounded_up

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from qrjax.pictures.rates import Target


class Placement(NamedTuple):
    """The best found for one number of repeaters."""

    repeaters: int
    sites: tuple[int, ...] = ()
    hardware: Hardware | None = None  # None where no layout's links are within reach
    scored: Scored | None = None
    note: str | None = None  # why nothing was scored
    hopeless: bool = False  # whether a formula shows that no policy has any rate
    is_tried: bool = True

    @property
    def key_rate(self) -> float | None:
        return self.scored.rate.key_rate if self.scored else 0.0 if self.hopeless else None

    @property
    def error(self) -> float | None:
        return self.scored.rate.error if self.scored else self.key_rate

    @property
    def position_km(self) -> list[float]:
        lengths = () if self.hardware is None else self.hardware.segment_km
        return np.cumsum(np.asarray(lengths))[:-1].round(9).tolist()

    def is_below(self, other: Placement) -> bool:
        """By more than the errors. A layout with no rate is neither below nor above any other."""
        if self.key_rate is None or other.key_rate is None:
            return False
        return other.key_rate - self.key_rate > math.hypot(self.error or 0, other.error or 0)


@dataclasses.dataclass(frozen=True, repr=False)
class Layouts(Tabular):
    """`layouts[k]` has k repeaters. `best.hardware` is the chain to build."""

    route: Route
    unit: str
    found: tuple[Placement, ...] = ()
    ending: str = ""  # why the search stopped

    def __getitem__(self, repeaters: int) -> Placement:
        return self.found[repeaters]

    def __len__(self) -> int:
        return len(self.found)

    def __iter__(self) -> Iterator[Placement]:
        return iter(self.found)

    def with_row(self, row: Placement) -> Layouts:
        """Any smaller number of repeaters that has no row yet is marked as not tried."""
        counts = range(len(self), row.repeaters + 1)
        rows = [*self, *(Placement(count, note="not tried", is_tried=False) for count in counts)]
        rows[row.repeaters] = row
        return dataclasses.replace(self, found=tuple(rows))

    @property
    def tried(self) -> list[Placement]:
        return [row for row in self if row.is_tried]

    @property
    def best(self) -> Placement:
        """With no key anywhere, the one with the best pairs."""

        def merit(own: Placement) -> tuple[float, float]:
            return own.key_rate or 0, -1 if own.scored is None else own.scored.rate.fidelity or 0

        return max(self.tried, key=merit)

    @property
    def ties(self) -> list[int]:
        """The other numbers of repeaters that cannot be told from the best."""
        close = (own for own in self if own.key_rate and not own.is_below(self.best))
        return [own.repeaters for own in close if own is not self.best]

    def names_of(self, own: Placement) -> list[str]:
        if self.route.names is None:
            return [f"{in_digits(km, 4)} km" for km in own.position_km]
        return [self.route.names[site] for site in own.sites]

    def _row(self, own: Placement) -> Row:
        chain = {} if own.hardware is None else own.hardware.as_dict()
        direct = own.hardware and direct_link(own.hardware)
        figures = {"key_rate": own.key_rate, "error": own.error, "cutoffs": None, "note": own.note}
        return {
            "repeaters": own.repeaters,
            "sites": list(own.sites),
            "site_names": self.names_of(own),
            "position_km": own.position_km,
            **{name: chain.get(name) for name in ("segment_km", "bright_state")},
            "segment_db": own.hardware and decibels(own.hardware),
            **(figures if own.scored is None else own.scored.as_dict()),
            "repeaterless_bound": direct and direct.bound,
        }

    def rows(self) -> list[Row]:
        return [self._row(own) for own in self]

    def _cells(self, own: Placement) -> list[str]:
        figures = ["0" if own.hopeless else "no rate", "", ""]
        if own.scored is not None:
            figures = [own.scored.rate.cells()[at] for at in (0, 1, 3)]
        direct = own.hardware and direct_link(own.hardware)
        bound = f"{rounded_up(direct.bound, 3):g}" if direct else ""
        names = (" ".join(name.split()) for name in self.names_of(own))
        return [str(own.repeaters), *figures, bound, ", ".join(names)]

    def _notes(self) -> Iterator[str]:
        notes: dict[str, list[str]] = {}
        for own in self:
            if note := own.note if own.scored is None else own.scored.rate.note:
                notes.setdefault(note, []).append(str(own.repeaters))
        for note, counts in notes.items():
            yield f"With {', '.join(counts)}: {note}."
        if self.best.key_rate:
            count = self.best.repeaters
            yield f"The best layout found has {count} repeater{'s' * (count != 1)}."
            yield "Each row is a local best under a simple rule, and no proven optimum."
        else:
            yield "No layout found has any rate."
        if unknown := [str(row.repeaters) for row in self.tried if row.key_rate is None]:
            yield f"Those with {', '.join(unknown)} have no rate, and so could not be ranked."
        if self.ties:
            others = ", ".join(map(str, self.ties))
            yield f"Within the errors it cannot be told from that with {others}."
        yield self.ending

    def _segments_table(self) -> TextTable:
        """The fibres of the best layout, for users to check against their own figures."""
        if (chain := self.best.hardware) is None:
            return []
        names = self.route.names or ["the start", "the end"]
        nodes = [
            " ".join(name.split()) for name in (names[0], *self.names_of(self.best), names[-1])
        ]
        rows = (
            [near, far, f"{segment.km:g}", f"{segment.db:.4g}"]
            for (near, far), segment in zip(
                itertools.pairwise(nodes), segments_of(chain), strict=True
            )
        )
        return [["its segments: from", "to", "km", "dB"], *rows]

    def parts(self) -> list[TextTable | str]:
        if not self.found:
            return [self.ending]
        rate = f"{'key rate' if self.unit.startswith('bits') else 'counted'} ({self.unit})"
        headings = ["repeaters", rate, "found by", "fidelity", "repeaterless bound", "sites"]
        notes = "\n".join(filter(None, self._notes()))
        return [[headings, *map(self._cells, self.tried)], notes, self._segments_table()]

    def plot_route(self, ax: Target = None) -> Axes:
        """The sites that each number of repeaters takes."""
        chosen = {own.repeaters: own.position_km for own in self if own.hardware is not None}
        places = self.route.position_km.tolist()
        return routes.sites(ax, places, self.route.names, chosen, self.best.repeaters)

    def plot(self, ax: Target = None) -> Axes:
        """The rate against the number of repeaters."""
        columns = ("repeaters", "key_rate", "error", "repeaterless_bound")
        table = np.array(
            [[row[name] for name in columns] for row in map(self._row, self.tried)], float
        )
        counts, rates, errors, bounds = table.T
        return routes.rates_by_repeaters(ax, counts, rates, errors, bounds, self.unit)
