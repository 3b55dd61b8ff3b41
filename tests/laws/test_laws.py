"""A seeded handful of the laws. `python -m benchmarks.laws` runs a hundred chains."""

import dataclasses
from collections import Counter
from unittest import mock

import numpy as np
import pytest

from qrjax import Hardware, InputError
from qrjax.physics.conversion import physics_of
from tests.laws.checks import Laws, least_wait_for_news, too_few_checked


@pytest.mark.parametrize(
    "seed", [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (0, 5, 8))]
)
def test_searches_and_advice_obey_the_laws(seed):
    laws = Laws(seed).run(Laws.ALWAYS if seed else None)
    assert not laws.faults and len(laws.held) >= 2
    assert not too_few_checked(Counter(list(laws.held)), Counter([*laws.unknown, *laws.refused]))


@pytest.mark.slow
def test_bright_states_that_wander_with_the_noise_are_brought_back():
    laws = Laws(99)
    assert laws.chain.lacks_bright_state and laws.chain.segments == 6
    assert not laws.run(["tuned_bright_state"]).faults and "tuned_bright_state" in laws.held


@pytest.mark.slow
def test_a_plan_that_is_followed_reaches_its_target():
    laws = Laws(1).run(["plan"])
    assert not laws.faults and "plan" in laws.held


@pytest.mark.slow
def test_a_requirement_is_corrected_where_quick_tunings_fall_short():
    laws = Laws(19)
    laws.rng = mock.Mock(choice=lambda keys: "visibility")
    assert not laws.run(["requirement"]).faults and "requirement" in laws.held


@pytest.mark.slow
def test_the_direct_link_takes_the_path_that_has_a_key():
    laws = Laws(75).run(["more_fibres"])
    assert not laws.faults and "more_fibres" in laws.held


def test_the_sheet_of_a_chain_with_no_repeater_reads_back():
    laws = Laws(94)
    assert laws.chain.segments == 1 and laws.best.as_dict()["rule"] == "node_sheet"
    assert not laws.run(["saved_rule"]).faults and "saved_rule" in laws.held


@pytest.mark.quick
def test_advice_counts_the_wait_of_storing_ends_for_news():
    laws = Laws(87)
    laws.chain = laws.chain.as_in_paper()
    assert laws.chain.knowledge == "local" and laws.chain.end_nodes == "store"
    assert not laws.run(["advice"]).faults and "advice" in laws.held


@pytest.mark.quick
@pytest.mark.parametrize("segments", [2, 3, 4, 7])
def test_the_best_pair_waits_no_longer_than_the_best_schedule_of_links(segments):
    rng = np.random.default_rng(segments)
    for _ in range(10):
        times = 10 ** rng.uniform(1, 3, segments + 1)
        chain = Hardware(segments, p=0.1, coherence_steps=times.tolist())
        instant, local = physics_of(chain), physics_of(chain.replace(knowledge="local"))
        waiting = [least_wait_for_news(cost) for cost in -local.qubit_decay]
        assert instant.log_at_birth - local.log_at_birth == pytest.approx(waiting, abs=1e-9)


def test_a_search_that_falls_short_is_found(monkeypatch):
    laws = Laws(1)
    best = laws.best
    poor = best._replace(rate=dataclasses.replace(best.rate, key_rate=best.rate.key_rate / 2))
    monkeypatch.setattr(laws, "answer", lambda chain: poor)
    assert laws.run(["better_hardware"]).faults[0].startswith("half the flaw")
    assert not laws.held


def test_a_law_that_compared_nothing_has_not_held(monkeypatch):
    laws = Laws(1)
    unknown = laws.best._replace(rate=dataclasses.replace(laws.best.rate, key_rate=None))
    monkeypatch.setattr(laws, "answer", lambda chain: unknown)
    monkeypatch.setattr(laws, "saved_rule", mock.Mock(side_effect=InputError("no")))
    laws.run(["better_hardware", "saved_rule"])
    assert (laws.held, [*laws.unknown], [*laws.refused]) == (
        {},
        ["better_hardware"],
        ["saved_rule"],
    )
    assert too_few_checked(Counter(a=9, b=1), Counter(b=3)) == ["b"]
    assert too_few_checked(Counter(), Counter()) and not too_few_checked(Counter(a=3), Counter(a=1))
