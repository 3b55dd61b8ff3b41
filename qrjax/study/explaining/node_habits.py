"""What a policy does where each node acts alone, read from a sample of its steady state."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import numpy as np

from qrjax.chain.local.heard import heard_of
from qrjax.pictures import habits as pictures
from qrjax.study.comparing.baselines import Baselines
from qrjax.study.comparing.drop_times import age_text
from qrjax.study.explaining.habits import Habits
from qrjax.study.scoring.solution import Scored
from qrjax.tables import Row, TextTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEAST_DROPS = 20


class NodeHabits(Habits):
    """`drop_ages` maps (node, far end heard of) to the median timer at which it drops its qubit.

    A policy that does not listen hears of no end past its neighbour.
    """

    _record_rows, _timeline_jumps = 16, 40  # with the nodes' messages

    def __init__(
        self, baselines: Baselines, name: str, scored: Scored, extra: tuple[str, ...] = ()
    ) -> None:
        super().__init__(baselines, name, scored, extra, "cutoff_by_node")
        heard = jax.device_get(jax.jit(jax.vmap(heard_of))(self._record.held))
        reach = 1 if heard.link is None else heard.link[:, 0]
        end = heard.node + np.where(heard.faces_left, -reach, reach)
        columns = np.broadcast_arrays(heard.node, end, heard.stored, self._record.kept)
        self._seen = np.stack([column[heard.stored > 0] for column in columns], axis=1)
        drops = self._seen[self._seen[:, 3] == 0]
        for node, far in np.unique(drops[:, :2], axis=0):
            timers = drops[(drops[:, 0] == node) & (drops[:, 1] == far), 2]
            if len(timers) >= _LEAST_DROPS:
                self.drop_ages[int(node), int(far)] = float(np.median(timers))

    def census(self) -> list[Row]:
        """How often each node kept and dropped, by the end that it had heard of and its timer."""
        seen = self._seen.copy()
        seen[:, 2] = np.ceil(seen[:, 2] / self._unit) * self._unit
        entries, times = np.unique(seen.astype(np.int64), axis=0, return_counts=True)
        return [
            {"node": node, "far_end": end, "stored": timer}
            | {"action": "keep" if kept else "drop", "times": int(count)}
            for (node, end, timer, kept), count in zip(entries.tolist(), times, strict=True)
        ]

    def parts(self) -> list[TextTable | str]:
        cells = [age_text(int(str(row["cutoff"])), self._timing) for row in self.rows()]
        rule = [["node", "link to its left", "link to its right"]]
        rule += [[str(at // 2 + 1), *cells[at : at + 2]] for at in range(0, len(cells), 2)]
        return ["A short rule is a timer for each node and side.", rule, self._verdict]

    def plot(self, ax: Axes | None = None) -> Axes:
        """The median timer at which each node drops its qubit, by the far end heard of."""
        segments = self._physics.segments
        return pictures.drop_timers(ax, self.drop_ages, segments, self._timing.age_ms, self._title)
