"""The best sites for so many repeaters: from even losses, one site is moved at a time."""

from __future__ import annotations

import contextlib
import functools

import numpy as np

from qrjax.arrays import HostInts, HostMatrix
from qrjax.errors import UnusableLinkError
from qrjax.physics.fibre import fibre_of
from qrjax.physics.objectives import Objective
from qrjax.physics.route import Route
from qrjax.sampling.race import LANES
from qrjax.study.placing.candidates import Candidate, winner_of
from qrjax.study.tuning.judges import Judge

_SLOWER = np.log(4)  # a move that makes the links this much slower is not tried


class SiteSearch:
    def __init__(self, route: Route, objective: Objective) -> None:
        self._route, self._end = route, route.hardware.segments
        self._candidate = functools.lru_cache(4 * LANES)(
            lambda sites: Candidate.of(sites, route.chain_through(sites), objective)
        )

    @functools.cached_property
    def _log_waits(self) -> HostMatrix:
        """[from, to]: the log of the time for a link, up to a constant."""
        lengths, losses = (
            np.append(0, np.cumsum(own)) for own in fibre_of(self._route.hardware, np)
        )
        photons = 0.5 if self._route.hardware.herald == "single_click" else 1
        forward = lengths[None] > lengths[:, None]
        flight = np.log(np.where(forward, lengths[None] - lengths[:, None], 1))
        return np.where(forward, photons * (losses[None] - losses[:, None]) + flight, np.inf)

    def _slowness(self, sites: tuple[int, ...]) -> float:
        return float(np.logaddexp.reduce(self._log_waits[(0, *sites), (*sites, self._end)]))

    def _most_even(self, repeaters: int) -> tuple[int, ...]:
        """The sites with the least sum of waits, by dynamic programming."""
        least, before = self._log_waits[0], list[HostInts]()
        for _ in range(repeaters):
            ways = np.logaddexp(least[:, None], self._log_waits)
            least, before = ways.min(axis=0), [ways.argmin(axis=0), *before]
        sites = [self._end]
        for came_from in before:
            sites.insert(0, int(came_from[sites[0]]))
        return tuple(sites[:-1])

    def _with_one_more(self, sites: tuple[int, ...]) -> set[tuple[int, ...]]:
        return {tuple(sorted((*sites, new))) for new in range(1, self._end) if new not in sites}

    def _moves(self, sites: tuple[int, ...]) -> set[tuple[int, ...]]:
        without = (sites[:at] + sites[at + 1 :] for at in range(len(sites)))
        return set().union(*map(self._with_one_more, without))

    def _field(self, layouts: set[tuple[int, ...]], most: int) -> list[Candidate]:
        slowness = sorted((self._slowness(sites), sites) for sites in layouts)[:most]
        field = []
        for cost, sites in slowness:
            if cost < slowness[0][0] + _SLOWER:
                with contextlib.suppress(UnusableLinkError):
                    field.append(self._candidate(sites))
        return field

    def first_guess(self, repeaters: int) -> Candidate:
        return self._candidate(self._most_even(repeaters))

    def best(self, repeaters: int, fewer: tuple[int, ...], judge: Judge) -> Candidate:
        """`fewer` are the best sites for one repeater less, which give more starts."""
        even = self._most_even(repeaters)
        starts = self._with_one_more(fewer) if len(fewer) + 1 == repeaters else set()
        field = self._field({even} | starts | self._moves(even), 2 * LANES - 1)
        best = max(field or [self.first_guess(repeaters)], key=lambda layout: layout.prospect)
        if not repeaters or not best.prospect.can_race:
            return best
        tried: set[tuple[int, ...]] = set()
        while best.sites not in tried:  # each layout wins once at most, so this ends
            tried.add(best.sites)
            best = best.tuned(judge, thorough=False)
            others = (own for own in field if own.sites != best.sites and own.prospect.can_race)
            best = winner_of([best, *(own.like(best) for own in others)], judge)
            field = self._field(self._moves(best.sites), LANES)
        return best.tuned(judge)
