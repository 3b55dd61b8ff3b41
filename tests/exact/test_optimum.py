import math

import jax
import numpy as np
import pytest

from qrjax import (
    Cutoff,
    Hardware,
    bb84,
    bb84_binned,
    exact_rate,
    sampled_rate,
    six_state,
    solve_optimum,
)
from qrjax.chain.layout import Layout
from qrjax.errors import TooLargeError
from qrjax.exact import size
from qrjax.exact.shapes import Structure
from qrjax.exact.space import build_space
from qrjax.study.comparing.baselines import Baselines
from qrjax.study.scoring.scorer import Scorer
from tests import reference
from tests.helpers import L20, random_chain, random_policy

# The three slowest rows are left to benchmarks/solver.py, which checks them the same way.
ROWS = [
    row for row in reference.PAPER if row.env["coherence_ms"] < 100 or row.env["segment_km"] < 50
]
ROWS += reference.LENGTHS[:3] + reference.GENERAL


def close(value):
    return pytest.approx(value, rel=1e-5, abs=0)


@pytest.mark.parametrize("row", ROWS, ids=str)
def test_reference_rates(row):
    scorer = Baselines(Scorer(Hardware(**row.env), method="exact"))
    assert scorer["no_cutoff"].rate.key_rate == close(row.no_cutoff)
    if row.cutoff:
        assert scorer["best_cutoff"].details["cutoff"] == row.cutoff
        assert scorer["best_cutoff"].rate.key_rate == close(row.best_cutoff)
    optimum = scorer.optimum.rate
    assert optimum.key_rate == close(row.optimum)
    assert optimum.key_rate <= optimum.upper_bound <= optimum.key_rate * (1 + 1e-5)
    assert not jax.config.jax_enable_x64


@pytest.mark.quick
@pytest.mark.parametrize(
    ("p", "swap_success", "cutoff", "steps", "werner"),
    [
        (0.1, 1, Cutoff(), 14.736842, 0.840783),
        (0.1, 1, Cutoff(6), 20.751172, 0.952534),
        (0.3, 0.5, Cutoff(3), 11.268901, None),
    ],
)
def test_two_segments_match_li_and_inesta(p, swap_success, cutoff, steps, werner):
    rate = exact_rate(Hardware(2, p=p, coherence_steps=50, swap_success=swap_success), cutoff)
    assert 1 / rate.raw_rate == pytest.approx(steps, rel=2e-7)
    assert werner is None or rate.xx * math.exp(2 / 50) == pytest.approx(werner, abs=1e-6)


@pytest.mark.quick
def test_closed_forms():
    p, decay = 0.3, math.exp(-1 / 8)
    chain = Hardware(3, p=p, coherence_steps=8)
    at_once = exact_rate(chain, Cutoff(1))
    assert (at_once.raw_rate, at_once.xx) == pytest.approx((p**3, decay**3))
    last_of_three = 3 / p - 3 / (1 - (1 - p) ** 2) + 1 / (1 - (1 - p) ** 3)
    assert exact_rate(chain, Cutoff()).raw_rate == pytest.approx(1 / last_of_three)
    # After the first, each link comes with the one before it, or else after a whole wait.
    assert exact_rate(chain, Cutoff.sequential(3)).raw_rate == pytest.approx(
        1 / (1 / p + 2 * (1 - p) / p), rel=1e-5
    )
    assert solve_optimum(Hardware(1, p=p, coherence_steps=8)).rate.raw_rate == pytest.approx(p)
    assert solve_optimum(chain.replace(p=1)).rate.raw_rate == pytest.approx(1)


@pytest.mark.parametrize(
    "layout",
    [
        Structure(Layout(4), False, False, False),
        Structure(Layout(5), False, False, False),
        Structure(Layout(3), True, True, True),
        Structure(Layout(4, True), False, False, False),
        Structure(Layout(3, True), True, True, True),
    ],
)
def test_state_counts_follow_the_closed_form(layout):
    assert build_space(layout, 3).size == size.state_count(layout, 3)
    assert size.state_count(Structure(Layout(4), False, False, False), 40) == 11_561


@pytest.mark.parametrize("swap_control", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_random_policies_agree_with_the_sampler_and_stay_below_the_bound(seed, swap_control):
    chain = random_chain(seed, swap_control=swap_control)
    policy, best = random_policy(seed, chain), solve_optimum(chain)
    assert best.rate.upper_bound <= best.rate.key_rate * (1 + 1e-3)
    for candidate in (policy, best.policy, Cutoff()):
        exact = exact_rate(chain, candidate)
        sampled = sampled_rate(chain, candidate, steps=2**21, seed=seed)
        assert abs(exact.key_rate - sampled.key_rate) <= 4 / 3 * sampled.error
        assert exact.key_rate <= best.rate.upper_bound
    assert exact_rate(chain, best.policy).key_rate == pytest.approx(best.rate.key_rate, rel=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_invariants_of_the_optimum(seed):
    def optimum(objective=bb84, **changes):
        rate = solve_optimum(random_chain(seed, **changes), objective).rate
        assert rate.upper_bound <= rate.key_rate * (1 + 1e-3)
        return rate

    plain = optimum().key_rate
    assert plain > 0
    assert optimum(segment_km=random_chain(seed).segment_km[::-1]).key_rate == close(plain)
    for better in (optimum(swap_control=True), optimum(six_state), optimum(bb84_binned)):
        assert better.upper_bound >= plain and better.key_rate >= plain * (1 - 1e-5)


def test_a_low_cap_widens_the_bound_but_keeps_it_true():
    chain = Hardware(3, p=0.1, coherence_steps=4)
    policy = random_policy(0, chain, max_age=None)
    fine = exact_rate(chain, policy)
    assert fine.error < 1e-6 * fine.key_rate
    slow = Hardware(3, p=0.02, coherence_steps=30)
    rough = exact_rate(slow, Cutoff(np.full((4, 4), np.inf)), memory_gb=0.002)
    assert (
        1e-3 * rough.key_rate
        < abs(rough.key_rate - exact_rate(slow, Cutoff()).key_rate)
        <= rough.error
    )


def test_very_rare_pairs_keep_their_bounds_and_a_small_cap():
    chain = Hardware(2, p=1e-8, coherence_steps=10)
    # With cut-off c, a lone link meets the other at ages 2 to c, or both come at once.
    cutoff, decay = 12, math.exp(-0.1)
    xx = (decay**2 + 2 * sum(decay ** (age + 1) for age in range(2, cutoff + 1))) / (2 * cutoff - 1)
    rate = exact_rate(chain, Cutoff(cutoff))
    assert rate.xx == pytest.approx(xx, rel=1e-6)
    assert rate.raw_rate == close(1e-16 * (2 * cutoff - 1))
    assert solve_optimum(chain).rate.key_rate == close(rate.key_rate)
    uncut = exact_rate(chain, Cutoff())
    assert abs(uncut.raw_rate * (2 / 1e-8 - 1 / (2e-8 - 1e-16)) - 1) < uncut.error / uncut.key_rate
    policy, best = solve_optimum(Hardware(3, p=3e-6, coherence_steps=5))
    assert policy.horizon < 300 and best.error < 1e-2 * best.key_rate


def test_memories_that_flip_more_often_than_not():
    chain = Hardware(2, p=0.5, coherence_steps=50, memory_error=[0, 0, 0.97])
    best = solve_optimum(chain).rate
    assert all(exact_rate(chain, Cutoff(age)).key_rate <= best.upper_bound for age in range(1, 9))
    assert best.upper_bound <= best.key_rate * (1 + 1e-3)


def test_no_key_is_a_plain_zero_with_its_cause():
    rate = solve_optimum(L20.replace(link_error=[0.05, 0.05, 0.05])).rate
    assert (rate.key_rate, rate.upper_bound, rate.error) == (0, 0, 0)
    assert "error rates" in rate.note


def test_an_unknown_objective_gets_no_bound():
    rate = solve_optimum(L20, lambda means: bb84(means) - 0.01 * means.pairs).rate
    assert rate.upper_bound is None and "local" in rate.note
    assert rate.key_rate == pytest.approx(375.543 - 0.01 * 1865.51, rel=1e-3)


@pytest.mark.quick
@pytest.mark.parametrize("segments", [9, 32, 256])
def test_a_large_problem_is_refused_with_its_size(segments):
    with pytest.raises(TooLargeError, match=r"states.*qrjax\.learn"):
        solve_optimum(L20.replace(segments=segments))
