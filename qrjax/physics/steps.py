"""Hardware turned into what one step needs: probabilities and decay factors."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qrjax.errors import InputError
from qrjax.physics.hardware import STATIC_KEYS, TIME_KEYS, Hardware

_TRACED_KEYS = tuple(f.name for f in dataclasses.fields(Hardware) if f.name not in STATIC_KEYS)


def _unflatten_hardware(static: tuple[Any, ...], traced: Any) -> Hardware:
    # Gradients and axis specs share the structure but are no valid hardware, so skip the checks.
    hardware = object.__new__(Hardware)
    vars(hardware).update(zip(STATIC_KEYS + _TRACED_KEYS, (*static, *traced), strict=True))
    return hardware


jax.tree_util.register_pytree_node(
    Hardware,
    lambda hardware: (
        [getattr(hardware, key) for key in _TRACED_KEYS],
        tuple(getattr(hardware, key) for key in STATIC_KEYS),
    ),
    _unflatten_hardware,
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Physics:
    """One step of a chain. A process that is off is None, and costs nothing.

    A delivered pair of age a has the correlations
    (xx, yy, zz) = fixed_sign · decay_sign^a · exp(log_fixed + a · log_decay).
    """

    link_success: Any  # [n]
    survival: Any | None
    swap_success: Any | None
    log_decay: Any  # [3]
    decay_sign: Any
    log_fixed: Any  # [3], from n new links and n − 1 swaps
    fixed_sign: Any
    steps_per_second: Any  # 1 where the hardware is given in steps
    swap_control: bool = dataclasses.field(metadata={"static": True})

    @property
    def segments(self) -> int:
        return len(self.link_success)

    @property
    def memory_steps(self) -> float:
        """Steps in which the fastest correlation falls by 1/e."""
        return 1 / max(-float(np.min(self.log_decay)), 1e-12)

    @property
    def waiting_steps(self) -> float:
        """Mean wait for a link on the worst segment."""
        return 1 / float(np.min(self.link_success))


def physics_of(hardware: Hardware) -> Physics:
    """Concrete hardware gives float64 NumPy arrays, whatever JAX's precision; traced gives JAX."""
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(hardware))
    xp: Any = jnp if traced else np
    ones = xp.ones(hardware.segments)
    if hardware.p is not None:
        link_success = xp.asarray(hardware.p) * ones
        steps_per_second = xp.ones(())
    else:
        lengths = xp.asarray(hardware.segment_km) * ones
        link_success = hardware.efficiency * xp.exp(-lengths / hardware.attenuation_km)
        steps_per_second = hardware.signal_km_per_s / lengths.max()
    if not traced and link_success.min() < 1e-9:
        given = "p" if hardware.p is not None else "segment_km"
        raise InputError(
            f"env.{given}={getattr(hardware, given)} makes a link in fewer than 1 in 1e9 tries: "
            "use shorter or more efficient segments."
        )

    def per_step(key: str) -> Any:
        """τ0 over a time constant, or 0 where it is off."""
        in_ms = getattr(hardware, key)
        in_steps = getattr(hardware, TIME_KEYS[key])
        if in_ms is not None:
            return 1e3 / (in_ms * steps_per_second)
        return 0.0 if in_steps is None else 1 / in_steps

    def channel(errors: Any) -> tuple[Any, Any]:
        """Log size and sign of 1 − 2(pY + pZ), 1 − 2(pX + pZ) and 1 − 2(pX + pY)."""
        x, y, z = errors
        flip = xp.stack([xp.asarray(y + z), xp.asarray(x + z), xp.asarray(x + y)])
        loss = 2 * xp.where(flip <= 0.5, flip, 1 - flip)
        return xp.log1p(-xp.minimum(loss, 1 - xp.finfo(ones.dtype).eps)), 1.0 - 2 * (flip > 0.5)

    log_memory, decay_sign = channel(hardware.memory_error)
    log_link, link_sign = channel(hardware.link_error)
    log_swap, swap_sign = channel(hardware.swap_error)
    dephasing = per_step("coherence_ms") * xp.asarray([1.0, 1.0, 0.0])
    lossy = hardware.loss_ms is not None or hardware.loss_steps is not None
    swaps_fail = isinstance(hardware.swap_success, jax.core.Tracer) or hardware.swap_success < 1
    links = hardware.segments
    return Physics(
        link_success=link_success,
        survival=xp.exp(-per_step("loss_ms")) if lossy else None,
        swap_success=hardware.swap_success * xp.ones(()) if swaps_fail else None,
        log_decay=log_memory - dephasing - per_step("depolarizing_ms"),
        decay_sign=decay_sign,
        log_fixed=links * log_link + (links - 1) * log_swap,
        fixed_sign=link_sign**links * swap_sign ** (links - 1),
        steps_per_second=steps_per_second,
        swap_control=hardware.swap_control,
    )


def relaxation_steps(physics: Physics) -> float:
    """A generous time for the chain to forget its state.

    It is the wait for the last of n links, H_n / p, plus the n^1.5 / p in which the links nested
    along a long chain even out.
    """
    links = physics.segments
    harmonic = sum(1 / k for k in range(1, links + 1))
    return (harmonic + math.pow(links, 1.5) / 4) * physics.waiting_steps
