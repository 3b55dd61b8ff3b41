"""The chain that never discards, solved with no age cap.

For a shape s and a subset A of its links, let m(s, A) = E[1{shape is s} · λ^(total age of A)].
After a step the links of A descend from a subset of the old links, with a constant added to their
total age, so the m obey a closed linear system. The empty subsets are the shapes' probabilities.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qrjax.chain.numbering import shape_code
from qrjax.exact.shapes import CONSTANT_BITS, Layout, luck_chances, reachable_shapes
from qrjax.exact.size import shape_counts
from qrjax.physics.objectives import Means
from qrjax.physics.steps import Physics

_MAX_UNKNOWNS = 6000


class _System(NamedTuple):
    """Term t adds chance[outcome[t]] · λ^added[t] · m[source[t]] to m[target[t]].

    The shapes' probabilities come first, and the last target is the delivered pair.
    """

    shapes: int
    unknowns: int
    luck: np.ndarray
    outcome_of_draw: np.ndarray
    terms: np.ndarray  # [4, term]: outcome, added, source, target


def moments_fit(layout: Layout) -> bool:
    return sum(shapes << k for k, shapes in enumerate(shape_counts(layout))) <= _MAX_UNKNOWNS


@functools.lru_cache(maxsize=8)
def _system(layout: Layout) -> _System:
    shapes = [shape for block in reachable_shapes(layout) for shape in block]
    codes = [int(shape_code(shape.far)) for shape in shapes]
    marked = [
        (code, subset)
        for code, shape in zip(codes, shapes, strict=True)
        for subset in range(2**shape.links)
    ]
    place = {entry: at for at, entry in enumerate(sorted(marked, key=lambda entry: entry[1] > 0))}
    terms, outcome_of_draw, outcomes = [], [], 0
    for code, shape in zip(codes, shapes, strict=True):
        moves = shape.moves[0]
        outcome_of_draw.append(outcomes + moves.outcome)
        for after, ages in zip(shape_code(moves.far.T).tolist(), moves.age.tolist(), strict=True):
            totals = [0]  # the coded total age of each subset of the new links
            for age in filter(None, ages[:-1]):
                totals += [total + age for total in totals]
            targets = [(total, place[after, subset]) for subset, total in enumerate(totals)]
            for total, target in targets + ([(ages[-1], len(place))] if ages[-1] else []):
                parents, added = divmod(total, 2**CONSTANT_BITS)
                terms.append((outcomes, added, place[code, parents], target))
            outcomes += 1
    luck = np.concatenate([shape.moves[0].luck for shape in shapes])
    return _System(
        len(shapes), len(place), luck, np.concatenate(outcome_of_draw), np.array(terms, np.int32).T
    )


@jax.jit
def no_cutoff_means(physics: Physics) -> Means:
    """The means with no discards and swaps at once. `own_key` is no moment, and is left at 0."""
    system = _system(Layout.of(physics, controls_swaps=False))
    outcome, added, source, target = system.terms
    draws = luck_chances(physics, system.luck)
    chances = jax.ops.segment_sum(draws, system.outcome_of_draw, int(outcome.max()) + 1)[outcome]
    first, size = system.shapes, system.unknowns

    def matrix(factors: Any) -> Any:
        return jnp.zeros((size + 1, size)).at[target, source].add(chances * factors)

    balance = (jnp.eye(first) - matrix(1.0)[:first, :first]).at[0].set(1)
    shares = jnp.linalg.solve(balance, jnp.zeros(first).at[0].set(1))

    def delivered(decay: tuple[Any, Any]) -> Any:
        """E[λ^age] summed over the deliveries of a step."""
        flow = matrix(jnp.where(added & 1, decay[1], 1) * jnp.exp(added * decay[0]))
        inflow = flow[first:, :first] @ shares
        moments = jnp.linalg.solve(jnp.eye(size - first) - flow[first:-1, first:], inflow[:-1])
        return inflow[-1] + flow[-1, first:] @ moments

    # Counting pairs by the same arithmetic makes the Z errors of a clean chain exactly zero.
    decays = (jnp.append(physics.log_decay, 0.0), jnp.append(physics.decay_sign, 1.0))
    sums = jax.lax.map(delivered, decays)
    xx, yy, zz = physics.fixed_sign * jnp.exp(physics.log_fixed) * sums[:3]
    return Means(sums[3], xx, yy, (sums[3] - zz) / 2, jnp.zeros(()))
