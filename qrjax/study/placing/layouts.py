"""The best layout for each number of repeaters, as users get it."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from qrjax.errors import InputError
from qrjax.limits import RIVAL_CLOCK_HZ
from qrjax.maps.network import FibreNetwork
from qrjax.physics.fibre import decibels, direct_link
from qrjax.physics.objectives import Objective
from qrjax.pictures import routes
from qrjax.pictures.networks import network_map
from qrjax.pictures.style import rate_label
from qrjax.study.band.band import Band
from qrjax.study.comparing.assumptions import has_a_station_at_a_node
from qrjax.study.comparing.comparison import Comparison
from qrjax.study.comparing.without_memories import Rivals
from qrjax.study.placing import geography, way
from qrjax.study.placing.placement import Placement
from qrjax.study.placing.route import Route
from qrjax.study.placing.uncertain import band_of_layouts, with_ranges
from qrjax.study.scoring.scorer import Scorer
from qrjax.tables import Row, Tabular, TextTable, count_of, in_digits, in_one_line, rounded_up

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from qrjax.pictures.rates import Target


_DRAWN = (
    "repeaters",
    "key_rate",
    "error",
    "repeaterless_bound",
    "direct_ceiling",
    "one_station_ceiling",
)


def _repeaters(counts: list[str]) -> str:
    return count_of(" or ".join(counts), "repeater")


@dataclasses.dataclass(frozen=True, repr=False)
class Layouts(Tabular):
    """`layouts[k]` has k repeaters. `best.hardware` is the chain to build."""

    routes: Sequence[Route]  # the paths that were searched, with the shortest first
    objective: Objective
    found: tuple[Placement, ...] = ()
    ending: str = ""  # why the search stopped
    network: FibreNetwork | None = None
    rival_clock_hz: float = RIVAL_CLOCK_HZ
    is_confined: bool = False  # whether `via` or `avoid` ruled out some paths
    least_db: float = math.inf  # the lowest measured loss of any path, searched or not
    band: Band | None = None  # the spread of the best layout's rate, if some figures are ranges

    @property
    def unit(self) -> str:
        return f"{self.objective.counted}/s"

    @property
    def route(self) -> Route:
        """The path of the best layout."""
        return self.routes[self.best.path if self.tried else 0]

    @property
    def least_nepers(self) -> float:
        """The lowest loss of any path, which a link with no repeater would use."""
        return min(float(self.routes[0].nepers_upto[-1]), self.least_db * math.log(10) / 10)

    def __getitem__(self, repeaters: int) -> Placement:
        return self.found[repeaters]

    def __len__(self) -> int:
        return len(self.found)

    def __iter__(self) -> Iterator[Placement]:
        return iter(self.found)

    def with_row(self, row: Placement) -> Layouts:
        """A copy with this row. Smaller numbers of repeaters with no row are marked as untried."""
        counts = range(len(self), row.repeaters + 1)
        rows = [*self, *(Placement(count, note="not tried", is_tried=False) for count in counts)]
        rows[row.repeaters] = with_ranges(self.routes, row)
        return dataclasses.replace(self, found=tuple(rows))

    def with_band(self, scorer: Scorer) -> Layouts:
        return dataclasses.replace(self, band=band_of_layouts(self.found, self.best, scorer))

    def comparison(self) -> Comparison:
        """The best layout's rule, with its band and the limits of QKD with no memory."""
        best = self.best
        assert best.hardware is not None and best.scored is not None
        policies = {str(best.scored.details["rule"]): best.scored}
        rivals = (self.rival_clock_hz, self.least_nepers)
        return Comparison(best.hardware, self.objective, policies, *rivals, self.band)

    @property
    def tried(self) -> list[Placement]:
        return [row for row in self if row.is_tried]

    @property
    def best(self) -> Placement:
        """The layout with the most key. If none has a key, the one with the highest fidelity."""
        return max(self.tried, key=lambda row: row.sort_key)

    @property
    def ties(self) -> list[int]:
        """The other numbers of repeaters that cannot be told from the best."""
        close = (row for row in self if row.key_rate and not row.is_below(self.best))
        return [row.repeaters for row in close if row is not self.best]

    def names_of(self, layout: Placement) -> list[str]:
        if (names := self.routes[layout.path].names) is None:
            return [f"{in_digits(km, 4)} km" for km in layout.position_km]
        return [names[site] for site in layout.sites]

    def station_names(self, layout: Placement) -> list[str] | None:
        """The name of each segment's station site, or None if stations may stand anywhere."""
        route = self.routes[layout.path]
        stations = route.station_sites(layout.sites) if layout.hardware else None
        return None if stations is None or not route.names else [route.names[at] for at in stations]

    def _row(self, layout: Placement) -> Row:
        chain = {} if layout.hardware is None else layout.hardware.as_dict()
        direct = (
            None if layout.hardware is None else direct_link(layout.hardware, self.least_nepers)
        )
        rivals = Rivals(direct, self.rival_clock_hz, None).as_dict()
        figures = {
            "key_rate": layout.key_rate,
            "error": layout.error,
            "cutoffs": None,
            "note": layout.note,
        }
        levels = ("repeaterless_bound", "direct_ceiling", "one_station_ceiling")
        return {
            "repeaters": layout.repeaters,
            "sites": list(layout.sites),
            "site_names": self.names_of(layout),
            "position_km": layout.position_km,
            **{name: chain.get(name) for name in ("segment_km", "bright_state")},
            "segment_db": layout.hardware and decibels(layout.hardware),
            **(figures if layout.scored is None else layout.scored.as_dict()),
            **{name: rivals[name] for name in levels},
            "path": layout.hardware and self.routes[layout.path].names,
            "station_km": chain.get("station_km"),
            "station_names": self.station_names(layout),
        }

    def rows(self) -> list[Row]:
        return [self._row(row) for row in self]

    def _cells(self, layout: Placement) -> list[str]:
        figures = ["0" if layout.hopeless else "no rate", "", "", ""]
        if layout.scored is not None:
            rate, method, _, fidelity, *finite = layout.scored.rate.cells()
            figures = [rate, method, fidelity, "".join(finite)]
        direct = layout.hardware and direct_link(layout.hardware, self.least_nepers)
        bound = f"{rounded_up(direct.bound, 3):g}" if direct else ""
        has_choice = layout.hardware is not None and len(self.routes) > 1
        km = f"{self.routes[layout.path].position_km[-1]:.6g}" if has_choice else ""
        names = ", ".join(map(in_one_line, self.names_of(layout)))
        return [str(layout.repeaters), *figures, bound, km, names]

    def doubts(self) -> list[str]:
        """Warnings about the map's figures along the best path."""
        if self.network is None or (sites := self.route.sites) is None:
            return []
        return self.network.doubts_along(sites.nodes)

    @property
    def verdict(self) -> str:
        if not (best := self.best).key_rate:
            return "No layout found has any rate."
        count = _repeaters([str(best.repeaters)])
        names = ", ".join(map(in_one_line, self.names_of(best)))
        return f"The best layout found has {count}{f', at {names}' if names else ''}."

    def _notes(self) -> Iterator[str]:
        notes: dict[str, list[str]] = {}
        for row in self:
            if note := row.note if row.scored is None else row.scored.rate.note:
                notes.setdefault(note, []).append(str(row.repeaters))
        for note, counts in notes.items():
            yield f"With {_repeaters(counts)}: {note}."
        if self.best.key_rate:
            yield "Each row is a local best under a simple rule, and no proven optimum."
        yield from way.notes(self.route, self.routes[0], self.network, self.is_confined)
        if self.best.hardware is not None and has_a_station_at_a_node(self.best.hardware):
            yield (
                "Some segments have no site near their middle for a station, which costs key. If "
                "you can build huts there, add stations=anywhere."
            )
        if unknown := [str(row.repeaters) for row in self.tried if row.key_rate is None]:
            yield f"There is no rate with {_repeaters(unknown)}, so no ranking either."
        if self.ties:
            others = _repeaters(list(map(str, self.ties)))
            yield f"Within the errors, the layout with {others} is as good as the best."
        yield self.ending

    def _segments_table(self) -> TextTable:
        if (chain := self.best.hardware) is None:
            return []
        names = self.route.names or ["the start", "the end"]
        nodes = [names[0], *self.names_of(self.best), names[-1]]
        return way.segments_table(chain, nodes, self.station_names(self.best))

    def parts(self) -> list[TextTable | str]:
        if not self.found:
            return [self.ending]
        return [self.verdict, *self.evidence(), *(self.band.parts() if self.band else ())]

    def evidence(self) -> list[TextTable | str]:
        rate = rate_label(self.unit)
        finite = f"bits in {duration:g} s" if (duration := self.objective.duration_s) else ""
        headings = [
            "repeaters",
            rate,
            "found by",
            "fidelity",
            finite,
            "repeaterless bound at its pace",
        ]
        headings += ["path (km)" if len(self.routes) > 1 else "", "sites"]
        notes = "\n".join(filter(None, self._notes()))
        return [[headings, *map(self._cells, self.tried)], notes, self._segments_table()]

    def plot_route(self, ax: Target = None) -> Axes:
        """The sites that each number of repeaters takes, and its rate."""
        chosen = {
            row.repeaters: routes.Layout(
                self.routes[row.path].position_km.tolist(),
                row.position_km,
                self._cells(row)[1],
                None if row.path == self.best.path else self.names_of(row),
            )
            for row in self
            if row.hardware is not None
        }
        places, best = self.route.position_km.tolist(), self.best
        return routes.sites(
            ax,
            places,
            self.route.names,
            chosen,
            best.repeaters if best.key_rate else None,
            self.unit,
        )

    def plot_map(self, ax: Target = None) -> Axes:
        """The network, with the best layout's path, repeaters and stations."""
        if self.network is None:
            raise InputError("plot_map needs a network: give a map as route, or use plot_route.")
        return network_map(ax, geography.chart(self.network, self.route, self.best.sites))

    def geojson(self) -> Row | None:
        """The best layout's path, repeaters and stations. None where they have no coordinates."""
        return geography.geojson(self.route, self.best.sites)

    def plot(self, ax: Target = None) -> Axes:
        """The rate against the number of repeaters."""
        rows = list(map(self._row, self.tried))
        columns = {name: np.array([row[name] for row in rows], float) for name in _DRAWN}
        return routes.rates_by_repeaters(ax, columns, self.unit, self.rival_clock_hz)
