"""One step of the chain: the rules in their order, and the jump to the next step that matters."""

from __future__ import annotations

from typing import NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
import numpy as np

from qrjax.arrays import AgeRows, FlagRows, FloatRows, Floats, Reals, Rows
from qrjax.chain import rules
from qrjax.chain.compiling import materialised
from qrjax.chain.local import news, qubits
from qrjax.chain.luck import Luck, Noise, luck_of
from qrjax.chain.pairing import pair_up, simple_priority
from qrjax.chain.rows import over_rows
from qrjax.chain.state import Layout, State
from qrjax.physics.steps import Physics


@runtime_checkable
class Decider(Protocol):
    """What the chain asks of a policy. `policies.base.Policy` says what each part means."""

    def keep(self, links: State) -> Rows: ...
    def swap(self, links: State) -> Rows: ...
    def priority(self, links: State) -> Rows | None: ...
    def next_look(self, links: State, acted: FlagRows) -> AgeRows: ...
    @property
    def controls_swaps(self) -> bool: ...


class Swaps(NamedTuple):
    """What was chosen in phase 3. None where there is no choice."""

    chosen: FlagRows | None = None
    priority: Rows | None = None


class Transition(NamedTuple):
    """Everything that happened in a step."""

    luck: Luck
    before_swap: State
    swaps: Swaps
    delivered_age: AgeRows  # 0 for no delivery
    held: State  # what the policy sees in phase 5
    kept: FlagRows
    after: State
    sound: Reals  # NaN if the policy gave no probability somewhere, and else 0


class Walk(NamedTuple):
    """Chains between two jumps."""

    state: State
    longest_jump: Floats  # [1, *batch], the steps until the policy must be asked again

    @classmethod
    def empty(cls, layout: Layout, chains: int, listens: bool) -> Walk:
        return cls(State.empty(layout, chains, listens=listens), np.ones((1, chains), np.float32))


def _decide(chance: Rows, noise: FloatRows) -> tuple[FlagRows, Reals]:
    if chance.dtype == jnp.bool_:
        return chance, 0
    return noise[: len(chance)] < chance, over_rows(jnp.add, 0 * chance)


def finish_step(
    luck: Luck, state: State, swaps: Swaps, noise: Noise, policy: Decider
) -> Transition:
    """Phases 3 to 5, once the swaps are chosen."""
    held, delivered_age = materialised(
        rules.deliver(rules.swap(state, swaps.chosen, luck.worked, swaps.priority))
    )
    kept, sound = materialised(_decide(policy.keep(held), noise.keep))
    return Transition(
        luck, state, swaps, delivered_age, held, kept, rules.discard(held, kept), sound
    )


def advance(
    before: State, noise: Noise, policy: Decider, physics: Physics, longest_jump: Reals = 1
) -> Transition:
    """One step, after up to `longest_jump` − 1 idle ones where the physics skips."""
    if physics.local and physics.skips:
        longest_jump = jnp.minimum(longest_jump, news.quiet_steps(before))
    luck = materialised(luck_of(noise, before, physics, longest_jump))
    state = materialised(rules.generate(before, luck.fired, physics.node_weights, luck.steps))
    if state.news is not None:
        state = news.hear(before, state, physics.weights, luck.steps, physics.skips)
    sound: Reals = 0.0
    swaps = Swaps()
    if physics.memories > 1:
        own = policy.priority(state)
        swaps = Swaps(
            priority=materialised(simple_priority(state, physics.ranking) if own is None else own)
        )
    elif physics.swap_control and policy.controls_swaps:
        chosen, sound = _decide(policy.swap(state), noise.swap)
        swaps = Swaps(chosen)
    now = finish_step(luck, state, swaps, noise, policy)
    return now._replace(sound=now.sound + sound)


def attempted(now: Transition) -> FlagRows:
    """The rows of the nodes that swapped, whether or not it worked."""
    state = now.before_swap
    if state.layout.local:
        return qubits.at_near(state, qubits.full(state))
    ready = pair_up(state, now.swaps.priority).ready
    return ready if now.swaps.chosen is None else ready & now.swaps.chosen


def jump(walk: Walk, noise: Noise, policy: Decider, physics: Physics) -> tuple[Walk, Transition]:
    """Goes to the next step in which an event fires or the policy may act, and takes it."""
    now = advance(walk.state, noise, policy, physics, walk.longest_jump[0])
    if not physics.skips:
        return Walk(now.after, walk.longest_jump), now
    held, acts = now.held, now.held.asked & ~now.kept
    if now.swaps.chosen is not None:
        acts |= attempted(now)
    look = policy.next_look(held, over_rows(jnp.logical_or, acts)[None])
    age, pace = held.age, rules.ageing(held, physics.node_weights)
    if physics.local:
        age, pace = news.heard_of(held).stored, 1
    # At least far enough that a float32 age changes.
    waits = jnp.ceil(jnp.maximum(look - age, age * 2.0**-23) / pace)
    soonest = over_rows(jnp.minimum, jnp.where(held.asked & now.kept, waits, jnp.inf))
    return Walk(now.after, jnp.maximum(soonest, 1)[None]), now
