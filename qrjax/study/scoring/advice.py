"""The sentences that say why a chain makes no key, and what would mend it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from qrjax.physics.conversion import physics_of
from qrjax.physics.hardware import Hardware
from qrjax.physics.pumping import Rounds
from qrjax.physics.segments import segments_of
from qrjax.study.scoring.remedies import MOST_NESTED_ROUNDS, Distilling
from qrjax.tables import in_digits

_SHORT_MEMORY = 20  # times shorter than the wait for a link
_SWAMPED = 0.1  # the share of false heralds

NOTHING_TO_DISTIL = (
    "env.distillation=true can do nothing on this chain: a link is distilled only between two "
    "nodes that store it, each with two memories or more. Give env.end_nodes=store, more "
    "env.memories, or more segments."
)


def as_overrides(keys: Mapping[str, object]) -> list[str]:
    """The keys as they are typed in a shell."""
    return [f"env.{name}={value}".replace(" ", "").lower() for name, value in keys.items()]


def short_memory_note(hardware: Hardware) -> str:
    """Empty unless links wait for each other, and the memories dephase long before one is made."""
    physics, name = physics_of(hardware), hardware.memory_key
    steady = physics.qubit_decay[0] - physics.qubit_decay[2]
    dephasing = -2 * np.min(steady - (0 if physics.power_law is None else physics.power_law.rate))
    if hardware.segments == 1 or dephasing * physics.waiting_steps < _SHORT_MEMORY:
        return ""
    wait = physics.waiting_steps * (float(physics.step_ms) if "_ms" in name else 1)
    unit = name.rpartition("_")[2]
    # Only if a time in seconds would outlast the wait does the answer hang on that question.
    matters = unit == "ms" and dephasing * physics.waiting_steps < 1e3
    question = " That key is in ms: were seconds meant?" if matters else ""
    return (
        f"{hardware.shown(name)} is far shorter than the {in_digits(wait, 3)} {unit} that a link "
        f"takes to make.{question}"
    )


def swamped_notes(hardware: Hardware) -> Iterator[str]:
    """The segments in which dark counts alone make much of the error that a key can bear."""
    for at, segment in enumerate(segments_of(hardware)):
        if segment.false_heralds > _SWAMPED:
            yield (
                f"Dark counts swamp segment {at} ({segment.km:g} km): they make "
                f"{segment.false_heralds:.0%} of its heralds. Shorten it, or lower "
                f"{hardware.shown('dark_count', 'dark_count_hz')}."
            )


def _rounds_text(rounds: Rounds) -> str:
    counts = {"each segment's link": rounds.singles, "the finished pairs": rounds.whole}
    return " and ".join(
        f"{what} in {count} {'round' if count == 1 else 'rounds'}"
        for what, count in counts.items()
        if count
    )


def distillation_note(way: Distilling | None) -> str:
    if way is None:
        return f"Up to {MOST_NESTED_ROUNDS} rounds of distillation on each link would not help."
    rounds, changes = way
    note = f"Distilling {_rounds_text(rounds)} would give a rate, if the memories last"
    if "end_nodes" in changes:
        note = (
            f"Links that end in a measurement cannot be distilled. If the ends store, d{note[1:]}"
        )
    if rounds.nested:
        note += ", and if each round takes two links that are equally good"
    return f"{note}: try {' '.join(as_overrides(changes))}." if changes else f"{note}."
