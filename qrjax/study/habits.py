"""What a policy does: when it drops links, what it meets, and a short rule that comes close."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from qrjax.arrays import HostVector
from qrjax.physics.labels import duration, step_ms, title_of
from qrjax.pictures import habits as pictures
from qrjax.pictures.timeline import Moments, timeline
from qrjax.sampling.trace import moments_of, record_steps
from qrjax.study.baselines import Baselines
from qrjax.study.census import census_rows, common_pairs, take_census
from qrjax.study.comparison import Comparison
from qrjax.study.listing import listing
from qrjax.study.questions import Questions
from qrjax.study.solution import Scored
from qrjax.tables import Cells, Row, Tabular

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CENSUS_LINK_STEPS = 2**21
_CENSUS_AGES = 32  # where links are rare, ages are counted in so many bins
_MAPS = 6
_MAP_AGES = 400
_TIMELINE_JUMPS = 80
_LONGEST_BY_LINK = 6
_VERDICTS = {True: "yes", False: "no", None: "chain too short"}


class Habits(Tabular):
    """`drop_ages` maps each link to the age at which it is dropped when no other stands."""

    def __init__(
        self, baselines: Baselines, name: str, scored: Scored, extra: tuple[str, ...] = ()
    ) -> None:
        scorer = baselines.scorer
        self._physics, self._policy, self._name = scorer.physics, scored.policy, name
        self._title, self._step_ms = title_of(scorer.hardware), step_ms(scorer.hardware)
        segments = scorer.hardware.segments
        self.rule = "cutoff_by_link" if segments <= _LONGEST_BY_LINK else "cutoff_by_length"
        self.comparison = Comparison.beside(baselines, {name: scored}, (*extra, self.rule))
        scorer.progress("the census")
        jumps = min(scorer.steps or _CENSUS_LINK_STEPS // segments, 2**25 // segments)
        self._record = record_steps(
            self._physics, scorer.fastest_form(self._policy), scorer.seed, jumps
        )
        oldest = self._policy.horizon or int(np.max(self._record.held.age)) + 1
        self._unit = float(f"{max(oldest / _CENSUS_AGES, 1):.1g}") if self._physics.skips else 1.0
        self._census = take_census(self._record.held, self._record.kept, self._unit)
        self._questions = Questions(self._policy, self._physics, oldest)
        self.drop_ages = self._questions.alone
        self.observations = self._questions.observations(self._census)

    @property
    def share_of_gain(self) -> float | None:
        """What the short rule keeps of the policy's gain over the best cut-off, if there is any."""
        own, short, base = (
            self.comparison[name].rate for name in (self._name, self.rule, "best_cutoff")
        )
        if own.key_rate is None or short.key_rate is None or base.key_rate is None:
            return None
        gain = own.key_rate - base.key_rate
        clear = gain > (own.error or 0) + (base.error or 0) + 1e-6 * base.key_rate
        return (short.key_rate - base.key_rate) / gain if clear else None

    @property
    def _cutoffs(self) -> Any:
        return self.comparison.policies[self.rule].details["cutoffs"]

    def rows(self) -> list[Row]:
        """For each link, its drop age and the short rule's cut-off."""
        limits = np.asarray(getattr(self.comparison[self.rule].policy, "age", None))
        rows: list[Row] = []
        for (left, right), age in self.drop_ages.items():
            ages = {"drop_age": age, "cutoff": int(limits[left, right])}
            in_ms = (
                {f"{name}_ms": own and own * self._step_ms for name, own in ages.items()}
                if self._step_ms
                else {}
            )
            rows.append({"left": left, "right": right, **ages, **in_ms})
        return rows

    def census(self) -> list[Row]:
        """Each state seen in a sample, with each action taken there."""
        return census_rows(self._record, self._unit)

    def whole_policy(self) -> dict[str, HostVector] | None:
        """Columns with a row for every state, or None if they are too many. See docs/explain.md."""
        return listing(self._physics, self._policy)

    def as_dict(self) -> Row:
        """Its part of result.json."""
        return {
            "observations": self.observations,
            "drop_ages": {f"{left}-{right}": age for (left, right), age in self.drop_ages.items()},
            "short_rule": {
                "policy": self.rule,
                "cutoffs": self._cutoffs,
                "share_of_gain": self.share_of_gain,
            },
        }

    def _parts(self) -> list[Cells | str]:
        found: dict[str, Any] = self.observations

        def line(claim: str, name: str, where: str) -> list[str]:
            entry = found[name]
            evidence = (
                f"dropped at age {entry['together']:,.1f} {where}, {entry['alone']:,.1f} alone"
                if "alone" in entry
                else ""
            )
            return [claim, _VERDICTS[entry["holds"]], evidence]

        longer, asymmetry = (
            found["long_links_kept_longer"],
            found["mirror_asymmetry"]["share_of_decisions"],
        )
        by_length = ", ".join(f"{age:.1f}" for age in longer["drop_age_by_length"])
        table = [
            ["the paper's observation", "holds", "evidence"],
            [
                "long links are kept longer",
                _VERDICTS[longer["holds"]],
                f"drop age by length: {by_length}",
            ],
            line("a neighbour extends a life", "neighbour_extends_life", "beside one"),
            line("an inner link goes early", "inner_link_goes_early", "inside one"),
            [
                "it is not mirror-symmetric",
                _VERDICTS[asymmetry > 1e-3],
                f"{asymmetry:.2%} of decisions differ in the mirror",
            ],
        ]
        kind = self.rule.removeprefix("cutoff_by_")
        named = (
            self._cutoffs.items()
            if isinstance(self._cutoffs, dict)
            else enumerate(self._cutoffs, 1)
        )
        rule = [
            [kind, "cut-off"],
            *([str(name), duration(age, self._step_ms)] for name, age in named),
        ]
        if (share := self.share_of_gain) is None:
            verdict = (
                f"The {self._name} policy gains nothing over the best single cut-off, so there is "
                "no gain to keep."
            )
        else:
            verdict = (
                f"It keeps {share:.0%} of the {self._name} policy's gain "
                "over the best single cut-off."
            )
        return [table, f"A short rule is one cut-off for each {kind}.", rule, verdict]

    def plot(self, ax: Axes | None = None) -> Axes:
        """The age at which each link is dropped when alone."""
        oldest = self._questions.oldest
        return pictures.drop_ages(
            ax, self.drop_ages, self._physics.segments, oldest, self._step_ms, self._title
        )

    @functools.cached_property
    def maps(self) -> list[pictures.Map]:
        """The chances of keeping each of two links, for the pairs held most often."""
        kept = np.max(self._census.state.age * self._census.action)
        oldest, found = min(self._questions.oldest, max(4, 1.3 * kept)) + self._physics.segments, []
        for pair in common_pairs(self._census, _MAPS):
            first, second = (self._questions.ages(link, oldest, _MAP_AGES) for link in pair)
            chances = self._questions.keep_chances({pair[0]: first[:, None], pair[1]: second[None]})
            found.append(pictures.Map(pair, (first, second), chances))
        return found

    def plot_pairs(self, ax: Axes | Sequence[Axes] | None = None) -> Axes:
        """The likelier action over the ages of two links, with a panel for each common pair."""
        return pictures.two_links(ax, self.maps, self._step_ms, self._title)

    def plot_timeline(self, ax: Axes | None = None) -> Axes:
        """A stretch of the sampled chain that delivered most."""
        moments: Moments = moments_of(self._record, _TIMELINE_JUMPS)
        return timeline(ax, moments, self._step_ms, self._title)
