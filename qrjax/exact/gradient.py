"""The exact key rate as a function that JAX can differentiate, jit and vmap.

With the steady state π and the relative values v of the tangent reward r, the derivative is
π · (dr + dP v). It needs the two fixed points and none of the iterations that found them.
"""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qrjax.errors import InputError, count
from qrjax.exact import bellman, size
from qrjax.exact.evaluate import has_moments
from qrjax.exact.moments import no_cutoff_means
from qrjax.exact.shapes import Layout
from qrjax.exact.space import Space, build_space
from qrjax.physics.hardware import Hardware
from qrjax.physics.objectives import Means, Objective, bb84, pair_means
from qrjax.physics.steps import Physics, physics_of
from qrjax.policies.base import Policy

_SOLVED = 1e-10


def _pairs(space: Space, physics: Physics) -> Any:
    return jnp.stack(pair_means(physics, jnp.arange(space.oldest_delivery + 1)), axis=1)


@jax.jit
def _steady(space: Space, physics: Physics, policy: Policy) -> tuple[Any, Any]:
    shares, by_age = bellman.steady_state(space, bellman.kernel_of(space, physics, policy))
    return shares, by_age @ _pairs(space, physics)


@jax.jit
def _pull_back(space: Space, physics: Physics, policy: Policy, shares: Any, weights: Any) -> Any:
    """The gradient of weights · means in the physics and the policy."""
    kernel = bellman.kernel_of(space, physics, policy)
    rewards = _pairs(space, physics) @ weights
    values = bellman.relative_values(space, kernel, rewards, 0 * shares, _SOLVED, -np.inf).relative

    def one_step(physics: Physics, policy: Policy) -> Any:
        kernel = bellman.kernel_of(space, physics, policy)
        rewards = bellman.option_rewards(space, kernel, _pairs(space, physics) @ weights)
        return shares @ bellman.backup(space, kernel, rewards, values)

    return jax.grad(one_step, argnums=(0, 1), allow_int=True)(physics, policy)


@jax.custom_vjp
def _steady_means(space: Space, physics: Physics, policy: Policy) -> Any:
    return _steady(space, physics, policy)[1]


def _forward(space: Space, physics: Physics, policy: Policy) -> tuple[Any, Any]:
    shares, means = _steady(space, physics, policy)
    return means, (space, physics, policy, shares)


_steady_means.defvjp(_forward, lambda saved, weights: (None, *_pull_back(*saved, weights)))


def _is_float(leaf: Any) -> bool:
    return bool(jnp.issubdtype(jnp.result_type(leaf), jnp.floating))


def key_rate(
    hardware: Hardware, policy: Policy, objective: Objective = bb84, *, age_cap: int | None = None
) -> jax.Array:
    """The steady-state key rate, for `jax.grad`, `jax.jit` and `jax.vmap`.

    It is differentiable once, in every continuous field of `hardware` and in a network's weights.
    It computes in float64 and returns the caller's precision. A policy that can keep a link for
    ever needs `age_cap`, at which ages then saturate; `exact_rate` gives the same with a bound.
    """
    policy = policy.for_chain(hardware.segments)
    physics = physics_of(hardware)
    layout = Layout.of(physics, policy.controls_swaps)
    cap = None
    if age_cap is not None or not has_moments(physics, policy, objective):
        if age_cap is None and policy.horizon is None:
            raise InputError("age_cap=None: this policy can keep a link for ever, so give a cap.")
        cap = count("age_cap", age_cap or policy.horizon, 1, 2**20)
        size.require_fit(layout, cap)
    leaves, structure = jax.tree.flatten((hardware, policy))
    traced = [at for at, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)]
    inputs = [at for at in traced if _is_float(leaves[at])]
    others = [at for at in traced if at not in inputs]
    result_type = jnp.result_type(float)

    def rate(floats: list[Any], integers: list[Any]) -> Any:
        given = dict(zip(inputs + others, floats + integers, strict=True))
        hardware, policy = jax.tree.unflatten(
            structure, [given.get(at, x) for at, x in enumerate(leaves)]
        )
        physics = physics_of(hardware)
        if cap is None:
            means = no_cutoff_means(physics)
        else:
            means = Means(*_steady_means(build_space(layout, cap), physics, policy))
        return jnp.maximum(objective(means), 0) * physics.steps_per_second

    return _in_float64(rate, result_type)(
        [leaves[at] for at in inputs], [leaves[at] for at in others]
    )


def _in_float64(function: Any, result_type: Any) -> Any:
    """Runs a scalar function and its gradient in float64, wherever JAX later calls for them.

    Transformations act after the precision context has ended, so each rule enters it again.
    """

    def run(with_gradient: bool, floats: list[Any], integers: list[Any]) -> Any:
        with jax.enable_x64():
            wide = [jnp.asarray(leaf).astype(np.float64) for leaf in floats]
            result = (jax.value_and_grad(function) if with_gradient else function)(wide, integers)
            return jax.tree.map(lambda leaf: leaf.astype(result_type), result)

    def mapped(with_gradient: bool) -> Any:
        return jax.custom_batching.sequential_vmap(functools.partial(run, with_gradient))

    @jax.custom_jvp
    def value(floats: list[Any], integers: list[Any]) -> Any:
        return mapped(False)(floats, integers)

    @value.defjvp
    def value_and_slope(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
        result, slopes = mapped(True)(*primals)
        pairs = zip(slopes, tangents[0], strict=True)
        return result, sum((jnp.sum(slope * move) for slope, move in pairs), jnp.zeros_like(result))

    return value
