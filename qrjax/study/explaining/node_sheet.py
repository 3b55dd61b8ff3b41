"""A rule that each node can run alone, tuned and scored with real delays, for any chain."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np

from qrjax.arrays import HostMatrix, HostVector
from qrjax.errors import InputError
from qrjax.exact.grid import rarely_reached
from qrjax.physics.hardware import Hardware
from qrjax.physics.margins import can_be_of_use
from qrjax.physics.segments import segments_of
from qrjax.physics.timing import Timing
from qrjax.policies.base import Policy
from qrjax.policies.baselines import Cutoff
from qrjax.policies.thresholds import Thresholds
from qrjax.policies.timers import ORDERS, SIDES, Timers
from qrjax.progress import say
from qrjax.study.comparing.baselines import Baselines
from qrjax.study.scoring.open_keys import moved_to
from qrjax.study.scoring.rate import Rate
from qrjax.study.scoring.scorer import Scorer
from qrjax.study.tuning.best_protocol import best_protocol
from qrjax.study.tuning.protocol import Protocol
from qrjax.study.tuning.timer_table import tuned_timers
from qrjax.tables import Row, Tabular, TextTable, in_digits

_MOST_ROWS_SHOWN = 16
_PILOT = 1 / 16  # of a quoted sample
_EXEMPT = "this link has a measuring end, so it is never held or distilled"


def with_real_delays(hardware: Hardware) -> Hardware:
    """The same parts as they can be run. Only a node that sees the whole chain puts swaps off."""
    if hardware.knowledge == "local":
        return hardware
    return hardware.replace(knowledge="local", swap_control=False)


def _at_nodes(rule: Policy, scorer: Scorer) -> Timers:
    fitted = rule.at_nodes() if isinstance(rule, Thresholds) else rule.for_physics(scorer.physics)
    assert isinstance(fitted, Timers)
    return fitted


def _why_it_cannot_be_scored(scorer: Scorer) -> str | None:
    if not can_be_of_use(scorer.physics, scorer.objective):
        return "No policy has any rate with real delays."
    try:
        scorer.require_pairs()
    except InputError as error:
        return str(error).partition(": ")[0]
    return None


def _tuned(scorer: Scorer, starts: list[Timers], hint: HostMatrix) -> Timers:
    """`hint` is a table of timers, with NaN where it says nothing."""
    physics, judge = scorer.physics, scorer.judge("sampled")
    rule = dataclasses.replace(starts[0], steps=np.array(starts[0].table))
    if physics.segments == 1 or not scorer.trial(rule, "sampled", _PILOT).key_rate:
        return rule  # with no key, or too few pairs, a race could only follow its noise
    tables = [start.table for start in starts] + [np.where(np.isnan(hint), rule.table, hint)]
    longest = max(4 * np.max(rule.table), rarely_reached(physics))
    return tuned_timers(physics, rule, [np.minimum(table, longest) for table in tables], judge)


@dataclasses.dataclass(frozen=True, repr=False)
class NodeSheet(Tabular):
    """`policy` is for `hardware`, which has local knowledge and the α that suit that."""

    hardware: Hardware
    policy: Policy
    timing: Timing
    rate: Rate | None
    note: str | None = None  # why it has no rate

    @classmethod
    def of(cls, baselines: Baselines, hint: HostMatrix) -> NodeSheet:
        """`hint` has the timers [side, inner node, reach] at which some policy drops, or NaN."""
        scorer = moved_to(baselines.scorer, with_real_delays(baselines.scorer.hardware))
        scorer, hardware = dataclasses.replace(scorer, method="auto"), scorer.hardware
        say("each node's sheet")
        if not scorer.physics.local:  # one segment, and nothing to choose
            return cls(hardware, Cutoff(), scorer.timing, scorer.rate(Cutoff()))
        guess = scorer.protocol or Protocol.guessed(
            hardware.unchecked(bright_state_tuned_for=None), scorer.objective
        )
        if reason := _why_it_cannot_be_scored(scorer):
            rule = _at_nodes(guess.rule, scorer)
            rule = dataclasses.replace(rule, steps=np.where(np.isnan(hint), rule.table, hint))
            return cls(hardware, rule, scorer.timing, None, reason)
        if baselines.scorer.physics.local:
            names = [baselines.strongest_rule, *baselines.named()]
            known = [baselines.rule(name) for name in names]
        else:
            judge, thorough = scorer.judge("sampled"), scorer.physics.can_distil
            known = [(scorer.protocol or best_protocol(guess, judge, thorough)).rule]
        rule = _tuned(scorer, [_at_nodes(start, scorer) for start in known], hint)
        return cls(hardware, rule, scorer.timing, scorer.rate(rule, precise=False))

    @functools.cached_property
    def _bright_states(self) -> list[float | None]:
        return [segment.bright_state for segment in segments_of(self.hardware)]

    def _of_segment(self, segment: int) -> Row:
        """What both its nodes must do alike."""
        hardware, rule = self.hardware, self.policy
        row: Row = dict.fromkeys(("hold_below", "distil_below", "bright_state", "note"))
        if hardware.herald == "single_click":
            row["bright_state"] = self._bright_states[segment]
        if not isinstance(rule, Timers) or rule.use_above is None or rule.distil_below is None:
            return row
        if hardware.end_nodes == "measure" and segment in (0, hardware.segments - 1):
            return row | {"note": _EXEMPT}
        levels = (rule.use_above[segment].item(), rule.distil_below[segment].item())
        return row | dict(zip(("hold_below", "distil_below"), levels, strict=True))

    def _timers(self, node: int, side: int) -> HostVector:
        """By reach. An end never drops."""
        segments = self.hardware.segments
        if node in (0, segments) or not isinstance(self.policy, Timers):
            return np.array([math.inf])
        return np.asarray(self.policy.table[side, node - 1, : segments - node if side else node])

    def _order(self, node: int) -> str | None:
        ranking = getattr(self.policy, "ranking", None)
        if self.hardware.memories == 1 or node in (0, self.hardware.segments):
            return None
        return f"{self.hardware.ranking if ranking is None else ORDERS[ranking[node - 1]]} first"

    def _queue_steps(self, node: int, side: int) -> float | None:
        queue = getattr(self.policy, "queue_steps", None)
        return (
            None
            if queue is None or node in (0, self.hardware.segments)
            else float(queue[side, node - 1])
        )

    def _queue_cells(self, node: int, side: int, reach: int) -> Row:
        """It is one time for all reaches, so it stands in the first row."""
        steps, step_ms = self._queue_steps(node, side) if reach == 1 else None, self.timing.step_ms
        if step_ms is None:
            return {"less_for_each_ahead_steps": steps}
        return {"less_for_each_ahead_ms": steps and float(f"{steps * step_ms:.12g}")}

    def _rows_of(self, node: int, side: int) -> Iterator[Row]:
        step_ms, way = self.timing.step_ms, 2 * side - 1
        for reach, steps in enumerate(self._timers(node, side).tolist(), 1):
            times: Row = {"drop_after_steps": "never" if steps == math.inf else int(steps)}
            if step_ms is not None:
                in_ms = "never" if steps == math.inf else float(f"{steps * step_ms:.12g}")
                times = {"drop_after_ms": in_ms, **times, "step_ms": float(f"{step_ms:.12g}")}
            place = {
                "node": node,
                "name": self.hardware.node_name(node),
                "side": SIDES[side],
                "reach": reach,
            }
            row = {**place, "far_end": self.hardware.node_name(node + way * reach), **times}
            row["join_order"] = self._order(node)
            row |= self._queue_cells(node, side, reach)
            yield row | (self._of_segment(node - 1 + side) if reach == 1 else {})

    def rows(self) -> list[Row]:
        """As nodes.csv holds them: for each node, side and reach."""
        sides = itertools.product(range(self.hardware.segments + 1), (0, 1))
        return [row for node, side in list(sides)[1:-1] for row in self._rows_of(node, side)]

    def as_dict(self) -> Row:
        """Its part of result.json, which can be given as a policy."""
        figures = {"key_rate": None, "error": None, "note": self.note}
        numbers = self.policy.entry() if isinstance(self.policy, Timers | Cutoff) else {}
        return {
            **numbers,
            **(self.rate.as_dict() if self.rate else figures),
            "env": self.hardware.as_dict(),
        }

    def parts(self) -> list[TextTable | str]:
        step_ms, inner = self.timing.step_ms, range(1, self.hardware.segments)

        def shown(node: int, side: int) -> str:
            timers = ", ".join(in_digits(t * (step_ms or 1), 3) for t in self._timers(node, side))
            if not (less := self._queue_steps(node, side)):
                return timers
            return f"{timers}; less {in_digits(less * (step_ms or 1), 3)} for each qubit ahead"

        unit = "steps" if step_ms is None else "ms"
        table = [["node", *(f"timers to the {side} by reach ({unit})" for side in SIDES)]]
        table += [
            [" ".join(self.hardware.node_name(at).split()), shown(at, 0), shown(at, 1)]
            for at in inner
        ]
        verdict = f"Each node's sheet, with real delays: {self.rate!r}."
        if self.rate is None:
            verdict = f"Each node's sheet is a first guess, and has no rate. {self.note}"
        return [verdict, table if 0 < len(inner) <= _MOST_ROWS_SHOWN else []]
