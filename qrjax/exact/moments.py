"""The chain that never discards, solved with no age cap.

For a shape s and a subset A of its links, let m(s, A) = E[1{shape is s} · λ^(total age of A)], with
ages counted from birth. After a step the links of A descend from a subset of the old links, which
have aged by their weights, so the m obey a closed linear system. The empty subsets are the shapes'
probabilities.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from qrjax.arrays import Floats, HostInts, Scalar, Vector, array_module
from qrjax.chain.numbering import shape_code
from qrjax.exact.algebra import sum_by
from qrjax.exact.correlations import flat_where_clean, means_of
from qrjax.exact.kernel import outcome_chances
from qrjax.exact.shapes import Structure, reachable_shapes
from qrjax.exact.size import fits, shape_counts
from qrjax.exact.space import Outcomes, outcomes_of
from qrjax.physics.steps import Physics
from qrjax.policies.baselines import Cutoff

_MAX_UNKNOWNS = 6000


class _System(NamedTuple):
    """Term t moves the share chance[outcome[t]] of m[source[t]] to m[target[t]].

    The shapes' probabilities come first, and the last target is the delivered pair.
    """

    far: HostInts  # [row, shape]
    outcomes: Outcomes
    shape: HostInts  # [unknown]
    marked: HostInts  # [unknown, row], the far node of each link in its subset
    terms: HostInts  # [3, term]: outcome, source, target


def moments_fit(structure: Structure) -> bool:
    unknowns = sum(shapes << links for links, shapes in enumerate(shape_counts(structure)))
    return fits(structure, 1) and unknowns <= _MAX_UNKNOWNS


@functools.lru_cache(maxsize=8)
def _system(structure: Structure) -> _System:
    shapes = [shape for block in reachable_shapes(structure) for shape in block]
    far = np.stack([shape.far for shape in shapes], axis=1)
    number = {code: at for at, code in enumerate(shape_code(far, structure.layout).tolist())}
    unknowns = [(at, subset) for at, shape in enumerate(shapes) for subset in range(2**shape.links)]
    unknowns.sort(key=lambda unknown: unknown[1] > 0)
    place = {unknown: at for at, unknown in enumerate(unknowns)}
    terms, outcome = [], 0
    for at, shape in enumerate(shapes):
        moves = shape.moves["luck"]
        codes = shape_code(moves.far.T, structure.layout).tolist()
        for code, after, parents, delivers in zip(
            codes, moves.far, moves.parents, moves.delivers, strict=True
        ):
            sources = [0]  # the old links behind each subset of the new ones
            for parent_bits in parents[:-1][after > 0].tolist():
                sources += [source | parent_bits for source in sources]
            targets = [(source, place[number[code], new]) for new, source in enumerate(sources)]
            for source, target in targets + ([(int(parents[-1]), len(place))] if delivers else []):
                terms.append((outcome, place[at, source], target))
            outcome += 1
    its_shape, subsets = np.array(unknowns).T
    rank = np.maximum(np.cumsum(far > 0, axis=0) - 1, 0).T[its_shape]
    marked = far.T[its_shape] * (subsets[:, None] >> rank & 1)
    return _System(far, outcomes_of(shapes, "luck"), its_shape, marked, np.array(terms).T)


def no_cutoff_means(physics: Physics) -> Vector:
    """The means with no discards and swaps at once. `own_key` is no moment, and is left at 0."""
    structure, xp = Structure.of(physics, Cutoff()), array_module(physics)
    system = _system(structure)
    outcome, source, target = system.terms
    first, size = system.far.shape[1], len(system.shape)
    stored = system.marked[first:] > 0
    odd = np.count_nonzero(stored, axis=1) % 2 > 0

    def delivered(chances: Vector, decay: Vector, sign: Scalar) -> Scalar:
        """What storage left, summed over a step's pairs. A step at node i leaves e^decay[i]."""
        leaving = sum_by(chances, system.outcomes.shape, first)[system.shape]
        flow: Floats = sum_by(chances[outcome], target * size + source, (size + 1) * size)
        flow = flow.reshape(size + 1, size)
        balance = (xp.diag(leaving[:first]) - flow[:first, :first]) / leaving.max()
        total = np.eye(first, 1)
        shares = xp.linalg.solve(balance * (1 - total) + total, total[:, 0])
        inflow = flow[first:, :first] @ shares
        decay = xp.asarray(decay)
        log_left = ((decay[structure.layout.near] + decay[system.marked[first:]]) * stored).sum(1)
        signs = xp.where(odd, sign, 1)
        left = signs * xp.exp(log_left)
        # 1 − (1 − leaving) · left, in terms that do not cancel where links are rare.
        gone = 1 - signs - signs * xp.expm1(log_left) + leaving[first:] * left
        moments = xp.linalg.solve(xp.diag(gone) - flow[first:-1, first:] * left[None], inflow[:-1])
        return inflow[-1] + flow[-1, first:] @ (left * moments)

    chances = outcome_chances(system.outcomes, system.far, physics)
    by_axis = (chances, chances, flat_where_clean(physics, chances))
    sums = xp.stack(list(map(delivered, by_axis, physics.qubit_decay, physics.decay_sign)))
    # Counting pairs by the same arithmetic makes the Z errors of a clean chain exactly zero.
    return means_of(physics, delivered(chances, 0 * physics.qubit_decay[0], 1.0), sums)
