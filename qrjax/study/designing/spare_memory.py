"""What one more part would gain: a memory on each side of one node, or a second emitter."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qrjax.errors import InputError
from qrjax.physics.capacity import stores
from qrjax.physics.conversion import physics_of
from qrjax.physics.hardware import MAX_MEMORIES, Hardware
from qrjax.progress import at
from qrjax.study.comparing.baselines import Baselines
from qrjax.study.designing.halving import Halving, rate_on
from qrjax.study.scoring.open_keys import moved_to
from qrjax.study.scoring.scorer import Scorer
from qrjax.study.scoring.solution import Scored
from qrjax.study.tuning.judges import knock_out
from qrjax.tables import Row, percent


class SpareMemory(NamedTuple):
    node: int
    name: str  # of its site, or of the node
    change: Halving

    def as_dict(self) -> Row:
        counts = {"value": np.asarray(self.change.value).tolist()}
        return {"node": self.node, "name": self.name, **self.change.as_dict(), **counts}

    def __str__(self) -> str:
        change, rate = self.change, f"{self.change.rate.cells()[0]} {self.change.rate.unit}"
        if change.gain is None:
            return f"With one more memory on each side of {self.name} the chain makes {rate}."
        gain = percent(change.gain, change.gain_error or 0, "+")
        if change.gain <= (change.gain_error or 0):
            return f"One more memory gains nothing clear at any single node: {gain} at {self.name}."
        return f"One more memory on each side gains most at {self.name}: {gain}, to {rate}."


def _with_one_more(hardware: Hardware) -> dict[int, Hardware]:
    """For each node, the chain in which that node has one more memory."""
    counts = np.broadcast_to(hardware.memories, hardware.segments + 1)
    nodes = np.flatnonzero(stores(hardware) & (counts < MAX_MEMORIES)).tolist()
    return {at: hardware.replace(memories=counts + (np.arange(len(counts)) == at)) for at in nodes}


@at("one more memory")
def spare_memory(scorer: Scorer, name: str, scored: Scored) -> SpareMemory | None:
    """A race under one policy picks the node, whose rate is then found as for a halved flaw.

    None on a chain of single plain memories, and for a policy that knows no other.
    """
    physics = scorer.physics
    is_plain = physics.memories == 1 and physics.qubit_fading is None and not physics.longest_reset
    if is_plain or physics.swap_control or not (chains := _with_one_more(scorer.hardware)):
        return None
    policy, nodes = scored.policy, list(chains)
    if physics.memories == 1 and name not in ("saved", "policy"):  # a rule for several may differ
        policy = Baselines(moved_to(scorer, chains[nodes[0]])).rule(name)
    try:
        entrants = [(more, policy.for_physics(more)) for more in map(physics_of, chains.values())]
    except InputError:
        return None
    node = nodes[knock_out(entrants, scorer.judge("sampled"))]
    better = chains[node]
    change = Halving(
        "memories", better.memories, rate_on(better, scorer, name, scored), scored.rate
    )
    return SpareMemory(node, better.node_name(node), change)


@at("a second emitter")
def second_emitter(scorer: Scorer, name: str, scored: Scored) -> Halving | None:
    """The gain from a second emitter at every node. None unless `one_emitter` is set."""
    if not scorer.hardware.one_emitter:
        return None
    rate = rate_on(scorer.hardware.replace(one_emitter=False), scorer, name, scored)
    return Halving("one_emitter", False, rate, scored.rate)
