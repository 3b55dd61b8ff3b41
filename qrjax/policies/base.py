"""The one interface through which every policy is sampled, solved, saved and explained."""

from __future__ import annotations

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qrjax.chain.rules import Links, Rows, ready_nodes
from qrjax.chain.views import links_of, matrix_of
from qrjax.errors import InputError


class Policy(abc.ABC):
    """A subclass is a JAX pytree that gives probabilities, or booleans if it is deterministic."""

    @abc.abstractmethod
    def keep(self, links: Links) -> Rows:
        """The chance of keeping the link at each left node. Rows with no link are ignored."""

    def swap(self, links: Links) -> Rows:
        """The chance that each ready node swaps, asked only under swap control."""
        return jnp.ones_like(links.far, dtype=bool)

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

    def for_chain(self, segments: int) -> Policy:
        """The policy as it runs on a chain of this length."""
        if self.segments not in (None, segments):
            raise InputError(
                f"env.segments={segments}: this policy fits only {self.segments} segments. "
                "Train with ppo.network=shared for one that runs on any length."
            )
        return self

    def keep_probability(self, ages: Any) -> np.ndarray:
        """Maps ages [batch, n + 1, n + 1], 0 for no link, to the chance that each link is kept."""
        links = links_of(ages)
        return matrix_of(
            links, np.asarray(keep_chances(self.for_chain(len(links.far)), links), float)
        )

    def swap_probability(self, ages: Any) -> np.ndarray:
        """Maps the same ages to [batch, n + 1], the chance that each node swaps in phase 3."""
        links = links_of(ages)
        chance = np.asarray(_swap_chances(self.for_chain(len(links.far)), links), float)
        return np.pad(chance.T, ((0, 0), (0, 1)))


@jax.jit
def keep_chances(policy: Policy, links: Links) -> Rows:
    """`policy.keep`, compiled, for callers outside a jitted function."""
    return policy.keep(links)


@jax.jit
def _swap_chances(policy: Policy, links: Links) -> Rows:
    return policy.swap(links) * ready_nodes(links)
