import json

import numpy as np
import pytest

from qrjax import (
    Cutoff,
    Hardware,
    InputError,
    compare,
    exact_rate,
    load_policy,
    sampled_rate,
    save_policy,
)
from qrjax.networks.terrain import MIRRORED, terrain_of
from qrjax.physics.conversion import physics_of
from qrjax.policies.doubling import Doubling
from qrjax.study.comparing.baselines import Baselines
from qrjax.study.scoring.scorer import Scorer
from qrjax.study.tuning import ties
from qrjax.study.tuning.ladder import ramps
from qrjax.study.tuning.maximise import Space, maximise
from tests.helpers import FormulaJudge, agrees


@pytest.mark.quick
def test_the_search_by_length_leaves_a_plateau():
    best = 500 * np.arange(1, 16)

    def score(ages):
        """A link seldom reaches twice its best cut-off, so longer ones all score the same."""
        return np.exp(-np.mean(np.log(np.minimum(ages / best, 2)) ** 2))

    tied = ties.by_reach(physics_of(Hardware(16, p=0.1, coherence_steps=10)))
    family = Space(lambda ages: ages, ramps(7000, tied.lengths), tied.directions)
    for noise in (0, 0.01):
        assert np.abs(np.log(maximise(family, FormulaJudge(score, noise)) / best)).max() < 0.2


@pytest.mark.quick
def test_the_search_follows_a_narrow_ridge_to_its_end():
    def score(numbers):
        """All must rise together, and to twenty times their start."""
        logs = np.log(numbers / 2000)
        return np.exp(-30 * np.var(logs) - np.mean(logs) ** 2)

    family = Space(lambda numbers: numbers, [np.full(5, 100.0)], np.eye(5), whole=False)
    assert score(maximise(family, FormulaJudge(score, 1e-9))) > 0.99


def test_unequal_segments_get_a_cutoff_for_each_link():
    chain = Hardware(p=[0.5, 0.1, 0.3], coherence_steps=8).as_in_paper()
    baselines = Baselines(Scorer(chain))
    strongest, by_length = baselines[baselines.strongest_rule], baselines["cutoff_by_length"]
    assert strongest.rate.key_rate > 1.01 * by_length.rate.key_rate


def test_the_race_finds_what_the_solver_does():
    chain = Hardware(p=[0.4, 0.2, 0.3, 0.25], coherence_steps=15)
    exact, raced = (
        Baselines(Scorer(chain, method=method, steps=2**24)).rule("cutoff_by_length")
        for method in ("exact", "sampled")
    )
    assert exact_rate(chain, raced).key_rate > 0.998 * exact_rate(chain, exact).key_rate


def test_the_race_climbs_out_of_a_start_with_no_key():
    chain = Hardware(4, 20, 5, depolarizing_ms=4.2)
    assert exact_rate(chain, 12).key_rate == 0
    scorer = Scorer(chain, steps=2**24)
    tied = ties.by_length(scorer.physics)
    family = tied.space(scorer.physics, [np.full(3, 12.0)], 100)
    tuned, best = (
        tied.rule(maximise(family, scorer.judge("sampled"))),
        Baselines(scorer)["cutoff_by_length"],
    )
    assert exact_rate(chain, tuned).key_rate > 0.99 * best.rate.key_rate > 0


def test_doubling_with_perfect_links_delivers_once_for_each_level():
    chain = Hardware(4, p=1, coherence_steps=1e9, swap_control=True)
    assert exact_rate(chain, Doubling(Cutoff(9))).raw_rate == pytest.approx(1 / 2)


def test_swap_control_is_compared_with_the_doubling_schedule():
    chain = Hardware(4, p=0.7, coherence_steps=8, swap_success=0.4, swap_control=True)
    comparison = compare(chain)
    policy, rate = comparison["doubling"]
    assert 0 < rate.key_rate <= comparison["optimum"].rate.upper_bound
    assert agrees(sampled_rate(chain, policy, steps=2**21), rate.key_rate)


@pytest.mark.quick
def test_the_terrain_is_flat_on_an_even_chain_and_mirrors_with_an_uneven_one():
    def terrain(p, memory):
        return terrain_of(physics_of(Hardware(3, p=p, coherence_steps=memory)))

    np.testing.assert_allclose(terrain(0.3, 10), 0, atol=1e-6)
    plain, mirrored = (terrain([0.1, 0.2, 0.4][::way], [5, 10, 20, 8][::way]) for way in (1, -1))
    assert plain[0, 0, 1] > 0 > plain[0, 2, 3]
    np.testing.assert_allclose(plain[:, 0, 2], mirrored[MIRRORED, 1, 3], atol=1e-6)


def test_every_rules_entry_of_a_result_runs_as_that_rule(tmp_path):
    chain = Hardware(3, p=0.7, coherence_steps=8, swap_success=0.4, swap_control=True)
    comparison = compare(chain, baselines=["sequential", "cutoff_by_length", "cutoff_by_link"])
    entries = json.loads(
        json.dumps({name: scored.as_dict() for name, scored in comparison.policies.items()})
    )
    with pytest.raises(InputError, match="load_policy"):
        exact_rate(chain, entries.pop("optimum"))
    for entry in entries.values():
        assert exact_rate(chain, entry).key_rate == pytest.approx(entry["key_rate"], rel=1e-5)
    doubling = entries["doubling"]
    assert exact_rate(chain, doubling["cutoffs"]).key_rate > 1.01 * doubling["key_rate"]
    saved = load_policy(save_policy(tmp_path, doubling, chain))
    assert exact_rate(chain, saved).key_rate == pytest.approx(doubling["key_rate"])
    for call, mend in (
        (lambda: Cutoff(doubling), "entry itself"),
        (lambda: exact_rate(chain.replace(swap_control=False), doubling), "swap_control=true"),
        (lambda: exact_rate(chain, {**doubling, "rule": None}), "which rule"),
        (lambda: exact_rate(chain, {"rule": "cutoff_by_node", "cutoffs": [3, 4]}), "=local"),
    ):
        with pytest.raises(InputError, match=mend):
            call()


@pytest.mark.quick
def test_the_search_finds_the_top_of_a_lopsided_peak():
    class Lopsided:
        precision, is_noisy, relative_error, is_thin = 0.0, True, 0.0, False

        def scores(self, entrants, effort=1):
            ages = np.array([entrant[0] for entrant in entrants])
            return np.minimum(ages / 39, 1) ** 2 * (25 + 2 * np.exp(-np.abs(ages - 39) / 6))

    starts = list(np.array([[23.0], [32], [45], [64]]))
    (best,) = maximise(Space(lambda ages: ages, starts, np.ones((1, 1))), Lopsided())
    assert 38 <= best <= 41
