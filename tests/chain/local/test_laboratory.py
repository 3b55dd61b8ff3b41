"""Nodes as laboratories measure them, against closed forms and an independent simulator's rates."""

import math

import numpy as np
import pytest

import qrjax
from qrjax import Cutoff, Hardware, InputError, Thresholds, exact_rate, sampled_rate
from qrjax.physics.conversion import physics_of
from qrjax.physics.flaws import flawed_keys
from qrjax.physics.segments import segments_of
from qrjax.study.scoring.advice import short_memory_note
from tests.reference import LABORATORY

TWO = Hardware(
    p=[0.1, 0.04], coherence_steps=150, dephasing_tries=80, one_emitter=True, end_nodes="measure"
)
LINK = {"link_rate_hz": 4.2, "overhead_ms": 0.1, "attenuation_db_per_km": 0.2, "t2_ms": 100}


@pytest.mark.slow
@pytest.mark.parametrize(("env", "timer", "levels", "truth"), LABORATORY)
def test_the_rates_of_an_independent_simulator(env, timer, levels, truth):
    chain, (key, error, pairs, xx, zz) = Hardware(**env), truth
    rule = timer if levels is None else Thresholds([timer] * 3, *([at, 0, 0] for at in levels))
    rate = sampled_rate(chain, rule, steps=2**21)
    scale = rate.steps_per_second
    assert abs(rate.key_rate / scale - key) < math.hypot(rate.error / scale, error)
    assert (rate.raw_rate / scale, rate.xx, rate.zz) == pytest.approx((pairs, xx, zz), rel=0.004)


def test_one_emitter_makes_the_rarer_link_first():
    rate, left = sampled_rate(TWO, Cutoff(), steps=2**20), math.exp(-1 / 300 - 1 / 80)
    assert abs(rate.raw_rate - 1 / (1 / 0.1 + 1 / 0.04)) < rate.raw_error
    assert rate.xx == pytest.approx(math.exp(-2 / 300) * 0.1 * left / (1 - 0.9 * left), rel=2e-3)
    alone = 0.1 * math.exp(-1 / 80) / (1 - 0.9 * math.exp(-1 / 80))
    causes = rate.error_budget.causes
    assert causes["tries"]["error_rate_x"] == pytest.approx((1 - alone) / 2, rel=0.01)
    assert 0.1 < causes["storage"]["share"] < 0.3


def test_the_ends_read_out_spoils_a_key_and_not_a_pair():
    chain = Hardware(2, p=1, coherence_steps="inf", readout_fidelity=[0.99, 0.98, 0.97])
    chain = chain.replace(end_nodes="measure")
    key, pair = (sampled_rate(chain, 9, goal, steps=2**16) for goal in ("bb84", "pairs"))
    assert (pair.xx, pair.yy, pair.zz) == pytest.approx((0.96, 0.96**2, 0.96), rel=1e-4)
    ends = 0.98 * 0.94
    assert (key.xx, key.yy, key.zz) == pytest.approx(ends * np.array([0.96, 0.96**2, 0.96]), 1e-4)
    assert key.error_budget.causes["readout"]["share"] == pytest.approx(1)
    assert key.error_budget.threshold == pytest.approx(0.11, abs=1e-3)


def test_a_gaussian_qubit_decays_only_after_its_preparation():
    chain = Hardware(1, segment_km=40, overhead_ms=1, t2_ms=1, t1_ms=5, dephasing_power=2)
    rate = exact_rate(chain, Cutoff())
    assert rate.xx == pytest.approx(math.exp(2 * (-0.2 / 10 - 0.9 * 0.2**2)))
    assert exact_rate(chain.replace(measured_fidelity=0.9), Cutoff()).fidelity == pytest.approx(0.9)


def test_the_duty_cycle_scales_the_rate_and_no_timer():
    chain = Hardware(2, segment_km=30, t2_ms=5, knowledge="local", end_nodes="measure")
    always, mostly = (
        qrjax.best_protocol(chain.replace(duty_cycle=duty), precision=0.02) for duty in (1, 0.25)
    )
    assert mostly.rate.key_rate == pytest.approx(always.rate.key_rate / 4, rel=1e-6)
    assert mostly.node_sheet.rows() == always.node_sheet.rows()


def test_sampled_slopes_match_the_closed_form():
    def log_key(coherence_steps, tries):
        left = math.exp(-1 / (2 * coherence_steps) - 1 / tries)
        xx = math.exp(-1 / coherence_steps) * 0.1 * left / (1 - 0.9 * left)
        return math.log(qrjax.bb84(qrjax.Means(1.0, xx, xx, 0.0, 0.0)))

    slopes = qrjax.sensitivities(TWO, Cutoff(), steps=2**20)
    expected = [
        (log_key(150 * a, 80 * b) - log_key(150 / a, 80 / b)) / 0.1
        for a, b in np.exp(np.eye(2) / 20)
    ]
    assert [slopes["coherence_steps"], slopes["dephasing_tries"]] == pytest.approx(
        expected, rel=0.02
    )
    both_sides = slopes.second_emitter.rate
    assert abs(both_sides.raw_rate - 1 / (1 / 0.1 + 1 / 0.04 - 1 / 0.136)) < both_sides.raw_error


@pytest.mark.quick
@pytest.mark.parametrize(
    ("keys", "scaling"),
    [({}, 10**-0.6), ({"herald": "single_click", "measured_fidelity": 0.9}, 10**-0.3)],
)
def test_a_measured_rate_comes_back_and_scales_with_the_fibre(keys, scaling):
    chain = Hardware(segment_km=[21, 51], link_rate_km=21, clock="own", **LINK, **keys)
    near, far = segments_of(chain)
    assert near.chance == pytest.approx(4.2 * 0.205e-3) and far.chance == pytest.approx(
        near.chance * scaling
    )
    assert near.links_per_s == pytest.approx(4.2, rel=1e-3)
    own = segments_of(chain.replace(link_rate_km=None, duty_cycle=0.5))
    assert [segment.links_per_s for segment in own] == pytest.approx([4.2, 4.2], rel=1e-3)
    assert "overhead_ms" not in flawed_keys(chain) and "link_rate_hz" in flawed_keys(chain)


@pytest.mark.quick
@pytest.mark.parametrize(
    "herald", [{"herald": "double_click"}, {"herald": "single_click", "bright_state": 0.05}]
)
def test_a_measured_rate_implies_the_efficiency_behind_a_heralds_errors(herald):
    keys = {"segment_km": 30, "t2_ms": 100, "dark_count": 1e-4, **herald}
    photons = Hardware(1, photon_efficiency=0.05, **keys)
    (made,) = segments_of(photons)
    (measured,) = segments_of(Hardware(1, link_rate_hz=made.links_per_s, **keys))
    assert measured.fidelity == pytest.approx(made.fidelity, abs=1e-6) and made.false_heralds > 0.01


@pytest.mark.quick
def test_the_presets_give_their_experiments_rates():
    for name, measured in (("boston_2024", 0.0056), ("hefei_2024", 1.93)):
        assert exact_rate(Hardware.preset(name), Cutoff()).raw_rate == pytest.approx(measured, 3e-3)
    links = [segment.links_per_s for segment in segments_of(Hardware.preset("delft_2021"))]
    assert links == pytest.approx([9, 7])


@pytest.mark.quick
@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"one_emitter": True, "knowledge": "global"}, "one_emitter.*env.knowledge=local"),
        ({"dephasing_power": 2, "knowledge": "global"}, "dephasing_power.*env.knowledge=local"),
        ({"measured_fidelity": 0.9, "link_fidelity": 0.9}, "one quantity"),
        ({"link_rate_hz": 5, "efficiency": 0.1}, "one quantity"),
        ({"link_rate_km": 5}, "add its env.link_rate_hz"),
        ({"link_rate_hz": 1e5}, "10 links from each try"),
        ({"measured_fidelity": 0.9, "herald": "single_click"}, "env.bright_state"),
        ({"segment_km": None, "p": 0.1, "t2_ms": "inf", "duty_cycle": 0.5}, "env.attempt_ms"),
    ],
)
def test_keys_that_cannot_stand_together_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        physics_of(Hardware(**{"segment_km": 20, "t2_ms": 10, **keys}))


@pytest.mark.quick
def test_seconds_are_asked_about_only_where_they_would_matter():
    slow = Hardware(2, p=1e-4, attempt_ms=0.1, t2_ms=10)
    assert "were seconds meant?" in short_memory_note(slow)
    assert short_memory_note(slow.replace(t2_ms=0.3)).endswith("takes to make.")
    assert not short_memory_note(slow.replace(segments=1))


@pytest.mark.quick
def test_a_segments_measured_loss_is_not_that_of_the_laboratorys_link():
    lab = {**LINK, "link_rate_km": 10, "segment_km": [10, 10], "clock": "own"}
    chain = Hardware.over(lab, {"segment_db": [2, 12]}, None)
    assert [one.links_per_s for one in segments_of(chain)] == pytest.approx([4.2, 0.42])
    assert chain.replace(t2_ms=5).attenuation_db_per_km == 0.2
    with pytest.raises(InputError, match="add the measured link's"):
        chain.replace(attenuation_db_per_km=None)
