"""Where a delivered pair's errors come from.

Correlations multiply, so the mean pair's are exactly a product of factors: those of the new links,
the swaps, the read-out and the tries, and what storage left. Their logarithms give the shares.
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
from qrjax.physics.heralds import logs_by_cause
from qrjax.physics.margins import margin_of
from qrjax.physics.rate import RateEstimate
from qrjax.pictures import rates
from qrjax.study.scoring.diagnosis import Diagnosis
from qrjax.study.scoring.perfect_memories import rate_with_perfect_memories
from qrjax.tables import Row, Tabular, TextTable, with_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_XY = np.array([1.0, 1.0, 0.0])


@dataclasses.dataclass(frozen=True, repr=False)
class ErrorBudget(Tabular, Diagnosis):
    """The sources of errors in a policy's mean pair, and the diagnosis of a chain with no key."""

    @functools.cached_property
    def _logs(self) -> dict[str, HostVector]:
        """For each cause, the logs of its three factors. Storage needs a rate to tell it."""
        physics = self._physics
        logs = {"links": physics.link_logs.sum(axis=1), "swaps": physics.swap_logs.sum(axis=1)}
        if (readout := physics.readout_logs) is not None:
            in_swaps = readout[:, 1:-1].sum(axis=1)
            logs["swaps"] = np.minimum(logs["swaps"] - in_swaps, 0)
            logs["readout"] = in_swaps + physics.log_of_reading(self.objective.counted)
        if self.rate.lost_to_tries is not None:
            logs["tries"] = _XY * math.log(max(1 - self.rate.lost_to_tries, 1e-300))
        if self.rate.mean_age is not None:  # a distilled pair has the age of its younger twin
            steps = self.rate.mean_age * 2 / (np.sum(physics.weights) or 1)  # at each node
            by_age = steps * physics.qubit_decay.sum(axis=1)
            if physics.power_law is not None:
                by_age = by_age - _XY * physics.power_law.lost(steps).sum()
            logs["storage"] = np.minimum(by_age + physics.log_fixed - physics.log_unstored, 0)
        elif self._delivered is not None:
            # A sample's float32 sums can leave a storage that does nothing a rounding above 1.
            stored = np.minimum(self._delivered - sum(logs.values()), 0)
            decays = dataclasses.replace(physics, disturbance=None).typical_decay.any(axis=1)
            logs["storage"] = stored * decays
        return {cause: np.asarray(factors) for cause, factors in logs.items()}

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
        total = sum(logs[0] + logs[2] for logs in self._logs.values())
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
        """The error rates and shares of the parts of a heralded link's errors, by their keys."""
        logs = {
            name: by_segment.sum(axis=1)
            for name, by_segment in logs_by_cause(self.hardware).items()
        }
        given = self.hardware.given()
        for name in {"link_fidelity", "link_error"} & set(given) if logs else ():
            logs[name] = self._logs["links"] - sum(logs.values())
        return {name: self._figures(np.asarray(factors)) for name, factors in logs.items()}

    @functools.cached_property
    def threshold(self) -> float | None:
        """The error rate, if it is the same in every basis, from which a pair is of no use."""
        perfect = dataclasses.replace(self._physics, fixed_sign=np.ones(3), readout_logs=None)

        def margin(error: float) -> float:
            return margin_of(perfect, self.objective, np.full(3, math.log1p(-2 * error)))

        ends = (0.0, 0.5 - 1e-9)
        return brentq(margin, *ends) if margin(ends[0]) > 0 > margin(ends[1]) else None

    @functools.cached_property
    def with_perfect_memories(self) -> RateEstimate:
        """With no decay and no loss, under the best policy that is quick to find."""
        return rate_with_perfect_memories(self.hardware, self.objective, self.rate)

    def rows(self) -> list[Row]:
        parts = {f"links.{name}": figures for name, figures in self.link_causes.items()}
        return [{"cause": cause, **figures} for cause, figures in (self.causes | parts).items()]

    def as_dict(self) -> Row:
        """The budget's part of result.json."""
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
        parts = {f"  {name}": figures for name, figures in self.link_causes.items()}
        for cause, of_cause in ({"links": self.causes["links"]} | parts | self.causes).items():
            errors = (f"{of_cause[name]:z.2%}" for name in ("error_rate_x", "error_rate_z"))
            table.append([cause, *errors, f"{of_cause['share']:.0%}"])
        notes, total = [*self._effect_of_distillation(), *self.advice()], "all together"
        if (step := self.distillation) is not None:
            table.append(
                [total, *(f"{step[f'error_rate_{basis}_before']:.2%}" for basis in "xz"), ""]
            )
            total = "after distillation"
        if self.rate.xx is not None and self.rate.zz is not None:
            errors = (f"{(1 - mean) / 2:.2%}" for mean in (self.rate.xx, self.rate.zz))
            table.append([total, *errors, ""])
        if self.threshold is not None:
            table.append(["limit for a key, if equal", *[f"{self.threshold:.2%}"] * 2, ""])
        return [table, "\n".join([*self._with_perfect_memories(), *notes])]

    def _with_perfect_memories(self) -> Iterator[str]:
        if (perfect := self.with_perfect_memories).key_rate:
            rate = f"{with_error(perfect.key_rate, perfect.error or 0)} {perfect.unit}"
            # With one memory and swaps that always work, nothing beats keeping every link.
            is_best = self._physics.has_age_matrix and self._physics.swap_success is None
            rate = rate if is_best else f"at least {rate}"
            anew = "" if self.memory_can_help else " and another bright state or distillation"
            yield f"With perfect memories{anew}, the chain would make {rate}."

    def summary(self) -> Iterator[str]:
        """In a few lines, for a policy that has a rate."""

        def shares(causes: dict[str, dict[str, float]]) -> str:
            counted = {cause: figures["share"] for cause, figures in causes.items()}
            return ", ".join(
                f"{cause} {share:.0%}" for cause, share in counted.items() if share >= 0.005
            )

        x, z = ((1 - (mean or 0)) / 2 for mean in (self.rate.xx, self.rate.zz))
        yield f"The delivered pairs have error rates of {x:.1%} in X and {z:.1%} in Z."
        if listed := shares(self.causes):
            yield f"Each cause's share of the errors: {listed}."
        if listed := shares(self.link_causes):
            yield f"The links' share is the sum of: {listed}."
        yield from self._effect_of_distillation()
        yield from self._with_perfect_memories()
        yield from self.advice()

    def _effect_of_distillation(self) -> Iterator[str]:
        if (step := self.distillation) is not None:
            effect = "mends" if step["share_mended"] >= -0.005 else "adds"
            yield f"Distillation {effect} {abs(step['share_mended']):.0%} of the errors."

    def plot(self, ax: Axes | None = None) -> Axes:
        """Each cause's error rates and the delivered pairs', against the threshold."""
        errors = {
            cause: (figures["error_rate_x"], figures["error_rate_z"])
            for cause, figures in self.causes.items()
        }
        if self.rate.xx is not None and self.rate.zz is not None:
            errors["delivered"] = ((1 - self.rate.xx) / 2, (1 - self.rate.zz) / 2)
        return rates.error_bars(ax, errors, self.threshold)
