"""Local knowledge with ends that store, several memories and distillation."""

import dataclasses

import jax
import numpy as np
import pytest

import qrjax
from qrjax import Cutoff, Hardware, InputError, Thresholds, sampled_rate
from qrjax.chain.beliefs import Hearing, Qubits
from qrjax.chain.layout import Layout
from qrjax.chain.local import qubits, reach
from qrjax.physics.conversion import physics_of
from qrjax.physics.objectives import BB84
from qrjax.sampling.sampler import Sample
from tests.helpers import agrees, random_node_policy, result, rule_at_nodes, succeed
from tests.reference import DELAYS

STORING = Hardware(**DELAYS[0][0], knowledge="local")
DISTILLING = Hardware(**DELAYS[6][0], knowledge="local")


@pytest.mark.parametrize(
    "row", [0, 3, *(pytest.param(row, marks=pytest.mark.slow) for row in (1, 2, 4, 5, 6, 7, 8, 9))]
)
def test_the_references_rules(row):
    env, levels, (timer, *one), (timers, *by_reach) = DELAYS[row]
    chain = Hardware(**env, knowledge="local")
    for numbers, truth in (([timer] * len(timers), one), (timers, by_reach)):
        rate = sampled_rate(chain, rule_at_nodes(levels, numbers), steps=2**19, chains=512)
        assert agrees(rate, *np.multiply(truth, rate.steps_per_second))


def test_with_certain_links_the_ends_wait_for_news_from_across_the_chain():
    """All swap in one step, and each end hears of the furthest swap n − 1 steps later."""
    chain = Hardware(3, p=1, coherence_steps=50, knowledge="local")
    rate = sampled_rate(chain, 1, steps=2**18)
    assert rate.raw_rate == pytest.approx(1 / 3, rel=0.02)
    assert rate.xx == pytest.approx(np.exp(-(3 + 2) / 50), rel=1e-5)
    assert physics_of(chain).youngest_age == 5


@pytest.mark.quick
def test_a_reach_counts_a_swap_once_every_nearer_one_is_heard_of():
    """On 40 segments, whose bits fill three words. Node 0's link grows by swaps at random times."""
    segments, rng = 40, np.random.default_rng(0)
    layout = Layout(segments, local=True)
    facing, empty = qubits.Facing(layout, 1), Qubits.empty(layout, (), Hearing.REACH)
    side = empty._replace(timer=empty.timer + 1, swaps=reach.of_new_links(facing.places, empty))
    swapped_at, later = (
        rng.integers(0, 30, segments),
        jax.jit(lambda side: reach.a_step_later(side, facing.places)),
    )
    for step in range(75):
        side = later(side)
        heard = np.append(swapped_at[1:] + np.arange(1, segments) <= step, False)
        assert side.reach[0] == 1 + heard.argmin()
        words = np.array(side.swaps)
        for node in np.flatnonzero(swapped_at == step)[::-1]:
            stored = [at for at in range(node) if at == 0 or swapped_at[at] >= step]
            if stored:
                words[:, stored[-1]] |= words[:, node]
        side = side._replace(swaps=tuple(words))


class LikeTheThresholds:
    def keep_qubit(self, heard):
        return heard.stored < 60

    def rank_qubit(self, heard):
        return 1000 * heard.reach - heard.stored

    def use_qubit(self, heard):
        return heard.grade >= 0.955

    def distil_link(self, shared):
        return (shared.grade < 0.96) & ((shared.grade < 0.955) | (shared.stored > 1))


@pytest.mark.slow
def test_a_users_policy_ranks_holds_and_distils():
    rate = sampled_rate(DISTILLING, LikeTheThresholds(), steps=2**18, chains=512)
    assert agrees(rate, *DELAYS[6][2][1:])


@pytest.mark.slow
def test_skipping_idle_steps_changes_no_rate_of_a_network_that_distils():
    keys = {"memories": 2, "distillation": True, "link_fidelity": 0.99, "loss_steps": 900}
    chain = Hardware(2, p=0.015, coherence_steps=3000, knowledge="local", **keys)
    policy = random_node_policy(2, chain, cutoff=200)
    policy = dataclasses.replace(policy, rounded=True, resolution=16, max_age=400)
    rates = []
    for skips, jumps in ((True, 1024), (False, 4096)):
        sample = Sample(dataclasses.replace(physics_of(chain), skips=skips), policy, BB84, 0, 512)
        sample.extend(jumps)
        rates.append(sample.rate())
    assert agrees(rates[0], rates[1].key_rate, rates[1].error) and rates[0].key_rate > 0


@pytest.mark.slow
def test_the_slope_in_the_loss_of_an_end_that_waits():
    chain = Hardware(3, p=0.7, coherence_steps=100, loss_steps=[8, 1e9, 1e9, 8], knowledge="local")
    slopes = {row["parameter"]: row for row in qrjax.sensitivities(chain, 5, steps=2**20).rows()}
    low, high = (
        sampled_rate(
            chain.replace(loss_steps=np.multiply(chain.loss_steps, np.exp(by))), 5, steps=2**22
        )
        for by in (-0.1, 0.1)
    )
    slope, error = np.log(high.key_rate / low.key_rate) / 0.2, 7 * low.error / low.key_rate
    assert (
        abs(slopes["loss_steps"]["value"] - slope)
        < np.hypot(slopes["loss_steps"]["error"], error)
        < 0.1
    )


@pytest.mark.quick
def test_what_needs_distant_nodes_to_agree_is_refused():
    with pytest.raises(InputError, match="only neighbours"):
        sampled_rate(DISTILLING, Thresholds([9] * 4, [0.9, 0.9, 0, 0], [0] * 4))
    with pytest.raises(InputError, match=r"add env\.distillation=true"):
        sampled_rate(STORING, LikeTheThresholds())
    with pytest.raises(InputError, match="one for each reach"):
        sampled_rate(STORING, Cutoff.by_reach([3, 6]))


@pytest.mark.quick
def test_timers_by_reach_are_saved_and_listed(tmp_path):
    rule = Cutoff.by_reach([3, 6, 9])
    saved = qrjax.load_policy(qrjax.save_policy(tmp_path, rule, STORING))
    assert repr(saved) == "Cutoff.by_reach([3, 6, 9])"
    assert saved.entry() == {"rule": "cutoff_by_reach", "cutoffs": [3, 6, 9]}


@pytest.mark.slow
def test_the_commands_on_a_chain_that_distils(tmp_path):
    keys = [
        f"env.{name}={value}" for name, value in DISTILLING.given().items() if name != "memories"
    ]
    keys += ["env.segments=2", "env.memories=2"]
    small = "sampler.steps=3e5"
    keys += ["env.end_nodes=store"]
    succeed(
        "train", *keys, small, "baselines=thresholds", "ppo.steps=5e4", folder=tmp_path / "train"
    )
    rates = result(tmp_path / "train")["policies"]
    assert rates["learned"]["network"] == "shared"
    assert rates["learned"]["key_rate"] > 0.97 * rates["thresholds"]["key_rate"] > 0
    succeed("explain", f"run={tmp_path / 'train'}", small, folder=tmp_path / "explain")
    explained = result(tmp_path / "explain")
    assert explained["node_sheet"]["key_rate"] > 0.97 * rates["thresholds"]["key_rate"]
    assert not [warning for warning in explained["warnings"] if "not drawn" in warning]


@pytest.mark.quick
def test_a_ranking_of_whole_links_is_not_ignored():
    class Mixed:
        def keep_qubit(self, heard):
            return heard.stored < 3

        def priority(self, links):
            return links.age

    with pytest.raises(InputError, match="rank_qubit"):
        qrjax.sampled_rate(STORING.replace(memories=2), Mixed())
