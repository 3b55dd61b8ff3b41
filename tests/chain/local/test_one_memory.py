"""Nodes that know only what they have heard."""

import csv
import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import qrjax
from qrjax import Cutoff, Hardware, InputError, sampled_rate
from qrjax.physics.conversion import physics_of
from qrjax.physics.objectives import BB84
from qrjax.sampling.sampler import Sample
from tests.helpers import agrees, random_policy, result, slow_for, succeed
from tests.reference import LOCAL

NODES = {"knowledge": "local", "end_nodes": "measure"}
FOUR = Hardware(**LOCAL[0][0], **NODES)


class ByAgeHeard:
    """The reference's best rule: a limit on the age heard of, by node and length heard of."""

    def __init__(self, limits):
        self.limits = np.array([row + row[-1:] * (len(limits) - len(row)) for row in limits])

    def keep_qubit(self, heard):
        reach, age, _ = heard.link
        place = jnp.where(heard.faces_left, heard.node, len(self.limits) + 1 - heard.node)
        return age < jnp.asarray(self.limits)[place - 1, reach.astype(int) - 1]


@pytest.mark.parametrize("row", slow_for(range(len(LOCAL)), 4))
def test_the_references_rules(row):
    env, rules = LOCAL[row]
    for name, (cutoffs, key_rate, error) in rules.items():
        if name == "by_age_heard" and row not in (0, 4):  # each compiles anew
            continue
        policy = ByAgeHeard(cutoffs) if name == "by_age_heard" else cutoffs or Cutoff()
        assert agrees(sampled_rate(Hardware(**env, **NODES), policy, steps=2**21), key_rate, error)


@pytest.mark.slow
def test_skipping_idle_steps_changes_no_rate():
    lossy = {"swap_success": 0.9, "loss_steps": 300}
    chain = Hardware(3, p=[0.015, 0.03, 0.02], coherence_steps=[1, 200, 90, 1], **lossy, **NODES)
    physics = physics_of(chain)
    policy = random_policy(1, chain, "shared", max_age=160, uneven=True)
    policy.params["keep_output"]["bias"][:] = 0.0
    policy = dataclasses.replace(policy, rounded=True, resolution=16)
    rates = []
    for skips, jumps in ((True, 2048), (False, 8192)):
        sample = Sample(dataclasses.replace(physics, skips=skips), policy, BB84, 0, 1024)
        sample.extend(jumps)
        rates.append(sample.rate())
    assert agrees(rates[0], rates[1].key_rate, rates[1].error)
    assert rates[0].raw_rate < 0.95 * sampled_rate(chain, 160, steps=2**20).raw_rate  # it acts


@pytest.mark.slow
def test_a_sampled_slope_is_a_difference_of_rates():
    chain = FOUR.replace(swap_success=0.8, loss_steps=30)
    slopes = {row["parameter"]: row for row in qrjax.sensitivities(chain, 5, steps=2**21).rows()}
    for key in ("p", "swap_success", "loss_steps", "coherence_steps"):
        low, high = (
            sampled_rate(chain.replace(**{key: getattr(chain, key) * np.exp(by)}), 5, steps=2**22)
            for by in (-0.1, 0.1)
        )
        slope, error = np.log(high.key_rate / low.key_rate) / 0.2, 7 * low.error / low.key_rate
        assert abs(slopes[key]["value"] - slope) < np.hypot(slopes[key]["error"], error) < 0.15


@pytest.mark.quick
def test_what_no_node_can_run_is_refused():
    for policy in (
        Cutoff([2, 3, 4]),
        lambda links: links.age < 5,
        random_policy(0, qrjax.Hardware(p=0.4, coherence_steps=9)),
    ):
        with pytest.raises(InputError, match="sees the whole chain"):
            sampled_rate(FOUR, policy)
    with pytest.raises(InputError, match=r"add env\.knowledge=local"):
        sampled_rate(FOUR.replace(knowledge="global"), Cutoff.by_node([3, 5, 7]))
    with pytest.raises(InputError, match=r"knowledge.*swap_control.*Give env\.swap_control=false"):
        FOUR.replace(swap_control=True)
    with pytest.raises(InputError, match="cutoff_by_node"):
        qrjax.compare(FOUR, baselines="cutoff_by_length")


@pytest.mark.quick
def test_timers_are_saved(tmp_path):
    qrjax.save_policy(tmp_path, Cutoff.by_node([3, 5, 7], [9, 8, 2]), FOUR)
    assert repr(qrjax.load_policy(tmp_path)) == "Cutoff.by_node([3, 5, 7], [9, 8, 2])"


@pytest.mark.slow
def test_the_commands(tmp_path):
    keys = [f"env.{name}={value}" for name, value in FOUR.given().items()]
    run, small = tmp_path / "train", "sampler.steps=2e6"
    output = succeed("train", *keys, "ppo.steps=1.5e6", small, "baselines=best_cutoff", folder=run)
    rates = result(run)["policies"]
    assert list(rates) == ["node_sheet", "best_cutoff", "learned", "all_knowing"]
    assert rates["all_knowing"]["key_rate"] == pytest.approx(0.06226, rel=1e-3)
    assert rates["best_cutoff"]["key_rate"] < 0.0595 < rates["learned"]["key_rate"] < 0.06226
    assert "of the all-knowing optimum" in output

    succeed("explain", f"run={run}", small, folder=tmp_path / "explain")
    explained = result(tmp_path / "explain")
    assert 0.3 < explained["short_rule"]["share_of_gain"] < 1 and not explained["warnings"]
    assert not (tmp_path / "explain" / "rule.csv").exists()
    with (tmp_path / "explain" / "nodes.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if (row["node"], row["side"]) == ("3", "left")]
    assert [int(row["drop_after_steps"]) for row in rows] == rates["node_sheet"]["timers"][0][2]
