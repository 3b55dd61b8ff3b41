"""Gauss-Seidel sweeps, each of which follows every link through all its ages.

Ageing leads only to states with higher numbers. So with those moves split off, I − P = T − R has a
triangular T, which is solved in one pass. What remains is one sweep for each event, where plain
sweeps need one for each step that a link waits.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, bicgstab, splu

from qrjax.arrays import HostVector

_MOST_KRYLOV_STEPS = 100


class Triangle:
    def __init__(self, moves: sparse.csr_array, leaving: HostVector) -> None:
        """`leaving` is 1 − P_ii. A state that is never left keeps its loop in `rest`."""
        self._moves, stays = moves, leaving <= 0
        self.rest = sparse.csr_array(sparse.tril(moves, -1) + sparse.diags_array(1.0 * stays))
        upper = sparse.diags_array(np.where(stays, 1, leaving)) - sparse.triu(moves, 1)
        # In this order and with these pivots, the factor is the triangle itself.
        self._factor = splu(
            sparse.csc_array(upper), "NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1
        )

    def backwards(self, values: HostVector) -> HostVector:
        """T⁻¹ v."""
        return self._factor.solve(values)

    def forwards(self, shares: HostVector) -> HostVector:
        """s T⁻¹."""
        return self._factor.solve(shares, "T")

    def guessed_values(self, paid: HostVector, steps: HostVector) -> HostVector:
        """About the v of v = paid − gain · steps + P v, or zeros. The caller must check them."""
        shape, scale = self._moves.shape, float(np.abs(paid).max()) or 1.0
        # The values are fixed only up to a constant, so the first of them stands for the gain.
        system = LinearOperator(shape, lambda v: v - self._moves @ v + v[0] * steps, dtype=float)
        rough_inverse = LinearOperator(shape, self.backwards, dtype=float)
        with np.errstate(all="ignore"):
            values, status = bicgstab(
                system, paid / scale, rtol=1e-13, maxiter=_MOST_KRYLOV_STEPS, M=rough_inverse
            )
        return scale * (values - values[0]) if status == 0 else np.zeros(len(paid))
