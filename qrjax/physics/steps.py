"""Hardware turned into what one step needs: probabilities and decay factors."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qrjax.arrays import Floats, Reals, Scalar, Vector, array_module, is_traced
from qrjax.errors import InputError
from qrjax.keys import keys_of
from qrjax.physics.hardware import STATIC_KEYS, Hardware

_TRACED_KEYS = tuple(name for name in keys_of(Hardware) if name not in STATIC_KEYS)
RAREST_LINK = 1e-9
# Below this chance of a link, a jump over the idle steps costs less than taking them.
_SKIP_BELOW = 0.02
_NEPERS_A_DECIBEL = math.log(10) / 10


def _unflatten_hardware(static: tuple[object, ...], traced: Iterable[object]) -> Hardware:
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

    link_success: Floats  # [segment]
    loss_rate: Scalar | None  # a link survives each unit of age with exp(−this)
    swap_success: Scalar | None
    node_weights: Vector | None  # link (i, j) ages by (w_i + w_j) / 2 a step; None if all are 1
    log_decay: Vector  # [3]
    decay_sign: Vector
    log_fixed: Vector  # [3], from n new links and n − 1 swaps
    fixed_sign: Vector
    steps_per_second: Scalar  # 1 where a step has no duration
    timed: bool = dataclasses.field(metadata={"static": True})  # whether it has one
    swap_control: bool = dataclasses.field(metadata={"static": True})
    measuring_ends: bool = dataclasses.field(metadata={"static": True})
    local: bool = dataclasses.field(metadata={"static": True})
    memories: int = dataclasses.field(metadata={"static": True})
    ranking: str = dataclasses.field(metadata={"static": True})
    skips: bool = dataclasses.field(metadata={"static": True})  # whether idle steps are jumped

    @property
    def segments(self) -> int:
        return len(self.link_success)

    @property
    def memory_steps(self) -> float:
        """The age at which the fastest correlation has fallen by 1/e."""
        return 1 / max(-float(np.min(self.log_decay)), 1e-15)

    @property
    def waiting_steps(self) -> float:
        """Mean wait for a link on the worst segment."""
        return 1 / float(np.min(self.link_success))

    @property
    def weights(self) -> Vector:
        """Each node's weight, also where all are 1."""
        return np.ones(self.segments + 1) if self.node_weights is None else self.node_weights

    @property
    def qubit_decay(self) -> Floats:
        """[3, node]: the log of what a step in that node's memory leaves of each correlation."""
        return self.log_decay[:, None] * self.weights[None] / 2

    @property
    def at_birth(self) -> Vector:
        """The correlations of a pair whose links were all made in one step."""
        xp, decay = array_module(self), self.qubit_decay
        logs = self.log_fixed + (decay[:, 1:] + decay[:, :-1]).sum(axis=1)
        return self.fixed_sign * self.decay_sign**self.segments * xp.exp(logs)

    @property
    def is_even(self) -> bool:
        """Whether all segments are alike, and all nodes that store."""
        stores = self.weights[1:-1] if self.measuring_ends else self.weights
        return bool(np.ptp(self.link_success) == 0 and len(np.unique(stores)) <= 1)

    @property
    def is_solvable(self) -> bool:
        """Whether the solver's model covers it, at any size."""
        return not self.local and self.memories == 1

    @property
    def youngest_age(self) -> Scalar:
        """The age of a pair whose links were all made in one step."""
        return (self.weights[1:] + self.weights[:-1]).sum() / 2


def _fibre(hardware: Hardware, xp: ModuleType) -> tuple[Vector, Vector]:
    """Each segment's length in km, and its loss in nepers."""
    ones = xp.ones(hardware.segments)
    if hardware.segment_km is None:
        lengths = ones * hardware.total_km / hardware.segments
    else:
        lengths = ones * xp.asarray(hardware.segment_km)
    if hardware.segment_db is not None:
        return lengths, ones * xp.asarray(hardware.segment_db) * _NEPERS_A_DECIBEL
    if hardware.attenuation_db_per_km is not None:
        return lengths, lengths * hardware.attenuation_db_per_km * _NEPERS_A_DECIBEL
    return lengths, lengths / hardware.attenuation_km


def _tries(hardware: Hardware, xp: ModuleType) -> tuple[Reals, Scalar]:
    """The tries that a segment makes for one memory in a step, and the steps in a second."""
    modes = xp.asarray(hardware.modes)
    if hardware.attempt_ms is not None:
        attempts = xp.asarray(hardware.attempt_ms)
        return modes * attempts.max() / attempts, 1e3 / attempts.max()
    if hardware.p is not None:
        return modes, xp.ones(())
    speed, longest = xp.asarray(hardware.signal_km_per_s), _fibre(hardware, xp)[0].max()
    way = xp.asarray(hardware.flights) * longest + speed * hardware.overhead_ms / 1e3
    return modes, speed / way


def _links(hardware: Hardware, xp: ModuleType) -> tuple[Vector, Scalar]:
    """Each segment's chance of a link in a step, and the steps in a second."""
    tries, steps_per_second = _tries(hardware, xp)
    if hardware.p is None:
        chance = xp.asarray(hardware.efficiency) * xp.exp(-_fibre(hardware, xp)[1])
    else:
        chance = xp.asarray(hardware.p) * xp.ones(hardware.segments)
    # 1 − (1 − p)^tries, kept finite with its derivatives where p is 1.
    several = -xp.expm1(tries * xp.log1p(-xp.where(chance < 1, chance, 0)))
    return xp.where(chance < 1, several, xp.where(tries == 1, chance, 1)), steps_per_second


def _channel(errors: Vector, xp: ModuleType) -> tuple[Vector, Vector]:
    """Log size and sign of 1 − 2(pY + pZ), 1 − 2(pX + pZ) and 1 − 2(pX + pY)."""
    x, y, z = errors
    flip = xp.stack([y + z, x + z, x + y])
    loss = 2 * xp.where(flip <= 0.5, flip, 1 - flip)
    return xp.log1p(-xp.minimum(loss, 1 - xp.finfo(loss.dtype).eps)), 1.0 - 2 * (flip > 0.5)


def _repeated(
    errors: object, fidelity: object, times: int, xp: ModuleType
) -> tuple[Vector, Vector]:
    """The same for `times` Pauli channels, or Werner states with correlations (4F − 1)/3."""
    if fidelity is None:
        log_size, sign = _channel(xp.asarray(errors), xp)
        return times * log_size, sign**times
    each = xp.log1p(-4 * (1 - xp.asarray(fidelity)) / 3) * xp.ones(times)
    return each.sum() * xp.ones(3), xp.ones(3)


def _nodes(hardware: Hardware) -> tuple[Scalar, Vector | None]:
    """1 over the dephasing time of the worst node that stores, as given, and each node's weight.

    The weights are concrete wherever they can be, since the solver's ages depend on them.
    """
    given = getattr(hardware, hardware.memory_key)
    xp: ModuleType = jnp if is_traced(given) else np
    rates = 1 / xp.asarray(given)
    stores = np.ones(hardware.segments + 1)
    stores[[0, -1]] = hardware.end_nodes == "store"
    if rates.ndim == 0:
        return rates, None if stores.all() else stores
    worst = (rates * stores).max()
    return worst, stores * xp.where(worst > 0, rates / xp.where(worst > 0, worst, 1), 1)


def physics_of(hardware: Hardware) -> Physics:
    """Concrete hardware gives float64 NumPy arrays, whatever JAX's precision; traced gives JAX."""
    if not isinstance(hardware, Hardware):
        raise InputError(f"hardware={hardware!r}: give a qrjax.Hardware.")
    traced = is_traced(hardware)
    xp: ModuleType = jnp if traced else np
    link_success, steps_per_second = _links(hardware, xp)
    step_ms = 1e3 / steps_per_second

    def per_step(process: str) -> Reals | None:
        """τ0 over a time constant, or None where the process is off."""
        if (in_ms := getattr(hardware, f"{process}_ms")) is not None:
            return step_ms / xp.asarray(in_ms)
        in_steps = getattr(hardware, f"{process}_steps", None)
        return None if in_steps is None else 1 / xp.asarray(in_steps)

    dephasing, node_weights = _nodes(hardware)
    dephasing *= {"coherence_ms": step_ms, "t2_ms": 2 * step_ms}.get(hardware.memory_key, 1.0)
    log_decay, decay_sign = _channel(xp.asarray(hardware.memory_error), xp)
    log_decay = log_decay - dephasing * xp.asarray([1.0, 1.0, 0.0])
    if (depolarizing := per_step("depolarizing")) is not None:
        log_decay = log_decay - depolarizing
    if (relaxing := per_step("t1")) is not None:  # T2 already holds its share of xx and yy
        log_decay = log_decay - 2 * relaxing * xp.asarray([0.0, 0.0, 1.0])
    links = hardware.segments
    log_link, link_sign = _repeated(hardware.link_error, hardware.link_fidelity, links, xp)
    log_swap, swap_sign = _repeated(hardware.swap_error, hardware.swap_fidelity, links - 1, xp)
    swap_success = xp.asarray(hardware.swap_success)
    swaps_fail = is_traced(hardware.swap_success) or np.asarray(hardware.swap_success) < 1
    physics = Physics(
        link_success=link_success,
        loss_rate=per_step("loss"),
        swap_success=swap_success if swaps_fail else None,
        node_weights=node_weights,
        log_decay=log_decay,
        decay_sign=decay_sign,
        log_fixed=log_link + log_swap,
        fixed_sign=link_sign * swap_sign,
        steps_per_second=steps_per_second,
        timed=hardware.is_timed,
        swap_control=hardware.swap_control,
        measuring_ends=hardware.end_nodes == "measure",
        local=hardware.knowledge == "local" and hardware.segments > 1,  # else no node decides
        memories=hardware.memories,
        ranking=hardware.ranking,
        skips=not traced and bool(link_success.min() < _SKIP_BELOW),
    )
    if not traced:
        _check(hardware, physics, float(dephasing), None if relaxing is None else float(relaxing))
    return physics


def _check(hardware: Hardware, physics: Physics, dephasing: float, relaxing: float | None) -> None:
    """Refuses what shows only once the keys are put together."""

    def shown(*names: str) -> str:
        name = next(name for name in names if getattr(hardware, name) is not None)
        return f"env.{name}={hardware.as_dict()[name]}"

    if physics.link_success.min() < RAREST_LINK:
        raise InputError(
            f"{shown('p', 'segment_db', 'segment_km', 'total_km')} makes a link in fewer than "
            "1 in 1e9 steps: use shorter or more efficient segments."
        )
    if relaxing is not None and dephasing < relaxing * (1 - 1e-12):
        raise InputError(
            f"{shown(hardware.memory_key)} puts T2 above twice {shown('t1_ms')}, "
            "which no qubit can do: lower it, or raise env.t1_ms."
        )
    if physics.node_weights is not None and physics.decay_sign.min() < 0:
        raise InputError(
            f"{shown('memory_error')} flips a pair more often than not, which has no meaning for "
            "the fractional ages of unequal or measuring nodes: keep each two of them below 0.5."
        )


class DirectLink(NamedTuple):
    """The chain's whole fibre with no repeater."""

    bits_per_try: float  # −log2(1 − η), with η its transmission (Pirandola et al., 2017)
    tries_per_second: float  # of the chain's busiest segment, with all its modes and memories

    @property
    def bound(self) -> float:
        """The repeaterless bound, in secret bits per second."""
        return self.bits_per_try * self.tries_per_second


def direct_link(hardware: Hardware) -> DirectLink | None:
    """None where the fibre is unknown, or loses no light."""
    if hardware.p is not None or not (nepers := _fibre(hardware, np)[1].sum()):
        return None
    tries, steps_per_second = _tries(hardware, np)
    return DirectLink(
        float(-np.log1p(-np.exp(-nepers)) / math.log(2)),
        float(np.max(tries) * hardware.memories * steps_per_second),
    )


def relaxation_steps(physics: Physics) -> float:
    """A generous time for the chain to forget its state.

    It is the wait for the last of n links, H_n / p, plus the n^1.5 / p in which the links nested
    along a long chain even out.
    """
    links = physics.segments
    harmonic = sum(1 / k for k in range(1, links + 1))
    return (harmonic + math.pow(links, 1.5) / 4) * physics.waiting_steps
