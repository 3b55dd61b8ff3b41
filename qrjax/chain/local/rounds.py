"""What a round of distillation does to the qubits of two neighbours, who hear its outcome late."""

from __future__ import annotations

import jax.numpy as jnp

from qrjax.arrays import FlagRows, Rows, Vector
from qrjax.chain import links
from qrjax.chain.beliefs import Qubits
from qrjax.chain.distilling import Rounds
from qrjax.chain.local import qubits
from qrjax.chain.local.places import at_far, at_near, to_far, to_near
from qrjax.chain.state import State


def with_a_lost_qubit(state: State, lost: qubits.OnBothSides) -> FlagRows:
    return at_far(state, lost[0]) | at_near(state, lost[1])


def finished(before: State, after: State, rounds: Rounds, node_weights: Vector) -> State:
    """One link's memories are free at once. The other's wait for the outcome, with the lower timer.

    Both nodes take it that the round works, until notice of a failure comes in the next step.
    """
    timer = at_near(before, before.sides[1].timer)
    lower = jnp.minimum(timer, rounds.of_twin(timer))
    # 1 for the link that is measured, 2 for a survivor, and 3 for one whose round has failed.
    fate = rounds.paired * (1 + rounds.leads * (2 - rounds.survives.astype(jnp.int32)))
    age = lower * links.pace(before, node_weights)

    def one_side(side: Qubits, way: int) -> Qubits:
        def moved(by_link: Rows) -> Rows:
            return (to_near if way > 0 else to_far)(before, by_link)

        assert side.grade is not None and side.since_graded is not None
        outcome = moved(fate)
        waits = outcome > 1
        side = side._replace(
            timer=jnp.where(waits, moved(lower), side.timer),
            notice=side.notice + (outcome == 3),
            age=None if side.age is None else jnp.where(waits, moved(age), side.age),
            grade=jnp.where(waits, moved(rounds.fidelity), side.grade),
            since_graded=jnp.where(waits, 0, side.since_graded),
            distilled=waits | jnp.asarray(side.distilled),
            waits=waits,
        )
        return qubits.emptied(side, outcome == 1)

    return qubits.with_sides(after, *map(one_side, before.sides, (-1, 1)))
