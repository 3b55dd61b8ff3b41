"""Links made of photons: their formulas, their keys, their slopes and the best bright state."""

import jax
import numpy as np
import pytest
import yaml

import qrjax
from qrjax import Cutoff, Hardware, InputError
from qrjax.physics.conversion import physics_of
from qrjax.physics.heralds import logs_by_cause, one_try
from qrjax.physics.segments import segments_of
from qrjax.runs.policy_file import read_policy
from qrjax.study.comparing.baselines import Baselines
from qrjax.study.scoring.open_keys import moved_to, tuned
from qrjax.study.scoring.scorer import Scorer
from tests import reference
from tests.photon_paths import counted

SINGLE = Hardware(**reference.SINGLE_CLICKS, segment_km=[40, 70])


def lossless(herald, arm, dark, visibility, **more):
    optics = {"photon_efficiency": arm, "dark_count": dark, "visibility": visibility}
    return Hardware(1, 1, 1, segment_db=0, herald=herald, **optics, **more)


def try_of(chain):
    made = one_try(chain, np)
    return made.chance[0], (made.signs * np.exp(made.logs))[:, 0]


@pytest.mark.quick
@pytest.mark.parametrize("row", reference.TRIES, ids=lambda row: f"{row[0]}-{row[1]}")
def test_a_try_has_the_reference_chance_and_state(row):
    chance, (xx, _, zz) = try_of(lossless(*row[:4], **row[4]))
    assert (chance, xx, zz) == pytest.approx(row[5], rel=1e-6)


@pytest.mark.quick
@pytest.mark.parametrize("seed", range(6))
def test_the_formulas_agree_with_a_count_of_photon_paths(seed):
    arm, dark, visibility, bright, phase = np.random.default_rng(seed).random(5) * [
        1,
        0.3,
        1,
        0.5,
        0.6,
    ]
    single = {"bright_state": bright, "phase_noise_rad": phase}
    for herald, more in (("single_click", single), ("double_click", {})):
        chain = lossless(herald, arm, dark, visibility, **more)
        formula, truth = try_of(chain), counted(herald, arm, dark, visibility, *more.values())
        assert [formula[0], *formula[1]] == pytest.approx([truth[0], *truth[1]], rel=1e-9)
        assert sum(logs_by_cause(chain).values()) == pytest.approx(one_try(chain, np).logs)


@pytest.mark.quick
def test_published_links():
    for preset, figures in (
        ("squidasm_ions", (5.82127e-3, 0.944332)),
        ("squidasm_colour_centres", (1.23072e-7, 0.948309)),
    ):
        segment = segments_of(Hardware.preset(preset))[0]
        assert (segment.chance, segment.fidelity) == pytest.approx(figures, rel=5e-6)
    for bright, links in ((0.05, 7.3), (0.3, 43.6)):  # Humphreys et al. (2018) measured 6 and 39
        chain = lossless("single_click", 4e-4, 0, 1, bright_state=bright, attempt_ms=0.0055)
        assert segments_of(chain)[0].links_per_s == pytest.approx(links, abs=0.05)


@pytest.mark.parametrize(("env", "figures"), reference.HERALDED)
def test_heralded_chains_have_the_reference_rates(env, figures):
    rate = qrjax.exact_rate(Hardware(**env), Cutoff())
    assert (rate.raw_rate, rate.xx, rate.zz, rate.key_rate) == pytest.approx(figures, rel=1e-6)


@pytest.mark.quick
def test_an_own_clock_is_a_list_of_attempts():
    keys = {"segment_km": [20, 50, 35], "t2_ms": 50}
    clocked = physics_of(Hardware(**keys, clock="own", flights=2, overhead_ms=0.1))
    listed = physics_of(Hardware(**keys, attempt_ms=[0.3, 0.6, 0.45]))
    assert clocked.link_success == pytest.approx(listed.link_success)
    assert clocked.steps_per_second == pytest.approx(listed.steps_per_second)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"herald": "double_click", "efficiency": 0.3}, "efficiency=0.3.*env.photon_efficiency"),
        ({"photon_efficiency": 0.3}, "photon_efficiency=0.3.*env.efficiency"),
        ({"herald": "double_click", "bright_state": 0.1}, "bright_state=0.1.*single_click"),
        ({"herald": "single_click", "bright_state": 0.7}, "bright_state=0.7.*at most 0.5"),
        ({"herald": "single_click", "bright_state": "bets"}, "bets.*best"),
        ({"herald": "single_click", "dark_count": 20}, "dark_count=20.*dark_count_hz"),
        ({"herald": "single_click", "dark_count_hz": 20}, "window_ns"),
        ({"clock": "own", "attempt_ms": 1}, "clock=own.*attempt_ms=1"),
    ],
)
def test_keys_that_the_herald_cannot_use_are_refused(keys, words):
    with pytest.raises(InputError, match=words):
        Hardware(2, 20, 1, **keys)


def test_a_function_that_cannot_tune_asks_for_numbers():
    for rate in (qrjax.key_rate, jax.jit(qrjax.key_rate, static_argnums=1)):
        with pytest.raises(InputError, match=r"bright_state=best.*best_bright_state"):
            rate(SINGLE, Cutoff())


def test_slopes_agree_with_finite_differences():
    near = {"photon_efficiency": 0.9, "segment_km": [4, 9], "t2_ms": 100, "dark_count": 1e-4}
    chain, rule = SINGLE.replace(bright_state=[0.03, 0.04], **near), Cutoff(40)
    slopes = jax.grad(qrjax.key_rate)(chain, rule)
    for name in ("dark_count", "visibility", "bright_state", "segment_km", "phase_noise_rad"):
        value = np.array(getattr(chain, name))
        for move in np.diag(1e-4 * np.ravel(value)):
            above, below = (
                qrjax.exact_rate(chain.replace(**{name: value + step.reshape(value.shape)}), rule)
                for step in (move, -move)
            )
            change = (above.key_rate - below.key_rate) / 2
            assert np.ravel(getattr(slopes, name)) @ move == pytest.approx(change, rel=1e-3)


def test_no_nearby_bright_state_makes_more_key():
    best = qrjax.best_cutoff(SINGLE, method="exact")
    chain = qrjax.best_bright_state(SINGLE)
    assert best.rate.hardware == chain
    here = qrjax.exact_rate(chain, best.policy).key_rate
    for factors in ([0.8, 1], [1.25, 1], [1, 0.8], [1, 1.25]):
        other = chain.replace(bright_state=np.array(chain.bright_state) * factors)
        assert qrjax.exact_rate(other, best.policy).key_rate < here


def test_a_tuned_bright_state_follows_the_hardware_and_is_saved(tmp_path):
    scorer = tuned(Scorer(SINGLE))
    worse = moved_to(scorer, scorer.hardware.replace(visibility=0.6)).hardware
    assert np.all(np.array(worse.bright_state) < 0.8 * np.array(scorer.hardware.bright_state))
    path = qrjax.save_policy(tmp_path / "rule.npz", 50, SINGLE)
    assert read_policy(path).hardware == scorer.hardware.as_in_paper()


def test_a_tuned_bright_state_is_known_in_a_file_until_it_is_edited(tmp_path):
    chain = qrjax.best_bright_state(SINGLE)
    keys = {name: value for name, value in chain.as_dict().items() if name in chain.given()}
    (path := tmp_path / "best.yaml").write_text(yaml.safe_dump(keys))
    same, better = Hardware.from_file(path), Hardware.from_file(path, visibility=0.6)
    assert same.bright_state_follows and not same.needs_tuning and better.needs_tuning
    assert tuned(Scorer(better)).hardware == qrjax.best_bright_state(SINGLE.replace(visibility=0.6))
    for edit in ({"bright_state": 0.01}, {"bright_state_tuned_for": None}):
        assert not Hardware.from_file(path, visibility=0.6, **edit).bright_state_follows
    other = Hardware.from_file(path, herald="double_click", phase_noise_rad=None)
    assert other.bright_state is other.bright_state_tuned_for is None
    costly = qrjax.Objective(error_correction=1.5)
    retuned = tuned(Scorer(same, costly)).hardware
    assert retuned == qrjax.best_bright_state(SINGLE, costly) != chain
    assert not retuned.needs_tuning_for(costly) and retuned.needs_tuning_for(qrjax.Objective())


def test_a_value_that_would_suffice_goes_with_its_own_bright_state():
    def advised(hertz):
        chain = qrjax.best_bright_state(noisy.replace(dark_count_hz=hertz))
        return qrjax.exact_rate(chain, 1).error_budget.would_suffice["dark_count_hz"]

    optics = {"herald": "single_click", "photon_efficiency": 0.01, "window_ns": 100}
    noisy = Hardware(2, 100, t2_ms=1e5, dark_count_hz=1, end_nodes="measure", **optics)
    hertz = advised(60)
    assert advised(600) == pytest.approx(hertz, rel=1e-3)
    for factor, has_key in ((1, True), (1.02, False)):
        chain = noisy.replace(dark_count_hz=factor * hertz)
        best = qrjax.exact_rate(qrjax.best_bright_state(chain), 1)
        fixed = (chain.replace(bright_state=alpha) for alpha in np.geomspace(0.03, 0.1, 9))
        assert (best.key_rate > 0) == has_key
        assert has_key or not any(qrjax.exact_rate(one, 1).key_rate for one in fixed)


def test_a_bright_state_that_is_too_large_is_named():
    chain = Hardware(3, 50, t2_ms=1e4, herald="single_click", bright_state=0.2, end_nodes="measure")
    budget = qrjax.exact_rate(chain, Cutoff()).error_budget
    assert "env.bright_state=best" in str(budget) and "not enough" not in str(budget)
    just = budget.would_suffice["bright_state"]
    for factor, has_key in ((1, True), (1.02, False)):
        assert (
            qrjax.exact_rate(chain.replace(bright_state=factor * just), 1).key_rate > 0
        ) == has_key


@pytest.mark.slow
def test_bright_states_are_tuned_together_with_the_thresholds():
    keys = {"herald": "single_click", "link_fidelity": 0.9, "memories": 4, "distillation": True}
    best = Baselines(tuned(Scorer(Hardware(2, 20, t2_ms=1e5, **keys), steps=2**22)))["thresholds"]
    assert best.rate.key_rate > 123.5  # that of α = 0.03 under thresholds chosen for it


def test_dark_counts_that_swamp_a_segment_are_named():
    chain = Hardware(**reference.DOUBLE_CLICKS | {"dark_count": 1e-3}, segment_km=[10, 200])
    budget = qrjax.exact_rate(chain, Cutoff()).error_budget
    assert "swamp segment 1 (200 km)" in str(budget) and "segment 0" not in str(budget)
    shares = [figures["share"] for figures in budget.link_causes.values()]
    assert sum(shares) == pytest.approx(budget.causes["links"]["share"])


@pytest.mark.slow
def test_the_race_tunes_bright_states_as_well_as_the_reference():
    env, layouts = reference.ROUTES[1]
    sites, floor = layouts[4]
    chain = Hardware(**env | {"segment_km": np.add.reduceat(env["segment_km"], [0, *sites])})
    compared = qrjax.compare(chain.as_in_paper(), baselines="cutoff_by_length", steps=4e6)
    assert compared["cutoff_by_length"].rate.key_rate > floor
