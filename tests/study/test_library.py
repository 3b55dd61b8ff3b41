"""The library, as a notebook uses it."""

import json

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import qrjax
from qrjax import Cutoff, Hardware, InputError, exact_rate
from qrjax.physics.conversion import physics_of
from qrjax.policies.custom import policy_for
from qrjax.policies.doubling import Doubling
from tests.helpers import L20, random_chain, random_policy

SMALL = Hardware(3, p=0.4, coherence_steps=10)


@pytest.mark.quick
def test_presets_and_the_best_cutoff():
    assert (
        Hardware.preset("L20_tau1") == L20
        and repr(Hardware(4, 20, 1)) == "Hardware(segments=4, segment_km=20.0, coherence_ms=1.0)"
    )
    policy, rate = qrjax.best_cutoff(L20)
    assert policy == Cutoff(7) and repr(rate) == "328.1 bits/s (computed, to within 0.1)"
    with pytest.raises(InputError, match=r"preset=L21: .*L20_tau1"):
        Hardware.preset("L21")


class Young:
    def __init__(self, limit):
        self.limit = limit

    def keep(self, links):
        return links.age < self.limit


def test_a_policy_is_any_object_that_keeps():
    true, young = exact_rate(SMALL, Cutoff(5)).key_rate, Young(5)
    matrix = Cutoff([5, 5]).age.tolist()
    entry = json.loads(
        json.dumps(
            {"cutoffs": {f"{i}-{j}": 5 for i in range(3) for j in range(i + 1, 4) if j - i < 3}}
        )
    )
    for policy in (
        young,
        lambda links: links.age < 5,
        5,
        np.int64(5),
        Cutoff(matrix),
        Cutoff(entry),
        Cutoff({"cutoff": 5}),
    ):
        assert exact_rate(SMALL, policy).key_rate == pytest.approx(true, rel=1e-6)
    young.limit = 1  # a change to it is never answered from a cache
    at_once = qrjax.sampled_rate(SMALL, young, steps=2**18, seed=jax.random.key(1))
    assert at_once.raw_rate == pytest.approx(0.4**3, rel=0.03)
    assert exact_rate(SMALL, lambda links: False).raw_rate == pytest.approx(0.4**3)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qrjax.learn(SMALL, stepz=1e6), "Did you mean steps"),
        (lambda: exact_rate(SMALL, 5, "bb85"), "objective='bb85': choose"),
        (lambda: exact_rate(SMALL, "best"), "policy='best': give a cut-off"),
        (lambda: exact_rate(SMALL, Young), r"give Young\(...\)"),
        (lambda: exact_rate(SMALL, lambda links: 1 if links.age < 3 else 0), "use jax.numpy"),
        (lambda: exact_rate("L20_tau1", 5), "give a qrjax.Hardware"),
        (lambda: qrjax.sampled_rate(SMALL, 5, seed=-1), "seed=-1: give"),
        (lambda: qrjax.compare(SMALL, method="fast"), "method='fast': choose"),
        (lambda: qrjax.compare(SMALL, {"optimum": 3}), "another name"),
        (lambda: qrjax.save_policy("a.npz", Young(3), SMALL), "policy=Young is code"),
    ],
)
def test_other_arguments_get_their_mend(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_every_kind_of_policy_is_saved_whole(tmp_path):
    chain = random_chain(0, end_nodes="measure")
    ages = np.zeros((30, 4, 4))
    ages[:, 0, 2], ages[:, 0, 1] = np.arange(30) / 2 + 1.5, 0.5
    for policy in (
        qrjax.solve_optimum(chain).policy,
        random_policy(0, chain),
        Cutoff([2, 6]),
        Cutoff(),
    ):
        path = qrjax.save_policy(tmp_path / "own.npz", policy, chain)
        ours, theirs = (
            either.keep_probability(ages, chain) for either in (policy, qrjax.load_policy(path))
        )
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.slow
def test_results_print_tabulate_and_draw(capsys):
    chain = Hardware(3, 20, 1, swap_success=0.8, loss_ms=1).as_in_paper()
    learned = qrjax.learn(chain, "six_state", steps=2e5, seed=jax.random.PRNGKey(0))
    assert "training: 100%" in capsys.readouterr().err and len(repr(learned)) < 100
    comparison = qrjax.compare(
        chain, {"<b>mine</b>": learned, "solved": qrjax.solve_optimum(chain)}
    )
    assert list(comparison) == ["no_cutoff", "best_cutoff", "<b>mine</b>", "solved", "optimum"]
    assert "&lt;b&gt;mine" in comparison._repr_html_()
    habits = qrjax.habits(chain, learned, steps=2e4)
    needs = qrjax.requirements(chain.replace(segments=2), 1000, "coherence_ms")
    for shown in (
        comparison,
        comparison["optimum"],
        comparison["optimum"].rate,
        learned.curve,
        habits,
        needs,
        qrjax.sensitivities(chain, 5),
    ):
        assert len(repr(shown)) < 2000 and "<table>" in shown._repr_html_()
        json.dumps(shown.rows(), allow_nan=False)
        axis = Figure().subplots()
        assert shown.plot(axis) is axis and axis.has_data()
    labels = habits.plot_timeline(Figure().subplots()).get_legend_handles_labels()[1]
    assert {"lost", "swap failed", "dropped"} <= set(labels)
    assert habits.plot_pairs(Figure().subplots()).has_data()


def test_compare_takes_a_time_or_an_entry_as_one_policy():
    chain, timed = Hardware(2, 20, 5), {"cutoff_ms": 3}
    comparison = qrjax.compare(chain, timed)
    assert comparison["policy"].rate.key_rate == pytest.approx(exact_rate(chain, timed).key_rate)
    again = qrjax.compare(chain, comparison.policies["best_cutoff"].as_dict())
    assert again["policy"].policy == comparison["best_cutoff"].policy
    assert "with the given policy" in again.answer("policy")


@pytest.mark.quick
@pytest.mark.parametrize(
    ("rule", "keys"),
    [
        (Cutoff([5, np.inf, 9]), {}),
        (Cutoff.sequential(4), {}),
        (Doubling(Cutoff([np.inf, 4, 1])), {"swap_control": True}),
        (Cutoff.by_node([5, np.inf, 9]), {"knowledge": "local"}),
        (Cutoff.by_reach([5, np.inf, 9]), {"knowledge": "local"}),
    ],
)
def test_a_rule_that_never_drops_some_links_reads_back_from_its_entry(rule, keys):
    entry = json.loads(json.dumps(rule.entry(), allow_nan=False))
    again = policy_for(entry, physics_of(L20.replace(**keys)))
    assert type(again) is type(rule)
    np.testing.assert_equal(again.saved(), rule.saved())


def test_the_default_memory_fills_a_routes_empty_cells(tmp_path):
    (path := tmp_path / "route.csv").write_text("name,span_km,memories\nA,,\nB,5,2\nC,5,\n")
    layouts = qrjax.best_layouts(Hardware(2, 5, 5), path, max_repeaters=0, progress=False)
    assert layouts.route.hardware.memories == (1, 2, 1)
