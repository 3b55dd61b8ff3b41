"""Which part of the hardware matters most: by what halving each flaw gains, and by its slope."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qrjax.keys import keys_of
from qrjax.physics.flaws import FIBRE_KEYS, scaled_flaw
from qrjax.physics.hardware import Hardware
from qrjax.physics.labels import key_in_words, title_of
from qrjax.physics.rate import FoundBy
from qrjax.pictures import rates
from qrjax.pictures.style import label_of
from qrjax.progress import at, say
from qrjax.study.designing.halving import Halving, halvings
from qrjax.study.designing.knobs import Knob, knobs_of, turned
from qrjax.study.designing.slopes import slopes_of
from qrjax.study.designing.spare_memory import SpareMemory, second_emitter, spare_memory
from qrjax.study.scoring.error_budget import ErrorBudget
from qrjax.study.scoring.scorer import Scorer
from qrjax.study.scoring.solution import Scored
from qrjax.study.scoring.status_line import showing_progress
from qrjax.tables import Row, Tabular, TextTable, in_digits, in_one_line, percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SECANT_STEP = 1e-4
_RELATIVE = "% of key rate per % of the parameter"


class Sensitivity(NamedTuple):
    """d ln(rate) / dθ of a knob. `value` is None where a sample cannot give that slope."""

    knob: Knob
    value: float | None
    error: float | None
    unbounded: bool  # the true slope is infinite, and `value` is the secant over SECANT_STEP

    @property
    def unit(self) -> str:
        if not self.knob.is_zero:
            return _RELATIVE
        if self.knob.is_pauli:
            return "relative change of key rate per unit of an error that is now zero"
        time = "step" if self.knob.key.endswith("steps") else "ms"
        return f"relative change of key rate per 1/{time} of a process that is now off"


@dataclasses.dataclass(frozen=True, repr=False)
class Sensitivities(Tabular):
    """Prints and plots the `halvings`. `found` and `rows()` have every parameter's slope."""

    scorer: Scorer
    name: str  # of the policy
    scored: Scored
    found: list[Sensitivity]
    method: FoundBy
    known_halvings: list[Halving] | None = None

    @classmethod
    def with_halvings(cls, scorer: Scorer, name: str, scored: Scored) -> Sensitivities:
        """Finds the halvings while the solver's slopes compile."""
        if scorer.method_for(scored.policy).kind == "sample":
            return cls.of(scorer, name, scored)
        with ThreadPoolExecutor(1) as thread:
            slopes = thread.submit(cls.of, scorer, name, scored)
            halved = halvings(scorer, name, scored)
            say("the slopes")
            return dataclasses.replace(slopes.result(), known_halvings=halved)

    @classmethod
    def of(cls, scorer: Scorer, name: str, scored: Scored) -> Sensitivities:
        hardware, rate, knobs = scorer.hardware, scored.rate, knobs_of(scorer.hardware)
        if not rate.key_rate:
            return cls(scorer, name, scored, [], rate.method)
        with at("the slopes"):
            values, errors, method = slopes_of(scorer, name, scored, knobs)
        # The entropy of an error rate rises infinitely steeply from zero.
        clean = {basis for basis, mean in (("x", rate.xx), ("z", rate.zz)) if mean == 1}
        before = functools.cache(lambda: scorer.trial(scored.policy, method).or_nan)
        slopes = []
        for knob, value, error in zip(knobs, values.tolist(), errors.tolist(), strict=True):
            at_edge = knob.is_zero or knob.is_fidelity
            unbounded = (
                at_edge and bool(clean & set(knob.flips)) and scorer.objective.counted == "bits"
            )
            if unbounded and not scored.policy.distils:
                step = SECANT_STEP if knob.is_zero else -SECANT_STEP
                nudged = dataclasses.replace(scorer, hardware=turned(hardware, [knob], [step]))
                value = (nudged.trial(scored.policy, method).or_nan / before() - 1) / step
                error = abs(value) * (rate.error or 0) / rate.key_rate * 2 * (method != "exact")
            known = math.isfinite(value)
            slopes.append(
                Sensitivity(knob, value if known else None, error if known else None, unbounded)
            )
        slopes.sort(key=lambda entry: (entry.knob.is_zero, -abs(entry.value or 0)))
        return cls(scorer, name, scored, slopes, method)

    @property
    def hardware(self) -> Hardware:
        return self.scorer.hardware

    @property
    def error_budget(self) -> ErrorBudget:
        return self.scored.rate.error_budget

    @functools.cached_property
    @showing_progress()
    def halvings(self) -> list[Halving]:
        """What halving each imperfection would gain: the most first, and the fibre's loss last."""
        return self.known_halvings or halvings(self.scorer, self.name, self.scored)

    @property
    def in_the_laboratory(self) -> list[Halving]:
        """The halvings of all but the fibre's loss."""
        return [halving for halving in self.halvings if halving.key not in FIBRE_KEYS]

    @functools.cached_property
    @showing_progress()
    def one_more_memory(self) -> SpareMemory | None:
        """The node at which one more memory gains most, and that gain."""
        return spare_memory(self.scorer, self.name, self.scored)

    @functools.cached_property
    @showing_progress()
    def second_emitter(self) -> Halving | None:
        """With `one_emitter`, the rate without that limit."""
        return second_emitter(self.scorer, self.name, self.scored)

    def __getitem__(self, name: str) -> float | None:
        return {entry.knob.name: entry.value for entry in self.found}[name]

    @property
    def weakest(self) -> dict[str, str | None]:
        """For each key given as a list, the part whose entry matters most."""
        return {key: knob.part for key, knob in self._weakest_knobs.items()}

    @property
    def _weakest_knobs(self) -> dict[str, Knob]:
        def effect(slope: Sensitivity) -> float:
            """The first-order gain from halving the knob's flaw, if the knob is a flaw."""
            key, entry = slope.knob.key, slope.knob.entry
            if keys_of(Hardware)[key].flaw is None:
                return abs(slope.value or 0)
            ratio = np.divide(
                np.asarray(scaled_flaw(self.hardware, key, 0.5)), getattr(self.hardware, key)
            )
            return abs((slope.value or 0) * math.log(ratio[entry]))

        entries = sorted(
            (slope for slope in self.found if slope.knob.part and slope.value), key=effect
        )
        return {slope.knob.key: slope.knob for slope in entries if effect(slope)}

    def rows(self) -> list[Row]:
        return [
            {
                "parameter": slope.knob.name,
                "part": slope.knob.part,
                "value": slope.value,
                "error": slope.error,
                "unit": slope.unit,
                "method": self.method,
                "unbounded": slope.unbounded,
            }
            for slope in self.found
        ]

    def as_dict(self) -> Row:
        """The sensitivities' part of result.json."""
        known = [entry for entry in self.found if entry.value is not None]
        return {
            "sensitivity": {
                slope.knob.name: slope.value for slope in known if not slope.knob.is_zero
            },
            "sensitivity_per_unit": {
                slope.knob.name: slope.value for slope in known if slope.knob.is_zero
            },
            "sensitivity_error": {slope.knob.name: slope.error for slope in known},
            "sensitivity_method": self.method,
            "unbounded_slopes": [slope.knob.name for slope in known if slope.unbounded],
            "weakest": self.weakest,
            "halving": {halving.key: halving.as_dict() for halving in self.halvings},
            **(
                {}
                if (spare := self.one_more_memory) is None
                else {"one_more_memory": spare.as_dict()}
            ),
            **(
                {"second_emitter": more.as_dict() | {"value": False}}
                if (more := self.second_emitter)
                else {}
            ),
        }

    def _named(self, knob: Knob) -> str:
        """The knob's node or segment, so that nobody counts it from 1."""
        if self.hardware.node_names is None:
            return f"{knob.part} (counted from 0)"
        names = (in_one_line(self.hardware.node_name(node)) for node in knob.nodes)
        return f"{knob.part} ({' to '.join(names)})"

    def parts(self) -> list[TextTable | str]:
        def span(value: object) -> str:
            return ", ".join(in_digits(number, 5) for number in np.ravel(np.asarray(value, float)))

        if not self.halvings:
            return ["No part of this chain can improve."]
        table = [["halve the flaw in", "from", "to", self.scored.rate.headings()[0], "gain"]]
        for halving in self.in_the_laboratory:
            gain = (
                "" if halving.gain is None else percent(halving.gain, halving.gain_error or 0, "+")
            )
            values = (span(getattr(self.hardware, halving.key)), span(halving.value))
            table.append([halving.key, *values, halving.rate.cells()[0], gain])
        lines = [
            f"In {key}, {self._named(knob)} matters most."
            for key, knob in self._weakest_knobs.items()
            if not (key == "bright_state" and self.hardware.bright_state_follows)
        ]
        if any(keys_of(Hardware)[one.key].flaw == "odds" for one in self.in_the_laboratory):
            lines.insert(0, "For a chance or an efficiency, the failures per success are halved.")
        if self.one_more_memory is not None:
            lines.append(str(self.one_more_memory))
        if (more := self.second_emitter) is not None:
            each = "for each memory" if self.scorer.physics.memories > 1 else "for each side"
            lines.append(f"With an emitter {each} of every node, the chain makes {more.outcome}.")
            if self.hardware.dephasing_tries and (more.gain or 0) < -(more.gain_error or 0):
                lines.append("That is less, since more tries disturb the stored qubits more.")
        lines += [
            f"No laboratory can change the fibre. With half its loss ({fibre.key}), the chain "
            f"would make {fibre.outcome}."
            for fibre in self.halvings
            if fibre.key in FIBRE_KEYS
        ]
        return [table if table[1:] else [], "\n".join(lines)]

    def plot(self, ax: Axes | Sequence[Axes] | None = None) -> Axes:
        """A bar for each flaw: the gain from halving it, or the new rate if there is none now."""
        now, known = (
            self.scored.rate,
            [halving for halving in self.in_the_laboratory if halving.rate.key_rate is not None],
        )
        if now.key_rate:
            label = "gain in rate from halving the imperfection (%)"
            bars = [
                (
                    key_in_words(halving.key),
                    100 * (halving.gain or 0),
                    100 * (halving.gain_error or 0),
                )
                for halving in known
            ]
        else:
            label = f"{now.headings()[0]} with the imperfection halved"
            bars = [
                (key_in_words(halving.key), halving.rate.merit, halving.rate.error or 0)
                for halving in known
            ]
        return rates.gain_bars(ax, bars, label, f"{title_of(self.hardware)}: {label_of(self.name)}")
