"""What it would cost if one link decayed a little faster, while the policy decided as before.

A marked link is followed through the swaps until it is delivered, which pays the slope of the
reward, or until it is gone.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from qrjax.arrays import HostMatrix, HostVector
from qrjax.exact.algebra import Matrix, weighted
from qrjax.exact.asking import OptionChances
from qrjax.exact.kernel import Kernel, Move, Tick
from qrjax.exact.linear import series_sum
from qrjax.exact.markov import Operators
from qrjax.exact.shapes import Stage


def cost_of_ageing(kernel: Kernel, choices: OptionChances, slopes: HostMatrix) -> list[HostVector]:
    """For each correlation, the slope of a state's value in the log of it, by link and state.

    `slopes` are those of the reward, [correlation, delivered cell].
    """
    space, links = kernel.space, range(kernel.space.most_links)

    def marked(stage: Stage) -> Move:
        def leading(table: int, link: int, into: int) -> Matrix:
            descends = space.outcomes[stage].parents[:, into] >> link & 1
            return weighted(space.tables[stage][table], kernel.chances[stage] * descends)

        return Move(
            sparse.block_array(
                [[leading(0, link, into) for into in links] for link in links], format="csr"
            ),
            sparse.vstack([leading(1, link, -1) for link in links], format="csr"),
        )

    tick = Tick(*(np.tile(part, (len(links), 1)) for part in kernel.tick))
    operators = Operators.of(
        space, kernel.grid, {stage: marked(stage) for stage in kernel.moves}, tick, choices
    )
    moves, pairs = operators.composed(kernel.ageing_of_copies(len(links)), space.delivered_cells)
    return [series_sum(moves, pairs @ slope) for slope in slopes]
