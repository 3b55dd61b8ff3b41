"""Finds the best path and sites: starts from even losses, and moves one repeater at a time.

Layouts with the same number of repeaters are sampled together in one race, whatever their paths.
So a network costs little more than one path.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qrjax.arrays import HostInts, HostMatrix
from qrjax.errors import UnusableLinkError
from qrjax.physics.objectives import Objective
from qrjax.sampling.race import LANES
from qrjax.study.placing.candidates import Candidate, winner_of
from qrjax.study.placing.route import Route
from qrjax.study.tuning.judges import Judge

_SLOWER = np.log(4)  # a move that makes the links this much slower is not tried
_PATHS_MOVED = 6  # the first race also tries moves from the most even layouts of this many paths


class Choice(NamedTuple):
    path: int  # an index into the routes
    sites: tuple[int, ...]  # numbered along that route


class _Path:
    """Rates the layouts along one route by the waiting times for their links alone."""

    def __init__(self, route: Route) -> None:
        self.route, self.end, self.names = route, route.hardware.segments, route.names or []

    @functools.cached_property
    def _log_waits(self) -> HostMatrix:
        """[from, to]: the log of the time for a link, up to a constant."""
        hardware = self.route.hardware
        places, losses = self.route.position_km, self.route.nepers_upto
        forward = places[None] > places[:, None]
        km = np.where(forward, places[None] - places[:, None], 1)
        longer_arm, lossier_arm = np.full((2, *km.shape), 0.5)
        if self.route.stations_at_sites:
            longer_arm += np.abs((places[self.route.middle_sites] - places[:, None]) / km - 0.5)
            lossier_arm += np.abs(self.route.left_loss_shares - 0.5)
        # A single click needs one photon, and a double click both.
        crossed = lossier_arm if hardware.herald == "single_click" else 1
        waits = crossed * (losses[None] - losses[:, None]) + np.log(2 * longer_arm * km)
        return np.where(forward, waits, np.inf)

    def slowness(self, sites: tuple[int, ...]) -> float:
        return float(np.logaddexp.reduce(self._log_waits[(0, *sites), (*sites, self.end)]))

    def most_even(self, repeaters: int) -> tuple[int, ...]:
        """The sites with the least sum of waits, by dynamic programming."""
        least, before = self._log_waits[0], list[HostInts]()
        for _ in range(repeaters):
            ways = np.logaddexp(least[:, None], self._log_waits)
            least, before = ways.min(axis=0), [ways.argmin(axis=0), *before]
        sites = [self.end]
        for came_from in before:
            sites.insert(0, int(came_from[sites[0]]))
        return tuple(sites[:-1])

    def with_one_more(self, sites: tuple[int, ...]) -> set[tuple[int, ...]]:
        return {tuple(sorted((*sites, new))) for new in range(1, self.end) if new not in sites}

    def sites_named(self, names: Sequence[str]) -> tuple[int, ...] | None:
        """The numbers of the named sites, or None unless the path passes all of them."""
        sites = tuple(at for at, name in enumerate(self.names[1:-1], 1) if name in names)
        return sites if len(sites) == len(names) else None


class SiteSearch:
    def __init__(self, routes: Sequence[Route], objective: Objective) -> None:
        self._paths = list(map(_Path, routes))
        self._candidate = functools.lru_cache(4 * LANES)(
            lambda path, sites: Candidate.of(
                sites, routes[path].chain_through(sites), objective, path
            )
        )

    def _slowness(self, choice: Choice) -> float:
        return self._paths[choice.path].slowness(choice.sites)

    def _with_one_more(self, choice: Choice) -> set[Choice]:
        """Layouts with one more repeater, on any path through the choice's repeaters."""
        names = [self._paths[choice.path].names[site] for site in choice.sites]
        return {
            Choice(at, sites)
            for at, path in enumerate(self._paths)
            if (kept := choice.sites if at == choice.path else path.sites_named(names)) is not None
            for sites in path.with_one_more(kept)
        }

    def _moves(self, choice: Choice) -> set[Choice]:
        fewer = itertools.combinations(choice.sites, max(len(choice.sites) - 1, 0))
        moved = (self._with_one_more(Choice(choice.path, sites)) for sites in fewer)
        return set[Choice]().union(*moved) if choice.sites else set()

    def _distinct(self, choices: set[Choice]) -> Iterator[Choice]:
        """The distinct layouts, quickest first. Paths through the same repeaters count as one."""
        seen = set()
        for choice in sorted(
            choices, key=lambda choice: (round(self._slowness(choice), 9), choice)
        ):
            path = self._paths[choice.path]
            layout = tuple(path.names[site] for site in choice.sites)
            # Direct links need no race, and the quickest may be the noisiest, so all are kept.
            if len(self._paths) == 1 or not layout or layout not in seen:
                seen.add(layout)
                yield choice

    def _field(self, choices: set[Choice], most: int) -> list[Candidate]:
        quickest, field = list(itertools.islice(self._distinct(choices), most)), []
        for choice in quickest:
            if self._slowness(choice) < self._slowness(quickest[0]) + _SLOWER:
                with contextlib.suppress(UnusableLinkError):
                    field.append(self._candidate(*choice))
        return field

    def _most_even(self, repeaters: int) -> list[Choice]:
        """The most even layout on each path with enough sites, quickest first."""
        roomy = ((at, path) for at, path in enumerate(self._paths) if repeaters < path.end)
        return list(self._distinct({Choice(at, path.most_even(repeaters)) for at, path in roomy}))

    def first_guess(self, repeaters: int) -> Candidate:
        return self._candidate(*self._most_even(repeaters)[0])

    def best(self, repeaters: int, fewer: Choice, judge: Judge) -> Candidate:
        """The best layout found. `fewer`, the best with one repeater less, gives more starts."""
        even = self._most_even(repeaters)
        starts = self._with_one_more(fewer) if len(fewer.sites) + 1 == repeaters else set()
        field = self._field(
            starts.union(even, *map(self._moves, even[:_PATHS_MOVED])), 2 * LANES - 1
        )
        best = max(field or [self.first_guess(repeaters)], key=lambda layout: layout.prospect)
        if not repeaters or not best.prospect.can_race:
            return best
        tried: set[Choice] = set()
        # The search ends when a layout wins for the second time.
        while len(field) > 1 and (choice := Choice(best.path, best.sites)) not in tried:
            tried.add(choice)
            best = best.tuned(judge, thorough=False)
            others = (other for other in field if (other.path, other.sites) != choice)
            raced = [other.with_protocol_of(best) for other in others if other.prospect.can_race]
            best = winner_of([best, *raced], judge)
            field = self._field(self._moves(Choice(best.path, best.sites)), LANES)
        return best.tuned(judge)
