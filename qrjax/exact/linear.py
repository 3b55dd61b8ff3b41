"""The linear systems of a Markov chain. Each is solved, or refused: none is left half done.

Sweeps need little memory, and serve wherever the chain forgets its past within some hundreds of
events. Where it does not, they would take millions of rounds, and a sparse LU factorisation takes
over.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from qrjax.arrays import HostFlags, HostInts, HostVector
from qrjax.errors import UnresolvedError
from qrjax.exact.iteration import PACE, sweeps_allowed
from qrjax.exact.triangle import Triangle
from qrjax.progress import detail

_SETTLED = 1e-12
_DELIVERIES_SETTLED = 1e-10
_CHEAP_LU, LARGEST_LU = 20_000, 200_000  # states
_SWEEPS_BEFORE_CHEAP_LU = 2000
_TRIANGLE_SWEEPS = 400
_TRIANGLE_PACE = 0.8  # events often come in a fixed order, and the shares would cycle with them
_ONE_LINK_MOVES = 3  # the most from a state of two segments, on average


def sweeps_before_lu(moves: sparse.csr_array) -> int:
    """Few where the factorisation is cheap: on few states, or on the ages of a single link."""
    states = moves.shape[0]
    cheap = states <= (LARGEST_LU if moves.nnz <= _ONE_LINK_MOVES * states else _CHEAP_LU)
    return _SWEEPS_BEFORE_CHEAP_LU if cheap else sweeps_allowed(moves.nnz)


def _solve(system: sparse.csr_array, known: HostVector) -> HostVector:
    if len(known) > LARGEST_LU:
        raise UnresolvedError(
            f"The solver's iteration does not settle on this chain's {len(known):,} states, since "
            "some of its processes are far slower than others. Sample the rate instead."
        )
    if not len(known):
        return known
    # Pivots on the diagonal keep even the smallest entries to their full relative precision.
    return splu(sparse.csc_array(system), diag_pivot_thresh=0).solve(known)


def _away(moves: sparse.csr_array) -> sparse.csr_array:
    return moves - sparse.diags_array(moves.diagonal())


def _generator(moves: sparse.csr_array) -> sparse.csr_array:
    """1 − P, whose diagonal is summed from the ways out, since 1 − P_ii would cancel."""
    away = _away(moves)
    return sparse.csr_array(sparse.diags_array(away.sum(axis=1)) - away)


def triangle_of(moves: sparse.csr_array) -> Triangle:
    """For a chain whose rows sum to 1."""
    return Triangle(moves, _away(moves).sum(axis=1))


def _anchors(moves: sparse.csr_array, shares: HostVector) -> tuple[HostFlags, HostInts]:
    """Marks the likeliest state of each class that cannot be left. Also gives the classes."""
    _, member = csgraph.connected_components(moves, connection="strong")
    source, target = moves.nonzero()
    closed = np.setdiff1d(member, member[source[member[source] != member[target]]])
    likeliest = np.lexsort((-shares, member))
    anchors = np.zeros(len(member), bool)
    anchors[likeliest[np.searchsorted(member[likeliest], closed)]] = True
    return anchors, member


def _steady_by_lu(moves: sparse.csr_array, guess: HostVector, steps: HostVector) -> HostVector:
    anchors, member = _anchors(moves, guess)
    free = _generator(moves)[~anchors][:, ~anchors].T
    # The visits between two returns to an anchor are in proportion to the steady state.
    visits = np.ones(len(guess))
    visits[~anchors] = _solve(free, moves[anchors][:, ~anchors].sum(axis=0))
    reached = np.zeros(member.max() + 1)  # the chance of ending in each class
    reached[member[anchors]] = 1
    if anchors.sum() > 1:
        on_the_way = _solve(free, np.eye(1, free.shape[0])[0])
        reached[member[anchors]] = on_the_way @ moves[~anchors][:, anchors]
    time = np.bincount(member, visits * steps)
    return visits * (reached / np.where(reached > 0, time, 1))[member]


def _has_settled(shares: HostVector, change: HostVector, delivers: HostVector) -> bool:
    """The states that deliver may be too rare to show in the total."""
    moved = np.abs(change)
    return moved.sum() <= _SETTLED and moved @ delivers <= _DELIVERIES_SETTLED * (shares @ delivers)


def _steady_by_triangle(moves: sparse.csr_array, delivers: HostVector) -> HostVector | None:
    """For one steady state. Nothing cancels, so the rarest states keep their digits."""
    triangle, shares = triangle_of(moves), np.eye(1, len(delivers))[0]
    back, shares = triangle.rest.T.tocsr(), triangle.forwards(shares)
    for sweep in range(_TRIANGLE_SWEEPS):
        detail(f"sweep {sweep + 1} of at most {_TRIANGLE_SWEEPS}")
        shares /= shares.sum()
        change = triangle.forwards(back @ shares) - shares
        shares += _TRIANGLE_PACE * change
        if _has_settled(shares, change, delivers):
            return shares
    return None


def steady_visits(moves: sparse.csr_array, steps: HostVector, delivers: HostVector) -> HostVector:
    """The visits to each state for each step, in the long run from state 0.

    A visit lasts `steps`, and brings `delivers` pairs.
    """
    has_one_class = csgraph.connected_components(moves, connection="strong")[0] == 1
    if has_one_class and (shares := _steady_by_triangle(moves, delivers)) is not None:
        return shares / (shares @ steps)
    forward, shares = moves.T.tocsr(), np.eye(1, len(steps))[0]
    for _ in range(sweeps_before_lu(moves)):
        change = forward @ shares - shares
        shares += PACE * change
        if _has_settled(shares, change, delivers):
            return shares / (shares @ steps)
    return _steady_by_lu(moves, shares, steps)


def values_by_lu(moves: sparse.csr_array, surplus: HostVector, visits: HostVector) -> HostVector:
    """The solution v of v = surplus + P v that is 0 in the most visited state."""
    anchors, values = _anchors(moves, visits)[0], np.zeros(len(surplus))
    values[~anchors] = _solve(_generator(moves)[~anchors][:, ~anchors], surplus[~anchors])
    return values


def series_sum(moves: sparse.csr_array, first: HostVector, forwards: bool = False) -> HostVector:
    """first + P first + P² first + ..., for a chain that every path leaves in the end.

    `forwards` gives first + first P + ... instead.
    """
    if not len(first):
        return first
    triangle = Triangle(moves, 1 - moves.diagonal())
    through = triangle.forwards if forwards else triangle.backwards
    rest, moves = (part.T.tocsr() if forwards else part for part in (triangle.rest, moves))
    term = through(first)
    total, size = term.copy(), np.abs(term) + 1e-290
    for _ in range(sweeps_before_lu(moves)):
        total += (term := through(rest @ term))
        size += (latest := np.abs(term))
        # Entry by entry, so that a slow state cannot hide behind larger ones.
        if np.all(latest <= _SETTLED * size):
            return total
    # Only the states that lead to a first term count. Others may never be left.
    start = sparse.csr_array((first != 0)[None].astype(float))
    graph = sparse.block_array([[None, start], [sparse.csr_array((len(first), 1)), moves.T]])
    used = np.sort(csgraph.breadth_first_order(graph.tocsr(), 0, return_predecessors=False))[1:] - 1
    total = np.zeros(len(first))
    system = sparse.eye_array(len(used)) - moves[used][:, used]
    total[used] = _solve(sparse.csr_array(system), first[used])
    return total
