"""Links that take thousands to millions of tries: jumps in the sampler, and a grid in the
solver."""

import dataclasses
import math

import jax
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import qrjax
from qrjax import Cutoff, Hardware, exact_rate, sampled_rate, solve_optimum
from qrjax.errors import TooLargeError
from qrjax.exact.evaluate import computed_rate
from qrjax.exact.grid import Grid
from qrjax.exact.method import FULL, for_policy
from qrjax.exact.optimum import find_optimum
from qrjax.physics.conversion import physics_of
from qrjax.physics.objectives import BB84, Objective
from qrjax.sampling.record import record_steps
from qrjax.sampling.sampler import Sample
from qrjax.study.scoring.estimate import fastest_form
from qrjax.study.scoring.optimum import within_bound
from tests import reference
from tests.helpers import AS_IN_PAPER, random_chain, random_policy, refuse, result, succeed

RARE = Hardware(p=1e-4, coherence_steps=3e4)


def agree(rate, value, error=0.0):
    """Within 4σ, since there are dozens of these."""
    return abs(rate.key_rate - value) <= 4 / 3 * math.hypot(rate.error, error)


@pytest.mark.parametrize("row", reference.RARE, ids=str)
def test_the_baselines_match_the_reference(row):
    chain = Hardware(**row.env)
    assert exact_rate(chain, Cutoff()).key_rate == pytest.approx(row.no_cutoff, rel=1e-6, abs=0)
    assert agree(sampled_rate(chain, Cutoff(), steps=2**22), row.no_cutoff)
    assert agree(sampled_rate(chain, row.cutoff, steps=2**22), *row.at_cutoff)
    estimate = exact_rate(chain, row.cutoff)
    assert estimate.method == "estimated" and agree(estimate, *row.at_cutoff)
    assert estimate.error < 0.02 * estimate.key_rate


@pytest.mark.parametrize("row", reference.RARE[2:4], ids=str)
def test_the_grid_finds_the_optimum_under_a_tight_bound(row):
    physics, (optimum, doubt) = physics_of(chain := Hardware(**row.env)), row.optimum
    best = find_optimum(physics, BB84, Grid.coarse(physics, 1e4, 40, True), 0, 8)
    assert optimum - doubt <= best.bound <= 1.005 * optimum
    assert agree(sampled_rate(chain, best.policy, steps=2**22), 0.999 * optimum, 1e-3 * optimum)


def test_two_segments_follow_their_closed_form():
    p, decay = 1e-6, math.exp(-1 / 3e6)

    def key(cutoff):
        """The second link comes with the first, or up to c − 1 steps after it."""
        q, waits = 1 - p, cutoff - 1
        met = 1 - q**waits
        aged = p * decay * (1 - (q * decay) ** waits) / (1 - q * decay)
        pairs, xx = p * p + 2 * p * q * met, decay**2 * (p * p + 2 * p * q * aged)
        error = (1 - xx / pairs) / 2
        fraction = 1 + error * math.log2(error) + (1 - error) * math.log2(1 - error)
        return 0.5 * pairs / (1 + 2 * q * met) * fraction

    best = minimize_scalar(lambda c: -key(c), bounds=(1e5, 1e7))
    assert (best.x, -best.fun) == pytest.approx((962_400, 1.84365e-7), rel=1e-4, abs=0)
    chain = Hardware(2, p=p, coherence_steps=3e6, swap_success=0.5)
    policy, rate = qrjax.best_cutoff(chain, steps=2**22)
    assert policy.age == pytest.approx(best.x, rel=3e-3) and agree(rate, -best.fun)
    estimate = exact_rate(chain, policy)
    assert abs(estimate.key_rate - key(policy.age)) <= estimate.error < 1e-4 * estimate.key_rate
    optimum = solve_optimum(chain).rate
    assert optimum.method == "sampled" and -best.fun <= optimum.upper_bound < -1.001 * best.fun


VARIANTS = [{}, {"swap_control": True}, {"end_nodes": "measure", "coherence_ms": (9, 2, 4, 9)}]


@pytest.mark.parametrize("changes", VARIANTS, ids=["plain", "swap_control", "unequal"])
@pytest.mark.parametrize("seed", range(2))
def test_skipping_agrees_with_plain_stepping(seed, changes):
    chain = random_chain(seed, efficiency=0.2, **changes)
    network = dataclasses.replace(
        random_policy(seed, chain, max_age=12), rounded=True, resolution=3
    )
    physics = dataclasses.replace(physics_of(chain), skips=True)
    for policy in (Cutoff([5, 14]), network):
        sample = Sample(physics, policy, BB84, seed, 2048)
        sample.extend(1000)
        true, rate = exact_rate(chain, policy), sample.rate()
        assert true.method == "exact" and sample.steps_a_jump > 1.2
        assert agree(rate, true.key_rate)
        assert abs(rate.raw_rate - true.raw_rate) <= 4 / 3 * rate.raw_error


@pytest.mark.parametrize("kind", ["network", "table"])
def test_no_jump_passes_a_step_in_which_the_policy_would_act(kind):
    chain = Hardware(p=0.01, coherence_steps=200, end_nodes="measure")
    policy = dataclasses.replace(random_policy(3, chain, max_age=120), rounded=True, resolution=10)
    recorded = policy if kind == "network" else fastest_form(physics_of(chain), policy)
    record = record_steps(physics_of(chain), recorded, 0, 40 * 256)
    before, skipped = jax.tree.map(lambda rows: rows[:-1], record.after), record.luck.steps[1:] - 1
    jump, row, at = np.nonzero(before.far)
    near, far, last = before.layout.near[row], before.far[jump, row, at], skipped[jump, at]
    assert skipped.mean() > 2 and not record.kept[record.held.far > 0].all()
    for share in (0.01, 0.5, 1):
        ages = np.zeros((*skipped.shape, 5, 5))
        pace = 1 - ((near == 0) + (far == 4).astype(int)) / 2
        ages[jump, at, near, far] = before.age[jump, row, at] + np.ceil(share * last) * pace
        ages = ages[skipped > 0]
        np.testing.assert_array_equal(policy.keep_probability(ages), ages > 0)


@pytest.mark.parametrize(
    ("seed", "objective"),
    [
        *enumerate(["bb84"] * 3 + ["six_state", "bb84_binned"]),
        pytest.param(5, "pairs", marks=pytest.mark.slow),
    ],
)
def test_the_grids_bound_is_never_below_the_exact_optimum(seed, objective):
    changes = VARIANTS[seed % 3]
    chain = random_chain(seed, efficiency=0.25, loss_ms=8, **{"coherence_ms": 3, **changes})
    physics, goal = physics_of(chain), Objective(objective)
    exact = solve_optimum(chain, goal, tolerance=1e-3).rate
    assert exact.method == "exact" and exact.key_rate > 0
    for cells in (5, 9):
        grid = Grid.coarse(physics, 100, cells, whole_ticks=True)
        bound = find_optimum(physics, goal, grid, 0.01, 8).bound
        assert exact.key_rate <= bound * exact.steps_per_second
    assert bound * exact.steps_per_second < 1.3 * exact.key_rate


@pytest.mark.slow
def test_error_bars_of_jumps_cover_as_often_as_they_claim():
    true = exact_rate(RARE, Cutoff()).key_rate
    rates = [
        sampled_rate(RARE, Cutoff(), steps=2**16, chains=256, seed=seed) for seed in range(400)
    ]
    sigmas = np.array([3 * (rate.key_rate - true) / rate.error for rate in rates])
    assert np.mean(np.abs(sigmas) < 1) == pytest.approx(0.683, abs=0.07)
    assert np.sum(np.abs(sigmas) > 3) <= 5 and abs(sigmas.mean()) < 0.2


def test_ages_may_pass_what_a_float32_or_an_int32_counts():
    rates = [
        sampled_rate(Hardware(p=p, coherence_steps=3 / p), round(1.7 / p), steps=2**21)
        for p in (1e-4, 2e-9)
    ]
    assert agree(rates[1], rates[0].key_rate * 2e-5, rates[0].error * 2e-5)
    ages = np.zeros((2, 3, 3), int)
    ages[:, 0, 1] = [5 * 10**9, 5 * 10**9 + 1]
    assert Cutoff(5 * 10**9 + 1).keep_probability(ages)[:, 0, 1].tolist() == [1, 0]


def test_gradients_on_the_grid_match_finite_differences():
    def rate(p, coherence):
        return qrjax.key_rate(Hardware(3, p=p, coherence_steps=coherence), Cutoff(9000))

    value, slopes = jax.value_and_grad(rate, (0, 1))(1e-4, 3e4)
    for slope, step in zip(slopes, ([1e-7, 0], [0, 30]), strict=True):
        up, down = (
            exact_rate(Hardware(3, p=1e-4 + s * step[0], coherence_steps=3e4 + s * step[1]), 9000)
            for s in (1, -1)
        )
        assert slope * sum(step) == pytest.approx(
            (up.key_rate - down.key_rate) / 2, rel=1e-4, abs=0
        )
    assert value == pytest.approx(up.key_rate, rel=2e-3)


@pytest.mark.slow
def test_train_explain_and_design_on_rare_links(tmp_path):
    chain = ("env.segments=3", "env.p=1e-6", "env.attempt_ms=0.001", "env.coherence_ms=3000")
    chain += AS_IN_PAPER
    succeed("train", *chain, "ppo.steps=2e6", "sampler.steps=4e6", folder=tmp_path / "run")
    policies = result(tmp_path / "run")["policies"]
    assert policies["learned"]["key_rate"] > 0.97 * policies["optimum"]["upper_bound"]
    assert policies["best_cutoff"]["cutoff_ms"] == pytest.approx(
        policies["best_cutoff"]["cutoff"] / 1e3
    )
    habits = qrjax.habits(
        Hardware.of(result(tmp_path / "run")["env"]), qrjax.load_policy(tmp_path / "run"), steps=1e6
    )
    assert 1e5 < habits.drop_ages[0, 1] < habits.drop_ages[0, 2] < 1e7 and " ms" in repr(habits)
    assert len(habits.census()) < 3000


@pytest.mark.slow
def test_the_requirement_search_on_a_grid():
    chain = Hardware(2, p=1e-6, coherence_steps=1e6, swap_success=0.5).as_in_paper()
    needs = qrjax.requirements(chain, 1.84365e-7, "coherence_steps")
    need, error = needs["optimum"], needs.as_dict()["required_error"]["optimum"]["coherence_steps"]
    assert abs(need.hardware.coherence_steps - 3e6) <= error < 5e-3 * 3e6
    assert need.method == "sampled" and agree(need, 1.84365e-7, need.error) and "±" in repr(needs)


@pytest.mark.slow
def test_pairs_too_rare_to_sample_are_refused_or_estimated(tmp_path):
    hopeless = ("env.segments=16", "env.p=1e-5", "env.coherence_steps=1e3")
    assert "qrjax.solve on fewer" in refuse("train", *hopeless, folder=tmp_path / "run")
    short = Hardware(3, p=1e-7, coherence_steps=1e3).as_in_paper()
    with pytest.raises(TooLargeError, match=r"Use qrjax\.solve_optimum,"):
        qrjax.learn(short)
    rate = solve_optimum(short).rate
    assert (
        rate.method == "estimated"
        and rate.key_rate - rate.error < rate.upper_bound < 1.01 * rate.key_rate
    )


def test_a_cutoff_of_very_many_steps_has_a_rate_under_jit():
    chain, policy = Hardware(2, p=2e-6, coherence_steps=3e5), Cutoff(240_000)
    rate = jax.jit(lambda hardware: qrjax.key_rate(hardware, policy))(chain)
    sample = qrjax.sampled_rate(chain, policy, steps=2**20)
    assert abs(rate - sample.key_rate) < sample.error + 2e-3 * rate


@pytest.mark.parametrize(
    ("keys", "cutoffs"),
    [
        ({"p": 0.0639, "coherence_steps": [200, 200, 100, 400]}, [4, 4]),
        ({"p": 0.02, "coherence_steps": [300, 100, 400, 300]}, [1, 2]),
        ({"p": 0.015, "coherence_steps": [90, 30, 60, 120]}, [27, 54]),
    ],
)
def test_a_grids_error_covers_links_that_live_for_few_steps(keys, cutoffs):
    chain, rule = Hardware(**keys), Cutoff(cutoffs)
    physics, no_whole_ages = physics_of(chain), FULL._replace(work=0, optimum_work=0)
    method = for_policy(physics, rule, BB84, no_whole_ages._replace(memory_gb=0.01))
    grid, exact = computed_rate(physics, rule, BB84, method, 1), exact_rate(chain, rule)
    assert (grid.method, exact.method) == ("estimated", "exact")
    assert abs(grid.key_rate - exact.key_rate) <= grid.error
    assert abs(grid.raw_rate - exact.raw_rate) <= grid.raw_error


@pytest.mark.quick
def test_a_sampled_optimum_is_never_shown_above_its_bound():
    exact = exact_rate(Hardware(2, p=0.3, coherence_steps=8), Cutoff())
    sampled = dataclasses.replace(exact, method="sampled", key_rate=10.78, error=0.2)
    lucky = within_bound(dataclasses.replace(sampled, upper_bound=10.7696))
    assert (lucky.key_rate, lucky.error) == (10.7696, 0.2) and "bound is quoted" in lucky.note
    assert float(lucky.cells()[0].split()[0]) <= float(lucky.shown_bound) < 10.8001
    contradicted = within_bound(dataclasses.replace(sampled, upper_bound=10.5))
    assert contradicted.key_rate == 10.78 and "by more than the error" in contradicted.note
