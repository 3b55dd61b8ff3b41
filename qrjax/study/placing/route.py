"""A fibre with its possible repeater sites, and the chain that a choice of sites makes."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Mapping, Sequence

import numpy as np

from qrjax.arrays import HostInts, HostMatrix, HostVector
from qrjax.errors import InputError, UnusableLinkError, raise_all
from qrjax.keys import keys_of
from qrjax.maps.reading import Map
from qrjax.maps.sites import Sites, require_few_sites
from qrjax.physics.conversion import physics_of
from qrjax.physics.fibre import fibre_of
from qrjax.physics.hardware import Hardware
from qrjax.ranges import Along
from qrjax.study.scoring.open_keys import kinds_of_ends
from qrjax.text_files import Remark

_ADD_UP = ("segment_km", "segment_db")


def _listed(hardware: Hardware) -> dict[str, Along]:
    return {
        name: declared.accepts
        for name, declared in keys_of(Hardware).items()
        if isinstance(declared.accepts, Along) and hardware.is_listed(name)
    }


def _require_real_times(hardware: Hardware) -> None:
    """Refuses keys in steps, whose duration varies with the layout unless `attempt_ms` is set."""
    given = hardware.given() if hardware.attempt_ms is None else {}
    instead = {
        name: f"env.{name.replace('_steps', '_ms')}"
        for name, value in given.items()
        if name.endswith("_steps") and np.isfinite(np.asarray(value)).any()
    }
    if "memory_error" in given:
        instead["memory_error"] = "env.t2_ms, env.t1_ms or env.depolarizing_ms"
    raise_all(
        f"{hardware.shown(name)} counts in steps, whose length changes with the layout: give "
        f"{other} instead, or fix the step with env.attempt_ms."
        for name, other in instead.items()
    )


def _require_sound_nodes(hardware: Hardware) -> None:
    """Refuses at once what would fail only in the layouts that use a faulty site."""
    bright = {"bright_state": 0.1} if hardware.lacks_bright_state else {}
    with contextlib.suppress(UnusableLinkError):  # each layout reports its own unusable links
        physics_of(kinds_of_ends(hardware)[0].unchecked(**bright))


def _require_stations(hardware: Hardware, at_sites: bool) -> None:
    raise_all(
        f"{hardware.shown(name)} belongs to one layout, and place tries many: give "
        f"env.{name}=null, and add stations=sites."
        for name in ("station_km", "station_loss_share")
        if getattr(hardware, name) is not None
    )
    if at_sites and hardware.total_km is not None:
        raise InputError(
            f"stations=sites needs sites, and {hardware.shown('total_km')} has none: give a route."
        )


@dataclasses.dataclass(frozen=True)
class Route:
    """A fibre and its sites, which are numbered from 0 at the start."""

    hardware: Hardware  # with a repeater at every site
    names: list[str] | None  # None where a repeater may stand anywhere
    sites: Sites | None = dataclasses.field(default=None, repr=False)  # as read from the file
    stations_at_sites: bool = False

    @classmethod
    def of(cls, hardware: Hardware, sites: Sites | None, stations: str | None = None) -> Route:
        """`hardware` already has the spans of `sites`."""
        stations = stations or ("sites" if hardware.total_km is None else "anywhere")
        if not hardware.has_fibre:
            raise InputError(
                f"{hardware.shown('p', 'link_rate_hz')} has no fibre to build along: give "
                "env.segment_km, env.total_km or a route."
            )
        if hardware.link_rate_hz is not None and hardware.link_rate_km is None:
            raise InputError(
                f"{hardware.shown('link_rate_hz')} holds for one length, and place tries many: add "
                "env.link_rate_km, the length over which it was measured."
            )
        _require_real_times(hardware)
        _require_stations(hardware, stations == "sites")
        hardware = hardware.with_bright_state_left_open().unchecked(reset_break_even=None)
        anywhere = hardware.total_km is not None
        if anywhere and hardware.segment_db is not None:
            raise InputError(
                f"{hardware.shown('segment_db')} belongs to fixed spans, and env.total_km has "
                "none: give env.attenuation_db_per_km."
            )
        alike = {}
        for name, along in _listed(hardware).items():
            if anywhere or (along.part == "segment" and name not in _ADD_UP):
                is_drawn = any(figure.key == name for figure in hardware.figures)
                if len(set(getattr(hardware, name))) > 1 or is_drawn:
                    raise InputError(
                        f"{hardware.shown(name)} differs by {along.part}, but those change with "
                        "the layout: give one number, or one range."
                    )
                alike[name] = next(iter(getattr(hardware, name)), None)
        hardware = hardware.replace(**alike)
        _require_sound_nodes(hardware)
        if anywhere:
            return cls(hardware, None)
        require_few_sites(hardware.segments + 1, "env.segment_km")
        numbers = [str(site) for site in range(hardware.segments + 1)]
        names = sites.names if sites else list(hardware.node_names or numbers)
        return cls(hardware, names, sites, stations == "sites")

    def along(self, sites: Sites, datasheet: Mapping[str, object]) -> Route:
        """The same hardware on another path."""
        hardware = self.hardware.replace(**sites.env_keys(datasheet))
        return dataclasses.replace(self, hardware=hardware, names=sites.names, sites=sites)

    def with_ends(self, end_nodes: str | None) -> Route:
        return dataclasses.replace(self, hardware=self.hardware.with_keys({"end_nodes": end_nodes}))

    def _by_span(self, name: str) -> HostVector:
        return np.ones(self.hardware.segments) * getattr(self.hardware, name)

    @functools.cached_property
    def position_km(self) -> HostVector:
        """The position of every site, the two ends included."""
        if self.names is None:
            return np.array([0, self.hardware.total_km])
        return np.append(0, np.cumsum(self._by_span("segment_km"))).round(9)

    @functools.cached_property
    def nepers_upto(self) -> HostVector:
        """The loss from the start to every site."""
        return np.append(0, np.cumsum(fibre_of(self.hardware, np)[1]))

    @functools.cached_property
    def middle_sites(self) -> HostInts:
        """[from, to]: the site nearest to the midpoint of two sites. It may be one of the two."""
        places = self.position_km
        middles = (places[:, None] + places[None]) / 2
        after = np.searchsorted(places, middles).clip(1, len(places) - 1)
        return after - (middles - places[after - 1] <= places[after] - middles + 1e-9)

    @functools.cached_property
    def left_loss_shares(self) -> HostMatrix:
        """[from, to]: the share of the loss between two sites that lies before the middle site."""
        upto = self.nepers_upto
        left, whole = upto[self.middle_sites] - upto[:, None], upto[None] - upto[:, None]
        return np.divide(left, whole, out=np.full_like(left, 0.5), where=whole > 0)

    def station_sites(self, sites: Sequence[int]) -> list[int] | None:
        """The site of each segment's station, or None if stations may stand anywhere."""
        nodes = [0, *sites, self.hardware.segments]
        return self.middle_sites[nodes[:-1], nodes[1:]].tolist() if self.stations_at_sites else None

    def chain_through(self, sites: Sequence[int]) -> Hardware:
        """The chain with repeaters at these inner sites. The fibre bypasses the other sites."""
        hardware, nodes = self.hardware, [0, *sites, self.hardware.segments]
        keys: dict[str, object] = {
            name: np.add.reduceat(self._by_span(name), nodes[:-1]).round(9).tolist()
            for name in _ADD_UP
            if getattr(hardware, name) is not None
        }
        for name, along in _listed(hardware).items():
            if along.part != "segment":
                rows = nodes if along.part == "node" else [site - 1 for site in sites]
                keys[name] = [getattr(hardware, name)[row] for row in rows] or None
        if (stations := self.station_sites(sites)) is not None:
            from_left = (self.position_km[stations] - self.position_km[nodes[:-1]]).round(9)
            keys["station_km"] = np.minimum(from_left, np.asarray(keys["segment_km"])).tolist()
            if hardware.segment_db is not None and hardware.herald != "direct":
                shares = self.left_loss_shares[nodes[:-1], nodes[1:]]
                keys["station_loss_share"] = shares.round(9).tolist()
        return hardware.replace(segments=len(nodes) - 1, **keys)

    def chain_of(self, segment_km: HostVector) -> Hardware:
        """The chain with these lengths, for a route with no sites. Positions round to metres."""
        places = np.append(0, np.cumsum(segment_km)[:-1].round(3))
        lengths = np.diff(places, append=self.position_km[-1]).round(9).tolist()
        return self.hardware.replace(segments=len(lengths), total_km=None, segment_km=lengths)


def routes_on(
    hardware: Hardware, fibres: Map | None, stations: str | None, remark: Remark
) -> list[Route]:
    """A route for each path to search. `hardware` has the spans of the first, shortest path."""
    if fibres is None:
        return [Route.of(hardware, None, stations)]
    shortest, others = Route.of(hardware, fibres.paths[0], stations), fibres.paths[1:]
    own = fibres.paths[0].env_keys(fibres.datasheet) if others else {}
    by_site = set(_listed(shortest.hardware)) - set(own)
    if others and by_site:
        remark(
            f"{hardware.shown(min(by_site))} lists the sites of the shortest path, so no other "
            "path is tried. Give one number to let the path be chosen."
        )
        others = []
    return [shortest, *(shortest.along(sites, fibres.datasheet) for sites in others)]
