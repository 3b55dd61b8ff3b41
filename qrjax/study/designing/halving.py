"""What it would gain to halve each imperfection: an infidelity, a loss, a decay rate, an overhead.

A percent of a fidelity and a percent of a memory time are very different efforts. Halving what is
still missing is a like effort for all. Each gain is a new rate, and no extrapolation.
"""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from qrjax.errors import InputError
from qrjax.physics.conversion import physics_of
from qrjax.physics.flaws import FIBRE_KEYS, flawed_keys, scaled_flaw
from qrjax.physics.hardware import Hardware
from qrjax.progress import counted, say
from qrjax.study.comparing.baselines import Baselines
from qrjax.study.scoring.open_keys import moved_to
from qrjax.study.scoring.rate import Rate
from qrjax.study.scoring.scorer import Scorer
from qrjax.study.scoring.solution import Scored
from qrjax.tables import Row, percent


class Halving(NamedTuple):
    key: str
    value: object  # of the key, with its imperfection halved
    rate: Rate
    now: Rate  # found in the same way

    @property
    def gain(self) -> float | None:
        """The relative gain in the rate. None if there is no rate to compare with."""
        known = self.now.key_rate and self.rate.key_rate is not None
        return self.rate.merit / self.now.merit - 1 if known else None

    @property
    def gain_error(self) -> float | None:
        if self.gain is None:
            return None
        return (
            math.hypot(self.rate.error or 0, (1 + self.gain) * (self.now.error or 0))
            / self.now.merit
        )

    @property
    def outcome(self) -> str:
        """The new rate, and any gain."""
        gain = "" if self.gain is None else f" ({percent(self.gain, self.gain_error or 0, '+')})"
        return f"{self.rate.cells()[0]} {self.rate.unit}{gain}"

    def as_dict(self) -> Row:
        value = np.asarray(self.value, float)
        return {
            "value": np.where(np.isinf(value), "inf", value.astype(object)).tolist(),
            "key_rate": self.rate.key_rate,
            "error": self.rate.error,
            "method": self.rate.method,
            "gain": self.gain,
            "gain_error": self.gain_error,
        }


def _halved(hardware: Hardware, name: str) -> Hardware | None:
    """The chain with one flaw halved. None if no such chain exists, as with T2 above 2 T1."""
    try:
        physics_of(better := hardware.replace(**{name: scaled_flaw(hardware, name, 0.5)}))
    except InputError:
        return None
    return better


def rate_on(hardware: Hardware, scorer: Scorer, name: str, scored: Scored) -> Rate:
    """The rate on other hardware. The optimum, a rule and a tuned α are found anew for it."""
    if name in ("saved", "policy"):
        moved = dataclasses.replace(scorer, hardware=hardware)
        return moved.rate(scored.policy.for_physics(moved.physics), precise=False)
    return Baselines(moved_to(scorer, hardware)).roughly(name).rate


def halvings(scorer: Scorer, name: str, scored: Scored) -> list[Halving]:
    """The gain from halving each flaw, with the largest first and the fibre's loss last."""
    halved = []
    say("what to improve")
    for key in counted("halving key", flawed_keys(scorer.hardware), named=True):
        if (better := _halved(scorer.hardware, key)) is not None:
            rate = rate_on(better, scorer, name, scored)
            halved.append(Halving(key, getattr(better, key), rate, scored.rate))
    return sorted(halved, key=lambda halving: (halving.key in FIBRE_KEYS, -halving.rate.merit))
