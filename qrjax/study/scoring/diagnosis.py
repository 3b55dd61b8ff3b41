"""Whether any policy could make a key on a chain, and if none could, what would mend that."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterator

import numpy as np

from qrjax.physics.conversion import physics_of
from qrjax.physics.distillation import best_survivor
from qrjax.physics.hardware import Hardware
from qrjax.physics.margins import can_be_of_use, margin_of
from qrjax.physics.objectives import Objective, fidelity
from qrjax.physics.rate import RateEstimate
from qrjax.physics.steps import Physics
from qrjax.study.scoring import advice, remedies


@dataclasses.dataclass(frozen=True, repr=False)
class Diagnosis:
    """Why a chain makes little or no key, given that some policy was found to make `rate`."""

    hardware: Hardware
    objective: Objective
    rate: RateEstimate

    @functools.cached_property
    def _physics(self) -> Physics:
        return physics_of(self.hardware)

    @property
    def best_fidelity(self) -> float:
        """The fidelity of a pair whose links were all made in one step; with distillation, a bound.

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
        return margin_of(self._physics, self.objective, np.asarray(self._physics.log_unstored)) >= 0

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
            yield "Even with perfect memories, the links and swaps make too many errors for a key."
        elif self.is_hopeless:
            yield "Even a single step in these memories makes too many errors for a key."
        elif self.rate.key_rate == 0 and self.rate.raw_rate and self.memory_can_help:
            yield "Links wait so long that too many errors build up. A shorter cut-off would help."
        if self._physics.distils and not self._physics.can_distil:
            yield advice.NOTHING_TO_DISTIL
        yield from advice.swamped_notes(self.hardware)
        if self.is_hopeless:
            yield from self._remedies()
        if not self.rate.key_rate and not self.memory_can_help:
            yield advice.distillation_note(self._distilling)
        if self.memory_can_help and (note := advice.short_memory_note(self.hardware)):
            yield note

    def _remedies(self) -> Iterator[str]:
        if self.would_suffice:
            values = " or ".join(advice.as_overrides(self.would_suffice))
            yield f"The rate rises above zero only from {values}, so aim well beyond that."
        if remedies.tuning_suffices(self.hardware, self.objective):
            yield "Another bright state would give some key. Give env.bright_state=best to find it."
        elif not self.would_suffice:
            yield "Making one part perfect is not enough. Improve several, or use fewer segments."
