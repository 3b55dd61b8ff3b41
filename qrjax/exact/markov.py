"""The Markov chain of one policy, from the start of a tick to the start of the next."""

from __future__ import annotations

from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from qrjax.arrays import HostInts, HostVector, Scalar, Vector, array_module, is_traced
from qrjax.exact import linear
from qrjax.exact.algebra import Matrix, diagonal, matrix
from qrjax.exact.asking import OptionChances
from qrjax.exact.grid import Grid
from qrjax.exact.iteration import Values, iterate
from qrjax.exact.kernel import Kernel, Move, Tick
from qrjax.exact.shapes import Stage
from qrjax.exact.space import Space

Operand: TypeAlias = Any  # a vector of NumPy or JAX, or a matrix of SciPy, which share no type


class Operators(NamedTuple):
    """The parts of a tick, as matrices on values."""

    moves: dict[Stage, Move]
    choose: dict[Stage, Matrix]  # sums a stage's rows into states, weighted by the policy
    rests: Matrix  # the chance that the policy does nothing
    tick: tuple[Matrix, ...]  # the diagonals of `Tick`
    rounds: int  # how often the policy may act at one moment, which is more than once in a tick
    repeats: Scalar  # 1, or 0 where a traced tick turns out to be a single step

    @classmethod
    def of(
        cls, space: Space, grid: Grid, moves: dict[Stage, Move], tick: Tick, choices: OptionChances
    ) -> Operators:
        """Where `tick` has a row for each copy of the space, the policy acts alike in all."""
        xp, copies = array_module(tick, choices), np.size(tick.idle) // len(space.shapes)
        choose = {}
        rests: Vector = np.ones(space.size)
        for stage in space.structure.stages[1:]:
            chances = xp.tile(choices[stage], copies)
            states = (space.size * np.arange(copies)[:, None] + space.state_of_row(stage)).ravel()
            rows = np.arange(len(chances), dtype=np.int32)
            choose[stage] = matrix(chances, states, rows, (space.size * copies, len(rows)))
            rests = rests * choices[stage][_idle_rows(space, stage)]
        by_state = (diagonal(xp.asarray(part)[..., space.shape_of_state].ravel()) for part in tick)
        rounds = 1 if grid.takes_single_steps else max(space.most_links, 1)
        rest = diagonal(xp.tile(rests, copies))
        return cls(moves, choose, rest, tuple(by_state), rounds, 1.0 * (grid.tick > 1))

    def ends(self, values: Operand, rewards: Operand) -> tuple[Operand, Operand]:
        """The mean reward of a tick plus the value after it, in two parts.

        The first goes by the ages at the tick's start, and the second by those at its end. Values
        are by state and rewards by delivered cell: both vectors, or both SciPy matrices.
        """

        def through(stage: Stage, values: Operand) -> Operand:
            move = self.moves[stage]
            return move.states @ values + move.pairs @ rewards

        held = values
        for done in range(self.rounds):  # after an action the policy is asked again
            before = held
            for stage in reversed(self.choose):
                held = self.choose[stage] @ through(stage, held)
            if done:
                held = held + self.rests @ (values - before)
                if is_traced(self.repeats):
                    held = jnp.where(self.repeats > 0, held, before)
        early, late, idle = self.tick
        events = through("luck", held)
        return early @ events, late @ events + idle @ held

    def composed(self, ageing: sparse.csr_array, cells: int) -> tuple[sparse.csr_array, ...]:
        """[state, state] and [state, delivered cell], over one whole tick."""
        size = ageing.shape[0]
        both = sparse.eye_array(size + cells, format="csr")
        at_start, at_end = self.ends(both[:size], both[size:])
        whole = sparse.csr_array(at_start + ageing @ at_end)
        return whole[:, :size], whole[:, size:]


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
    def of(cls, kernel: Kernel, choices: OptionChances) -> Markov:
        space = kernel.space
        operators = Operators.of(space, kernel.grid, kernel.moves, kernel.tick, choices)
        moves, pairs = operators.composed(kernel.ageing, space.delivered_cells)
        return cls(moves, pairs, kernel.by_state(kernel.tick.steps), np.arange(space.size))

    def reachable(self) -> Markov:
        """The part that the empty chain leads to."""
        reached = np.sort(csgraph.breadth_first_order(self.moves, 0, return_predecessors=False))
        return Markov(
            self.moves[reached][:, reached], self.pairs[reached], self.steps[reached], reached
        )

    def visits(self) -> HostVector:
        """The ticks that begin in each state, for each step of the steady state."""
        return linear.steady_visits(self.moves, self.steps, self.pairs.sum(axis=1))

    def visits_in_space(self) -> HostVector:
        """`visits`, found on the reachable states alone."""
        reachable, visits = self.reachable(), np.zeros(len(self.steps))
        visits[reachable.states] = reachable.visits()
        return visits

    def deliveries(self) -> HostVector:
        """The pairs a step in each cell."""
        return self.pairs.T @ self.visits()

    def relative_values(self, paid: HostVector, tolerance: float) -> Values:
        """For the mean reward `paid` in a tick from each state."""

        def gains(values: HostVector) -> list[tuple[HostVector, HostVector]]:
            return [((self.moves @ values + paid - values) / self.steps, self.steps)]

        start = linear.triangle_of(self.moves).guessed_values(paid, self.steps)
        swept = iterate(gains, start, tolerance, linear.sweeps_before_lu(self.moves))
        if swept.settled:
            return swept
        visits = self.visits_in_space()
        values = linear.values_by_lu(self.moves, paid - (visits @ paid) * self.steps, visits)
        return iterate(gains, values, tolerance, 1)._replace(relative=values, settled=True)
