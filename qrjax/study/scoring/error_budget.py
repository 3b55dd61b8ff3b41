"""Where a delivered pair's errors come from, and why a chain makes no key.

Correlations multiply, so the mean pair's are exactly a product of three factors: that of the new
links, that of the swaps, and what storage left. Their logarithms give each cause its share.
Distillation is a further step, which takes the pair from that product to what it is.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import brentq

from qrjax.arrays import HostVector
from qrjax.physics.distillation import best_survivor
from qrjax.physics.hardware import Hardware
from qrjax.physics.heralds import logs_by_cause
from qrjax.physics.margins import can_be_of_use, margin_of
from qrjax.physics.objectives import Objective, fidelity
from qrjax.physics.rate import RateEstimate
from qrjax.physics.steps import Physics, physics_of
from qrjax.pictures import rates
from qrjax.study.scoring import advice, remedies
from qrjax.study.scoring.perfect_memories import rate_with_perfect_memories
from qrjax.tables import Row, Tabular, TextTable, with_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True, repr=False)
class ErrorBudget(Tabular):
    """Of one policy's mean pair."""

    hardware: Hardware
    objective: Objective
    rate: RateEstimate

    @functools.cached_property
    def _physics(self) -> Physics:
        return physics_of(self.hardware)

    @functools.cached_property
    def _logs(self) -> dict[str, HostVector]:
        """For each cause, the logs of its three factors. Storage needs a rate to tell it."""
        physics = self._physics
        logs = {"links": physics.link_logs.sum(axis=1), "swaps": physics.swap_logs.sum(axis=1)}
        if self.rate.mean_age is not None:  # a distilled pair has the age of its younger twin
            weight = np.sum(physics.weights) or 1
            logs["storage"] = self.rate.mean_age * 2 * physics.qubit_decay.sum(axis=1) / weight
        elif self._delivered is not None:
            # A sample's float32 sums can leave a storage that does nothing a rounding above 1.
            stored = np.minimum(self._delivered - physics.log_fixed, 0)
            logs["storage"] = stored * physics.qubit_decay.any(axis=1)
        return {cause: np.asarray(own) for cause, own in logs.items()}

    @property
    def _delivered(self) -> HostVector | None:
        """The logs of the mean pair's correlations."""
        if self.rate.xx is None:
            return None
        return np.log(
            np.maximum(np.abs(np.array([self.rate.xx, self.rate.yy, self.rate.zz])), 1e-300)
        )

    @property
    def distillation(self) -> dict[str, float] | None:
        """The error rates that the causes would make together, and the share that is mended."""
        if self.rate.mean_age is None or (after := self._delivered) is None:
            return None
        before = np.sum(list(self._logs.values()), axis=0)
        return {
            "error_rate_x_before": self._figures(before)["error_rate_x"],
            "error_rate_z_before": self._figures(before)["error_rate_z"],
            "share_mended": self._figures(before - after)["share"],
        }

    def _figures(self, logs: HostVector) -> dict[str, float]:
        total = sum(own[0] + own[2] for own in self._logs.values())
        return {
            "error_rate_x": 0.0 - math.expm1(logs[0]) / 2,
            "error_rate_z": 0.0 - math.expm1(logs[2]) / 2,
            "share": 0.0 + float((logs[0] + logs[2]) / total) if total else 0.0,
        }

    @property
    def causes(self) -> dict[str, dict[str, float]]:
        """The error rates that each cause would make alone, and its share of all the errors."""
        return {cause: self._figures(logs) for cause, logs in self._logs.items()}

    @property
    def link_causes(self) -> dict[str, dict[str, float]]:
        """The same for the parts of a heralded link's errors, by their keys."""
        logs = {name: own.sum(axis=1) for name, own in logs_by_cause(self.hardware).items()}
        given = self.hardware.given()
        for name in {"link_fidelity", "link_error"} & set(given) if logs else ():
            logs[name] = self._logs["links"] - sum(logs.values())
        return {name: self._figures(np.asarray(own)) for name, own in logs.items()}

    @functools.cached_property
    def threshold(self) -> float | None:
        """The error rate, if it is the same in every basis, from which a pair is of no use."""
        perfect = dataclasses.replace(self._physics, fixed_sign=np.ones(3))

        def margin(error: float) -> float:
            return margin_of(perfect, self.objective, np.full(3, math.log1p(-2 * error)))

        ends = (0.0, 0.5 - 1e-9)
        return brentq(margin, *ends) if margin(ends[0]) > 0 > margin(ends[1]) else None

    @property
    def best_fidelity(self) -> float:
        """That of a pair whose links were all made in one step, and with distillation a bound.

        No swap and no round leaves a better pair than it would of perfect links. A pair's last act
        is one of those, and with measuring ends it also holds the two outer links undistilled.
        """
        physics, swaps = self._physics, self._physics.swap_logs[:, 1:-1]
        undistilled = float(fidelity(*physics.at_birth))
        if not physics.can_distil or physics.gate_quality is None:
            return undistilled
        if physics.measuring_ends:
            outer = physics.link_logs[:, [0, -1]] + swaps[:, [0, -1]]
            return float(fidelity(*np.exp(outer.sum(axis=1))))
        last_round = best_survivor(float(physics.gate_quality[0] * physics.gate_quality[-1]))
        return float(np.max([undistilled, last_round, *np.asarray(fidelity(*np.exp(swaps)))]))

    @property
    def is_hopeless(self) -> bool:
        """Whether even that pair is of no use, so that no policy has any rate."""
        return not can_be_of_use(self._physics, self.objective)

    @property
    def memory_can_help(self) -> bool:
        return margin_of(self._physics, self.objective, np.asarray(self._physics.log_fixed)) >= 0

    @functools.cached_property
    def with_perfect_memories(self) -> RateEstimate:
        """With no decay and no loss, under the best policy that is quick to find."""
        return rate_with_perfect_memories(self.hardware, self.objective, self.rate)

    @functools.cached_property
    def would_suffice(self) -> dict[str, object]:
        """Where no policy has a rate: each key that could give one alone, and its value then."""
        if not self.is_hopeless:
            return {}
        return remedies.values_that_suffice(self.hardware, self.objective)

    @functools.cached_property
    def _distilling(self) -> remedies.Distilling | None:
        return remedies.distilling_that_suffices(self.hardware, self.objective)

    @property
    def rounds_that_suffice(self) -> int | None:
        """How often each single segment's link must be distilled for a rate, with no decay."""
        if (way := self._distilling) is None or way.rounds.whole or "end_nodes" in way.changes:
            return None
        return way.rounds.singles

    def advice(self) -> Iterator[str]:
        """Why there is no key, and what would mend it."""
        pairs = self.objective.counted == "pairs"
        if self.is_hopeless and pairs:
            yield (
                f"No pair can reach min_fidelity={self.objective.min_fidelity:g}: the best that "
                f"this chain makes has a fidelity of {math.floor(1e4 * self.best_fidelity) / 1e4}."
            )
        if self.is_hopeless and not self.memory_can_help:
            yield "Links and swaps alone pass the threshold, so no memory can help."
        elif self.is_hopeless:
            yield "Even a pair that was stored for a single step passes the threshold."
        elif self.rate.key_rate == 0 and self.rate.raw_rate and self.memory_can_help:
            yield "Storage takes the pairs past the threshold. A shorter cut-off would help."
        if self._physics.distils and not self._physics.can_distil:
            yield advice.NOTHING_TO_DISTIL
        if not self.rate.key_rate and not self.memory_can_help:
            yield advice.distillation_note(self._distilling)
        yield from advice.swamped_notes(self.hardware)
        if self.is_hopeless:
            yield from self._remedies()
        if note := advice.short_memory_note(self.hardware):
            yield note

    def _remedies(self) -> Iterator[str]:
        if self.would_suffice:
            values = " or ".join(advice.as_overrides(self.would_suffice))
            yield f"Each of these alone would just give a rate: {values}."
        if remedies.tuning_suffices(self.hardware, self.objective):
            yield "Another α would give a rate, and env.bright_state=best finds the best."
        elif not self.would_suffice:
            yield "Mending any one flaw is not enough. Improve several, or use fewer segments."

    def rows(self) -> list[Row]:
        parts = {f"links.{name}": own for name, own in self.link_causes.items()}
        return [{"cause": cause, **figures} for cause, figures in (self.causes | parts).items()]

    def as_dict(self) -> Row:
        """Its part of result.json."""
        perfect = self.with_perfect_memories
        return {
            **self.causes,
            **({"link_causes": parts} if (parts := self.link_causes) else {}),
            **({"distillation": self.distillation} if self.distillation else {}),
            "threshold": self.threshold,
            "best_fidelity": self.best_fidelity,
            "perfect_memories": {
                "key_rate": perfect.key_rate,
                "error": perfect.error,
                "method": perfect.method,
            },
            "would_suffice": self.would_suffice,
            "advice": list(self.advice()),
        }

    def parts(self) -> list[TextTable | str]:
        table = [["errors from", "in X", "in Z", "share"]]
        parts = {f"  {name}": own for name, own in self.link_causes.items()}
        for cause, own in ({"links": self.causes["links"]} | parts | self.causes).items():
            errors = (f"{own[name]:.2%}" for name in ("error_rate_x", "error_rate_z"))
            table.append([cause, *errors, f"{own['share']:.0%}"])
        notes, total = list(self.advice()), "all together"
        if (step := self.distillation) is not None:
            table.append(
                [total, *(f"{step[f'error_rate_{basis}_before']:.2%}" for basis in "xz"), ""]
            )
            total, mended = "after distillation", step["share_mended"]
            effect = "mends" if mended >= -0.005 else "adds"
            notes.insert(0, f"Distillation {effect} {abs(mended):.0%} of the errors.")
        if self.rate.xx is not None and self.rate.zz is not None:
            errors = (f"{(1 - mean) / 2:.2%}" for mean in (self.rate.xx, self.rate.zz))
            table.append([total, *errors, ""])
        if self.threshold is not None:
            table.append(["threshold, if equal", *[f"{self.threshold:.2%}"] * 2, ""])
        if (perfect := self.with_perfect_memories).key_rate:
            rate = f"{with_error(perfect.key_rate, perfect.error or 0)} {perfect.unit}"
            # With one memory and swaps that always work, nothing beats keeping every link.
            is_best = self._physics.has_age_matrix and self._physics.swap_success is None
            rate = rate if is_best else f"at least {rate}"
            notes.insert(0, f"Perfect memories would make {rate}.")
        return [table, "\n".join(notes)]

    def plot(self, ax: Axes | None = None) -> Axes:
        """Each cause's error rates, against the threshold."""
        errors = {
            cause: (own["error_rate_x"], own["error_rate_z"]) for cause, own in self.causes.items()
        }
        return rates.error_bars(ax, errors, self.threshold)
