"""Each segment's link as a laboratory would measure it, for users to check against their own."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qrjax.physics.conversion import physics_of
from qrjax.physics.fibre import decibels, fibre_of
from qrjax.physics.hardware import Hardware
from qrjax.physics.heralds import false_heralds, one_try
from qrjax.physics.noise import link_channels
from qrjax.physics.objectives import fidelity


class Segment(NamedTuple):
    km: float | None
    chance: float  # of a link in one try
    links_per_s: float | None  # for one memory that is always free, while the chain runs
    fidelity: float  # of a new link, before any storage
    bright_state: float | None
    false_heralds: float  # the share that dark counts add
    db: float | None  # the fibre's loss


def segments_of(hardware: Hardware) -> list[Segment]:
    physics, made, count = physics_of(hardware), one_try(hardware, np), hardware.segments
    signs = made.signs * link_channels(hardware, np)[1]
    columns = (
        fibre_of(hardware, np)[0] if hardware.has_fibre else None,
        made.chance,
        physics.link_success * 1e3 / physics.step_ms if physics.timed else None,
        fidelity(*(signs * np.exp(physics.link_logs))),
        hardware.bright_state if hardware.has_bright_state else None,
        false_heralds(hardware),
        decibels(hardware) if hardware.has_fibre else None,
    )
    lists = (np.broadcast_to(np.asarray(column), count).tolist() for column in columns)
    return [Segment(*row) for row in zip(*lists, strict=True)]
