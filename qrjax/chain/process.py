"""One step of the chain under a policy, and the jump to the next step that matters."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from qrjax.arrays import FlagRows, Flags, Floats, Reals, Rows
from qrjax.chain.compiling import materialised
from qrjax.chain.decisions import (
    DECISIONS,
    KEEP,
    OF_DISTILLATION,
    Decider,
    Decision,
    answer_of,
    decisions_of,
)
from qrjax.chain.links import LinkPhysics
from qrjax.chain.luck import Luck, Noise, luck_of
from qrjax.chain.models import rules_of
from qrjax.chain.pairing import pair_up
from qrjax.chain.phases import PHASES, begin, offered, phase_of
from qrjax.chain.rows import over_rows
from qrjax.chain.state import State
from qrjax.physics.pairs import Pairs
from qrjax.physics.steps import Physics


class Transition(NamedTuple):
    """Everything that happened in a step."""

    luck: Luck
    before: dict[str, State]  # the state in which each phase began
    answers: dict[str, Rows]  # by decision
    delivered: Pairs
    after: State
    invalid: Flags | bool  # whether the policy answered with something that is no probability

    def seen_for(self, decision: Decision) -> State:
        return self.before[phase_of(decision).name]

    @property
    def held(self) -> State:
        """What the policy saw when it chose what to keep."""
        return self.seen_for(KEEP)

    @property
    def kept(self) -> FlagRows:
        return self.answers["keep"]


class Walk(NamedTuple):
    """Chains between two jumps."""

    state: State
    longest_jump: Floats  # [1, *batch], the steps until the policy must be asked again

    @classmethod
    def empty(cls, physics: Physics, chains: int, listens: bool) -> Walk:
        return cls(State.start(physics, chains, listens=listens), np.ones((1, chains), np.float32))


def _finish(
    now: Transition, first: int, noise: Noise, policy: Decider, physics: Physics
) -> Transition:
    """Runs the phases from the `first` on, from `now.after`. Answers that `now` has are kept."""
    luck, before, answers, delivered, state, invalid = now
    before, answers, made = dict(before), dict(answers), decisions_of(physics, policy)
    for phase in PHASES[first:]:
        if phase.decisions[0] in OF_DISTILLATION and phase.decisions[0] not in made:
            continue
        before[phase.name] = state
        for decision in phase.decisions:
            if decision in made and decision.name not in answers:
                answer = answer_of(decision, policy, state, physics)
                if decision.acts_on is not None and answer.dtype != jnp.bool_:
                    invalid |= over_rows(jnp.logical_or, jnp.isnan(answer))
                    answer = noise.coins[decision.name][: len(answer)] < answer
                answers[decision.name] = materialised(answer)
        state, pairs = phase.rule(state, answers, luck, LinkPhysics.of(physics))
        if phase is not PHASES[-1]:
            state, delivered = materialised((state, pairs or delivered))
    return Transition(luck, before, answers, delivered, state, invalid)


def advance(
    state: State, noise: Noise, policy: Decider, physics: Physics, longest_jump: Reals = 1
) -> Transition:
    """One step, after up to `longest_jump` − 1 idle ones where the physics skips."""
    if physics.skips:
        longest_jump = jnp.minimum(longest_jump, rules_of(state).quiet_steps(state))
    luck = materialised(luck_of(noise, state, physics, longest_jump))
    state = materialised(begin(state, luck, LinkPhysics.of(physics)))
    return _finish(Transition(luck, {}, {}, Pairs(0.0), state, False), 0, noise, policy, physics)


def otherwise(
    now: Transition,
    decision: Decision,
    answer: Rows,
    noise: Noise,
    policy: Decider,
    physics: Physics,
) -> Transition:
    """The same step under the same luck, had that decision had another answer."""
    at = PHASES.index(phase_of(decision))
    earlier = [own.name for phase in PHASES[: at + 1] for own in phase.decisions]
    answers = {name: own for name, own in now.answers.items() if name in earlier}
    start = now._replace(answers=answers | {decision.name: answer}, after=now.seen_for(decision))
    return _finish(start, at, noise, policy, physics)


def attempted(now: Transition) -> FlagRows:
    """The rows of the nodes that swapped, whether or not it worked."""
    state = now.before["swap"]
    if "use" in now.answers:
        return pair_up(state, now.answers["priority"], offered(state, now.answers)).ready
    ready = rules_of(state).ready(state, now.answers.get("priority"))
    return ready & now.answers.get("swap", True)


def jump(walk: Walk, noise: Noise, policy: Decider, physics: Physics) -> tuple[Walk, Transition]:
    """Goes to the next step in which an event fires or the policy may act, and takes it."""
    now = advance(walk.state, noise, policy, physics, walk.longest_jump[0])
    if not physics.skips:
        return Walk(now.after, walk.longest_jump), now
    acts = [
        decision.acted(now.seen_for(decision), answer)
        for name, answer in now.answers.items()
        if (decision := DECISIONS[name]).acts_on is not None and decision not in OF_DISTILLATION
    ]
    if "use" in now.answers:  # what a swap or a distillation leaves may be used in the next step
        acts.append(now.before["swap"].far != now.held.far)
    held, acted = now.held, over_rows(jnp.logical_or, jnp.concatenate(acts))[None]
    clock, pace = held.clock, rules_of(held).clock_pace(held, physics.node_weights)
    # At least far enough that a float32 age changes.
    waits = jnp.ceil(jnp.maximum(policy.next_look(held, acted) - clock, clock * 2.0**-23) / pace)
    soonest = over_rows(jnp.minimum, jnp.where(held.asked & now.kept, waits, jnp.inf))
    return Walk(now.after, jnp.maximum(soonest, 1)[None]), now
