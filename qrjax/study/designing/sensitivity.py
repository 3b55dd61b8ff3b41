"""How the key rate responds to each hardware parameter, with the policy's decisions held fixed.

At the optimal policy that is also the response of the optimal rate, by the envelope theorem.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qrjax.arrays import HostVector, Vector, float64
from qrjax.chain.bits import branch
from qrjax.exact.gradient import Problem
from qrjax.exact.key_rate import rate_of
from qrjax.exact.method import FULL, coarse_grid, for_policy
from qrjax.exact.shapes import Structure
from qrjax.physics.hardware import Hardware
from qrjax.physics.labels import title_of
from qrjax.physics.rate import FoundBy
from qrjax.physics.steps import physics_of
from qrjax.pictures import rates
from qrjax.pictures.style import label_of
from qrjax.policies.base import Policy
from qrjax.sampling.gradient import sampled_slopes
from qrjax.sampling.sampler import default_steps
from qrjax.study.comparing.baselines import Baselines
from qrjax.study.designing.knobs import Knob, finite, knobs_of, turned
from qrjax.study.designing.least_fidelity import threshold_slopes
from qrjax.study.scoring.rate import ERROR_KINDS, Rate
from qrjax.study.scoring.scorer import Scorer
from qrjax.study.scoring.solution import Scored
from qrjax.tables import Row, Tabular, TextTable, with_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SECANT_STEP = 1e-4
_SLOPES = 3  # the seed's branch
_RELATIVE = "% of key rate per % of the parameter"


class Sensitivity(NamedTuple):
    """d ln(rate) / dθ of a knob. `value` is None where no sample can tell it."""

    knob: Knob
    value: float | None
    error: float | None
    unbounded: bool  # the true slope is infinite, and `value` is the secant over SECANT_STEP

    @property
    def unit(self) -> str:
        if not self.knob.is_zero:
            return _RELATIVE
        if self.knob.is_pauli:
            return "relative change of key rate per unit of an error that is now zero"
        time = "step" if self.knob.key.endswith("steps") else "ms"
        return f"relative change of key rate per 1/{time} of a process that is now off"

    @property
    def label(self) -> str:
        part = self.knob.part
        return self.knob.name + (f" ({part})" if part else "") + " *" * self.unbounded


@functools.partial(jax.jit, static_argnames=("knobs", "problem"))
def _log_slopes(
    hardware: Hardware, policy: Policy, knobs: tuple[Knob, ...], problem: Problem
) -> Vector:
    def log_rate(theta: Vector) -> jax.Array:
        return jnp.log(rate_of(problem, turned(hardware, knobs, theta), policy))

    return jax.grad(log_rate)(jnp.zeros(len(knobs)))


def solver_slopes(
    scorer: Scorer, policy: Policy, knobs: Sequence[Knob], cells: int | None = None
) -> HostVector:
    """d ln(rate) / dθ for all the knobs from one backward pass, on a coarse grid of `cells`."""
    physics, keys = scorer.physics, {knob.key.split("_")[0] for knob in knobs}
    budget = FULL._replace(memory_gb=scorer.memory_gb, work=FULL.work * (cells is None))
    method = for_policy(physics, policy, scorer.objective, budget, bounded=False)
    if cells is not None and method.grid is not None:
        method = method._replace(grid=coarse_grid(physics, method.horizon, cells))
    structure = Structure.of(physics, policy)
    fails = any(knob.key == "swap_success" for knob in knobs)
    structure = structure._replace(
        lossy=structure.lossy or "loss" in keys, swaps_fail=structure.swaps_fail or fails
    )
    problem = Problem(
        method._replace(structure=structure),
        scorer.objective,
        method.grid is not None and scorer.carries(method.grid),
        tuple(np.asarray(physics.weights).tolist()),
        holds_threshold=scorer.objective.min_fidelity > 0,
    )
    with float64():
        return np.asarray(_log_slopes(finite(scorer.hardware), policy, tuple(knobs), problem))


def _smooth_slopes(
    scorer: Scorer, scored: Scored, knobs: list[Knob]
) -> tuple[HostVector, HostVector, FoundBy]:
    """d ln(rate) / dθ and its error, by the method that suits the rate."""
    hardware, (policy, rate, _) = scorer.hardware, scored
    if rate.method == "exact":
        return solver_slopes(scorer, policy, knobs), np.zeros(len(knobs)), "exact"
    if (method := scorer.method_for(policy)).kind == "grid":
        cells = method.listed[1].cells
        fine, coarse = (
            solver_slopes(scorer, policy, knobs, own) for own in (cells, 2 * cells // 3)
        )
        return fine, 2 * np.abs(fine - coarse) + 2e-3 * np.abs(fine), "estimated"
    slopes = sampled_slopes(
        lambda theta: physics_of(turned(hardware, knobs, theta)),
        scorer.physics,
        len(knobs),
        policy,
        scorer.objective,
        branch(scorer.seed, _SLOPES),
        (4 * scorer.steps) if scorer.steps else 2 * default_steps(scorer.physics, policy),
    )
    values = slopes.value / rate.merit
    return values, np.hypot(slopes.error, values * (rate.error or 0)) / rate.merit, "sampled"


def slopes_of(
    scorer: Scorer, name: str, scored: Scored, knobs: list[Knob]
) -> tuple[HostVector, HostVector, FoundBy]:
    """The same with the trend through a least fidelity. `name` is the policy's in result.json."""
    values, errors, method = _smooth_slopes(scorer, scored, knobs)
    if not scorer.objective.min_fidelity:
        return values, errors, method

    def rate_under(other: Scorer) -> Rate:
        found_anew = name in ("optimum", "best_cutoff")
        return getattr(Baselines(other), name).rate if found_anew else other.rate(scored.policy)

    more, doubt = threshold_slopes(scorer, scored.rate, rate_under, knobs)
    return values + more, errors + doubt, "estimated"


@dataclasses.dataclass(frozen=True, repr=False)
class Sensitivities(Tabular):
    """Every parameter, the largest effect first."""

    hardware: Hardware
    name: str  # of the policy
    scored: Scored
    found: list[Sensitivity]
    method: FoundBy

    @classmethod
    def of(cls, scorer: Scorer, name: str, scored: Scored) -> Sensitivities:
        hardware, rate, knobs = scorer.hardware, scored.rate, knobs_of(scorer.hardware)
        if not rate.key_rate:
            return cls(hardware, name, scored, [], rate.method)
        scorer.progress("sensitivities")
        values, errors, method = slopes_of(scorer, name, scored, knobs)
        # The entropy of an error rate rises infinitely steeply from zero.
        clean = {basis for basis, mean in (("x", rate.xx), ("z", rate.zz)) if mean == 1}
        before = functools.cache(lambda: scorer.trial(scored.policy, method).merit)
        found = []
        for knob, value, error in zip(knobs, values.tolist(), errors.tolist(), strict=True):
            at_edge = knob.is_zero or knob.key.endswith("fidelity")
            unbounded = (
                at_edge and bool(clean & set(knob.flips)) and scorer.objective.counted == "bits"
            )
            if unbounded:
                step = SECANT_STEP if knob.is_zero else -SECANT_STEP
                nudged = dataclasses.replace(scorer, hardware=turned(hardware, [knob], [step]))
                value = (max(nudged.trial(scored.policy, method).merit, 0) / before() - 1) / step
                error = abs(value) * (rate.error or 0) / rate.key_rate * 2 * (method != "exact")
            known = math.isfinite(value)
            found.append(
                Sensitivity(knob, value if known else None, error if known else None, unbounded)
            )
        found.sort(key=lambda entry: (entry.knob.is_zero, -abs(entry.value or 0)))
        return cls(hardware, name, scored, found, method)

    def __getitem__(self, name: str) -> float | None:
        return {entry.knob.name: entry.value for entry in self.found}[name]

    @property
    def groups(self) -> dict[str, list[Sensitivity]]:
        """The known ones, by their unit."""
        known = [entry for entry in self.found if entry.value is not None]
        return {
            unit: [own for own in known if own.unit == unit]
            for unit in dict.fromkeys(own.unit for own in known)
        }

    @property
    def weakest(self) -> dict[str, str | None]:
        """For each key given as a list, the part whose entry matters most."""
        entries = [entry.knob for entry in self.found if entry.knob.part and entry.value]
        return {knob.key: knob.part for knob in reversed(entries)}

    def rows(self) -> list[Row]:
        return [
            {
                "parameter": own.knob.name,
                "part": own.knob.part,
                "value": own.value,
                "error": own.error,
                "unit": own.unit,
                "method": self.method,
                "unbounded": own.unbounded,
            }
            for own in self.found
        ]

    def as_dict(self) -> Row:
        """Its part of result.json."""
        known = [entry for group in self.groups.values() for entry in group]
        return {
            "sensitivity": {own.knob.name: own.value for own in known if not own.knob.is_zero},
            "sensitivity_per_unit": {own.knob.name: own.value for own in known if own.knob.is_zero},
            "sensitivity_error": {own.knob.name: own.error for own in known},
            "sensitivity_method": self.method,
            "unbounded_slopes": [own.knob.name for own in known if own.unbounded],
            "weakest": self.weakest,
        }

    @property
    def _footnote(self) -> str:
        text = (
            "* The slope is infinite where there is no error, so this is the mean over "
            f"{SECANT_STEP:g}."
        )
        return text * any(entry.unbounded for entry in self.found)

    def parts(self) -> list[TextTable | str]:
        if not self.found:
            return [
                "There is no key rate, so there are no sensitivities. A target rate finds "
                "what would give one."
            ]
        tables: list[TextTable | str] = [
            [
                [f"{label_of(self.name)}:", unit],
                *(
                    [own.label, with_error(float(f"{own.value:.5g}"), own.error or 0)]
                    for own in group
                ),
            ]
            for unit, group in self.groups.items()
        ]
        notes = [f"In {key}, {part} matters most." for key, part in self.weakest.items()]
        notes += [f"The slopes are found by {ERROR_KINDS[self.method]}."] * (self.method != "exact")
        if unknown := [entry.knob.name for entry in self.found if entry.value is None]:
            notes.append(
                f"There is no slope for {', '.join(unknown)}. "
                "A sample needs a chance strictly between 0 and 1, and a least fidelity needs all "
                "memories to change alike."
            )
        return [*tables, "\n".join(filter(None, [*notes, self._footnote]))]

    def plot(self, ax: Axes | Sequence[Axes] | None = None) -> Axes:
        """Bars, with a panel for each unit. One axis gets the first, that of the percentages."""
        groups = {
            unit: [(own.label, own.value or 0, own.error or 0) for own in group]
            for unit, group in self.groups.items()
        }
        return rates.sensitivity_bars(
            ax, groups, f"{title_of(self.hardware)}: {label_of(self.name)}", self._footnote
        )
