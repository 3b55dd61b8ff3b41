"""One step of the chain: the rules in their order, and the jump to the next step that matters."""

from __future__ import annotations

from typing import NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
import numpy as np

from qrjax.arrays import AgeRows, FlagRows, FloatRows, Floats, Reals, Rows
from qrjax.chain import rules
from qrjax.chain.luck import Luck, Noise, luck_of
from qrjax.chain.rows import over_rows
from qrjax.chain.state import Layout, State
from qrjax.physics.steps import Physics


@runtime_checkable
class Decider(Protocol):
    """What the chain asks of a policy. `policies.base.Policy` says what each part means."""

    def keep(self, links: State) -> Rows: ...
    def swap(self, links: State) -> Rows: ...
    def next_look(self, links: State, acted: FlagRows) -> AgeRows: ...
    @property
    def controls_swaps(self) -> bool: ...


class Transition(NamedTuple):
    """Everything that happened in a step."""

    luck: Luck
    before_swap: State
    swapped: FlagRows | None  # None where every ready node swaps
    delivered_age: Reals  # 0 for no delivery
    held: State  # what the policy sees in phase 5
    kept: FlagRows
    after: State
    sound: Reals  # NaN if the policy gave no probability somewhere, and else 0


class Walk(NamedTuple):
    """Chains between two jumps."""

    state: State
    patience: Floats  # [1, *batch], the steps until the policy must be asked again

    @classmethod
    def empty(cls, layout: Layout, chains: int) -> Walk:
        return cls(State.empty(layout, chains), np.ones((1, chains), np.float32))


def _decide(chance: Rows, noise: FloatRows) -> tuple[FlagRows, Reals]:
    if chance.dtype == jnp.bool_:
        return chance, 0
    return noise < chance, over_rows(jnp.add, 0 * chance)


def finish_step(
    luck: Luck, state: State, swapped: FlagRows | None, noise: Noise, policy: Decider
) -> Transition:
    """Phases 3 to 5, once the swaps are chosen."""
    held, delivered_age = rules.deliver(rules.swap(state, swapped, luck.worked))
    kept, sound = _decide(policy.keep(held), noise.keep)
    after = rules.discard(held, kept)
    return Transition(luck, state, swapped, delivered_age, held, kept, after, sound)


def advance(
    state: State, noise: Noise, policy: Decider, physics: Physics, patience: Reals = 1
) -> Transition:
    """The five phases of a step, after up to `patience` − 1 idle ones where the physics skips."""
    luck = luck_of(noise, state, physics, patience)
    state = rules.generate(state, luck.fired, physics.node_weights, luck.steps)
    if not (physics.swap_control and policy.controls_swaps):
        return finish_step(luck, state, None, noise, policy)
    swapped, sound = _decide(policy.swap(state), noise.swap)
    now = finish_step(luck, state, swapped, noise, policy)
    return now._replace(sound=now.sound + sound)


def jump(walk: Walk, noise: Noise, policy: Decider, physics: Physics) -> tuple[Walk, Transition]:
    """Goes to the next step in which an event fires or the policy may act, and takes it."""
    now = advance(walk.state, noise, policy, physics, walk.patience[0])
    if not physics.skips:
        return Walk(now.after, walk.patience), now
    acts = now.held.stands & ~now.kept
    if now.swapped is not None:
        acts |= now.swapped & rules.ready(now.before_swap)
    after = now.after
    look = policy.next_look(after, over_rows(jnp.logical_or, acts)[None])
    # At least far enough that a float32 age changes.
    ahead = jnp.maximum(look - after.age, after.age * 2.0**-23)
    waits = jnp.ceil(ahead / rules.ageing(after, physics.node_weights))
    soonest = over_rows(jnp.minimum, jnp.where(after.stands, waits, jnp.inf))
    return Walk(after, jnp.maximum(soonest, 1)[None]), now
