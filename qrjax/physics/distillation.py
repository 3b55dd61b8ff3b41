"""One round of DEJMPS (Deutsch et al., 1996) on two Bell-diagonal links."""

from __future__ import annotations

from collections.abc import Sequence
from types import ModuleType

from qrjax.arrays import Floats, Reals, Vector
from qrjax.errors import InputError
from qrjax.physics.hardware import Hardware


def gate_qualities(hardware: Hardware, xp: ModuleType) -> Vector:
    """λ = (4F − 1)/3 of each node's gate, which by default is as good as its swap."""
    ones, fidelity = xp.ones(hardware.segments + 1), hardware.distillation_fidelity
    if fidelity is None and hardware.swap_fidelity is None:
        fidelity = 1 - xp.asarray(hardware.swap_error).sum()
    elif fidelity is None and not hardware.is_listed("swap_fidelity"):
        fidelity = hardware.swap_fidelity
    elif fidelity is None and hardware.end_nodes == "measure":  # the ends never distil
        fidelity = xp.pad(xp.asarray(hardware.swap_fidelity), 1, constant_values=1)
    elif fidelity is None:
        raise InputError(
            f"{hardware.shown('swap_fidelity')} says nothing of the two ends' gates: give "
            "env.distillation_fidelity."
        )
    return ones * (4 * xp.asarray(fidelity) - 1) / 3


def best_survivor(gates: float) -> float:
    """The fidelity that a round leaves of two perfect links. No round leaves a higher one."""
    return (1 + 7 * gates) / (4 + 4 * gates)


def distilled(
    first: Sequence[Floats] | Floats, second: Sequence[Floats] | Floats, gates: Reals
) -> tuple[Floats, list[Floats]]:
    """The chance of success, and the survivor's (xx, yy, zz). `gates` is the two nodes' λ · λ."""
    (xa, ya, za), (xb, yb, zb) = first, second
    chance = (1 + gates * ya * yb) / 2
    sums = (xa * xb + za * zb, xa * zb + za * xb, ya + yb)
    return chance, [gates * total / (2 * chance) for total in sums]
