"""From the keys `route`, `start`, `end`, `via`, `avoid` and `detour` to lines of sites."""

from __future__ import annotations

import dataclasses
import math
from pathlib import Path
from typing import NamedTuple

from qrjax.errors import InputError
from qrjax.keys import check_keys, key, keys_of
from qrjax.maps.lengths import USUAL_DETOUR
from qrjax.maps.network import FibreNetwork
from qrjax.maps.sites import MAX_SITES, Sites, require_few_sites
from qrjax.ranges import TEXT, Choice, Names, Number


@dataclasses.dataclass(frozen=True)
class Siting:
    """The keys that say where repeaters and stations may stand."""

    # fmt: off
    route: str | None = key(
        None, "a CSV with a row for each site, or a map of a network", TEXT,
        unset="the nodes of `env.segment_km`, or anywhere along `env.total_km`")
    start: str | None = key(None, "the name of the path's first node in a network", TEXT)
    end: str | None = key(None, "the name of its last node", TEXT)
    via: tuple[str, ...] = key((), "sites that the path must pass, in any order", Names(TEXT))
    avoid: tuple[str, ...] = key((), "sites that it must not pass", Names(TEXT))
    detour: float | None = key(
        None, "a fibre's length over the straight line, where a map has only coordinates",
        Number(1, 100), unset=f"{USUAL_DETOUR:g}")
    stations: str | None = key(
        None, "whether a link's station stands in the middle of its segment, or at the "
        "site nearest to that", Choice("anywhere", "sites"),
        unset="open: sites, if the route has any",
    )
    # fmt: on

    def __post_init__(self) -> None:
        check_keys(self, "")


class Map(NamedTuple):
    paths: list[Sites]  # the shortest first; a list of sites has just one
    network: FibreNetwork | None
    remarks: list[str]  # on whatever in the file is unused or doubtful
    is_confined: bool  # whether `via` or `avoid` ruled out some paths

    @property
    def least_db(self) -> float:
        """The lowest measured loss of any path. Infinite where the map gives none."""
        return min((sum(sites.span_db) for sites in self.paths if sites.span_db), default=math.inf)


def _require_no_network_keys(siting: Siting) -> None:
    for name in ("start", "end", "via", "avoid", "detour"):
        if (value := getattr(siting, name)) != keys_of(Siting)[name].default:
            what = (
                "no route is given"
                if siting.route is None
                else f"route={siting.route} is one line of sites"
            )
            raise InputError(
                f"{name}={list(value) if isinstance(value, tuple) else value} is for a path "
                f"through a network, but {what}: drop it, or give a map as route."
            )


def read_map(siting: Siting, encoding: str | None = None) -> Map | None:
    """None where no file is given."""
    if siting.route is None:
        _require_no_network_keys(siting)
        return None
    from qrjax.maps.formats import read_file  # these load NumPy, for which --help should not wait
    from qrjax.maps.paths import NoPathError, paths_through

    path, remarks = Path(siting.route).expanduser(), list[str]()
    if isinstance(content := read_file(path, encoding, remarks.append), Sites):
        _require_no_network_keys(siting)
        network, paths = None, [content.joined()]
    else:
        network = FibreNetwork.of(content, siting.detour, remarks.append)
        try:
            node_paths = paths_through(network, siting.start, siting.end, siting.via, siting.avoid)
        except NoPathError as error:  # an edge that was left out may be the cause
            raise InputError("\n".join([str(error), *remarks])) from None
        paths = list(map(network.sites_along, node_paths))
    if not paths[0].span_km:
        raise InputError(f"route={path} has no fibre between its ends: give two that lie apart.")
    require_few_sites(len(paths[0].names), f"route={path}")
    paths = [sites for sites in paths if len(sites.names) <= MAX_SITES]
    return Map(paths, network, remarks, is_confined=bool(siting.via or siting.avoid))
