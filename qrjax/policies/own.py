"""Takes whatever a user gives for a policy, and makes it one that the chain can run."""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from qrjax.arrays import AgeRows, FlagRows, Rows
from qrjax.chain.state import Layout, Links, State
from qrjax.errors import InputError
from qrjax.physics.steps import Physics
from qrjax.policies.base import Policy
from qrjax.policies.baselines import Cutoff

_OLDEST_INT = 2**31 - 128  # the last float32 that an int32 holds


@jax.tree_util.register_static
class _Opaque:
    """Holds an object that is no pytree. A new one compiles anew, so no change to it is missed."""

    def __init__(self, content: object) -> None:
        self.content = content


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OwnPolicy(Policy):
    """A user's object with `keep`, and with any other part of `Policy` that it chooses to have.

    On a plain chain it sees `Links` with whole ages. An answer that is no probability becomes NaN.
    """

    held: object
    whole_ages: bool = dataclasses.field(metadata={"static": True})

    @property
    def inner(self) -> Any:
        return self.held.content if isinstance(self.held, _Opaque) else self.held

    def _shown(self, links: Links | State) -> Links | State:
        state = State.of(links)
        if state.layout != Layout(state.segments):
            return state
        if not self.whole_ages:
            return Links(state.far, state.age)
        return Links(state.far, jnp.minimum(state.age, _OLDEST_INT).astype(jnp.int32))

    def _asked(self, name: str, links: Links | State) -> Rows:
        try:
            answer = jnp.asarray(getattr(self.inner, name)(self._shown(links)))
            answer = jnp.broadcast_to(answer, links.far.shape)
        except (TypeError, ValueError, IndexError) as error:
            raise InputError(
                f"policy={type(self.inner).__name__}: its {name} failed "
                f"({str(error).strip().splitlines()[0]}). It gets whole arrays `links.near`, "
                "`.far` and `.age`, so use jax.numpy in place of `if` and NumPy, and return one "
                "value or one for each row."
            ) from None
        if answer.dtype == jnp.bool_:
            return answer
        chance = jnp.where((answer >= 0) & (answer <= 1), answer, jnp.nan)
        return jnp.where(links.far > 0, chance, 0)

    def keep(self, links: Links | State) -> Rows:
        return self._asked("keep", links)

    def swap(self, links: Links | State) -> Rows:
        return self._asked("swap", links) if self.controls_swaps else super().swap(links)

    def _defined_by(self, name: str) -> type:
        return next((kind for kind in type(self.inner).__mro__ if name in vars(kind)), Policy)

    def next_look(self, links: Links | State, acted: FlagRows) -> AgeRows:
        # One that was inherited knows nothing of a `keep` or `swap` written later.
        knows = self._defined_by("next_look")
        decides = {self._defined_by("keep"), self._defined_by("swap")} - {Policy}
        if knows is Policy or not all(issubclass(knows, kind) for kind in decides):
            return links.age
        return jnp.broadcast_to(self.inner.next_look(self._shown(links), acted), links.age.shape)

    @property
    def controls_swaps(self) -> bool:
        return bool(getattr(self.inner, "controls_swaps", hasattr(self.inner, "swap")))

    @property
    def horizon(self) -> int | None:
        return getattr(self.inner, "horizon", None)

    @property
    def segments(self) -> int | None:
        return getattr(self.inner, "segments", None)


@dataclasses.dataclass(frozen=True)
class _Function:
    keep: Callable[[Links | State], Rows]


def adopted(given: object, whole_ages: bool, segments: int) -> Policy:
    """From a policy, a result that holds one, a cut-off, or an object or function that keeps."""
    if not hasattr(given, "keep") and hasattr(given, "policy"):
        given = given.policy
    if isinstance(given, OwnPolicy):
        return dataclasses.replace(given, whole_ages=whole_ages)
    if isinstance(given, type):
        raise InputError(f"policy={given.__name__} is a class: give {given.__name__}(...).")
    if isinstance(given, Policy):
        given = given.for_chain(segments)
        if type(given).__module__.startswith("qrjax."):
            return given
    elif isinstance(given, numbers.Real | list | dict) or hasattr(given, "shape"):
        return Cutoff(given)
    if not hasattr(given, "keep"):
        if not callable(given):
            raise InputError(
                f"policy={given!r}: give a cut-off, a policy from load_policy, learn or "
                "solve_optimum, or an object with a method keep(links)."
            )
        given = _Function(given)
    arrays = all(
        isinstance(leaf, numbers.Number) or hasattr(leaf, "shape")
        for leaf in jax.tree.leaves(given)
    )
    return OwnPolicy(given if arrays else _Opaque(given), whole_ages)


def policy_for(given: object, physics: Physics) -> Policy:
    """The policy as it runs on this chain."""
    policy = adopted(given, physics.node_weights is None, physics.segments)
    return policy.for_layout(Layout.of(physics))


def unsound(policy: Policy | None) -> InputError:
    """The error for a policy that answered with no probability."""
    name = "" if policy is None else f"={type(getattr(policy, 'inner', policy)).__name__}"
    return InputError(
        f"policy{name} gave a value below 0, above 1 or not a number for a link that stands: "
        "return booleans or probabilities, as with jax.numpy.clip(chance, 0, 1)."
    )
