"""The kinds of decision that a policy makes. The step, the learner and `explain` loop over them.

`phases.PHASES` says when each is asked.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp

from qrjax.arrays import AgeRows, FlagRows, Rows
from qrjax.chain import distilling, rules
from qrjax.chain.pairing import pair_up, simple_priority
from qrjax.chain.state import State
from qrjax.physics.steps import Physics


@runtime_checkable
class Decider(Protocol):
    """What the chain asks of a policy. `policies.base.Policy` says what each part means."""

    def answer(self, decision: Decision, links: State) -> Rows | None: ...
    def next_look(self, links: State, acted: FlagRows) -> AgeRows: ...
    def makes(self, decision: Decision) -> bool: ...


class Decision(NamedTuple):
    name: str  # of the policy's method, and of the network's head
    offered: Callable[[Physics], bool]  # whether a chain has this choice
    asked: Callable[[State], FlagRows]  # the rows on which it matters
    # The answer that changes the chain. None for a ranking, whose opposite exchanges two links
    # where that of the others turns one yes or no.
    acts_on: bool | None
    verb: str = ""  # for that answer, in a census
    stream: int = 0  # of the random numbers for a policy that answers with a probability

    def acted(self, state: State, answer: FlagRows) -> FlagRows:
        return self.asked(state) & (answer if self.acts_on else ~answer)


KEEP = Decision("keep", lambda _: True, lambda state: state.asked, False, "drop", 3)
SWAP = Decision("swap", lambda physics: physics.swap_control, rules.ready, True, "swap", 2)
PRIORITY = Decision("priority", lambda physics: physics.memories > 1, lambda own: own.stands, None)
_distils = operator.attrgetter("distils")
USE = Decision("use", _distils, distilling.has_partner, False, "hold", 8)
# At which of its nodes a link may be joined, as `pairing.pair_up` takes it.
ENDS = Decision("ends", _distils, lambda own: own.stands, None)
DELIVER = Decision("deliver", _distils, distilling.is_whole, False, "hold", 9)
DISTIL = Decision("distil", _distils, distilling.has_twin, True, "mark", 10)
OF_DISTILLATION = (USE, ENDS, DELIVER, DISTIL)
DECISIONS = {decision.name: decision for decision in (KEEP, SWAP, PRIORITY, *OF_DISTILLATION)}


def decisions_of(physics: Physics, policy: Decider | None = None) -> list[Decision]:
    """Those that this chain offers, and that the policy makes if one is given."""
    offered = [own for own in DECISIONS.values() if own.offered(physics)]
    return [own for own in offered if policy is None or policy.makes(own)]


def answer_of(decision: Decision, policy: Decider, state: State, physics: Physics) -> Rows:
    """A policy may leave the ranking to the chain."""
    answer = policy.answer(decision, state)
    return simple_priority(state, physics.ranking) if answer is None else answer


def may_act(policy: Decider, state: State, physics: Physics) -> FlagRows:
    """[1, *batch]: whether the policy has any chance of changing this state."""
    answers = {
        decision: answer_of(decision, policy, state, physics)
        for decision in decisions_of(physics, policy)
    }
    acting = [
        decision.asked(state) & (answer != (not decision.acts_on))
        for decision, answer in answers.items()
        if decision.acts_on is not None and decision not in (USE, DELIVER)
    ]
    if USE in answers:  # to hold a link is to wait, and it is a link let go that changes the chain
        offered = answers[ENDS] * ((answers[USE] > 0) | ~distilling.is_stored(state))
        acting.append(pair_up(state, answers[PRIORITY], offered).ready)
        acting.append(DELIVER.asked(state) & (answers[DELIVER] > 0))
    return jnp.any(jnp.concatenate(acting), axis=0, keepdims=True)
