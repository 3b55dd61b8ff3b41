"""Each node with its own T1, depolarizing and loss, so that a pair's age does not fix its state."""

import jax
import numpy as np
import pytest

import qrjax
from qrjax import Cutoff, Hardware, InputError, exact_rate, key_rate, sampled_rate
from qrjax.gym import RepeaterEnv
from qrjax.physics.conversion import physics_of
from qrjax.runs.policy_file import read_policy
from tests.helpers import ROOT, agrees, slow_for

# From an independent simulator: the keys, then the key a step with 3σ for no cut-off and for one.
ROWS = [
    (
        {"segments": 3, "p": 0.4, "attempt_ms": 0.1, "t2_ms": [200, 200, 25, 200], "loss_ms": 1},
        (0.19601, 0.00017),
        (6, 0.1959307, 0.00017),
    ),
    (
        {"p": [0.02, 0.01, 0.03], "attempt_ms": 0.2, "t2_ms": [500, 500, 100, 500], "t1_ms": 600}
        | {"end_nodes": "measure"},
        (0.003070839, 8.1e-06),
        (150, 0.003390548, 7.4e-06),
    ),
    (
        {"p": 0.2, "attempt_ms": 0.1, "t2_ms": [20, 8, 30, 12, 20], "t1_ms": [50, 400, 40, 90, 50]}
        | {"depolarizing_ms": [100, 60, 300, 100, 100], "loss_ms": [5, 20, 2, 20, 5]},
        (0.03216852, 6.1e-05),
        (12, 0.03387522, 5.8e-05),
    ),
]
OWN = Hardware(
    3, 20, t2_ms=[8, 4, 8, 8], t1_ms=[30, 200, 20, 90], depolarizing_ms=[300, 80, 900, 300]
)


@pytest.mark.parametrize("row", slow_for(range(len(ROWS)), 2))
def test_the_reference(row):
    env, uncut, (cutoff, *cut) = ROWS[row]
    chain, per_second = Hardware(**env), 1e3 / env["attempt_ms"]
    for policy, (key, error) in ((Cutoff(), uncut), (Cutoff(cutoff), cut)):
        for rate in (exact_rate(chain, policy), sampled_rate(chain, policy, steps=2**21)):
            assert agrees(rate, key * per_second, error * per_second)


@pytest.mark.quick
def test_a_worse_memory_lowers_the_key():
    good, worse = (
        exact_rate(Hardware(3, 20, t2_ms=[200, 200, t2_ms, 200], loss_ms=1), Cutoff()).key_rate
        for t2_ms in (200, 25)
    )
    assert (good, worse) == pytest.approx((2076, 1979), abs=2)


def test_carried_states_agree_with_the_moments_and_have_a_bound():
    rate, uncut = exact_rate(OWN, 60), exact_rate(OWN, Cutoff())
    assert rate.method == "exact" and rate.error < 1e-6 * rate.key_rate
    assert rate.key_rate == pytest.approx(uncut.key_rate, rel=1e-7)


@pytest.mark.parametrize(
    "chain",
    slow_for([OWN, OWN.replace(t1_ms=[40, 20, 40, 40], depolarizing_ms=None)], OWN),
    ids=["own noise", "in proportion"],
)
def test_slopes_in_one_nodes_noise(chain):
    slopes = jax.grad(key_rate)(chain, Cutoff(6))
    for name, node in (("t1_ms", 1), ("t1_ms", 2)):
        times = np.array(getattr(chain, name))
        up, down = (
            exact_rate(chain.replace(**{name: times + step * np.eye(4)[node]}), 6).key_rate
            for step in (1e-2, -1e-2)
        )
        assert getattr(slopes, name)[node] == pytest.approx((up - down) / 2e-2, rel=1e-4)
    # With no cut-off no decision moves with the weights, so T2 has a plain difference too.
    slope = jax.grad(key_rate)(chain, Cutoff(60)).t2_ms[2]
    up, down = (
        exact_rate(chain.replace(t2_ms=[8, 4, 8 + step, 8]), Cutoff()).key_rate
        for step in (1e-3, -1e-3)
    )
    assert slope == pytest.approx((up - down) / 2e-3, rel=1e-4)


@pytest.mark.slow
def test_sampled_slopes_cover_the_exact_ones():
    chain = OWN.replace(loss_ms=[5, 2, 9, 5])
    true = qrjax.sensitivities(chain, 6, method="exact")
    for slope in qrjax.sensitivities(chain, 6, method="sampled", steps=2**20).found:
        if slope.knob.name != "swap_success":
            assert abs(slope.value - true[slope.knob.name]) <= 4 / 3 * slope.error, slope.knob.name
    assert true.weakest["t1_ms"] == "node 2" and true.weakest["loss_ms"] == "node 1"


def test_the_bound_rests_on_a_better_chain_and_says_so():
    policy, rate = qrjax.solve_optimum(OWN)
    assert "slightly better nodes" in rate.note
    assert rate.key_rate == pytest.approx(exact_rate(OWN, policy).key_rate)
    assert qrjax.best_cutoff(OWN).rate.key_rate < rate.key_rate < rate.upper_bound
    assert (
        qrjax.solve_optimum(
            OWN.replace(t1_ms=None, depolarizing_ms=None, loss_ms=[1, 9, 2, 5])
        ).rate.note
        is None
    )


def test_the_gym_uses_the_carried_state():
    env = RepeaterEnv(OWN)
    ages, _ = env.reset(seed=0)
    for _ in range(5000):
        ages, *_, info = env.step(ages < 6)
    assert info["key_rate"] == pytest.approx(exact_rate(OWN, 6).key_rate, rel=0.1)


@pytest.mark.quick
def test_what_the_solver_cannot_value_is_refused():
    with pytest.raises(InputError, match="Sample it"):
        exact_rate(OWN, 6, "bb84_binned")
    with pytest.raises(InputError, match=r"twice env.t1_ms=3.0 at node 0"):
        physics_of(OWN.replace(t1_ms=3))


@pytest.mark.quick
def test_a_saved_chain_whose_t1_was_scaled_still_opens():
    saved = read_policy(ROOT / "tests" / "fixtures" / "format2" / "scaled_t1.npz")
    assert saved.policy == Cutoff(5) and saved.hardware.t1_ms == (12, 3, 12, 12)
