"""What a requirement search found: the hardware that each policy needs, and how that is shown."""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qrjax.arrays import HostVector
from qrjax.physics.hardware import Hardware
from qrjax.physics.labels import key_in_words
from qrjax.physics.rate import FoundBy
from qrjax.pictures import rates
from qrjax.pictures.style import label_of
from qrjax.study.comparing.drop_times import cutoffs_text
from qrjax.study.scoring.rate import ERROR_KINDS
from qrjax.tables import Row, Tabular, TextTable, rounded_up, with_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Requirement(NamedTuple):
    """`hardware` reaches the target if `reached`; otherwise it is the best that there is."""

    hardware: Hardware
    key_rate: float
    reached: bool
    cost: float
    method: FoundBy  # of `key_rate`, which no choice was made on
    error: float | None  # of `key_rate`; None if a thin sample shows only that it is no higher
    safe: Hardware  # better than `hardware` by its error
    cutoffs: Row  # of a simple rule, on that hardware

    @property
    def exact(self) -> bool:
        return self.method == "exact"

    @property
    def rate_text(self) -> str:
        if self.error is None:
            return f"less than {rounded_up(self.key_rate, 2):g}"
        return with_error(self.key_rate, self.error)


def _text(value: object, error: object) -> str:
    both = np.broadcast_arrays(np.asarray(value, float), np.asarray(error, float))
    return ", ".join(map(with_error, *map(np.ravel, both)))


@dataclasses.dataclass(frozen=True, repr=False)
class Requirements(Tabular):
    """Maps the name of each policy, such as "optimum" or "best_cutoff", to what it needs."""

    now: Hardware
    names: list[str]
    target: float
    unit: str
    needs: dict[str, Requirement]

    def __getitem__(self, policy: str) -> Requirement:
        return self.needs[policy]

    @property
    def best(self) -> Requirement:
        """That of the optimum, or of a simple rule where the solver does not reach."""
        return next(iter(self.needs.values()))

    def _values(self, hardware: Hardware) -> Row:
        def value(name: str) -> object:
            key, _, entry = name.partition(".")
            whole = hardware.as_dict()[key]
            return (
                whole[int(entry) if entry.isdigit() else "xyz".index(entry)]
                if isinstance(whole, list) and entry
                else whole
            )

        return {name: value(name) for name in self.names}

    def _errors(self, need: Requirement) -> Row:
        required, safe = self._values(need.hardware), self._values(need.safe)
        return {
            name: np.nan_to_num(abs(np.subtract(*np.array([safe[name], needed], float)))).tolist()
            for name, needed in required.items()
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
            "required": required.pop("optimum", next(iter(required.values()))),
            "required_by_baseline": required,
            "required_error": {
                name: self._errors(need) for name, need in self.needs.items() if need.reached
            },
            "required_method": best.method,
            **({"cost": best.cost} if best.reached else {"most_reachable": best.key_rate}),
        }

    def cells(self, need: Requirement) -> list[str]:
        """The value of each key, and a remark."""
        rate = f"{need.rate_text} {self.unit}"
        if not need.reached:
            return [*["-"] * len(self.names), f"out of reach: {rate} at best"]
        errors = self._errors(need)
        remarks = [] if need.exact else [f"{rate} there ({ERROR_KINDS[need.method]})"]
        if need.cutoffs and "timers" not in need.cutoffs:
            remarks.append(f"cut-offs {cutoffs_text(need.cutoffs)}")
        values = (_text(value, errors[name]) for name, value in self._values(need.hardware).items())
        return [*values, "; ".join(remarks)]

    @property
    def present(self) -> list[str]:
        return [_text(value, 0) for value in self._values(self.now).values()]

    def parts(self) -> list[TextTable | str]:
        rows = ([label_of(name), *self.cells(need)] for name, need in self.needs.items())
        heading = [f"for {self.target:g} {self.unit}", *self.names, ""]
        return [[heading, ["now", *self.present, ""], *rows]]

    def plot(self, ax: Axes | None = None) -> Axes:
        """The factor by which each parameter must change, under each policy that gets there."""

        def sizes(hardware: Hardware) -> HostVector:
            return np.array(
                [
                    np.min(np.asarray(value, float)) or np.max(np.asarray(value, float))
                    for value in self._values(hardware).values()
                ]
            )

        factors = {
            name: sizes(need.hardware) / sizes(self.now)
            for name, need in self.needs.items()
            if need.reached
        }
        return rates.factor_bars(
            ax, list(map(key_in_words, self.names)), factors, f"for {self.target:g} {self.unit}"
        )


@dataclasses.dataclass(frozen=True, repr=False)
class Alternatives(Tabular):
    """Maps each key to what it would have to be, if it alone were to reach the target."""

    target: float
    unit: str
    by_key: dict[str, Requirements]

    def __getitem__(self, key: str) -> Requirements:
        return self.by_key[key]

    def rows(self) -> list[Row]:
        return [{"key": key, **needs.rows()[0]} for key, needs in self.by_key.items()]

    def as_dict(self) -> Row:
        """Its part of result.json."""
        alone = {key: needs.as_dict() for key, needs in self.by_key.items()}
        return {"target_rate": self.target, "required_alone": alone}

    @property
    def ranked(self) -> dict[str, Requirements]:
        """The key that must change least comes first."""

        def effort(key: str) -> tuple[bool, float]:
            return not self[key].best.reached, self[key].best.cost

        return {key: self[key] for key in sorted(self.by_key, key=effort)}

    def parts(self) -> list[TextTable | str]:
        rows = (
            [key, *needs.present, *needs.cells(needs.best)] for key, needs in self.ranked.items()
        )
        return [[[f"for {self.target:g} {self.unit}, one key alone", "now", "needs", ""], *rows]]

    def plot(self, ax: Axes | None = None) -> Axes:
        """The factor by which each key's imperfection must shrink, where that is enough."""
        reached = {key: needs.best for key, needs in self.by_key.items() if needs.best.reached}
        bars = [
            (key_in_words(key), math.exp(math.sqrt(need.cost)), 0.0)
            for key, need in reached.items()
        ]
        return rates.gain_bars(
            ax, bars, "factor by which it must change", f"for {self.target:g} {self.unit}"
        )
