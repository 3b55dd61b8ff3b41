"""The numbers of an environment, which JAX traces and can vmap."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax

from qrjax.arrays import Reals
from qrjax.errors import InputError
from qrjax.physics.conversion import physics_of
from qrjax.physics.hardware import STATIC_KEYS, Hardware
from qrjax.physics.objectives import Means
from qrjax.physics.steps import Physics

_OWN = ("max_steps_in_episode", "longest_jump", "weights", "boost")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Params:
    """The `params` of an `Env`. Start from `env.default_params`, and change some with `replace`."""

    hardware: Hardware | None
    physics: Physics  # worked out from the hardware once, and not in every step
    max_steps_in_episode: Reals | None = None  # the calls after which a chain starts empty again
    longest_jump: Reals = 1  # where idle steps are skipped, the most steps that one call takes
    weights: Means | None = None  # of the reward, from `env.tangent`; None for each chain's own
    # Links are made with at least this chance, and `info["odds"]` has the importance weights.
    boost: Reals | None = None

    def replace(self, **changes: Any) -> Params:
        """A copy with other values for some of these fields, or for numbers of the hardware."""
        own = {name: changes.pop(name) for name in _OWN if name in changes}
        if fixed := [name for name in changes if name in STATIC_KEYS]:
            raise InputError(f"env.{fixed[0]} sets the shape of the arrays: make another Env.")
        if changes and self.hardware is not None:
            return dataclasses.replace(self.on(self.hardware.replace(**changes)), **own)
        return dataclasses.replace(self, **own, **changes)

    def on(self, hardware: Hardware) -> Params:
        """The parameters for other hardware."""
        physics = dataclasses.replace(physics_of(hardware), skips=self.physics.skips)
        return dataclasses.replace(self, hardware=hardware, physics=physics)
