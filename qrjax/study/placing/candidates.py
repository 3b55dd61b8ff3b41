"""A layout under trial, with the protocol that it is run with."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qrjax.physics.hardware import Hardware
from qrjax.physics.objectives import Objective
from qrjax.study.tuning.best_protocol import tuned_protocol
from qrjax.study.tuning.first_guess import Guess, guesses, rough_pairs, rough_rate
from qrjax.study.tuning.judges import Judge, knock_out
from qrjax.study.tuning.protocol import Protocol

# The least delivered pairs per link made, for a race to rank layouts and a sample to give a rate.
_TO_RACE, _TO_SAMPLE = 1e-4, 1e-6


class Prospect(NamedTuple):
    """A layout's rating by formulas alone, with no sampling. The larger tuple is the better."""

    has_key: bool
    can_race: bool
    can_sample: bool
    rough_rate: float  # with no key, the best pair's margin for a key, which is negative


@dataclasses.dataclass(frozen=True)
class Candidate:
    sites: tuple[int, ...]
    guess: Guess
    protocol: Protocol
    path: int = 0  # an index into the routes that are searched

    @classmethod
    def of(
        cls, sites: Sequence[int], hardware: Hardware, objective: Objective, path: int = 0
    ) -> Candidate:
        """A layout with a guessed protocol. Raises `UnusableLinkError` if a segment is too long."""
        guess = guesses(hardware, objective)[0]
        return cls(tuple(sites), guess, Protocol.guessed(hardware, objective, guess), path)

    @functools.cached_property
    def prospect(self) -> Prospect:
        physics, objective = self.protocol.physics, self.protocol.objective
        if self.guess.margin < 0 and objective.is_convex:
            return Prospect(False, False, False, self.guess.margin)
        window = max(self.protocol.cutoffs, default=1) / 2
        pairs = rough_pairs(physics, window)
        links = np.minimum(physics.links_a_step, physics.segment_memories / window + pairs)
        share = float(pairs / links.sum())
        rate = rough_rate(physics, objective, self.guess.rounds)
        return Prospect(True, share > _TO_RACE, share > _TO_SAMPLE, rate)

    def with_protocol_of(self, other: Candidate) -> Candidate:
        """This layout, with the protocol that was tuned for the similar layout `other`."""
        return dataclasses.replace(self, protocol=other.protocol.carried_to(self.protocol))

    def tuned(self, judge: Judge, thorough: bool = True) -> Candidate:
        return dataclasses.replace(self, protocol=tuned_protocol(self.protocol, judge, thorough))


def winner_of(candidates: Sequence[Candidate], judge: Judge) -> Candidate:
    return candidates[knock_out([candidate.protocol.entrant for candidate in candidates], judge)]
