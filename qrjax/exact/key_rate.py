"""The key rate as a function that JAX can differentiate, jit and vmap."""

from __future__ import annotations

import dataclasses
import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from qrjax.arrays import Floats, is_traced
from qrjax.errors import InputError, UnresolvedError
from qrjax.exact.gradient import Problem, rate_per_second
from qrjax.exact.method import FULL, can_carry, for_policy, require_solver
from qrjax.exact.precision import Leaves, in_float64, on_host
from qrjax.physics.conversion import physics_of
from qrjax.physics.hardware import Hardware
from qrjax.physics.objectives import Objective, ObjectiveLike, bb84
from qrjax.physics.steps import Physics
from qrjax.policies.base import Policy
from qrjax.policies.baselines import Cutoff
from qrjax.policies.custom import policy_for
from qrjax.policies.origins import chain_for
from qrjax.programs.refusals import refused_where
from qrjax.ranges import Count, plain


@functools.partial(jax.jit, static_argnames=("problem", "tree", "is_float", "slope"))
def _rate(
    floats: Leaves,
    integers: Leaves,
    problem: Problem,
    tree: Any,
    is_float: tuple[bool, ...],
    slope: bool,
) -> Any:
    def rate(floats: Leaves) -> jax.Array:
        pools = (iter(integers), iter(floats))
        hardware, policy = jax.tree.unflatten(tree, [next(pools[kind]) for kind in is_float])
        return rate_per_second(problem, hardware, policy, slope, on_host)

    return jax.value_and_grad(rate)(floats) if slope else rate(floats)


def _as_known(hardware: Hardware) -> Hardware:
    """With the values that plain `jax.grad` still knows."""

    def known(leaf: Floats) -> object:
        if not is_traced(leaf) or is_traced(value := lax.stop_gradient(leaf)):
            return leaf
        return _as_typed(value)

    return jax.tree.map(known, hardware)


def _as_typed(value: Floats) -> Floats:
    """The shortest decimals, so that 0.2 in float32 is 0.2 again."""
    return np.asarray(value).astype(str).astype(float)


def _checked(hardware: Hardware) -> Hardware:
    """Traced values pass the checks of a plain call once they are known, and before any use."""
    leaves, tree = jax.tree.flatten(hardware)
    traced = {at: leaf for at, leaf in enumerate(leaves) if is_traced(leaf)}
    fixed = {at: leaf for at, leaf in enumerate(leaves) if at not in traced}

    def rebuilt(changed: dict[int, Any]) -> Hardware:
        return jax.tree.unflatten(tree, [leaf for _, leaf in sorted((fixed | changed).items())])

    def check(values: dict[int, Floats]) -> np.bool_:
        chain = jax.tree.map(plain, rebuilt(jax.tree.map(_as_typed, values)))
        physics_of(chain.replace(modes=np.ceil(chain.modes)))  # a slope may lead to half a mode
        return np.True_

    if not traced:
        return hardware
    if not is_traced(values := lax.stop_gradient(traced)):
        check(values)
        return hardware
    passed = jax.pure_callback(check, np.True_, values, vmap_method="sequential")
    return rebuilt({at: jnp.where(passed, leaf, 0) for at, leaf in traced.items()})


def _problem(
    physics: Physics, policy: Policy, objective: Objective, age_cap: int | None
) -> Problem:
    """`physics` is as concrete as it can be had."""
    cap = None if age_cap is None else Count(1, 10**15)("age_cap", age_cap)
    if (cap is None or not (isinstance(policy, Cutoff) and is_traced(policy))) and policy.horizon:
        cap = None
    elif cap is None and not (isinstance(policy, Cutoff) and policy.keeps_everything):
        raise InputError("age_cap=None: this policy can keep a link for ever, so give a cap.")
    elif cap is None and not can_carry(physics, objective) and is_traced(physics):
        raise InputError("age_cap=None: this objective goes by each pair's age, so give a cap.")
    method = require_solver(
        for_policy(physics, policy, objective, FULL, bounded=False, age_cap=cap)
    )
    carries = (method.kind == "grid" or not physics.age_fixes_state) and can_carry(
        physics, objective
    )
    weights = None if is_traced(physics.weights) else tuple(np.asarray(physics.weights).tolist())
    return Problem(method, objective, carries, weights, cap)


def _rate_of(problem: Problem, hardware: Hardware, policy: Policy) -> jax.Array:
    """The key rate, with all that is static already chosen."""
    leaves, tree = jax.tree.flatten((hardware, policy))
    is_float = tuple(bool(jnp.issubdtype(jnp.result_type(leaf), jnp.floating)) for leaf in leaves)
    floats, integers = (
        [leaf for leaf, kind in zip(leaves, is_float, strict=True) if kind == wanted]
        for wanted in (True, False)
    )
    # Concrete floats go round the transformations, which would cut them to the caller's precision.
    traced = [at for at, leaf in enumerate(floats) if is_traced(leaf)]

    def run(slope: bool, moving: Leaves, integers: Leaves) -> Any:
        given = dict(zip(traced, moving, strict=True))
        wide = [
            given[at] if at in given else np.asarray(leaf, float) for at, leaf in enumerate(floats)
        ]
        result = _rate(wide, integers, problem, tree, is_float, slope)
        return (result[0], [result[1][at] for at in traced]) if slope else result

    def check(moved: list[bool]) -> None:
        if problem.objective.min_fidelity and problem.method.kind != "grid":
            warnings.warn(
                "With min_fidelity the rate rises in steps as decay and errors fall, so these "
                "slopes are 0 between the steps. qrjax.sensitivities gives the trend.",
                stacklevel=1,
            )
        hardware_leaves = len(jax.tree.leaves(hardware))
        if getattr(policy, "rounded", False) and any(
            on and at >= hardware_leaves for at, on in zip(traced, moved, strict=True)
        ):
            raise InputError(
                "policy: this network's choices are rounded to yes or no, so its rate has no "
                "gradient in the weights. Differentiate policy.unrounded()."
            )

    function = in_float64(functools.partial(run, False), functools.partial(run, True), check)
    return function([floats[at] for at in traced], integers)


def _unresolved(problem: Problem) -> UnresolvedError:
    others = "exact_rate or sampled_rate, which give the rate with its error"
    if problem.age_cap is not None and problem.method.kind != "grid":
        return UnresolvedError(
            f"age_cap={problem.age_cap} is too low for this policy and chain: raise it, or use "
            f"{others}."
        )
    return UnresolvedError(
        f"key_rate's grid of ages is too coarse for this policy and chain: use {others}."
    )


def key_rate(
    hardware: Hardware,
    policy: object,
    objective: ObjectiveLike = bb84,
    *,
    age_cap: int | None = None,
) -> jax.Array:
    """The steady-state key rate, for `jax.grad`, `jax.jit` and `jax.vmap`.

    It is differentiable once, in every continuous field of `hardware` and in a network's weights.
    It computes in float64 and returns the caller's precision. `exact_rate` gives the same with its
    error. A policy that can keep a link for ever needs `age_cap`, at which ages then saturate; a
    cap that matters is refused. Where the ages are too many to list, it is the estimate of a grid,
    and a grid that is too coarse is refused too.
    """
    hardware = chain_for(policy, hardware)
    known = hardware
    if isinstance(hardware, Hardware):  # else `physics_of` says what to give
        known = _as_known(hardware := _checked(hardware))
    physics = physics_of(known)
    if is_traced(hardware.swap_success):  # its slope needs the failures, even where it is 1
        physics = dataclasses.replace(physics, swap_success=np.asarray(1.0))
    fitted = policy_for(policy, physics)
    problem = _problem(physics, fitted, Objective.of(objective), age_cap)
    rate = _rate_of(problem, hardware, fitted)
    if problem.method.kind == "moments":
        return rate
    return refused_where(jnp.isnan(rate), lambda: _unresolved(problem), rate)
