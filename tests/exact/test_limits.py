"""At the solver's limits a rate is right, or else refused."""

import dataclasses
import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import qrjax
from qrjax import Cutoff, Hardware, InputError, exact_rate, key_rate, sampled_rate
from qrjax.exact import linear, optimum
from tests.helpers import L20, ROOT, agrees, random_policy

THREE = L20.replace(segments=3)


def test_a_rounded_network_says_that_it_has_no_gradient():
    policy = qrjax.load_policy(ROOT / "tests" / "fixtures" / "format1" / "dense")
    policy = dataclasses.replace(policy, rounded=True)
    with pytest.raises(InputError, match=r"policy\.unrounded\(\)"):
        jax.grad(key_rate, argnums=1)(THREE, policy)
    slopes = jax.grad(key_rate, argnums=1)(THREE, policy.unrounded())
    assert np.abs(slopes.params["output"]["kernel"]).max() > 1e-3


def test_a_low_age_cap_changes_nothing_or_is_refused():
    assert key_rate(THREE, Cutoff(20), age_cap=10) == pytest.approx(562.63, abs=0.01)
    rate = functools.partial(key_rate, policy=random_policy(0, THREE, max_age=None), age_cap=4)
    with pytest.raises(InputError, match="age_cap=4 is too low"):
        rate(THREE)
    with pytest.raises(jax.errors.JaxRuntimeError, match="age_cap=4 is too low"):
        jax.jit(rate)(THREE).block_until_ready()
    # Outside `jit` the check is a program of its own, which must still spoil the result.
    with pytest.raises(jax.errors.JaxRuntimeError, match="age_cap=4 is too low"):
        jax.vmap(rate)(jax.tree.map(lambda leaf: np.array([leaf, leaf]), THREE)).block_until_ready()


def test_impossible_hardware_is_refused_under_every_transformation():
    def rate(keys):
        return key_rate(Hardware(segments=2, segment_km=40, **keys), Cutoff(5))

    good = {"efficiency": 1.0, "t2_ms": 50.0, "t1_ms": 25.0, "attempt_ms": 0.2, "modes": 1.0}
    jitted = jax.jit(jax.value_and_grad(rate))
    assert float(jitted(good)[0]) == pytest.approx(float(rate(good)), rel=1e-5)  # all on a limit
    assert jitted(good | {"modes": 1.5})[0] > rate(good)
    for bad in ({"efficiency": 1.5}, {"t2_ms": np.nan}, {"t1_ms": 5.0}, {"attempt_ms": 0.01}):
        with pytest.raises(InputError) as plainly:
            rate(good | bad)
        # JAX raises a ValueError from a program that it has run before.
        with pytest.raises(ValueError, match=re.escape(str(plainly.value))):
            jax.block_until_ready(jitted(good | bad))
    with pytest.raises(InputError, match=r"efficiency=1\.5"):
        jax.grad(rate)(good | {"efficiency": 1.5})
    with pytest.raises(jax.errors.JaxRuntimeError, match=r"efficiency=1\.5"):
        by_efficiency = jax.vmap(lambda efficiency: rate(good | {"efficiency": efficiency}))
        by_efficiency(np.array([0.5, 1.5])).block_until_ready()


@pytest.mark.parametrize(
    ("chain", "cutoff"),
    [
        (L20, 700),
        (L20.replace(segments=3, segment_km=90, coherence_ms=200), 5000),
        (Hardware(3, p=1e-4, coherence_steps=3e4), 9000),
        (THREE.replace(coherence_ms=(4, 1, 2, 4)), 5),
    ],
    ids=["long cut-off", "slow", "rare", "unequal"],
)
def test_jit_and_vmap_do_not_change_the_key_rate(chain, cutoff):
    def rate(hardware):
        return key_rate(hardware, Cutoff(cutoff))

    true = exact_rate(chain, cutoff).key_rate
    both = jax.tree.map(lambda leaf: jnp.array([leaf, leaf]), chain)
    for computed in (rate(chain), jax.jit(rate)(chain), *jax.vmap(rate)(both)):
        assert computed == pytest.approx(true, rel=2e-5, abs=0)


@pytest.mark.parametrize("memory", [10, 1e3])
def test_a_grid_does_not_blur_memories_far_shorter_than_the_cutoff(memory):
    p, cutoff = 1e-5, 200_000
    chain, q, decay = Hardware(2, p=p, coherence_steps=memory), 1 - p, np.exp(-1 / memory)
    # The second link comes with the first, or up to c − 1 steps after it.
    pairs = p * p + 2 * p * q * (1 - q ** (cutoff - 1))
    xx = decay**2 * (p * p + 2 * p * p * q * decay / (1 - q * decay)) / pairs
    rate = exact_rate(chain, cutoff)
    assert rate.xx == pytest.approx(xx, rel=1e-5) and rate.error < 1e-4 * rate.key_rate
    assert key_rate(chain, Cutoff(cutoff)) == pytest.approx(rate.key_rate, rel=1e-5, abs=0)


def test_clocks_of_very_different_speeds_are_solved_to_the_end():
    chain = Hardware(2, p=1e-6, coherence_steps=[1e8, 1e8, 10])
    rate, sampled = exact_rate(chain, 10), sampled_rate(chain, 10, steps=2**22)
    # The slow link waits 1e6 steps for the other, at a pace of 1e-7, and then that ages by 1/2.
    error = (1 - np.exp(-0.5 / 10) / (1 + 0.1 / 10)) / 2
    true = 5e-7 * (1 + error * np.log2(error) + (1 - error) * np.log2(1 - error))
    assert rate.key_rate == pytest.approx(true, rel=1e-4, abs=0)
    assert agrees(sampled, rate.key_rate, rate.error)
    slope = jax.grad(key_rate)(chain, Cutoff(10))
    assert 1e-6 * slope.p / rate.key_rate == pytest.approx(1, abs=0.05)


@pytest.mark.quick
def test_a_chain_that_ends_in_one_of_two_traps_is_weighted_by_their_chances():
    slow = 1e-7
    moves = sparse.csr_array([[1 - 4 * slow, slow, 3 * slow], [0, 1, 0], [0, 0, 1]])
    visits = linear.steady_visits(moves, np.array([1.0, 2.0, 1.0]), np.ones(3))
    np.testing.assert_allclose(visits, [0, 1 / 8, 3 / 4], rtol=1e-8)


@pytest.mark.quick
def test_an_iteration_that_cannot_finish_is_refused(monkeypatch):
    monkeypatch.setattr(linear, "LARGEST_LU", 0)
    with pytest.raises(InputError, match="does not settle"):
        linear.series_sum(sparse.csr_array([[0, 1], [1 - 1e-9, 0]]), np.ones(2))


def test_a_grid_refuses_a_policy_that_it_cannot_resolve():
    chain, policy = Hardware(3, p=1e-4, coherence_steps=1e5), Cutoff([3, 10**5])
    with pytest.raises(InputError, match="Sample its rate"):
        exact_rate(chain, policy)
    with pytest.raises(InputError, match="too coarse"):
        key_rate(chain, policy)


def test_a_broken_bound_shows(monkeypatch):
    rewards = optimum.optimistic_rewards
    monkeypatch.setattr(optimum, "optimistic_rewards", lambda *given: 0.9 * rewards(*given))
    with pytest.raises(AssertionError, match="above the bound"):
        qrjax.solve_optimum(THREE)
