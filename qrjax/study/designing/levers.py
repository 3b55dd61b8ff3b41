"""A lever is a key that a search may improve by the factor e^s, as far as its limit.

Times and chances are multiplied by that factor. Lengths, losses and errors are divided by it.
"""

from __future__ import annotations

import decimal
import math
from collections.abc import Sequence

import numpy as np

from qrjax.arrays import HostVector
from qrjax.errors import InputError
from qrjax.physics.conversion import physics_of
from qrjax.physics.hardware import Hardware
from qrjax.study.designing.knobs import WITH_A_BEST_VALUE, Knob, knobs_of, turned
from qrjax.study.designing.terms import Terms, better_way, dotted, entry_in

_FURTHEST = math.log(1e9)


def knobs_named(hardware: Hardware, name: str) -> list[Knob]:
    """The knobs of a key, of an entry such as `t2_ms.1`, or of a Pauli channel."""
    name = dotted(name)
    usable = [
        knob
        for knob in knobs_of(hardware)
        if not knob.is_zero and knob.key not in WITH_A_BEST_VALUE
    ]
    usable += [Knob(key, None, False) for key in ("modes", "flights") if getattr(hardware, key)]
    chosen = [knob for knob in usable if knob.name == name][:1]
    chosen = chosen or [knob for knob in usable if knob.key == name and knob.is_pauli]
    if not chosen:
        options = ", ".join(dict.fromkeys(knob.key for knob in usable))
        raise InputError(f"`vary`={name} is unknown, off or already zero: choose from {options}.")
    return [knob._replace(on_error=knob.is_fidelity) for knob in chosen]


def with_whole_modes(hardware: Hardware) -> Hardware:
    """Checks the hardware and rounds its modes up. Only a search may take fractions of a mode."""
    return hardware.replace(modes=math.floor(np.asarray(hardware.modes) + 1 - 1e-9))


class Lever:
    def __init__(self, hardware: Hardware, name: str, terms: Terms) -> None:
        """The hardware's bright states must be numbers, not "best"."""
        self._now, self.name, self.weight = hardware, name, terms.weight(name)
        self.knobs = knobs_named(self._now, name)
        self.key, self.way = self.knobs[0].key, better_way(self.knobs[0].key)
        self._best = terms.best_values(self._now, self.key)
        self.least = -self._room(-_FURTHEST)
        self.most = min(self._room(_FURTHEST), self._factor_to(self._best))

    def _values(self, hardware: Hardware) -> HostVector:
        return np.atleast_1d(np.asarray(getattr(hardware, self.key), float))

    def _with_values(self, hardware: Hardware, values: HostVector) -> Hardware:
        new = tuple(values.tolist()) if hardware.is_listed(self.key) else float(values[0])
        return hardware.unchecked(**{self.key: new})

    def _factor_to(self, values: HostVector) -> float:
        """The log of the factor from today's values to these, for the entry that moves furthest."""
        now, at = self._values(self._now), entry_in(self.name)
        moves = (values != now) & ((np.arange(len(now)) == at) | (at is None))
        sizes = np.stack([values, now])[:, moves]
        sizes = np.maximum(1 - sizes if self.knobs[0].on_error else sizes, 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(np.nanmax(np.abs(np.log(sizes[0] / sizes[1])), initial=0))

    def improvement(self, hardware: Hardware) -> float:
        """The s by which the key has improved in `hardware`, below 0 if the key is worse."""
        is_worse = np.any(self.way * self._values(hardware) < self.way * self._values(self._now))
        return min(self._factor_to(self._values(hardware)), _FURTHEST) * (-1 if is_worse else 1)

    def _within_limits(self, hardware: Hardware, values: HostVector) -> Hardware:
        return self._with_values(
            hardware, self.way * np.minimum(self.way * values, self.way * self._best)
        )

    def pulled(self, hardware: Hardware, improvement: float) -> Hardware:
        """The hardware, unchecked, with the key improved by the factor e^improvement."""
        moved = turned(hardware, self.knobs, [self.way * improvement] * len(self.knobs))
        return self._within_limits(moved, self._values(moved))

    def rounded(self, hardware: Hardware, digits: int) -> Hardware:
        """Rounds the key towards better values. For a fidelity, the digits of 1 − F count."""
        on_error = self.knobs[0].on_error
        up = self.way > 0 and not on_error
        context = decimal.Context(digits, decimal.ROUND_CEILING if up else decimal.ROUND_FLOOR)

        def shortened(value: float) -> float:
            size = context.create_decimal(f"{1 - value if on_error else value:.12g}")
            return float(1 - size if on_error else size)

        pairs = zip(self._values(hardware).tolist(), self._values(self._now), strict=True)
        values = [now if math.isclose(new, now) else shortened(new) for new, now in pairs]
        return self._within_limits(hardware, np.array(values))

    def _room(self, furthest: float) -> float:
        """How far s may go with valid hardware, errors below 1/2, and links not too rare."""
        rarest = min(1e-3 / physics_of(self._now).waiting_steps, math.exp(-12))

        def is_valid(share: float) -> bool:
            moved = self.pulled(self._now, share * furthest)
            try:
                physics = physics_of(with_whole_modes(moved))
            except InputError:
                return False
            return furthest > 0 or bool(
                physics.link_success.min() >= rarest
                and np.asarray(moved.swap_success) >= 1e-3
                and np.asarray(moved.modes) >= 1
                and not (self.knobs[0].is_pauli and self._values(moved).sum() > 0.5)
            )

        low, high = 0.0, 1.0
        for _ in range(0 if is_valid(1) else 48):
            middle = (low + high) / 2
            low, high = (middle, high) if is_valid(middle) else (low, middle)
        return abs(furthest) * (high if is_valid(high) else low)


def cost_of(levers: Sequence[Lever], hardware: Hardware) -> float:
    return sum(lever.weight * lever.improvement(hardware) ** 2 for lever in levers)
