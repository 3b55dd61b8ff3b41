"""`bright_state=best`: each segment's α, tuned together with the cut-offs by length.

A formula gives the first guess. The tuner then finds a common factor and the cut-offs. Last, each α
moves on its own: by the gradient of the key rate where the solver reaches, and else in the race.
The result depends on the hardware and the objective alone, so every command finds the same.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

from qrjax.arrays import HostVector, Vector, float64
from qrjax.errors import InputError
from qrjax.exact.evaluate import SteadyState
from qrjax.exact.gradient import Problem
from qrjax.exact.key_rate import rate_of
from qrjax.exact.method import Method, coarse_grid, whole_grid
from qrjax.exact.shapes import Structure
from qrjax.physics.hardware import BEST, Hardware
from qrjax.physics.objectives import Objective, ObjectiveLike, bb84
from qrjax.physics.steps import physics_of
from qrjax.policies.base import Policy
from qrjax.sampling.race import Entrant
from qrjax.study.scoring.first_guess import (
    BRIGHTEST,
    dimmest,
    guessed_bright_state,
    guessed_cutoffs,
)
from qrjax.study.scoring.remedies import can_be_of_use
from qrjax.study.scoring.scorer import Scorer
from qrjax.study.tuning import families
from qrjax.study.tuning.judges import SolverJudge
from qrjax.study.tuning.tuner import Family, smooth_directions, tune

_CELLS = 12  # the best α is broad, so a coarse grid finds it
_PRECISION, _QUICK_HEATS, _DIGITS = 0.03, 4, 4
_BRIGHTER, _LONGER = (1, 0.75, 1.3, 1.7), (1, 0.22, 0.5, 1.8)  # the starts, over the first guess


def joint_family(
    hardware: Hardware, bright: Sequence[float], cutoffs: Sequence[float], each_alone: bool = True
) -> Family:
    """Its numbers are any bright states to be tuned, and then the cut-offs by length."""
    count, lengths = len(bright), len(cutoffs)
    at = functools.lru_cache(maxsize=64)(
        lambda own: physics_of(hardware.replace(bright_state=own) if own else hardware)
    )

    def build(numbers: HostVector) -> Entrant:
        physics, ages = at(tuple(numbers[:count].tolist())), numbers[count:]
        rule = families.by_node(ages) if physics.local else families.by_length(ages)
        return physics, rule.for_physics(physics)

    def side_by_side(left: HostVector, right: HostVector) -> HostVector:
        both = np.block(
            [[left, np.zeros((len(left), lengths))], [np.zeros((len(right), count)), right]]
        )
        return both[both.any(axis=1)]

    together = side_by_side(np.ones((1, count)), np.ones((1, lengths)))
    return Family(
        build,
        [[*(a * np.array(bright)), *(b * np.array(cutoffs))] for a in _BRIGHTER for b in _LONGER],
        low=[*(dimmest(hardware) if count else ()), *[1] * lengths],
        high=[BRIGHTEST] * count + [64 * max(cutoffs, default=1)] * lengths,
        whole=[False] * count + [True] * lengths,
        directions=side_by_side(np.eye(count), smooth_directions(lengths, 4))
        if each_alone
        else together,
        broad_directions=together if each_alone else None,
    )


def _coarse(entrant: Entrant) -> Method:
    physics, policy = entrant
    horizon = policy.horizon or np.inf
    whole = whole_grid(physics, horizon)
    if whole is not None and whole.cells <= _CELLS:
        return Method("whole", Structure.of(physics, policy), whole, horizon)
    grid = coarse_grid(physics, horizon, _CELLS)
    return Method("grid", Structure.of(physics, policy), grid, horizon)


@functools.partial(jax.jit, static_argnames="problem")
@jax.value_and_grad
def _loss(logs: Vector, hardware: Hardware, policy: Policy, problem: Problem) -> jax.Array:
    vars(hardware)["bright_state"] = jnp.exp(logs)  # jit made this copy
    return -jnp.log(rate_of(problem, hardware, policy) + 1e-300)


def _by_gradient(scorer: Scorer, bright: HostVector, entrant: Entrant) -> HostVector:
    """L-BFGS on ln α, with the cut-offs held."""
    physics, policy = entrant
    method, weights = _coarse(entrant), tuple(np.asarray(physics.weights).tolist())
    problem = Problem(method, scorer.objective, scorer.carries(method.listed[1]), weights)
    hardware = jax.tree.map(lambda leaf: min(leaf, 1e100), scorer.hardware)
    # Short strides, since past the threshold of the key there is no slope to lead back.
    low, high = np.maximum(bright / 3, dimmest(scorer.hardware)), np.minimum(3 * bright, BRIGHTEST)
    start, stride = np.log(bright), 0.2

    def loss(move: HostVector) -> tuple[float, HostVector]:
        value, slope = _loss(start + stride * move, hardware, policy, problem=problem)
        return float(value), stride * np.asarray(slope)

    bounds = (np.log([low, high]) - start).T / stride
    with float64():
        found = minimize(loss, 0 * start, jac=True, bounds=bounds, options={"gtol": 1e-3})
    return np.exp(start + stride * found.x)


@functools.lru_cache(maxsize=256)
def _best(hardware: Hardware, objective: Objective, quick: bool) -> tuple[float, ...]:
    hardware = hardware.without_distillation()
    bright = guessed_bright_state(hardware, objective)
    scorer = Scorer(hardware.replace(bright_state=bright), objective)
    if not can_be_of_use(scorer.physics, objective):
        return tuple(bright)
    count, cutoffs = len(bright), guessed_cutoffs(scorer.physics, objective)
    solvable = scorer.searches_by != "sampled"
    by_gradient = solvable and objective.counted == "bits" and not objective.min_fidelity
    family = joint_family(scorer.hardware, bright, cutoffs, not quick and not by_gradient)
    if not solvable:
        return tuple(tune(family, scorer.judge("sampled"), _QUICK_HEATS if quick else None)[:count])

    def means_of(entrant: Entrant) -> HostVector:
        grid = _coarse(entrant).listed[1]
        return SteadyState(*entrant, grid).means(objective, scorer.carries(grid))

    judge = SolverJudge(objective, means_of, _PRECISION)
    best = tune(family._replace(starts=family.starts[:1]), judge)
    if quick or not by_gradient or count == 1 or judge.scores([family.build(best)])[0] <= 0:
        return tuple(best[:count])
    return tuple(_by_gradient(scorer, best[:count], family.build(best)))


def rounded(bright: Sequence[float]) -> list[float]:
    """To the digits that are printed, so that a user who copies them gets the same chain."""
    return [float(f"{own:.{_DIGITS}g}") for own in bright]


def tuned(scorer: Scorer) -> Scorer:
    """With numbers for the bright states, if they were left to be tuned."""
    if not (isinstance(scorer.hardware, Hardware) and scorer.hardware.lacks_bright_state):
        return scorer
    scorer.progress("the best bright states")
    bright = rounded(_best(scorer.hardware.replace(), scorer.objective, False))
    return dataclasses.replace(
        scorer, hardware=scorer.hardware.replace(bright_state=bright), was_tuned=True
    )


def moved_to(scorer: Scorer, hardware: Hardware) -> Scorer:
    """On changed hardware. Tuned bright states change by as much as a quick tuning's do."""
    if scorer.was_tuned:
        # A search may take fractions of a mode, which no checked chain has.
        modes = max(round(float(np.asarray(hardware.modes))), 1)
        chains = (
            scorer.hardware.replace(bright_state=BEST),
            hardware.replace(bright_state=BEST, modes=modes),
        )
        old, new = (np.array(_best(own, scorer.objective, True)) for own in chains)
        bright = np.clip(
            np.asarray(scorer.hardware.bright_state) * new / old, dimmest(hardware), BRIGHTEST
        )
        hardware = jax.tree.map(lambda leaf: leaf, hardware)
        vars(hardware)["bright_state"] = tuple(bright.tolist())
    return dataclasses.replace(scorer, hardware=hardware)


def best_bright_state(hardware: Hardware, objective: ObjectiveLike = bb84) -> Hardware:
    """The same chain of single clicks, with the α of each segment that makes the most key."""
    if getattr(hardware, "herald", None) != "single_click":
        raise InputError(f"hardware={hardware!r} has no bright state: give herald='single_click'.")
    return tuned(Scorer(hardware.replace(bright_state=BEST), Objective.of(objective))).hardware
