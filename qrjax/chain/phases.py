"""The order of a step. The sampler, the solver, the learner and the gym all take it from here.

A step begins with its luck: links are made and lost, and all age. The phases follow.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple, TypeAlias

from qrjax.arrays import NodeRows, Rows
from qrjax.chain import distilling, rules
from qrjax.chain.decisions import DELIVER, DISTIL, ENDS, KEEP, PRIORITY, SWAP, USE, Decision
from qrjax.chain.links import LinkPhysics
from qrjax.chain.luck import Luck
from qrjax.chain.models import rules_of
from qrjax.chain.state import State
from qrjax.physics.pairs import Pairs

Answers: TypeAlias = Mapping[str, Rows]  # by decision; one that is not made is left out
Outcome: TypeAlias = tuple[State, Pairs | None]


class Phase(NamedTuple):
    name: str
    decisions: tuple[Decision, ...]  # asked about the state in which it begins
    rule: Callable[[State, Answers, Luck, LinkPhysics], Outcome]


def begin(state: State, luck: Luck, physics: LinkPhysics) -> State:
    return rules_of(state).generate(state, luck.fired, physics, luck.steps)


def offered(state: State, answers: Answers) -> NodeRows | None:
    """The nodes at which each link may be joined. None if no link is ever held back."""
    if "use" not in answers:
        return None
    return answers["ends"] * (answers["use"] | ~distilling.is_stored(state))


def _swap(state: State, answers: Answers, luck: Luck, physics: LinkPhysics) -> Outcome:
    chosen, priority, ends = answers.get("swap"), answers.get("priority"), offered(state, answers)
    return rules_of(state).swap(state, chosen, luck.worked, priority, physics, ends), None


def _deliver(state: State, answers: Answers, luck: Luck, physics: LinkPhysics) -> Outcome:
    held = DELIVER.acted(state, answers["deliver"]) if "deliver" in answers else None
    return rules.deliver(state, held)


def _distil(state: State, answers: Answers, luck: Luck, physics: LinkPhysics) -> Outcome:
    if "distil" not in answers or luck.distilling is None:
        return state, None
    return distilling.distil(state, answers["distil"], luck.distilling, physics), None


def _discard(state: State, answers: Answers, luck: Luck, physics: LinkPhysics) -> Outcome:
    return rules_of(state).discard(state, answers["keep"]), None


PHASES = (
    Phase("swap", (SWAP, PRIORITY, USE, ENDS), _swap),
    Phase("deliver", (DELIVER,), _deliver),
    Phase("distil", (DISTIL,), _distil),
    Phase("discard", (KEEP,), _discard),
)


def phase_of(decision: Decision) -> Phase:
    return next(phase for phase in PHASES if decision in phase.decisions)


def stages(made: Collection[Decision]) -> dict[str, list[Phase]]:
    """Cuts the step wherever one of these decisions is asked. The first stage is "luck"."""
    found: dict[str, list[Phase]] = {"luck": []}
    for phase in PHASES:
        if any(decision in made for decision in phase.decisions):
            found[phase.name] = []
        found[list(found)[-1]].append(phase)
    return found


def run_stage(
    stage: Sequence[Phase], state: State, answers: Answers, luck: Luck, physics: LinkPhysics
) -> Outcome:
    """For a caller that has the answers already."""
    delivered = None
    for phase in stage:
        state, pairs = phase.rule(state, answers, luck, physics)
        delivered = pairs or delivered
    return state, delivered
