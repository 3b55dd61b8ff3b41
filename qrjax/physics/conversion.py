"""Hardware turned into what one step needs: probabilities and decay factors."""

from __future__ import annotations

import numpy as np

from qrjax.arrays import Floats, Scalar, array_module, is_traced
from qrjax.errors import InputError, UnusableLinkError
from qrjax.physics import capacity
from qrjax.physics.distillation import gate_qualities
from qrjax.physics.fibre import (
    duty_cycle,
    link_chances,
    preparation_share,
    require_time_for_flights,
)
from qrjax.physics.hardware import RANKINGS, STATIC_KEYS
from qrjax.physics.heralds import one_try
from qrjax.physics.noise import (
    channels,
    link_channels,
    memories_of,
    readout_logs,
)
from qrjax.physics.pytree import Hardware
from qrjax.physics.resets import resets_of
from qrjax.physics.steps import Physics

RAREST_LINK = 1e-9
# Below this chance of a link, a jump over the idle steps costs less than taking them.
_SKIP_BELOW = 0.02
_SKIPPED_RESET = 8  # steps, from which the same holds for a reset


def _too_rare(hardware: Hardware, segment: int) -> InputError:
    cause = hardware.shown("p", "link_rate_hz", "segment_db", "segment_km", "total_km")
    mend = "use shorter or more efficient segments"
    if hardware.attenuation_km is not None and np.asarray(hardware.attenuation_km) < 2:
        cause = hardware.shown("attenuation_km")
        mend = (
            f"it is a length. For dB/km, give env.attenuation_db_per_km={hardware.attenuation_km}"
        )
    return UnusableLinkError(
        f"{cause} makes a link in fewer than 1 in 1e9 steps, on segment {segment}: {mend}."
    )


def _require_positive(of_heralds: Floats, *of_others: Floats) -> None:
    """Links carry the logarithms of their correlations, and a distillation needs the signs too."""
    if is_traced((of_heralds, of_others)):
        return
    cannot = "env.distillation=true cannot mend {} a pair more often than not: {}."
    if any(np.any(signs < 0) for signs in of_others):
        raise InputError(cannot.format("links, swaps or memories that flip", "lower their errors"))
    if np.any(of_heralds < 0):
        mend = "shorten the segment that dark counts swamp"
        raise UnusableLinkError(cannot.format("a herald that flips", mend))


def _rarest(link_success: Floats) -> Scalar:
    """The first segment with the least chance of a link. A rounding error breaks no tie."""
    return (link_success <= link_success.min() * (1 + 1e-6)).argmax() * 1.0


def _model_key(hardware: Hardware) -> str | None:
    """The key that puts the chain beyond the solver, with its value only if that is static."""
    if (name := hardware.key_beyond_the_solver) is None:
        return None
    is_fixed = name in STATIC_KEYS and not hardware.is_listed(name)
    return hardware.shown(name).lower() if is_fixed else f"env.{name}"


def physics_of(hardware: Hardware) -> Physics:
    """Concrete hardware gives float64 NumPy arrays, whatever JAX's precision; traced gives JAX."""
    if not isinstance(hardware, Hardware):
        raise InputError(f"hardware={hardware!r}: give a qrjax.Hardware.")
    xp, segments = array_module(hardware), hardware.segments
    made = one_try(hardware, xp)
    link_success, steps_per_second = link_chances(hardware, made.chance, xp)
    resets, stretch = resets_of(hardware, 1e3 / steps_per_second, link_success)
    lead = (stretch - 1 + preparation_share(hardware, xp)) / stretch
    memories = memories_of(hardware, 1e3 / steps_per_second, stretch, lead)
    (link_logs, link_signs), readout = link_channels(hardware, xp), readout_logs(hardware, xp)
    swap_logs, swap_signs = channels(hardware.swap_error, hardware.swap_fidelity, segments - 1, xp)
    swaps_fail = is_traced(hardware.swap_success) or np.asarray(hardware.swap_success) < 1
    if not is_traced(link_success) and link_success.min() < RAREST_LINK:
        raise _too_rare(hardware, int(link_success.argmin()))
    if not is_traced(hardware):
        require_time_for_flights(hardware)
    if hardware.distillation:
        memories = memories._replace(age_fixes_state=False)
        _require_positive(made.signs, link_signs, swap_signs, memories.decay_sign)
    skips = not is_traced(hardware) and (
        link_success.min() < _SKIP_BELOW or (resets is not None and resets.max() >= _SKIPPED_RESET)
    )
    return Physics(
        gate_quality=gate_qualities(hardware, xp) if hardware.distillation else None,
        link_success=link_success,
        swap_success=xp.asarray(hardware.swap_success) if swaps_fail else None,
        link_logs=link_logs + made.logs,
        before_birth=lead if hardware.measured_fidelity is None else xp.ones(()),
        swap_logs=xp.pad(
            swap_logs + (0 if readout is None else readout[:, 1:-1]), ((0, 0), (1, 1))
        ),
        readout_logs=readout,
        emitter_parity=_rarest(link_success) % 2.0 if hardware.one_emitter else None,
        fixed_sign=(link_signs * made.signs).prod(axis=1) * swap_signs.prod(axis=1),
        **memories._asdict(),
        node_memories=capacity.node_memories(hardware) if hardware.is_listed("memories") else None,
        reset_steps=resets,
        steps_per_second=steps_per_second / stretch * duty_cycle(hardware, xp),
        duty_cycle=duty_cycle(hardware, xp),
        timed=hardware.is_timed,
        swap_control=hardware.swap_control,
        measuring_ends=hardware.end_nodes == "measure",
        local=hardware.has_delays,
        memories=capacity.room_for_memories(hardware),
        model_key=_model_key(hardware),
        ranking=hardware.ranking or RANKINGS[0],
        skips=bool(skips),
    )
