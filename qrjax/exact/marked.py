"""What it would cost if one link aged a little faster, while the policy decided as before.

A marked link is followed through the swaps until it is delivered, which pays the slope of the
reward in age, or until it is gone.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from qrjax.arrays import HostMatrix, HostVector
from qrjax.exact.algebra import Matrix, weighted
from qrjax.exact.decisions import Choices
from qrjax.exact.iteration import MAX_SWEEPS
from qrjax.exact.kernel import Kernel, Move
from qrjax.exact.markov import Markov, Operators
from qrjax.exact.shapes import Stage


def cost_of_ageing(kernel: Kernel, choices: Choices, slopes: HostVector) -> HostMatrix:
    """[link, state]: the derivative of the state's value in the age of each of its links."""
    space, links = kernel.space, range(kernel.space.most_links)

    def for_each(own: Matrix) -> Matrix:
        return sparse.block_diag([own] * len(links), format="csr")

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

    plain = Operators.of(space, kernel.grid, kernel.moves, kernel.tick, choices, kernel.ageing)
    operators = Operators(
        {stage: marked(stage) for stage in plain.moves},
        {stage: for_each(own) for stage, own in plain.choose.items()},
        for_each(plain.rests),
        for_each(plain.ageing),
        tuple(map(for_each, plain.tick)),
        plain.rounds,
    )
    size = space.size * len(links)
    chain = Markov.composed(operators, size, space.delivered_cells, np.ones(size))
    total = term = chain.pairs @ slopes
    for _ in range(MAX_SWEEPS):
        total = total + (term := chain.moves @ term)
        if np.abs(term).max() <= 1e-11 * np.abs(total).max():
            break
    return total.reshape(len(links), -1)
