"""Policies side by side: which is best, and all that is shown of them."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING

from qrjax.limits import RIVAL_CLOCK_HZ, RULES, YARDSTICKS
from qrjax.physics.fibre import direct_link
from qrjax.physics.hardware import Hardware
from qrjax.physics.labels import title_of
from qrjax.physics.objectives import Objective
from qrjax.pictures import rates
from qrjax.pictures.style import label_of
from qrjax.study.band.band import Band, band_of
from qrjax.study.comparing import answer
from qrjax.study.comparing.assumptions import assumptions_of
from qrjax.study.comparing.baselines import Baselines
from qrjax.study.comparing.families import SHEET
from qrjax.study.comparing.node_sheet import NodeSheet
from qrjax.study.comparing.rate_table import (
    is_only_a_bound,
    notes_on,
    rates_table,
    ratio_of,
    shortfalls,
    worth_a_row,
)
from qrjax.study.comparing.side_tables import links_table, rules_table
from qrjax.study.comparing.without_memories import Rivals
from qrjax.study.scoring.error_budget import ErrorBudget
from qrjax.study.scoring.solution import Scored, Solution
from qrjax.tables import Row, Tabular, TextTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison(Tabular, Mapping[str, Solution]):
    """Maps each policy's name to the policy and its rate."""

    hardware: Hardware
    objective: Objective
    policies: dict[str, Scored]
    rival_clock_hz: float = RIVAL_CLOCK_HZ
    least_nepers: float = math.inf  # the loss of a clearer fibre between the same ends
    band: Band | None = None  # where some figures of the hardware are ranges

    @classmethod
    def beside(
        cls, baselines: Baselines, studied: dict[str, Scored], extra: tuple[str, ...] = ()
    ) -> Comparison:
        """The baselines, some policies, and the optimum where that is quick."""
        policies = {**baselines.named(extra), **studied}
        for name in YARDSTICKS:
            if (best := getattr(baselines, name)) is not None:
                policies[name] = best
                if name == "all_knowing" and is_only_a_bound(best, policies.values()):
                    continue
                for scored in studied.values():
                    if share := ratio_of(scored.rate, best.rate):
                        scored.details[f"percent_of_{name}"] = 100 * share[0]
        scorer = baselines.scorer
        return cls(scorer.hardware, scorer.objective, policies, scorer.rival_clock_hz)

    def with_band(self, baselines: Baselines) -> Comparison:
        """The draws run a simple rule, which an optimum among the policies then scales."""
        scorer = baselines.scorer
        if not scorer.hardware.figures:
            return self
        nominal = scorer.protocol or (baselines.search.protocol if SHEET in self else None)
        band = band_of(scorer, nominal)
        if band and band.high and "optimum" in self:
            rule = baselines[baselines.strongest_rule].rate
            if gain := ratio_of(self["optimum"].rate, rule):
                band = band.times(
                    gain[0],
                    "The draws run the best simple rule. Their rates are multiplied by "
                    f"{gain[0]:.3f}, which the optimum gains over that rule at the nominal values.",
                )
        return dataclasses.replace(self, band=band)

    def __getitem__(self, name: str) -> Solution:
        return Solution(*self.policies[name][:2])

    def __iter__(self) -> Iterator[str]:
        return iter(self.policies)

    def __len__(self) -> int:
        return len(self.policies)

    @property
    def unit(self) -> str:
        return next(iter(self.policies.values())).rate.unit

    @property
    def best_rule(self) -> str | None:
        """The simple rule with the highest rate, over which gains are quoted."""
        rules = [name for name in RULES if name in self.policies]
        return max(rules, key=lambda name: self.policies[name].rate.sort_key, default=None)

    @property
    def repeaterless_bound(self) -> float | None:
        """The most key that the same fibre could carry with no repeater, in bits per second."""
        return self.rivals.bound

    @property
    def best(self) -> str:
        """The policy with the highest rate that the chain can run. With no key, the best pairs."""
        return self.best_of(name for name in self.policies if name != "all_knowing")

    def best_of(self, names: Iterable[str]) -> str:
        """By the finite key, if the objective has a duration. The last wins a tie."""
        rates = {name: self.policies[name].rate for name in reversed(list(names))}

        def sort_key(name: str) -> list[float]:  # in the digits that the solver can tell
            return [
                float(f"{figure:.9g}")
                for figure in (*rates[name].sort_key, rates[name].fidelity or 0)
            ]

        return max(rates, key=sort_key)

    @property
    def error_budget(self) -> ErrorBudget:
        """The error budget of the best policy."""
        return self[self.best].error_budget

    @property
    def rivals(self) -> Rivals:
        best = self[self.best].rate
        has_key = best.key_rate is not None and self.objective.counted == "bits"
        direct = direct_link(self.hardware, self.least_nepers)
        return Rivals(direct, self.rival_clock_hz, best if has_key else None)

    @property
    def beats_repeaterless(self) -> bool | None:
        """Whether the best policy passes the repeaterless bound. None if that is not sure."""
        return self.rivals.beats(self.repeaterless_bound)

    def repeaterless(self) -> Row:
        """The fields of result.json that compare the chain with links that have no memory."""
        return self.rivals.as_dict()

    def rows(self) -> list[Row]:
        return [
            {"policy": name, **scored.as_dict(), "unit": self.unit}
            for name, scored in self.policies.items()
        ]

    def answer(self, name: str) -> str:
        """The named policy's rate, the best simple rule beside it, and what bounds both."""
        first, *more = answer.lines(self.policies, name, self.best_rule)
        return "\n".join([first, *(self.band.sentences if self.band else ()), *more])

    @property
    def assumptions(self) -> list[str]:
        lines = assumptions_of(self.hardware)
        if self.hardware.figures and self.band is None:
            lines.append("Each range is taken at its nominal value.")
        return lines

    @property
    def assumed(self) -> str:
        return "\n  ".join(["Assumed:", *self.assumptions])

    @property
    def node_sheet(self) -> NodeSheet | None:
        """What each node does, where the nodes act alone."""
        return NodeSheet(*self[SHEET]) if SHEET in self.policies else None

    def parts(self) -> list[TextTable | str]:
        return [f"{self.answer(self.best)}\n{self.assumed}", *self.evidence()]

    def evidence(self) -> list[TextTable | str]:
        """All that is shown after the answer. The error budget is in full where there is no key."""
        goal = self.objective
        options = []
        if goal.leak != 1:
            options.append(f"error correction {goal.leak:g}")
        elif goal.duration_s and goal.finite_leak != 1:
            options.append(f"error correction {goal.finite_leak:g} in a finite key")
        if goal.min_fidelity > 0:
            options.append(f"fidelity at least {goal.min_fidelity:g}")
        name = goal.objective if goal.formula is None else "own objective"
        notes = list(notes_on(self.policies, self.hardware, self.error_budget.is_hopeless))
        notes += filter(None, [self[self.best].rate.first_key_sentence, *self.rivals.lines()])
        budget: list[TextTable | str] = []
        if self[self.best].rate.key_rate:
            if "saved" in self and self["saved"].rate is not self[self.best].rate:
                notes.append(
                    f"The errors below are those of the best row, the {label_of(self.best)}."
                )
            notes += self.error_budget.summary()
        else:
            budget = [f"The error budget ({label_of(self.best)}):", *self.error_budget.parts()]
        title = ", ".join([title_of(self.hardware), name, *options])
        shown = worth_a_row(self.policies)
        tables: list[TextTable | str] = [
            rates_table(shown, self.best_rule, self.hardware),
            rules_table(shown, self.best_rule),
            links_table(self.hardware),
        ]
        if (sheet := self.node_sheet) is not None and (of_the_sheet := sheet.tables()):
            is_a_rival = "saved" in self and self["saved"].rate is not sheet.rate
            tables[1:1] = [
                "For comparison, the nodes' sheet as qrjax tunes it:" * is_a_rival,
                *of_the_sheet,
            ]
        band = self.band.evidence() if self.band else []
        return [*band, title, *tables, "\n".join(notes), *budget]

    def plot(self, ax: Axes | None = None) -> Axes:
        """A bar for each policy."""
        known = {
            name: scored.rate
            for name, scored in self.policies.items()
            if scored.rate.key_rate is not None
        }
        bars = {name: (rate.merit, rate.error or 0) for name, rate in known.items()}
        return rates.policy_bars(ax, bars, title_of(self.hardware), self.unit)

    def levels(self) -> dict[str, float | None]:
        """The rates, to draw as lines."""
        return {name: scored.rate.key_rate for name, scored in self.policies.items()}

    def levels_with_errors(self) -> rates.Levels:
        errors = {name: scored.rate.error for name, scored in self.policies.items()}
        return rates.Levels(self.levels(), errors)

    def shortfalls(self, name: str) -> list[str]:
        """A warning for each baseline that beats the named policy by more than the errors."""
        return list(shortfalls(self.policies, name))
