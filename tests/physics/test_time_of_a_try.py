"""Preparation, flights, a direct link's station, and resets that are no whole step."""

import math

import jax
import numpy as np
import pytest

import qrjax
from qrjax import Cutoff, Hardware, InputError, exact_rate, sampled_rate
from qrjax.physics.conversion import physics_of
from qrjax.physics.flaws import scaled_flaw
from tests.helpers import L20, agrees

TWO_LINKS = Hardware(2, p=0.3, attempt_ms=1, t2_ms=math.inf, end_nodes="measure")
WAIT = (3 - 2 * 0.3) / (0.3 * (2 - 0.3))


@pytest.mark.parametrize("time", [{"overhead_ms": 1}, {"attempt_ms": 1.005}])
def test_a_link_does_not_decay_before_it_exists(time):
    rate = exact_rate(chain := Hardware(1, 1, t2_ms=1, **time), Cutoff())
    assert (rate.key_rate, rate.fidelity) == pytest.approx((907.81, 0.995025), rel=5e-6)
    assert rate.error_budget.causes["storage"]["share"] == pytest.approx(1)
    assert agrees(sampled_rate(chain, Cutoff(), steps=2**18), rate.key_rate)


@pytest.mark.parametrize("t2_ms", [1, [1, 2, 1, 1, 1]])
def test_a_preparation_far_longer_than_the_memory_costs_only_its_time(t2_ms):
    quick = exact_rate(Hardware(4, 2, t2_ms=t2_ms), 1)
    slow = Hardware(4, 2, t2_ms=t2_ms, overhead_ms=99.99)
    if np.ndim(t2_ms) == 0:
        assert exact_rate(slow, 1).key_rate == pytest.approx(quick.key_rate / 1e4)
        assert agrees(sampled_rate(slow, 1, steps=2**18), quick.key_rate / 1e4)
    assert physics_of(slow).at_birth == pytest.approx(physics_of(quick.hardware).at_birth)


def test_the_slope_in_the_preparation():
    chain = Hardware(2, 20, t2_ms=4, overhead_ms=0.3)
    up, down = (exact_rate(chain.replace(overhead_ms=ms), 5).key_rate for ms in (0.3001, 0.2999))
    slope = jax.grad(qrjax.key_rate)(chain, Cutoff(5)).overhead_ms
    assert slope == pytest.approx((up - down) / 2e-4, rel=1e-4)


@pytest.mark.quick
def test_a_memory_waits_for_its_herald():
    chain = Hardware(2, 100, t2_ms=1000, end_nodes="measure", attempt_ms=0.5)
    assert exact_rate(chain, Cutoff()) == exact_rate(chain.replace(attempt_ms=None), Cutoff())
    for keys, words in (
        ({"attempt_ms": 0.01}, r"attempt_ms=0.01 .* 0.5 ms .*env.modes.*env.flights"),
        ({"attempt_ms": [0.5, 0.4]}, "segment 1"),
        ({"station_km": 20}, "0.8 ms"),
    ):
        with pytest.raises(InputError, match=words):
            physics_of(chain.replace(**keys))
    assert scaled_flaw(chain.replace(attempt_ms=0.7), "attempt_ms", 0.5) == pytest.approx(0.6)


@pytest.mark.quick
def test_a_direct_links_station_sets_its_time_and_not_its_chance():
    middle, at_a_node = (physics_of(L20.replace(station_km=km)) for km in (10, 0))
    assert (middle.steps_per_second, at_a_node.steps_per_second) == (1e4, 5e3)
    assert at_a_node.link_success == pytest.approx(physics_of(L20).link_success)


@pytest.mark.parametrize(
    ("reset_ms", "ms_a_pair"),
    [(1e-6, WAIT), (0.05, 1.05 * WAIT), (0.9, WAIT + 1), (1.02, 1.01 * (WAIT + 1)), (2, WAIT + 2)],
)
def test_a_reset_is_held_by_a_longer_step_or_rounded_up(reset_ms, ms_a_pair):
    rate = sampled_rate(TWO_LINKS.replace(reset_ms=reset_ms), np.inf, steps=2**21)
    assert agrees(rate, 1e3 / ms_a_pair)


def test_a_race_fits_the_reset_where_the_formula_would_round_it_up():
    """With perfect memories a longer step costs only time, and pays up to a share of 1 / WAIT."""
    chain = TWO_LINKS.replace(reset_ms=0.14)
    assert physics_of(chain).steps_per_second == 1e3
    rate = qrjax.best_cutoff(chain, steps=2**21).rate
    assert agrees(rate, 1e3 / (1.14 * WAIT))
    longer = qrjax.best_cutoff(rate.hardware.replace(reset_ms=0.3), steps=2**21).rate
    assert agrees(longer, 1e3 / (WAIT + 1))


@pytest.mark.quick
def test_a_longer_step_gives_no_memory_a_longer_life():
    keys = {"p": 0.01, "attempt_ms": 1, "reset_ms": 0.5, "reset_break_even": 1}
    in_steps = physics_of(Hardware(**keys, coherence_steps=9, loss_steps=20))
    in_ms = physics_of(Hardware(**keys, coherence_ms=9, loss_ms=20))
    assert in_steps.log_decay[0] == pytest.approx(in_ms.log_decay[0]) == pytest.approx(-1.5 / 9)
    assert in_steps.qubit_loss == pytest.approx(in_ms.qubit_loss)
    assert in_ms.first_decay[0] == pytest.approx(-1 / 9)
