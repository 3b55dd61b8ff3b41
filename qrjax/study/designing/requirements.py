"""What a requirement search found: the hardware that each policy needs, and how that is shown."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qrjax.arrays import HostVector
from qrjax.physics.hardware import Hardware
from qrjax.physics.rate import FoundBy
from qrjax.pictures import rates
from qrjax.pictures.style import label_of
from qrjax.study.scoring.rate import ERROR_KINDS
from qrjax.tables import Row, Tabular, TextTable, with_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Requirement(NamedTuple):
    """`hardware` reaches the target if `reached`; otherwise it is the best that there is."""

    hardware: Hardware
    key_rate: float
    reached: bool
    cost: float
    method: FoundBy  # of `key_rate`, which no choice was made on
    error: float  # of `key_rate`
    safe: Hardware  # better than `hardware` by its error

    @property
    def exact(self) -> bool:
        return self.method == "exact"


@dataclasses.dataclass(frozen=True, repr=False)
class Requirements(Tabular):
    """Maps "optimum", "best_cutoff" and "no_cutoff" to what each needs."""

    now: Hardware
    names: list[str]
    target: float
    unit: str
    needs: dict[str, Requirement]

    def __getitem__(self, policy: str) -> Requirement:
        return self.needs[policy]

    @property
    def best(self) -> Requirement:
        """That of the optimum, or of the best cut-off where the solver has no model."""
        return next(iter(self.needs.values()))

    def _values(self, hardware: Hardware) -> Row:
        def value(name: str) -> object:
            key, _, entry = name.partition(".")
            own = hardware.as_dict()[key]
            return (
                own[int(entry) if entry.isdigit() else "xyz".index(entry)]
                if isinstance(own, list) and entry
                else own
            )

        return {name: value(name) for name in self.names}

    def _errors(self, need: Requirement) -> Row:
        found, safe = self._values(need.hardware), self._values(need.safe)
        return {
            name: np.nan_to_num(abs(np.subtract(*np.array([safe[name], own], float)))).tolist()
            for name, own in found.items()
        }

    def rows(self) -> list[Row]:
        return [
            {"policy": name, **self._values(need.hardware), "key_rate": need.key_rate}
            | {"error": need.error}
            | {f"{key}_error": error for key, error in self._errors(need).items()}
            | {"unit": self.unit, "reached": need.reached, "method": need.method}
            for name, need in self.needs.items()
        ]

    def as_dict(self) -> Row:
        """Its part of result.json."""
        best = self.best
        required = {
            name: self._values(n.hardware) if n.reached else None for name, n in self.needs.items()
        }
        return {
            "target_rate": self.target,
            "required": required.pop("optimum", required["best_cutoff"]),
            "required_by_baseline": required,
            "required_error": {
                name: self._errors(need) for name, need in self.needs.items() if need.reached
            },
            "required_method": best.method,
            **({"cost": best.cost} if best.reached else {"most_reachable": best.key_rate}),
        }

    def parts(self) -> list[TextTable | str]:
        def cells(values: Row, errors: Row) -> list[str]:
            def text(value: object, error: object) -> str:
                both = np.broadcast_arrays(np.asarray(value, float), np.asarray(error, float))
                return ", ".join(map(with_error, *map(np.ravel, both)))

            return [text(own, errors.get(name, 0)) for name, own in values.items()]

        table = [
            [f"for {self.target:g} {self.unit}", *self.names, ""],
            ["now", *cells(self._values(self.now), {}), ""],
        ]
        for name, need in self.needs.items():
            rate = f"{with_error(need.key_rate, need.error)} {self.unit}"
            if need.reached:
                row = cells(self._values(need.hardware), self._errors(need))
                row.append("" if need.exact else f"{rate} there ({ERROR_KINDS[need.method]})")
            else:
                row = [*["-"] * len(self.names), f"out of reach: {rate} at best"]
            table.append([label_of(name), *row])
        return [table]

    def plot(self, ax: Axes | None = None) -> Axes:
        """The factor by which each parameter must change, under each policy that gets there."""

        def sizes(hardware: Hardware) -> HostVector:
            return np.array(
                [
                    np.min(np.asarray(own, float)) or np.max(np.asarray(own, float))
                    for own in self._values(hardware).values()
                ]
            )

        factors = {
            name: sizes(need.hardware) / sizes(self.now)
            for name, need in self.needs.items()
            if need.reached
        }
        return rates.factor_bars(ax, self.names, factors, f"for {self.target:g} {self.unit}")
