"""The least hardware that reaches a target rate, over keys that can change smoothly.

The levers' improvements s cost Σ w s². That is least where w s points along the rate's gradient.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence

import numpy as np

from qrjax.arrays import HostVector
from qrjax.errors import InputError
from qrjax.physics.conversion import physics_of
from qrjax.physics.hardware import Hardware
from qrjax.pictures.style import label_of
from qrjax.policies.rule import entry_of
from qrjax.progress import at
from qrjax.study.designing.levers import Lever, cost_of, with_whole_modes
from qrjax.study.designing.probe import Probe, Reached
from qrjax.study.designing.requirements import Requirement
from qrjax.study.designing.root import first_reaching

_MAX_TURNS = 12
_NEAR = 4  # a distance up to which the limits are tried first
# By the method of the rates: how closely the improvement is found, how closely its direction, and
# the improvement each way from which the rate's slope is taken.
_TOLERANCES = {
    "exact": (1e-7, 2e-3, 0.05),
    "estimated": (1e-3, 2e-2, 0.05),
    "sampled": (1e-2, 0.08, 0.12),
}
_ROUNDING = 0.02  # the share of its cost that a plan may gain by having fewer digits
_ATTEMPTS = 4  # to confirm a plan or a requirement


class Search:
    """Moves some levers of a chain along one direction, which `aim` turns to the cheapest."""

    def __init__(
        self,
        probe: Probe,
        levers: Sequence[Lever],
        start: Hardware | None = None,
        may_worsen: bool = False,
    ) -> None:
        self.probe, self.levers, self.start = probe, levers, start or probe.scorer.hardware
        self._least = np.array([lever.least * may_worsen for lever in levers])
        self._most = np.array([lever.most for lever in levers])
        self._weights = np.array([lever.weight for lever in levers], float)
        self.direction: HostVector = self._weights.min(initial=math.inf) / self._weights
        self.distance = 0.0  # along the direction, at which the first policy meets the target

    @property
    def _ends(self) -> tuple[float, float]:
        least, most = self._least / self.direction, self._most / self.direction
        return float(least.min(initial=0)), float(most.max(initial=0))

    def hardware_at(self, distance: float) -> Hardware:
        """The hardware at that distance along the direction. Its modes may be fractional."""
        hardware, by = self.start, np.clip(distance * self.direction, self._least, self._most)
        for lever, improvement in zip(self.levers, by.tolist(), strict=True):
            hardware = lever.pulled(hardware, improvement) if improvement else hardware
        return hardware

    def rate(self, distance: float, policy: str | None = None) -> Reached:
        policy = policy or self.probe.policies[0]
        with at(f"{label_of(policy)}, trying a factor of {math.exp(min(distance, 21)):.3g}"):
            return self.probe.rate(self.hardware_at(distance), policy)

    def reach(self, policy: str | None = None) -> float:
        """The least distance at which the policy meets the target, or else the furthest one."""
        ends = self._ends
        # An α that is tuned anew makes the rate as rough as a grid does.
        finest = _TOLERANCES["estimated"][0] if self.start.bright_state_follows else 0.0
        return first_reaching(
            lambda distance: self.rate(distance, policy).key_rate / self.probe.target - 1,
            ends,
            min(max(self.distance, ends[0]), ends[1]),
            lambda distance: max(_TOLERANCES[self.rate(distance, policy).method][0], finest),
        )

    @property
    def is_reached(self) -> bool:
        return self.rate(self.distance).key_rate >= self.probe.target

    def aim(self) -> Search:
        self.distance = last = self._ends[1]
        if last < _NEAR and not self.is_reached:  # then no search is needed to see that
            return self
        self.distance = 0.0
        self.distance = self.reach()
        for _ in range(_MAX_TURNS):
            if len(self.levers) < 2 or not self.is_reached or self.distance == 0:
                return self
            slopes = self.probe.slopes(self.hardware_at(self.distance), self.levers)
            wanted = np.maximum(slopes / self._weights, 1e-3 * np.abs(slopes / self._weights).max())
            if not wanted.any():
                return self
            # Half a turn at a time, since an error's slope fades as it improves.
            turn = self.direction + wanted / wanted.max()
            turn /= turn.max()
            if (
                np.abs(turn - self.direction).max()
                < _TOLERANCES[self.rate(self.distance).method][1]
            ):
                return self
            self.direction = turn
            self.distance = self.reach()
        warnings.warn(
            "The search had not settled: this hardware reaches the target, but a cheaper mix of "
            "the keys may exist.",
            stacklevel=1,
        )
        return self

    def _slope(self, distance: float, policy: str) -> float:
        """Over a wider span, if the noise of the quick tunings hides the rise over a narrow one."""
        narrow = _TOLERANCES[self.rate(distance, policy).method][2]
        for span in (narrow, 4 * narrow):
            ends = [float(np.clip(distance + by, *self._ends)) for by in (-span, span)]
            below, above = (self.rate(end, policy) for end in ends)
            rise = above.key_rate - below.key_rate
            if rise >= (above.error or 0):
                break
        return rise / ((ends[1] - ends[0]) or 1)

    def _requirement(
        self, hardware: Hardware, safe: Hardware, rate: Reached, is_reached: bool, policy: str
    ) -> Requirement:
        cutoffs = {} if policy == "optimum" else entry_of(self.probe.policy(hardware, policy))
        built = self.probe.baselines(with_whole_modes(hardware)).scorer.hardware
        cost = cost_of(self.probe.levers, built)
        safe = built if safe == hardware else with_whole_modes(safe)
        return Requirement(built, rate.key_rate, is_reached, cost, *rate[1:], safe, cutoffs)

    def requirement(self, policy: str) -> Requirement:
        """The point along the direction at which a policy just meets the target."""
        target, (first, last) = self.probe.target, self._ends
        distance = self.distance if policy == self.probe.policies[0] else self.reach(policy)
        rate, doubt = self.rate(distance, policy), 0.0
        is_reached = rate.key_rate >= target
        if rate.method != "exact":
            rate = self.probe.quoted(self.hardware_at(distance), policy, 0)
            is_reached = is_reached or (rate.error is not None and rate.key_rate >= target)
            slope = self._slope(distance, policy) if is_reached and distance > first else 0
            # Newton's method takes out the bias of the grid or of the quick tunings.
            for draw in range(1, _ATTEMPTS):
                if slope <= 0 or rate.error is None:
                    break
                step = min(max(distance + (target - rate.key_rate) / slope, first), last) - distance
                before, distance, doubt = rate, distance + step, rate.error / slope
                rate = self.probe.quoted(self.hardware_at(distance), policy, draw)
                noise = 2 * (rate.error or 0)
                if abs(rate.key_rate - target) <= noise or distance in (first, last) or not step:
                    break
                if abs(rise := rate.key_rate - before.key_rate) > noise and rise * step > 0:
                    slope = rise / step
        hardware, safe = self.hardware_at(distance), self.hardware_at(distance + doubt)
        return self._requirement(hardware, safe, rate, is_reached, policy)

    def _rounded(self, distance: float) -> Hardware:
        """Rounds the hardware to the fewest digits that add little to the cost."""
        exact = with_whole_modes(self.hardware_at(distance))
        for digits in (2, 3, 4):
            hardware = exact
            for lever in (lever for lever in self.levers if lever.key != "modes"):
                hardware = lever.rounded(hardware, digits)
            costs = [cost_of(self.probe.levers, chain) for chain in (hardware, exact)]
            try:
                physics_of(hardware := hardware.replace())
            except InputError:  # as a T2 above twice T1
                continue
            if costs[0] <= (1 + _ROUNDING) * costs[1] or digits == 4:
                return hardware
        return exact

    def plan(self) -> Requirement:
        """Round numbers at which the fully tuned first policy passes the target by its error."""
        policy, target, last = self.probe.policies[0], self.probe.target, self._ends[1]
        distance = self.distance
        for attempt in range(_ATTEMPTS):
            hardware = self._rounded(distance)
            is_exact = self.rate(self.distance).method == "exact"
            rate = (
                self.probe.rate(hardware, policy)
                if is_exact
                else self.probe.quoted(hardware, policy, attempt)
            )
            spare = rate.key_rate - (rate.error or 0) - target
            # The search's quick tunings may have asked for more than a full tuning needs.
            is_lavish = not (attempt or is_exact) and distance > 0 and spare > _ROUNDING * target
            if (spare >= 0 and not is_lavish) or (spare < 0 and distance >= last):
                break
            slope = max(self._slope(self.distance, policy), 0.05 * target)
            step = (2**attempt * (rate.error or 0) - spare) / slope
            distance = min(max(distance + step, 0), last)
        is_reached = rate.error is not None and rate.key_rate >= target
        return self._requirement(hardware, hardware, rate, is_reached, policy)
