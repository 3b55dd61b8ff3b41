"""The key rate of a policy as it trained, pooled over stretches that are long enough to read."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy.ndimage import uniform_filter1d

from qrjax.arrays import HostInts, HostMatrix, HostVector
from qrjax.physics.labels import title_of
from qrjax.physics.objectives import Means, Objective, tangent
from qrjax.physics.rate import unit_of
from qrjax.pictures import rates
from qrjax.ppo.trainer import MetricsRow, Trainer
from qrjax.study.scoring.scorer import Scorer
from qrjax.tables import Row, Tabular, TextTable, with_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEWEST_POINTS, _MOST_POINTS = 10, 100
_WANTED_ERROR = 0.03  # relative 3σ of a point near the end
_NEIGHBOURS = 24  # updates whose scatter gives the error of one


def _scatter(rewards: HostVector) -> HostVector:
    """The variance of each update's mean reward, from successive differences.

    Unlike the deviations from a mean, those hardly grow while the policy improves.
    """
    if len(rewards) < 2:
        return rewards**2
    halves = np.diff(rewards) ** 2 / 2
    return np.maximum(uniform_filter1d(np.append(halves, halves[-1]), _NEIGHBOURS), 0)


def pooled(objective: Objective, means: HostMatrix, steps: HostVector) -> HostMatrix:
    """A row (last update, key a step, its 3σ) for each stretch, from means [update, field].

    `steps` is proportional to the time that each update covers.
    """

    def point(updates: HostInts) -> tuple[int, float, float]:
        share = steps[updates] / steps[updates].sum()
        key, weights = tangent(objective, share @ means[updates])
        error = 3 * np.sqrt(share**2 @ _scatter(means @ weights)[updates])
        return int(updates[-1]), max(key, 0), min(error, max(key + error, 0))

    updates = np.arange(len(means))
    _, key, error = point(updates[len(means) // 2 :])
    enough = 2 * (_WANTED_ERROR * key / error) ** 2 if error else _MOST_POINTS
    count = min(int(np.clip(enough, _FEWEST_POINTS, _MOST_POINTS)), len(means))
    return np.array([point(stretch) for stretch in np.array_split(updates, count)])


@dataclasses.dataclass(frozen=True, repr=False)
class LearningCurve(Tabular):
    """The key rate while training. It is not the saved policy's, since the chains explore."""

    points: list[tuple[float, float]]  # (steps, key rate)
    title: str
    unit: str
    set_back: bool = False  # whether the policy is the rule that training started from
    errors: Sequence[float] = ()  # 3σ of each point

    @classmethod
    def of(
        cls, trainer: Trainer, member: int, rows: Sequence[MetricsRow], scorer: Scorer
    ) -> LearningCurve:
        rows = [row for row in rows if row["seed"] == trainer.seeds[member]]
        title, unit = title_of(scorer.hardware), unit_of(scorer.physics, scorer.objective)
        if not rows:
            return cls([], title, unit)
        means = np.nan_to_num([[row[name] for name in Means._fields] for row in rows])
        steps = np.nan_to_num([row.get("steps_a_jump", 1) for row in rows], nan=1)
        ends, keys, errors = pooled(scorer.objective, means, steps).T.tolist()
        scale = float(scorer.physics.steps_per_second)
        points = [
            (rows[int(end)]["steps"], key * scale) for end, key in zip(ends, keys, strict=True)
        ]
        return cls(points, title, unit, errors=[error * scale for error in errors])

    @property
    def arrays(self) -> rates.Curve:
        steps, key_rates = np.reshape(self.points, (-1, 2)).T
        return rates.Curve(steps, key_rates, np.array(self.errors or 0 * key_rates))

    def rows(self) -> list[Row]:
        return [
            {"steps": steps, "key_rate": rate, "error": error, "unit": self.unit}
            for (steps, rate), error in zip(self.points, self.arrays.errors.tolist(), strict=True)
        ]

    def parts(self) -> list[TextTable | str]:
        shown = np.transpose(self.arrays)[:: -max(len(self.points) // 5, 1)][::-1]
        lines = ([f"{steps:,.0f}", with_error(rate, error)] for steps, rate, error in shown)
        return [[["steps", f"while training ({self.unit})"], *lines]]

    def plot(self, ax: Axes | None = None, levels: dict[str, float | None] | None = None) -> Axes:
        """`levels` draws other policies' rates as lines, as from `Comparison.levels()`."""
        return rates.learning_curves(
            ax, [self.arrays], rates.Levels(levels or {}), self.title, self.unit
        )
