"""Which rules a chain follows. A set of rules is a module with the functions of `chain.rules`."""

from __future__ import annotations

from typing import Protocol, runtime_checkable

from qrjax.arrays import FlagRows, FloatRows, Reals, Rows, Vector
from qrjax.chain import rules
from qrjax.chain.links import LinkPhysics
from qrjax.chain.local import rules as local_rules
from qrjax.chain.state import State
from qrjax.physics.pairs import Pairs


@runtime_checkable
class Rules(Protocol):
    def trying(self, state: State, /) -> FlagRows: ...
    def loss_hazards(self, state: State, qubit_loss: Vector, /) -> FloatRows: ...
    def event_rows(self, state: State, making: Rows, losing: Rows, /) -> Rows: ...
    def generate(
        self, state: State, fired: FlagRows, physics: LinkPhysics, steps: Reals, /
    ) -> State: ...
    def ready(self, state: State, priority: Rows | None, /) -> FlagRows: ...
    def swap(
        self,
        state: State,
        chosen: FlagRows | None,
        worked: FlagRows | None,
        priority: Rows | None,
        physics: LinkPhysics,
        offered: Rows | None,
        /,
    ) -> State: ...
    def deliver(self, state: State, /) -> tuple[State, Pairs]: ...
    def discard(self, state: State, kept: FlagRows, /) -> State: ...
    def clock_pace(self, state: State, node_weights: Vector | None, /) -> Reals: ...
    def quiet_steps(self, state: State, /) -> Reals: ...


def rules_of(state: State) -> Rules:
    return local_rules if state.layout.local else rules
