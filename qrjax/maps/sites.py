"""A line of sites along a fibre, from a route's CSV or from a path through a network."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from qrjax.errors import InputError
from qrjax.maps.earth import Course
from qrjax.maps.site_columns import SiteColumn

MAX_SITES = 256


class Sites(NamedTuple):
    names: list[str]
    span_km: list[float]
    span_db: list[float] | None = None
    columns: tuple[SiteColumn, ...] = ()
    courses: list[Course] | None = None  # of each span on the Earth, where all are known
    nodes: tuple[int, ...] = ()  # of the network that it is a path through

    def env_keys(self, datasheet: Mapping[str, object]) -> dict[str, object]:
        """The chain with a repeater at every site. The datasheet fills the empty cells."""
        loss = {} if self.span_db is None else {"segment_db": self.span_db}
        spans = {"segments": len(self.span_km), "segment_km": self.span_km}
        by_site = {column.key: column.filled(self.names, datasheet) for column in self.columns}
        return {**spans, **loss, **by_site, "node_names": self.names}

    def joined(self) -> Sites:
        """A fibre of length 0 makes one site of two. Its loss goes to a span beside it."""
        groups, kept, losses, loss = [[0]], list[int](), list[float](), 0.0
        for at, span in enumerate(self.span_km):
            loss += self.span_db[at] if self.span_db else 0
            if span == 0:
                groups[-1].append(at + 1)
            else:
                groups, kept = [*groups, [at + 1]], [*kept, at]
                losses, loss = [*losses, loss], 0.0
        names = [" / ".join(self.names[row] for row in rows) for rows in groups]
        return self._replace(
            names=names,
            span_km=[self.span_km[at] for at in kept],
            span_db=[*losses[:-1], sum(losses[-1:]) + loss] if self.span_db else None,
            columns=tuple(column.merged(groups, names) for column in self.columns),
            courses=self.courses and [self.courses[at] for at in kept],
        )


def require_few_sites(count: int, what: str) -> None:
    if count > MAX_SITES:
        raise InputError(f"{what} has {count} sites: leave some out, to keep at most {MAX_SITES}.")


def listed(names: list[str], most: int = 4) -> str:
    """For a message."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(" ".join(name.split()) for name in names[:most]) + more
