import math
from decimal import Decimal, getcontext

import jax
import numpy as np
import pytest

from qrjax import Hardware, InputError, Means, Objective, bb84, bb84_binned, six_state
from qrjax.physics.conversion import physics_of
from qrjax.physics.entropy import information
from qrjax.physics.objectives import tangent
from qrjax.physics.pairs import pair_table
from tests.helpers import L20, random_chain

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("x", [1e-11, 1e-6, 0.01, 0.4999, 0.5, 0.9, 1 - 1e-6])
def test_information_matches_sixty_digit_arithmetic(x):
    getcontext().prec = 60
    error = (1 - Decimal(x)) / 2
    exact = float(1 + (error * error.ln() + (1 - error) * (1 - error).ln()) / Decimal(2).ln())
    assert float(information(np.float32(x))) == pytest.approx(exact, rel=3e-6, abs=0)
    with jax.enable_x64():
        assert float(information(x)) == pytest.approx(exact, rel=1e-13, abs=0)


@pytest.mark.parametrize("objective", [bb84, six_state])
def test_tiny_correlations_keep_their_key(objective):
    key, _ = tangent(objective, Means(0.5, 0.5e-11, 0.5e-11, 0, 0))
    assert key == pytest.approx(0.5e-22 / (2 * math.log(2)), rel=1e-12, abs=0)


def test_gradient_is_the_tangent_reward():
    def g(x, mean):
        return ((1 + x) * math.log2(1 + mean) + (1 - x) * math.log2(1 - mean)) / 2

    _, weights = tangent(bb84, 0.2 * np.array([1, 0.6, 0.6, (1 - 0.9) / 2, 0]))
    pair = [1, 0.3, 0.3, (1 - 0.8) / 2, 0]
    assert weights @ pair == pytest.approx(g(0.3, 0.6) + g(0.8, 0.9) - 1)


@pytest.mark.parametrize("seed", range(5))
def test_objectives_are_ordered_and_lie_above_their_tangents(seed):
    table = pair_table(physics_of(random_chain(seed)), np.arange(3, 30), Objective("bb84_binned"))
    first, second = np.random.default_rng(seed).dirichlet(np.full(27, 0.3), 2) @ table * 0.1
    pooled = tangent(bb84, first)[0]
    assert tangent(six_state, first)[0] >= pooled
    assert tangent(bb84_binned, first)[0] >= pooled
    for objective in (
        bb84,
        six_state,
        bb84_binned,
        Objective("bb84", 1.16),
        Objective("six_state", 1.2),
    ):
        assert tangent(objective, first)[1] @ second <= tangent(objective, second)[0] + 1e-15


def test_six_state_is_one_minus_the_entropy_of_the_bell_weights():
    none, flip_x, flip_y, flip_z = weights = np.array([0.85, 0.04, 0.02, 0.09])
    means = Means(
        1, none + flip_x - flip_y - flip_z, none - flip_x + flip_y - flip_z, flip_x + flip_y, 0
    )
    assert tangent(six_state, means)[0] == pytest.approx(1 + weights @ np.log2(weights))


def test_steps_and_kilometres_describe_the_same_chain():
    in_km = physics_of(L20.replace(loss_ms=2, depolarizing_ms=30))
    in_steps = physics_of(
        Hardware(p=math.exp(-20 / 22), coherence_steps=10, loss_steps=20, depolarizing_steps=300)
    )
    for name in ("link_success", "qubit_loss", "log_decay"):
        np.testing.assert_allclose(getattr(in_km, name), getattr(in_steps, name))
    assert (in_km.steps_per_second, in_steps.steps_per_second) == (1e4, 1)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"segment_km": -5}, ["env.segment_km=-5"]),
        ({"coherence_ms": math.nan}, ["env.coherence_ms=nan"]),
        ({"efficiency": 1.2}, ["env.efficiency=1.2", "at most 1"]),
        ({"efficiency": True}, ["env.efficiency=True"]),
        ({"segments": 2.5}, ["env.segments=2.5"]),
        ({"segments": 1000}, ["env.segments=1000", "256"]),
        ({"segment_km": [10, 20]}, ["env.segment_km", "env.segments=4"]),
        ({"link_error": [0.5, 0.4, 0.2]}, ["env.link_error", "sums to 1.1"]),
        ({"swap_error": [0.1]}, ["env.swap_error", "three"]),
        ({"p": 0.1}, ["env.segment_km", "env.p"]),
        ({"coherence_steps": 5}, ["env.coherence_ms", "env.coherence_steps"]),
        ({"p": 0.1, "segment_km": None}, ["env.coherence_ms", "env.p"]),
    ],
)
def test_bad_hardware_is_named(change, named):
    with pytest.raises(InputError) as refusal:
        L20.replace(**change)
    assert all(text in str(refusal.value) for text in named)
