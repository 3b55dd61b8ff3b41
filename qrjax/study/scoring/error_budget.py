"""Where a delivered pair's errors come from, and why a chain makes no key.

Correlations multiply, so the mean pair's are exactly a product of three factors: that of the new
links, that of the swaps, and what storage left. Their logarithms give each cause its share.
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
from qrjax.exact.evaluate import computed_rate
from qrjax.exact.method import QUICK, for_policy
from qrjax.physics.flaws import flawed_keys, with_perfect_memories
from qrjax.physics.hardware import Hardware
from qrjax.physics.heralds import logs_by_cause
from qrjax.physics.objectives import Objective, fidelity, tangent
from qrjax.physics.pairs import pair_table
from qrjax.physics.rate import RateEstimate
from qrjax.physics.steps import Physics, physics_of
from qrjax.pictures import rates
from qrjax.policies.baselines import Cutoff
from qrjax.sampling.sampler import Sample, default_chains, default_steps
from qrjax.study.scoring import remedies
from qrjax.study.scoring.remedies import can_be_of_use, margin_of
from qrjax.tables import Row, Tabular, TextTable, with_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SMALLER = 16  # times, than a quoted sample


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
        if self.rate.xx is not None:
            total = np.log(
                np.maximum(np.abs(np.array([self.rate.xx, self.rate.yy, self.rate.zz])), 1e-300)
            )
            if physics.distils:  # this part is below zero where distilling gains more than it takes
                logs["storage and distillation"] = total - physics.log_fixed
                return {cause: np.asarray(own) for cause, own in logs.items()}
            # A sample's float32 sums can leave a storage that does nothing a rounding above 1.
            logs["storage"] = np.minimum(total - physics.log_fixed, 0) * physics.qubit_decay.any(1)
        return {cause: np.asarray(own) for cause, own in logs.items()}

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
        """That of a pair whose links were all made in one step."""
        return float(fidelity(*self._physics.at_birth))

    @property
    def is_hopeless(self) -> bool:
        """Whether even that pair is of no use, so that no policy has any rate."""
        return not can_be_of_use(self._physics, self.objective)

    @property
    def memory_can_help(self) -> bool:
        return margin_of(self._physics, self.objective, np.asarray(self._physics.log_fixed)) >= 0

    @functools.cached_property
    def with_perfect_memories(self) -> RateEstimate:
        """With no decay, no loss, no cut-off and no distillation."""
        physics = physics_of(with_perfect_memories(self.hardware.without_distillation()))
        policy = Cutoff().for_physics(physics)
        method = for_policy(physics, policy, Objective("pairs"), QUICK)
        if method.kind == "moments":
            pairs = computed_rate(physics, policy, Objective("pairs"), method, QUICK.memory_gb)
        else:
            # As many chains as in any other sample, which spares a compilation.
            chains = default_chains(physics, steps := default_steps(physics, policy))
            sample, steps = Sample(physics, policy, self.objective, 0, chains), steps // _SMALLER
            sample.extend(steps / chains)
            return sample.refine(steps)
        # Every pair is then alike, and worth the same.
        pair = pair_table(physics, [2.0], self.objective)[0] / float(physics.steps_per_second)
        errors = (
            abs(tangent(self.objective, pair)[0]) * pairs.raw_error,
            pair[0] * pairs.raw_error,
        )
        return RateEstimate.of(physics, self.objective, pair * pairs.raw_rate, errors, "exact")

    @functools.cached_property
    def would_suffice(self) -> dict[str, object]:
        """Where no policy has a rate: each key that could give one alone, and its value then."""
        names = flawed_keys(self.hardware) if self.is_hopeless else []
        found = {name: remedies.just_enough(self.hardware, self.objective, name) for name in names}
        return {name: value for name, value in found.items() if value is not None}

    @functools.cached_property
    def rounds_that_suffice(self) -> int | None:
        """How often each single segment's link must be distilled for a rate, with no decay."""
        return remedies.rounds_that_suffice(self.hardware, self.objective)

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
        if not self.rate.key_rate and not self.memory_can_help:
            yield remedies.distillation_note(self.hardware, self.objective)
        yield from remedies.swamped_notes(self.hardware)
        if self.would_suffice:
            values = (
                f"env.{name}={value}".replace(" ", "") for name, value in self.would_suffice.items()
            )
            yield f"Each of these alone would just give a rate: {' or '.join(values)}."
        elif self.is_hopeless:
            yield "No one key can mend that. Improve several, or use fewer segments."
        if note := remedies.short_memory_note(self.hardware):
            yield note

    def rows(self) -> list[Row]:
        parts = {f"links.{name}": own for name, own in self.link_causes.items()}
        return [{"cause": cause, **figures} for cause, figures in (self.causes | parts).items()]

    def as_dict(self) -> Row:
        """Its part of result.json."""
        perfect = self.with_perfect_memories
        return {
            **self.causes,
            **({"link_causes": parts} if (parts := self.link_causes) else {}),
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
        if self.rate.xx is not None and self.rate.zz is not None:
            table.append(
                [
                    "all together",
                    *(f"{(1 - own) / 2:.2%}" for own in (self.rate.xx, self.rate.zz)),
                    "",
                ]
            )
        if self.threshold is not None:
            table.append(["threshold, if equal", *[f"{self.threshold:.2%}"] * 2, ""])
        perfect, notes = self.with_perfect_memories, list(self.advice())
        if perfect.key_rate and not self.hardware.distillation:
            rate = with_error(perfect.key_rate, perfect.error or 0)
            notes.insert(0, f"With perfect memories the chain would make {rate} {perfect.unit}.")
        return [table, "\n".join(notes)]

    def plot(self, ax: Axes | None = None) -> Axes:
        """Each cause's error rates, against the threshold."""
        errors = {
            cause: (own["error_rate_x"], own["error_rate_z"]) for cause, own in self.causes.items()
        }
        return rates.error_bars(ax, errors, self.threshold)
