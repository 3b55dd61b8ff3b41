"""The one interface through which every policy is sampled, solved, saved and explained."""

from __future__ import annotations

import abc

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from qrjax.arrays import AgeRows, FlagRows, Floats, Rows, float64
from qrjax.chain.rules import ready
from qrjax.chain.state import Layout, Links, State
from qrjax.chain.views import matrix_of, state_of
from qrjax.errors import InputError
from qrjax.physics.hardware import Hardware


class Policy(abc.ABC):
    """Decides which links to keep. It gives probabilities, or booleans if it is deterministic."""

    @abc.abstractmethod
    def keep(self, links: Links | State) -> Rows:
        """The chance of keeping the link in each row. Rows with no link are ignored."""

    def swap(self, links: Links | State) -> Rows:
        """The chance that each row's node swaps if it is ready, asked only under swap control."""
        return jnp.ones_like(links.far, dtype=bool)

    def next_look(self, links: Links | State, acted: FlagRows) -> AgeRows:
        """For each link, an age before which the policy surely neither drops nor swaps.

        `links` is the state that it left, and `acted` whether it has just dropped or swapped. The
        sampler skips the steps until a link reaches that age. By default it skips none.
        """
        return links.age

    @property
    def controls_swaps(self) -> bool:
        """False if `swap` always says yes."""
        return False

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
        """That of the chain that it was made for, if any."""
        return None

    def for_chain(self, segments: int) -> Policy:
        """The policy as it runs on a chain of this length."""
        if self.segments not in (None, segments):
            raise InputError(
                f"env.segments={segments}: this policy fits only {self.segments} segments. "
                "Train with ppo.network=shared for one that runs on any length."
            )
        return self

    def for_layout(self, layout: Layout) -> Policy:
        """The policy as it runs on a chain of this layout."""
        return self.for_chain(layout.segments)

    def keep_probability(self, ages: ArrayLike, hardware: Hardware | None = None) -> Floats:
        """Maps ages [batch, n + 1, n + 1], 0 for no link, to the chance that each link is kept.

        The ends are those of `hardware`, or else of the chain that the policy was made for.
        """
        policy, state = self._outside(ages, hardware)
        with float64():
            return matrix_of(state, keep_chances(policy, state))

    def swap_probability(self, ages: ArrayLike, hardware: Hardware | None = None) -> Floats:
        """Maps the same ages to [batch, n + 1], the chance that each node swaps in phase 3."""
        policy, state = self._outside(ages, hardware)
        with float64():
            return matrix_of(state, swap_chances(policy, state)).sum(axis=2)

    def _outside(self, ages: ArrayLike, hardware: Hardware | None) -> tuple[Policy, State]:
        from qrjax.policies.own import adopted  # it subclasses this class

        measuring = self.layout is not None and self.layout.measuring_ends
        state = state_of(ages, measuring if hardware is None else hardware.end_nodes == "measure")
        whole = not state.layout.measuring_ends and not np.any(np.asarray(state.age) % 1)
        return adopted(self, whole, state.segments).for_layout(state.layout), state


@jax.jit
def keep_chances(policy: Policy, state: State) -> Rows:
    """`policy.keep`, compiled, for callers outside a jitted function."""
    return policy.keep(state)


@jax.jit
def swap_chances(policy: Policy, state: State) -> Rows:
    return policy.swap(state) * ready(state)


def just_below(age: Floats) -> Floats:
    """A threshold that a sum of fractional ages reaches although it was rounded down on the way."""
    return age - jnp.minimum(4e-6 * age, 2.0**-6)
