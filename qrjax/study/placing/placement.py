"""One row of `place`: the best layout for one number of repeaters."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qrjax.physics.hardware import Hardware
from qrjax.study.scoring.solution import Scored


class Placement(NamedTuple):
    """The best layout found for one number of repeaters."""

    repeaters: int
    sites: tuple[int, ...] = ()
    hardware: Hardware | None = None  # None if every layout has a segment too long for links
    scored: Scored | None = None
    note: str | None = None  # why nothing was scored
    hopeless: bool = False  # whether a formula shows that no policy has any rate
    is_tried: bool = True
    path: int = 0  # an index into `Layouts.routes`; `sites` are numbered along that route

    @property
    def key_rate(self) -> float | None:
        return self.scored.rate.key_rate if self.scored else 0.0 if self.hopeless else None

    @property
    def error(self) -> float | None:
        return self.scored.rate.error if self.scored else self.key_rate

    @property
    def sort_key(self) -> tuple[float, ...]:
        """The sort key of layouts: finite key, then key rate, then fidelity."""
        if self.scored is None:
            return 0, 0, -1
        return (
            self.scored.rate.finite_key_bits or 0,
            self.key_rate or 0,
            self.scored.rate.fidelity or 0,
        )

    @property
    def position_km(self) -> list[float]:
        lengths = () if self.hardware is None else self.hardware.segment_km
        return np.cumsum(np.asarray(lengths))[:-1].round(9).tolist()

    def is_below(self, other: Placement) -> bool:
        """Whether this rate is lower by more than the errors. False if either rate is unknown."""
        if self.key_rate is None or other.key_rate is None:
            return False
        return other.key_rate - self.key_rate > math.hypot(self.error or 0, other.error or 0)
