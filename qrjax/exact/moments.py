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

from qrjax.arrays import Floats, HostInts, Scalar, Vector
from qrjax.chain.numbering import shape_code
from qrjax.exact.algebra import array_module, sum_by
from qrjax.exact.grid import link_weights
from qrjax.exact.kernel import outcome_chances
from qrjax.exact.shapes import Structure, reachable_shapes
from qrjax.exact.size import fits, shape_counts
from qrjax.exact.space import Outcomes, outcomes_of
from qrjax.physics.steps import Physics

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
            for own in parents[:-1][after > 0].tolist():
                sources += [source | own for source in sources]
            targets = [(source, place[number[code], new]) for new, source in enumerate(sources)]
            for source, target in targets + [(int(parents[-1]), len(place))] * int(delivers):
                terms.append((outcome, place[at, source], target))
            outcome += 1
    own_shape, subsets = np.array(unknowns).T
    rank = np.maximum(np.cumsum(far > 0, axis=0) - 1, 0).T[own_shape]
    marked = far.T[own_shape] * (subsets[:, None] >> rank & 1)
    return _System(far, outcomes_of(shapes, "luck"), own_shape, marked, np.array(terms).T)


def no_cutoff_means(physics: Physics) -> Vector:
    """The means with no discards and swaps at once. `own_key` is no moment, and is left at 0."""
    structure, xp = Structure.of(physics, controls_swaps=False), array_module(physics)
    system = _system(structure)
    outcome, source, target = system.terms
    first, size = system.far.shape[1], len(system.shape)
    chances = outcome_chances(system.outcomes, system.far, physics)
    leaving = sum_by(chances, system.outcomes.shape, first)[system.shape]
    flow: Floats = sum_by(chances[outcome], target * size + source, (size + 1) * size)
    flow = flow.reshape(size + 1, size)
    paces = link_weights(xp.asarray(physics.weights))[structure.layout.near, system.marked]
    pace = (paces * (system.marked > 0)).sum(axis=1)[first:]
    odd = np.count_nonzero(system.marked, axis=1)[first:] % 2 > 0

    balance = (xp.diag(leaving[:first]) - flow[:first, :first]) / leaving.max()
    total = np.eye(first, 1)
    shares = xp.linalg.solve(balance * (1 - total) + total, total[:, 0])
    inflow = flow[first:, :first] @ shares

    def delivered(log_decay: Scalar, sign: Scalar) -> Scalar:
        """E[λ^age] summed over the deliveries of a step."""
        signs = xp.where(odd, sign, 1)
        aged = signs * xp.exp(pace * log_decay)
        # 1 − (1 − leaving) · aged, in terms that do not cancel where links are rare.
        gone = 1 - signs - signs * xp.expm1(pace * log_decay) + leaving[first:] * aged
        moments = xp.linalg.solve(xp.diag(gone) - flow[first:-1, first:] * aged[None], inflow[:-1])
        return inflow[-1] + flow[-1, first:] @ (aged * moments)

    # Counting pairs by the same arithmetic makes the Z errors of a clean chain exactly zero.
    pairs = delivered(0.0, 1.0)
    sums = xp.stack(
        [delivered(*decay) for decay in zip(physics.log_decay, physics.decay_sign, strict=True)]
    )
    at_birth = physics.fixed_sign * physics.decay_sign**physics.segments
    xx, yy, zz = (
        at_birth * xp.exp(physics.log_fixed + physics.youngest_age * physics.log_decay) * sums
    )
    return xp.stack([pairs, xx, yy, (pairs - zz) / 2, 0 * pairs])
