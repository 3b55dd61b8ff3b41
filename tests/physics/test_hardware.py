"""Hardware as its datasheet gives it: rival keys, unequal nodes and measuring ends."""

import dataclasses
import json
import math

import jax
import numpy as np
import pytest
import yaml

import qrjax
from qrjax import Cutoff, Hardware, InputError, Links, Objective, exact_rate, sampled_rate
from qrjax.physics.conversion import physics_of
from qrjax.physics.timing import Timing
from qrjax.study.comparing.drop_times import age_text
from tests import reference
from tests.helpers import AS_IN_PAPER, L20, random_chain, random_policy, result, succeed

MANY_MODES = {
    "total_km": 120,
    "segments": 3,
    "efficiency": 0.003,
    "modes": 50,
    "t2_ms": 20,
    "swap_success": 0.5,
}
ION_PAIR = {
    "segment_km": [25, 25],
    "segment_db": [6.1, 6.9],
    "efficiency": 0.02,
    "flights": 2,
    "overhead_ms": 0.2,
    "t2_ms": 85,
    "t1_ms": 1200,
    "link_fidelity": 0.97,
    "swap_fidelity": 0.98,
    "end_nodes": "measure",
}
UNEQUAL = {
    "p": [0.0026, 0.00092, 0.00091],
    "attempt_ms": 0.25,
    "link_fidelity": [0.968, 0.964, 0.964],
    "coherence_ms": [270000, 240000, 180000, 140000],
    "swap_success": 0.85,
}


def close(value):
    return pytest.approx(value, rel=1e-5, abs=0)


@pytest.mark.parametrize("row", reference.NODES, ids=str)
def test_measuring_ends_and_unequal_nodes_match_the_reference(row):
    comparison = qrjax.compare(chain := Hardware(**row.env), method="exact")
    assert comparison["best_cutoff"].policy == Cutoff(row.cutoff)
    for name in ("no_cutoff", "best_cutoff", "optimum"):
        assert comparison[name].rate.key_rate == close(getattr(row, name))
    assert comparison["optimum"].rate.upper_bound == close(row.optimum)
    sampled = sampled_rate(chain, row.cutoff, steps=2**21)
    assert abs(sampled.key_rate - row.best_cutoff) <= 4 / 3 * sampled.error


@pytest.mark.parametrize(
    ("keys", "pairs", "key", "optimum"),
    [
        ({"segment_km": 20, "coherence_ms": math.inf}, 2267.25, 2267.25, 2267.25),
        (MANY_MODES, 20.13159, 1.598195, 3.189161),
        (ION_PAIR, 6.591546, 0, 0.5790726),
        (UNEQUAL, 1.805957, 0.5293235, None),
    ],
)
def test_chains_as_users_describe_them(keys, pairs, key, optimum, tmp_path):
    (path := tmp_path / "lab.yaml").write_text(yaml.safe_dump(keys))
    chain = Hardware.from_file(path)
    rate = exact_rate(chain, Cutoff())
    assert (rate.raw_rate, rate.key_rate) == (close(pairs), close(key))
    assert optimum is None or qrjax.solve_optimum(chain).rate.key_rate == close(optimum)
    assert Hardware(**json.loads(json.dumps(chain.as_dict(), allow_nan=False))) == chain


def test_an_installed_route():
    rate = sampled_rate(Hardware(**reference.ROUTE), 600, steps=2**22)
    assert abs(rate.key_rate - 0.6193) <= 4 / 3 * math.hypot(rate.error, 0.0017)


@pytest.mark.quick
def test_one_segment_and_its_repeaterless_bound():
    keys = {"efficiency": 0.5, "attenuation_db_per_km": 0.2, "signal_km_per_s": 208_189}
    comparison = qrjax.compare(Hardware(1, 20, 1, end_nodes="measure", **keys).as_in_paper())
    assert (
        round(comparison["no_cutoff"].rate.raw_rate)
        == round(comparison["optimum"].rate.key_rate)
        == 2072
    )
    assert comparison.repeaterless_bound == close(-math.log2(1 - 10**-0.4) * 208_189 / 20)
    assert comparison.beats_repeaterless is False and "does not beat" in repr(comparison)


@pytest.mark.parametrize(
    ("chain", "tries"),
    [
        (Hardware(1, 100, 1000, memories=4, end_nodes="measure"), 4 * 2000),
        (Hardware(2, 50, 1000, attempt_ms=[0.5, 0.25], modes=3), 3 * 4000),
    ],
    ids=["memories", "faster segment"],
)
def test_the_direct_link_gets_as_many_tries_as_the_busiest_segment(chain, tries):
    comparison = qrjax.compare(chain, steps=2**20)
    capacity, fields = -math.log2(1 - math.exp(-100 / 22)), comparison.repeaterless()
    assert fields["repeaterless_bound"] == close(tries * capacity)
    assert comparison.beats_repeaterless == (chain.segments > 1)
    best = max(solution.rate.key_rate for solution in comparison.values())
    assert fields["matching_tries_per_s"] == close(best / capacity)
    assert f"the chain's {tries:g} tries a second" in repr(comparison)
    assert fields["matching_tries_per_s"] == close(
        comparison[comparison.best].rate.key_rate / capacity
    )


DB = 10 / math.log(10) / 22
ALTERNATIVES = [
    ({"segment_km": 20}, {"total_km": 80}),
    ({"attenuation_km": 22}, {"attenuation_db_per_km": DB}),
    ({"attenuation_km": 22}, {"segment_db": [20 * DB] * 4}),
    ({"attenuation_db_per_km": DB}, {"segment_db": 20 * DB}),
    ({"coherence_ms": 1}, {"t2_ms": 2}),
    ({"coherence_steps": [10, 20, 10, 5, 10]}, {"t2_ms": [2, 4, 2, 1, 2]}),
    ({"flights": 2}, {"attempt_ms": 0.2}),
    ({"overhead_ms": 0.3}, {"attempt_ms": 0.4}),
    ({"signal_km_per_s": 1e5}, {"attempt_ms": 0.2}),
    ({"link_error": [0.01] * 3}, {"link_fidelity": 0.97}),
    ({"swap_error": [0.01] * 3}, {"swap_fidelity": [0.97] * 3}),
    ({"loss_ms": 3}, {"loss_steps": 30}),
]


@pytest.mark.quick
@pytest.mark.parametrize(("first", "second"), ALTERNATIVES, ids=lambda keys: next(iter(keys)))
def test_rival_keys_agree_and_exclude_each_other(first, second):
    one, other = (physics_of(Hardware.preset("L20_tau1", **keys)) for keys in (first, second))
    if second == {"attempt_ms": 0.2}:  # of which one flight is a half, and the rest is preparation
        assert (one.before_birth, other.before_birth) == (0, 0.5)
        other = dataclasses.replace(other, before_birth=0)
    for ours, theirs in zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12)
    with pytest.raises(InputError, match="contradicts") as refusal:
        Hardware.preset("L20_tau1", **first, **second)
    assert all(f"env.{name}=" in str(refusal.value) for name in (*first, *second))


@pytest.mark.quick
def test_modes_and_quicker_segments_try_more_often():
    physics = physics_of(Hardware(p=0.1, modes=3, attempt_ms=[1, 0.25], t2_ms=10))
    np.testing.assert_allclose(physics.link_success, [1 - 0.9**3, 1 - 0.9**12])
    assert physics.steps_per_second == 1000


@pytest.mark.quick
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"link_fidelity": 97}, r"env.link_fidelity=97: .*0.97 for 97%"),
        ({"t2_ms": [2, 2, 2], "segments": 4}, r"env.t2_ms=.* 3 entries .* each node, 5 in all"),
        ({"efficiency": [0.5] * 3, "swap_fidelity": [0.9] * 3}, r"env.swap_fidelity=.* 2 in all"),
        ({"t2_ms": 85, "t1_ms": 40}, r"env.t2_ms=85.* twice env.t1_ms=40.* raise env.t1_ms"),
        ({"t2_ms": "1ms"}, r"env.t2_ms='1ms': .* no unit"),
        ({"modes": 2.5}, r"env.modes=2.5: give a whole number"),
        ({"end_nodes": "measured"}, r"env.end_nodes='measured': choose one of store, measure"),
        ({"p": 0.1}, r"env.coherence_ms=1.0 contradicts env.p=0.1: .*env.attempt_ms"),
        ({"t2_mss": 1}, r"Did you mean env.t2_ms"),
    ],
)
def test_datasheet_slips_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        physics_of(Hardware.preset("L20_tau1", **changes))


@pytest.mark.slow
def test_the_command_line_displaces_a_files_alternative_and_design_names_the_weakest(tmp_path):
    keys = {"segment_km": [10, 30, 15], "coherence_ms": 1, "link_fidelity": 0.995}
    (tmp_path / "lab.yaml").write_text(yaml.safe_dump(keys))
    target = ("design.target_rate=450", "design.vary=t2_ms.2")
    output = succeed(
        "design",
        f"env={tmp_path / 'lab.yaml'}",
        "env.t2_ms=[8,8,2,8]",
        *target,
        *AS_IN_PAPER,
        "env.clock=shared",
        folder=tmp_path / "run",
    )
    saved = result(tmp_path / "run")
    assert (
        saved["weakest"] == {"segment_km": "segment 1", "t2_ms": "node 2"}
        and "node 2 (counted from 0) matters most" in output
    )
    slopes = saved["sensitivity"]
    assert "coherence_ms" not in slopes and slopes["link_fidelity"] > 0
    assert sum(slopes[f"t2_ms.{node}"] for node in range(4)) == pytest.approx(slopes["t2_ms"])
    better = Hardware.of({**saved["env"], "t2_ms": [8, 8, saved["required"]["t2_ms.2"], 8]})
    assert sampled_rate(better, qrjax.solve_optimum(better), steps=2**22).key_rate == pytest.approx(
        450, rel=0.01
    )


@pytest.mark.parametrize("ends", ["store", "measure"])
@pytest.mark.slow
def test_gradients_in_each_nodes_memory(ends):
    chain = random_chain(0, coherence_ms=(4, 1, 2, 4), end_nodes=ends, segments=3)
    policy, optimum = qrjax.solve_optimum(chain)
    slope = jax.grad(qrjax.key_rate)(chain, policy).coherence_ms
    # Another lattice, close to the first, on which the same policy is still the best.
    near = [
        qrjax.solve_optimum(chain.replace(coherence_ms=(4, 1, 16 / k, 4))).rate.key_rate
        for k in (7, 9)
    ]
    assert slope[2] * -(2**2) * (-2 / 16) == pytest.approx(near[0] - near[1], rel=0.02)
    assert (slope[0] > 0) == (ends == "store") and optimum.method == "exact"
    uncut = jax.jit(jax.grad(lambda chain: qrjax.key_rate(chain, Cutoff())))(chain).coherence_ms[2]
    moved = [
        exact_rate(chain.replace(coherence_ms=(4, 1, 2 + step, 4)), Cutoff()).key_rate
        for step in (1e-4, -1e-4)
    ]
    assert uncut == pytest.approx((moved[0] - moved[1]) / 2e-4, rel=1e-4)
    jitted = jax.jit(jax.grad(qrjax.key_rate))(chain, policy).coherence_ms
    np.testing.assert_allclose(jitted, slope, rtol=0.02)


@pytest.mark.parametrize(("kind", "swap_control"), [("dense", True), ("shared", False)])
def test_networks_on_measuring_ends_agree_between_solver_and_sampler(kind, swap_control):
    chain = random_chain(2, 4 - swap_control, end_nodes="measure", swap_control=swap_control)
    policy = random_policy(0, chain, kind, max_age=4)
    exact, sampled = exact_rate(chain, policy), sampled_rate(chain, policy, steps=2**20)
    assert abs(exact.key_rate - sampled.key_rate) <= 4 / 3 * sampled.error


@pytest.mark.quick
def test_step_and_the_outside_view_with_measuring_ends():
    chain = Hardware(p=[1, 1, 1, 1e-9], coherence_steps=10, end_nodes="measure")
    state, step = (
        Links.empty(chain),
        jax.jit(lambda state: qrjax.step(jax.random.key(0), state, Cutoff(), chain)),
    )
    for _ in range(3):
        state, _ = step(state)
    assert sorted(zip(state.far.tolist(), state.age.tolist(), strict=True))[-3:] == [
        (1, 0.5),
        (2, 2.0),
        (3, 3.5),
    ]
    ages = np.zeros((1, 5, 5))
    ages[0, 0, 1:4] = [0.5, 2, 3.5]
    assert Cutoff(2).keep_probability(ages, chain)[0, 0].tolist() == [0, 1, 0, 0, 0]
    with pytest.raises(InputError, match=r"Links.empty\(hardware\)"):
        qrjax.step(jax.random.key(0), Links.empty(4), Cutoff(), chain)


def test_error_correction_and_counted_pairs():
    chain = L20.replace(coherence_ms=5, link_fidelity=0.99)
    plain, costly = (exact_rate(chain, 9, Objective("bb84", cost)) for cost in (1, 1.16))
    error = (1 - plain.zz) / 2
    leak = -0.16 * (error * math.log2(error) + (1 - error) * math.log2(1 - error))
    assert costly.key_rate == close(plain.key_rate - plain.raw_rate * leak)
    assert exact_rate(chain, 9, "pairs").key_rate == close(plain.raw_rate)
    # Only pairs made in one step, of age 4, reach this fidelity.
    strict = Objective("pairs", min_fidelity=(1 + math.exp(-4.5 / 10)) / 2)
    best = qrjax.solve_optimum(L20, strict).rate
    assert best.key_rate == close(1e4 * math.exp(-80 / 22)) and best.unit == "pairs/s"
    sampled = sampled_rate(L20, 7, strict, steps=2**20)
    assert abs(sampled.key_rate - exact_rate(L20, 7, strict).key_rate) <= 4 / 3 * sampled.error
    with pytest.raises(InputError, match="add objective=pairs"):
        Objective("bb84", min_fidelity=0.9)


@pytest.mark.quick
def test_the_platforms_take_a_clock_period_and_two_flights():
    for name in ("nv", "siv", "quantum_dot", "calcium", "rubidium"):
        then, hoped = (
            physics_of(Hardware.preset(name + end, segment_km=50)) for end in ("", "_future")
        )
        assert then.measuring_ends and hoped.link_success[0] > then.link_success[0]
        assert hoped.memory_steps > then.memory_steps
    assert 1 / then.steps_per_second == close(2 * 50 / 2e5 + 1 / 5e6)
    assert then.link_success[0] == close(0.5 * math.exp(-50 / 22))


def test_a_cutoff_is_given_in_real_time_for_each_segment():
    keys = {"attenuation_db_per_km": 0.2, "efficiency": 0.1, "link_fidelity": 0.99}
    chain = Hardware(segment_km=[42, 55, 38], t2_ms=[500, 500, 200, 500], **keys)
    comparison = qrjax.compare(
        chain := chain.replace(end_nodes="measure"), method="exact", steps=2**20
    )
    entry = comparison.policies["best_cutoff"].as_dict()
    assert (entry["cutoff"], entry["cutoff_ms"]) == (63, None)
    assert entry["drop_after_ms"] == pytest.approx([86.625, 24.75, 34.65])
    assert "86.6" in repr(comparison) and "17.3" not in repr(comparison)
    # A link is held for one step less than that, since it is dropped within the last.
    for segment, steps in enumerate(entry["drop_after_steps"]):
        pace = physics_of(chain).weights[segment : segment + 2].mean()
        ages = np.zeros((2, 4, 4))
        ages[:, segment, segment + 1] = pace * np.array([steps - 1, steps])
        assert Cutoff(63).keep_probability(ages, chain).sum(axis=(1, 2)).tolist() == [1, 0]


@pytest.mark.quick
@pytest.mark.parametrize(
    ("changes", "age_ms"),
    [
        ({}, 0.1),
        ({"segments": 2, "end_nodes": "measure"}, 0.2),
        ({"end_nodes": "measure"}, None),
        ({"end_nodes": "measure", "knowledge": "local"}, 0.1),
        ({"coherence_ms": [1, 1, 2, 1, 1]}, None),
    ],
)
def test_an_age_is_a_time_only_where_all_links_age_alike(changes, age_ms):
    timing = Timing.of(physics_of(L20.replace(**changes)))
    assert timing.age_ms == pytest.approx(age_ms) and ("ms" in age_text(7, timing)) == bool(age_ms)


def test_a_source_with_no_memory_is_a_fair_rival():
    chain = Hardware(2, 101, t2_ms=1e4, attenuation_db_per_km=0.2, end_nodes="measure")
    fast, slow = (qrjax.compare(chain, rival_clock_hz=hertz) for hertz in (1e9, 1e4))
    assert fast.repeaterless()["direct_ceiling"] == close(-1e9 * math.log2(1 - 10**-4.04))
    assert fast.repeaterless()["one_station_ceiling"] == close(-1e9 * math.log2(1 - 10**-2.02))
    assert fast.beats_repeaterless and "below both" in repr(fast)
    assert "beats only the first" in repr(slow)
