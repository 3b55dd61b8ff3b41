"""What a policy does: when it drops links, what it meets, and a short rule that comes close."""

from __future__ import annotations

import abc
import dataclasses
import functools
import math
from typing import TYPE_CHECKING

import numpy as np

from qrjax.arrays import HostVector
from qrjax.chain.layout import Layout
from qrjax.physics.labels import title_of
from qrjax.pictures.style import Drawings
from qrjax.pictures.timeline import timeline
from qrjax.progress import say
from qrjax.sampling.record import record_steps
from qrjax.study.comparing.baselines import Baselines
from qrjax.study.comparing.comparison import Comparison
from qrjax.study.comparing.families import SHEET, rule_rows
from qrjax.study.comparing.node_sheet import NodeSheet
from qrjax.study.explaining.events import moments_of
from qrjax.study.explaining.listing import listing
from qrjax.study.scoring.error_budget import ErrorBudget
from qrjax.study.scoring.estimate import fastest_form
from qrjax.study.scoring.open_keys import moved_to
from qrjax.study.scoring.rate import Rate
from qrjax.study.scoring.solution import Scored
from qrjax.study.scoring.status_line import showing_progress
from qrjax.tables import Row, Tabular, percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CENSUS_LINK_STEPS = 2**21
_LEAST_JUMPS = 2**16
_CENSUS_AGES = 32  # where links are rare, ages are counted in so many bins


class Habits(Tabular):
    """A policy beside the baselines and a short `rule`, with a record of its steady state."""

    _record_rows = 1  # the size of a record, for each row of the state
    _timeline_jumps = 36

    def __init__(
        self, baselines: Baselines, name: str, scored: Scored, extra: tuple[str, ...], rule: str
    ) -> None:
        """`rule` names the short rule for instant news. With delays, the nodes' sheet is used."""
        scorer, self._baselines = baselines.scorer, baselines
        self.rule = rule = SHEET if scorer.hardware.knowledge == "local" else rule
        self._is_the_sheet = rule == SHEET and baselines[SHEET].rate is scored.rate
        extra = extra if self._is_the_sheet else ("best_cutoff", *extra)
        self._physics, self._policy, self._name = scorer.physics, scored.policy, name
        self._title, self._timing = title_of(scorer.hardware), scorer.timing
        self._names = scorer.hardware.node_names
        self.comparison = Comparison.beside(baselines, {name: scored}, (*extra, rule))
        say("the census")
        rows = Layout.of(self._physics).rows * self._record_rows
        jumps = min(scorer.steps or max(_CENSUS_LINK_STEPS // rows, _LEAST_JUMPS), 2**25 // rows)
        policy = fastest_form(self._physics, self._policy)
        self._record = record_steps(self._physics, policy, scorer.seed, jumps)
        self._oldest = self._policy.horizon or int(np.max(self._record.held.age)) + 1
        unit = float(f"{max(self._oldest / _CENSUS_AGES, 1):.1g}")
        self._unit = unit if self._physics.skips else 1.0
        self.drop_ages: dict[tuple[int, int], float | None] = {}

    @property
    def error_budget(self) -> ErrorBudget:
        return self.comparison[self._name].error_budget

    def _share_of_gain(self, short: Rate | None) -> tuple[float, float] | None:
        """The share of the policy's gain that a short rule keeps, and the error of that share."""
        if self._is_the_sheet:
            return None
        whole, base = (self.comparison[name].rate for name in (self._name, "best_cutoff"))
        if (
            short is None
            or whole.key_rate is None
            or short.key_rate is None
            or base.key_rate is None
        ):
            return None
        gain = whole.key_rate - base.key_rate
        clear = gain > (whole.error or 0) + (base.error or 0) + 1e-6 * base.key_rate
        if not clear:
            return None
        share = (short.key_rate - base.key_rate) / gain
        errors = (short.error or 0, share * (whole.error or 0), (1 - share) * (base.error or 0))
        return share, math.hypot(*errors) / gain

    @property
    def share_of_gain(self) -> float | None:
        """The share that the short rule keeps of the policy's gain over the best cut-off."""
        kept = self._share_of_gain(self.comparison[self.rule].rate)
        return kept[0] if kept else None

    @functools.cached_property
    @showing_progress()
    def node_sheet(self) -> NodeSheet:
        """A rule that each node can run alone, tuned and scored with real delays."""
        if (sheet := self.comparison.node_sheet) is not None:
            return sheet
        scorer = dataclasses.replace(self._baselines.scorer, method="auto")
        with_delays = scorer.hardware.replace(knowledge="local", swap_control=False)
        return NodeSheet(*Baselines(moved_to(scorer, with_delays))[SHEET][:2])

    @property
    def sheet_share_of_gain(self) -> tuple[float, float] | None:
        """The sheet's share of the gain, with its error. None if the policy needs instant news."""
        return self._share_of_gain(self.node_sheet.rate) if self._physics.local else None

    @property
    def _cutoffs(self) -> object:
        return self.comparison.policies[self.rule].details.get("cutoffs")

    @property
    def _verdict(self) -> str:
        if self._is_the_sheet:
            return ""
        compared = (self._name, self.rule, "best_cutoff")
        if any(self.comparison[name].rate.key_rate is None for name in compared):
            return "Too few pairs arrived to compare that rule with the policy."
        if kept := self._share_of_gain(self.comparison[self.rule].rate):
            return (
                f"That rule wins {percent(*kept)} of what the policy gains over the best single "
                "cut-off."
            )
        return "The policy is no better than the best single cut-off, which is simpler still."

    def rows(self) -> list[Row]:
        """The short rule, as rule.csv or nodes.csv holds it."""
        if self.rule == SHEET:
            return self.node_sheet.rows()
        return rule_rows(self._baselines.rule(self.rule), self._timing)

    @abc.abstractmethod
    def census(self) -> list[Row]:
        """What the policy met in a sample, with each action taken there."""

    @abc.abstractmethod
    def plot(self, ax: Axes | None = None) -> Axes:
        """Draws `drop_ages`."""

    def whole_policy(self) -> dict[str, HostVector] | None:
        """Columns with a row for every state (docs/explain.md), or None: see `why_unlisted`."""
        return None if isinstance(self._listing, str) else self._listing

    @property
    def why_unlisted(self) -> str | None:
        return self._listing if isinstance(self._listing, str) else None

    @functools.cached_property
    def _listing(self) -> dict[str, HostVector] | str:
        return listing(self._physics, self._policy)

    def as_dict(self) -> Row:
        """The habits' part of result.json."""
        rule = {"policy": self.rule, "cutoffs": self._cutoffs, "share_of_gain": self.share_of_gain}
        ages = {f"{left}-{right}": age for (left, right), age in self.drop_ages.items()}
        return {"drop_ages": ages, "short_rule": rule}

    def drawings(self) -> Drawings:
        """The pictures that have something to show, by name."""
        return {
            "timeline": self.plot_timeline,
            **({"drop_ages": self.plot} if self.drop_ages else {}),
        }

    def plot_timeline(self, ax: Axes | None = None) -> Axes:
        """A stretch of the sampled chain that delivered most."""
        jumps = max(self._timeline_jumps // self._physics.memories, 8)
        return timeline(
            ax,
            moments_of(self._record, jumps),
            self._timing,
            f"{self._title}\nA stretch with many deliveries",
            self._names,
        )
