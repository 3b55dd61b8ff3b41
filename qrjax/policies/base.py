"""The one interface through which every policy is sampled, solved, saved and explained."""

from __future__ import annotations

import abc
import copy
import functools
from collections.abc import Mapping
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from qrjax.arrays import AgeRows, FlagRows, Floats, HostVector, Rows, float64
from qrjax.chain.beliefs import Hearing
from qrjax.chain.decisions import Decision
from qrjax.chain.layout import Layout
from qrjax.chain.pairing import AT_LEFT, AT_RIGHT, simple_priority
from qrjax.chain.rules import ready
from qrjax.chain.state import Links, State
from qrjax.chain.views import listed_state, matrix_of, state_of
from qrjax.errors import InputError
from qrjax.physics.conversion import physics_of
from qrjax.physics.hardware import Hardware
from qrjax.physics.steps import Physics
from qrjax.policies.answers import as_users_see, checked_answer, has_whole_ages


class Choices(NamedTuple):
    """[batch, link], and 0 where no link is listed."""

    keep: Floats  # the chance that each link is kept
    place: Floats  # from 1, in the order in which the nodes would join them


class Policy(abc.ABC):
    """Decides which links to keep. It gives probabilities, or booleans if it is deterministic."""

    @abc.abstractmethod
    def keep(self, links: Links | State) -> Rows:
        """The chance of keeping the link in each row. Rows with no link are ignored."""

    def swap(self, links: Links | State) -> Rows:
        """The chance that each row's node swaps if it is ready, asked only under swap control."""
        return jnp.ones_like(links.far, dtype=bool)

    def priority(self, links: Links | State) -> Rows | None:
        """With several memories, a number for each link: a node joins the higher ones first.

        None leaves the order to `env.ranking`.
        """
        return None

    def use(self, links: State) -> Rows:
        """With distillation, the chance that each link may be swapped or delivered now."""
        return jnp.ones_like(links.far, dtype=bool)

    def distil(self, links: State) -> Rows:
        """With distillation, the chance that each link is marked. Marked twins are distilled."""
        return jnp.zeros_like(links.far, dtype=bool)

    def deliver(self, links: State) -> Rows:
        """`use`, asked again after the swaps for the links from end to end."""
        return self.use(links)

    def ends(self, links: State) -> Rows:
        """The nodes at which a link that is used may be joined."""
        return jnp.full_like(links.far, AT_LEFT + AT_RIGHT)

    @property
    def distils(self) -> bool:
        """False if `use` always says yes, and `distil` no."""
        return False

    def makes(self, decision: Decision) -> bool:
        """A policy that always swaps need not be asked about it, and likewise for distilling."""
        return not decision.made_if or getattr(self, decision.made_if)

    def answer(self, decision: Decision, links: State) -> Rows | None:
        """What the method of that decision's name says."""
        return getattr(self, decision.name)(links)

    def next_look(self, links: Links | State, acted: FlagRows) -> AgeRows:
        """For each link, an age before which the policy surely neither drops nor swaps.

        `links` is what `keep` has just seen, and `acted` whether it dropped or swapped. The sampler
        skips the steps until a kept link reaches that age. By default it skips none.
        """
        return links.age

    @property
    def controls_swaps(self) -> bool:
        """False if `swap` always says yes."""
        return False

    @property
    def waits_for_reach(self) -> bool:
        """Whether a node that acts alone puts a swap off until its links are long enough."""
        return False

    @property
    def listens(self) -> bool:
        """Whether the policy needs the nodes' messages, on a chain with local knowledge."""
        return False

    @property
    def hearing(self) -> Hearing:
        return Hearing.EVERYTHING if self.listens else Hearing.DEATHS

    @property
    def horizon(self) -> int | None:
        """An age at which every link is dropped, and past which no two ages look different."""
        return None

    @property
    def segments(self) -> int | None:
        """The only chain length that the policy fits, or None if it fits any."""
        return None

    @property
    def layout(self) -> Layout | None:
        """The layout of the chain that the policy was made for, if any."""
        return None

    def segment_cutoffs(self, segments: int) -> HostVector | None:
        """For a rule of cut-offs, the one that drops each segment's link while it is not joined."""
        return None

    def made_on(self, chain: Hardware | Mapping[str, object]) -> Self:
        """A copy that has its chain as `hardware`, and settles another chain's open keys likewise.

        Neither is part of the pytree, so neither can cause a compilation.
        """
        marked, is_whole = copy.copy(self), isinstance(chain, Hardware)
        keys = chain.protocol_keys if isinstance(chain, Hardware) else chain
        vars(marked).update(hardware=chain if is_whole else None, _protocol_keys=keys)
        return marked

    @property
    def protocol_keys(self) -> Mapping[str, object] | None:
        """The keys that `made_on` was given."""
        return getattr(self, "_protocol_keys", None)

    def for_chain(self, segments: int) -> Policy:
        """The policy as it runs on a chain of this length."""
        if self.segments not in (None, segments):
            raise InputError(
                f"env.segments={segments}: this policy fits only {self.segments} segments. "
                + self.mend_for_length(segments)
            )
        return self

    def mend_for_length(self, segments: int) -> str:
        return "Give one that was made for this chain."

    def for_layout(self, layout: Layout) -> Policy:
        """The policy as it runs on a chain of this layout."""
        if layout.local:
            raise InputError(
                f"env.knowledge=local: policy={self!r} sees the whole chain, which no node can. "
                "Train on this chain, or give timers, as in cutoff=5."
            )
        if self.distils and not layout.distils:
            raise InputError(f"policy={self!r} distils: add env.distillation=true.")
        return self.for_chain(layout.segments)

    def for_physics(self, physics: Physics) -> Policy:
        """The policy as it runs on this chain, whose figures it may then see."""
        return self.for_layout(Layout.of(physics))

    def keep_probability(self, ages: ArrayLike, hardware: Hardware | None = None) -> Floats:
        """Maps ages [batch, n + 1, n + 1], 0 for no link, to the chance that each link is kept.

        The ends are those of `hardware`, or else of the chain that the policy was made for.
        """
        policy, state = self._outside(ages, hardware)
        with float64():
            return matrix_of(state, policy.answer_outside("keep", state))

    def swap_probability(self, ages: ArrayLike, hardware: Hardware | None = None) -> Floats:
        """Maps the same ages to [batch, n + 1], the chance that each node swaps in phase 3."""
        policy, state = self._outside(ages, hardware)
        with float64():
            return matrix_of(state, policy.answer_outside("swap", state) * ready(state)).sum(axis=2)

    def choices(self, links: ArrayLike, hardware: Hardware) -> Choices:
        """For links [batch, link, 3], each (left node, right node, age), or zeros for none.

        This view holds any state, also one with several links between the same nodes.
        """
        physics = self._physics_on(hardware)
        state, rows = listed_state(links, Layout.of(physics))
        policy = self._fitted(state, physics)
        with float64():
            chosen = policy.priority(state)
            priority = simple_priority(state, physics.ranking) if chosen is None else chosen
            answers = (
                policy.answer_outside("keep", state),
                np.where(state.stands, -priority, np.inf),
            )
        keep, order = (
            np.take_along_axis(np.asarray(part, float), rows, axis=0).T for part in answers
        )
        listed = np.asarray(links)[..., 1] > 0
        place = np.lexsort((rows.T, np.where(listed, order, np.inf))).argsort(axis=1) + 1
        return Choices(keep * listed, place * listed)

    def _physics_on(self, hardware: Hardware) -> Physics:
        knows = isinstance(hardware, Hardware) and self.protocol_keys
        return physics_of(hardware.as_made_for(self.protocol_keys or {}) if knows else hardware)

    def _outside(self, ages: ArrayLike, hardware: Hardware | None) -> tuple[Policy, State]:
        physics = None if hardware is None else self._physics_on(hardware)
        layout = self.layout if physics is None else Layout.of(physics)
        if layout is not None and layout.memories > 1:
            raise InputError(
                f"ages cannot hold the links of env.memories={layout.memories}: "
                "give a list of them to choices(links, hardware)."
            )
        state = state_of(ages, layout is not None and layout.measuring_ends)
        return self._fitted(state, physics), state

    def _fitted(self, state: State, physics: Physics | None) -> Policy:
        if any(chain is not None and chain.local for chain in (self.layout, physics)):
            raise InputError(
                "With env.knowledge=local a node acts on what it has "
                "heard, which ages do not tell: "
                "give that to keep_qubit, or see the policy at work with qrjax.habits."
            )
        if self.distils:
            raise InputError(
                "A policy that distils goes by each link's state, which ages do not tell: see it "
                "at work with qrjax.habits."
            )
        if physics is None:
            return self.for_layout(state.layout)
        if physics.segments != state.segments:
            raise InputError(f"ages has {state.segments + 1} nodes: give env.segments + 1.")
        return self.for_physics(physics)

    @property
    def runs_users_code(self) -> bool:
        """Whether nothing may be assumed of its answers."""
        return False

    @property
    def is_built_in(self) -> bool:
        return type(self).__module__.startswith("qrjax.")

    @functools.partial(jax.jit, static_argnames="name")
    def _compiled(self, name: str, state: State) -> Rows:
        return getattr(self, name)(state)

    def answer_outside(self, name: str, state: State) -> Rows:
        """What the method of that name says, for a caller outside any jitted function."""
        if self.is_built_in:
            return self._compiled(name, state)
        shown = as_users_see(jax.tree.map(jnp.asarray, state), has_whole_ages(state))
        return checked_answer(self, name, lambda ask: ask(shown), state.stands)


def just_below(age: Floats) -> Floats:
    """A limit slightly under `age`, so that float32 rounding cannot keep a link a step too long."""
    return age - jnp.minimum(4e-6 * age, 2.0**-6)
