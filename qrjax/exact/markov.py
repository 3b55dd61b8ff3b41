"""The Markov chain of one policy, from the start of a tick to the start of the next."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from qrjax.arrays import HostInts, HostVector, Vector
from qrjax.exact.algebra import Matrix, array_module, diagonal, matrix
from qrjax.exact.decisions import Choices
from qrjax.exact.grid import Grid
from qrjax.exact.iteration import MAX_SWEEPS, PACE, Values, iterate
from qrjax.exact.kernel import Kernel, Move, Tick
from qrjax.exact.shapes import Stage
from qrjax.exact.space import Space

_SETTLED = 1e-12
_DELIVERIES_SETTLED = 1e-10


class Operators(NamedTuple):
    """The parts of a tick, as matrices on values."""

    moves: dict[Stage, Move]
    choose: dict[Stage, Matrix]  # sums a stage's rows into states, weighted by the policy
    rests: Matrix  # the chance that the policy does nothing
    ageing: Matrix
    tick: tuple[Matrix, ...]  # the diagonals of `Tick`
    rounds: int  # how often the policy may act at one moment, which is more than once in a tick

    @classmethod
    def of(
        cls,
        space: Space,
        grid: Grid,
        moves: dict[Stage, Move],
        tick: Tick,
        choices: Choices,
        ageing: Matrix,
    ) -> Operators:
        choose = {}
        rests: Vector = np.ones(space.size)
        for stage in space.structure.stages[1:]:
            chances = choices[stage]
            rows = np.arange(len(chances), dtype=np.int32)
            choose[stage] = matrix(
                chances, space.state_of_row(stage), rows, (space.size, len(rows))
            )
            rests = rests * chances[_idle_rows(space, stage)]
        by_state = (array_module(part).asarray(part)[space.shape_of_state] for part in tick)
        rounds = 1 if grid.tick == 1 else max(space.most_links, 1)
        return cls(moves, choose, diagonal(rests), ageing, tuple(map(diagonal, by_state)), rounds)

    def backup(self, values: Any, rewards: Any) -> Any:
        """The mean reward of a tick plus the value after it.

        Values are by state and rewards by delivered cell: both vectors, or both SciPy matrices.
        """

        def through(stage: Stage, values: Any) -> Any:
            move = self.moves[stage]
            return move.states @ values + move.pairs @ rewards

        held = values
        for done in range(self.rounds):  # after an action the policy is asked again
            before = held
            for stage in reversed(self.choose):
                held = self.choose[stage] @ through(stage, held)
            if done:
                held = held + self.rests @ (values - before)
        early, late, idle = self.tick
        events = through("luck", held)
        return early @ events + self.ageing @ (late @ events + idle @ held)


def _idle_rows(space: Space, stage: Stage) -> HostInts:
    """For each state, the row of the option that does nothing."""
    sizes = [
        (block.rows[stage].start, block.states.stop - block.states.start) for block in space.blocks
    ]
    return np.concatenate([np.arange(start, start + size) for start, size in sizes])


class Markov(NamedTuple):
    moves: sparse.csr_array  # [state, state]
    pairs: sparse.csr_array  # [state, delivered cell]
    steps: HostVector  # the mean length of a tick
    states: HostInts  # their numbers in the space

    @classmethod
    def of(cls, kernel: Kernel, choices: Choices) -> Markov:
        operators = Operators.of(
            kernel.space, kernel.grid, kernel.moves, kernel.tick, choices, kernel.ageing
        )
        size, cells = kernel.space.size, kernel.space.delivered_cells
        return cls.composed(operators, size, cells, kernel.by_state(kernel.tick.steps))

    @classmethod
    def composed(cls, operators: Operators, size: int, cells: int, steps: HostVector) -> Markov:
        both = sparse.eye_array(size + cells, format="csr")
        whole = sparse.csr_array(operators.backup(both[:size], both[size:]))
        return cls(whole[:, :size], whole[:, size:], steps, np.arange(size))

    def reachable(self) -> Markov:
        """The part that the empty chain leads to."""
        found = np.sort(csgraph.breadth_first_order(self.moves, 0, return_predecessors=False))
        return Markov(self.moves[found][:, found], self.pairs[found], self.steps[found], found)

    def visits(self) -> HostVector:
        """The ticks that begin in each state, for each step of the steady state."""
        forward, delivers = self.moves.T.tocsr(), self.pairs.sum(axis=1)
        shares = np.eye(1, len(self.steps))[0]
        for _ in range(MAX_SWEEPS):
            change = forward @ shares - shares
            shares += PACE * change
            # The states that deliver may be too rare to show in the total.
            moved = np.abs(change)
            if moved.sum() <= _SETTLED and moved @ delivers <= _DELIVERIES_SETTLED * (
                shares @ delivers
            ):
                break
        return shares / (shares @ self.steps)

    def deliveries(self) -> HostVector:
        """The pairs a step in each cell."""
        return self.pairs.T @ self.visits()

    def relative_values(self, rewards: HostVector, tolerance: float) -> Values:
        paid = self.pairs @ rewards

        def gains(values: HostVector) -> list[tuple[HostVector, HostVector]]:
            return [((self.moves @ values + paid - values) / self.steps, self.steps)]

        return iterate(gains, np.zeros(len(paid)), tolerance)
