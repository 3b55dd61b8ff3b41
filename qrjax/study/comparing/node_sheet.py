"""The nodes' sheet as users get it: a table, and the rows of nodes.csv."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np

from qrjax.arrays import HostVector
from qrjax.physics.conversion import physics_of
from qrjax.physics.hardware import RANKINGS, Hardware
from qrjax.physics.segments import segments_of
from qrjax.physics.timing import Timing
from qrjax.policies.base import Policy
from qrjax.policies.timers import ORDERS, SETTLED_COLUMNS, SIDES, Timers
from qrjax.study.scoring.rate import Rate
from qrjax.tables import Row, Tabular, TextTable, in_digits, in_one_line

_MOST_ROWS_SHOWN = 16
_EXEMPT = "this link has a measuring end, so it is never held or distilled"


@dataclasses.dataclass(frozen=True, repr=False)
class NodeSheet(Tabular):
    """`policy` is for `hardware`, which has local knowledge and the α that suit that."""

    policy: Policy
    rate: Rate

    @property
    def hardware(self) -> Hardware:
        return self.rate.hardware

    @functools.cached_property
    def timing(self) -> Timing:
        return Timing.of(physics_of(self.hardware))

    @functools.cached_property
    def _bright_states(self) -> list[float | None]:
        return [segment.bright_state for segment in segments_of(self.hardware)]

    def _of_segment(self, segment: int) -> Row:
        """The cells on which a segment's two nodes must agree."""
        hardware, rule = self.hardware, self.policy
        row: Row = dict.fromkeys(
            ("hold_below", "distil_below", "distil_with", "bright_state", "note")
        )
        if hardware.has_bright_state:
            row["bright_state"] = self._bright_states[segment]
        if not isinstance(rule, Timers) or rule.use_above is None or rule.distil_below is None:
            return row
        if hardware.end_nodes == "measure" and segment in (0, hardware.segments - 1):
            return row | {"note": _EXEMPT}
        levels = (rule.use_above[segment].item(), rule.distil_below[segment].item())
        if rule.between_equals is not None and rule.between_equals[segment]:
            row["distil_with"] = "an equal"
        return row | dict(zip(("hold_below", "distil_below"), levels, strict=True))

    def _join_from(self, node: int, side: int) -> int | None:
        if node in (0, self.hardware.segments):
            return None
        reaches = getattr(self.policy, "join_from", None)
        return 1 if reaches is None else int(reaches[side, node - 1])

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
        order = self.hardware.ranking if ranking is None else ORDERS[ranking[node - 1]]
        return f"{order or RANKINGS[0]} first"

    def _queue_steps(self, node: int, side: int) -> float | None:
        queue = getattr(self.policy, "queue_steps", None)
        return (
            None
            if queue is None or node in (0, self.hardware.segments)
            else float(queue[side, node - 1])
        )

    def _queue_cells(self, node: int, side: int, reach: int) -> Row:
        """The time taken off for each qubit ahead, which only the row of reach 1 holds."""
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
            row["join_from_reach"] = self._join_from(node, side) if reach == 1 else None
            row["join_order"] = self._order(node)
            row |= self._queue_cells(node, side, reach)
            row |= self._of_segment(node - 1 + side) if reach == 1 else {}
            yield row | {name: self.hardware.protocol_keys[name] for name in SETTLED_COLUMNS}

    def rows(self) -> list[Row]:
        """The rows of nodes.csv: one for each node, side and reach."""
        sides = itertools.product(range(self.hardware.segments + 1), (0, 1))
        return [row for node, side in list(sides)[1:-1] for row in self._rows_of(node, side)]

    def as_dict(self) -> Row:
        """The sheet's part of result.json, which can be given as a policy."""
        numbers = self.policy.as_sheet() if isinstance(self.policy, Timers) else {}
        return {**numbers, **self.rate.as_dict(), "env": self.hardware.as_dict()}

    def tables(self) -> list[TextTable]:
        """The nodes, and the segments if any distils."""
        hardware, step_ms = self.hardware, self.timing.step_ms
        if not 0 < len(inner := range(1, hardware.segments)) <= _MOST_ROWS_SHOWN:
            return []

        def shown(node: int, side: int) -> str:
            timers = ", ".join(in_digits(t * (step_ms or 1), 3) for t in self._timers(node, side))
            if less := self._queue_steps(node, side):
                timers += f"; less {in_digits(less * (step_ms or 1), 3)} for each qubit ahead"
            reach = self._join_from(node, side)
            return timers if reach == 1 else f"{timers}; joins from reach {reach}"

        unit, has_order = "steps" if step_ms is None else "ms", hardware.memories != 1
        nodes = [
            [
                "node",
                *(f"timers to the {side} by reach ({unit})" for side in SIDES),
                "joins" * has_order,
            ]
        ]
        nodes += [
            [in_one_line(hardware.node_name(at)), shown(at, 0), shown(at, 1), self._order(at) or ""]
            for at in inner
        ]
        segments = [
            [
                str(at),
                f"{row['hold_below']:g}",
                f"{row['distil_below']:g}",
                str(row["distil_with"] or "any twin"),
            ]
            for at, row in enumerate(map(self._of_segment, range(hardware.segments)))
            if row["distil_below"] or row["hold_below"]
        ]
        return [
            nodes,
            segments and [["segment", "holds below", "distils below", "with"], *segments],
        ]

    def parts(self) -> list[TextTable | str]:
        return [f"Each node's sheet, with real delays: {self.rate!r}.", *self.tables()]
