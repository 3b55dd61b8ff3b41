"""Questions settle the open keys for nodes that can be built, and instruments do as the paper."""

import csv
import dataclasses
import json

import numpy as np
import pytest

import qrjax
from qrjax import Cutoff, Hardware, Objective, Thresholds
from qrjax.physics.conversion import physics_of
from qrjax.physics.env_files import CONF
from qrjax.physics.open_keys import PAPERS
from qrjax.policies.origins import chain_for, made_for
from qrjax.study.comparing.assumptions import assumptions_of
from qrjax.study.tuning.choices import orders_of_joining
from qrjax.study.tuning.nesting import nestings
from qrjax.study.tuning.protocol import Protocol
from tests.helpers import ROOT, agrees, result, succeed
from tests.reference import NESTED

FIBRE = Hardware(segment_km=[42, 55, 38], efficiency=0.1, t2_ms=500)
BUILT = {"knowledge": "local", "end_nodes": "measure", "clock": "own", "ages": "dephasing"}
TESTBED = f"env={ROOT / 'examples' / 'testbed.yaml'}"
FEW = "sampler.steps=4e6"


@pytest.mark.quick
@pytest.mark.parametrize(
    ("changes", "objective", "expected"),
    [
        ({}, "bb84", BUILT),
        ({}, "pairs", BUILT | {"end_nodes": "store"}),
        ({"attempt_ms": 1}, "bb84", BUILT | {"clock": "shared"}),
        ({"swap_control": True}, "bb84", PAPERS),
        ({"knowledge": "global"}, "bb84", BUILT | {"knowledge": "global"}),
        ({"end_nodes": "store", "clock": "shared"}, "bb84", PAPERS | {"knowledge": "local"}),
    ],
)
def test_a_question_settles_only_the_keys_that_are_open(changes, objective, expected):
    assert FIBRE.replace(**changes).settled(objective).protocol_keys == expected


@pytest.mark.quick
def test_a_policy_that_is_handed_in_decides_first():
    class Alone:
        def keep_qubit(self, heard):
            return heard.stored < 5

    remembered = Cutoff(5).made_on(FIBRE.replace(end_nodes="measure"))
    for policy, expected in (
        (7, PAPERS),
        (lambda links: links.age < 5, PAPERS),
        (Cutoff.by_reach([3, 4]), BUILT),
        (Alone(), BUILT),
        (remembered, PAPERS | {"end_nodes": "measure"}),
        ({"rule": "node_sheet", "clock": "shared"}, BUILT | {"clock": "shared"}),
    ):
        assert FIBRE.settled("bb84", made_for(policy, FIBRE)).protocol_keys == expected


@pytest.mark.quick
def test_the_papers_presets_leave_nothing_to_a_question():
    names = [path.stem for path in (CONF / "env").glob("*.yaml") if path.stem[0] in "Lp"]
    assert len(names) == 17
    assert all(Hardware.preset(name).settled("bb84").protocol_keys == PAPERS for name in names)


def test_an_instrument_reads_open_keys_as_the_paper_does_and_says_so():
    rate = qrjax.exact_rate(Hardware(segment_km=20, coherence_ms=1), 7)
    assert rate.key_rate == qrjax.exact_rate(Hardware.preset("L20_tau1"), 7).key_rate
    assert "news is instant" in repr(rate) and rate.as_dict()["knowledge"] == "global"


@pytest.mark.quick
def test_the_assumptions_show_the_chance_and_time_of_each_try():
    text = " ".join(assumptions_of(FIBRE.settled("bb84")))
    chances = ", ".join(f"{0.1 * np.exp(-km / 22):.3g}" for km in FIBRE.segment_km)
    assert f"takes 0.21, 0.275, 0.19 ms, and makes a link with the chance {chances}." in text
    assert "not of one photon" in text and "knowledge=local" in text and "middle" in text
    assert "takes 0.275 ms" in " ".join(assumptions_of(FIBRE.as_in_paper()))


def test_a_finite_key_pays_for_real_error_correction_unless_that_is_given():
    chain = Hardware.preset("L20_tau10", link_fidelity=0.99)
    usual, ideal, real = (
        qrjax.exact_rate(chain, 7, Objective(error_correction=given, duration_s=1e3))
        for given in (None, 1, 1.16)
    )
    assert usual.key_rate == ideal.key_rate > real.key_rate
    assert usual.finite_key_bits == pytest.approx(real.finite_key_bits)
    assert real.finite_key_bits < 0.97 * ideal.finite_key_bits


def test_solve_leads_with_a_sheet_that_reads_back(tmp_path):
    output = succeed("solve", TESTBED, FEW, folder=tmp_path / "best").splitlines()
    output = [line for line in output if not line.startswith("[")]  # which tell of progress
    written = result(tmp_path / "best")
    sheet, ceiling = written["policies"]["node_sheet"], written["policies"]["all_knowing"]
    assert written["answer"] == "node_sheet" and len(written["policies"]) == 2
    assert "the nodes' sheet" in output[0] and "ceiling" in output[1]
    assert [line.strip() for line in output[3:9]] == written["assumptions"]
    assert (
        0.975 * ceiling["upper_bound"] < sheet["key_rate"] < ceiling["upper_bound"] + sheet["error"]
    )
    config = json.loads((tmp_path / "best" / "config.json").read_text())["config"]
    with (path := tmp_path / "best" / "nodes.csv").open() as file:
        row = next(csv.DictReader(file))
    for named in (written["env"], config["env"], sheet, row):
        assert all(named[key] == BUILT[key] for key in ("knowledge", "end_nodes", "clock"))
    datasheet = Hardware.from_file(TESTBED.partition("=")[2], end_nodes=None)
    for policy in (qrjax.load_policy(path), qrjax.load_policy(path.parent), sheet):
        rate = qrjax.sampled_rate(datasheet, policy, steps=4e6, chains=512, seed=3)
        assert agrees(rate, sheet["key_rate"], sheet["error"])
    policy, rate = best = qrjax.best_protocol(datasheet, steps=4e6)
    assert rate.key_rate == sheet["key_rate"] and best.hardware.as_dict() == written["env"]


@pytest.mark.parametrize("row", [0, *(pytest.param(row, marks=pytest.mark.slow) for row in (2, 3))])
def test_nested_swaps_make_the_reference_rate(row):
    env, _, (timers, *rate) = NESTED[row]
    rule = Thresholds([*timers, 1], doubling=True)
    assert agrees(qrjax.sampled_rate(Hardware(**env), rule, steps=2**21), *rate)


@pytest.mark.slow
def test_the_default_answer_nests_swaps_that_fail():
    env, (_, at_once, _), (_, nested, error) = NESTED[0]
    policy, rate = qrjax.best_protocol(Hardware(**env, end_nodes="store"), steps=2**23)
    assert rate.key_rate + rate.error + error > 0.99 * nested > 1.05 * at_once
    assert policy.join_from.tolist() == [[1, 2, 1], [1, 2, 1]]


@pytest.mark.quick
@pytest.mark.parametrize("segments", [3, 5, 7, 12])
def test_every_order_of_swaps_can_finish_a_pair(segments):
    chances = np.random.default_rng(segments).uniform(0.01, 0.9, segments)
    for nesting in nestings(physics_of(Hardware(p=chances, coherence_steps=10)))[1:]:
        nodes = list(range(segments + 1))  # those that still hold a qubit
        for _ in range(segments - 1):
            at = next(
                at
                for at in range(1, len(nodes) - 1)
                if np.all(np.diff(nodes[at - 1 : at + 2]) >= nesting[nodes[at] - 1])
            )
            del nodes[at]
        assert nodes == [0, segments]


@pytest.mark.slow
@pytest.mark.parametrize("knowledge", ["local", "global"])
def test_a_perfect_node_among_others_gives_no_less_key(knowledge):
    chain = Hardware(3, p=0.1, coherence_steps=300, depolarizing_steps=60, knowledge=knowledge)
    plain, better = (
        qrjax.compare(one, method="sampled", steps=2**23)
        for one in (chain, chain.replace(coherence_steps=[300, np.inf, np.inf, 300]))
    )
    assert better[better.best].rate.key_rate > 1.02 * plain[plain.best].rate.key_rate


@pytest.mark.slow
def test_ends_store_and_equals_are_distilled_where_only_that_gives_a_key():
    chain = Hardware(
        2, p=0.3, coherence_steps=1e5, link_fidelity=0.78, memories=4, distillation=True
    )
    policy, rate = best = qrjax.best_protocol(chain, steps=2**20)
    assert best.hardware.end_nodes == "store" and policy.between_equals.all()
    assert rate.key_rate > 0.015


@pytest.mark.slow
def test_a_segment_with_one_memory_is_not_starved():
    keys = {"link_fidelity": [0.995, 0.9, 0.995], "memories": [1, 3, 3, 1], "end_nodes": "store"}
    chain = Hardware(p=0.2, coherence_steps=5000, distillation=True, **keys)
    policy, rate = qrjax.best_protocol(chain, steps=2**20)
    assert (policy.use_above > 0).tolist() == [False, True, False] and rate.key_rate > 0.05


@pytest.mark.slow
def test_train_saves_the_sheet_where_that_beats_the_network(tmp_path):
    keys = ("env.segments=2", "env.p=0.05", "env.coherence_steps=10", "ppo.steps=1e4", FEW)
    output = succeed("train", *keys, folder=tmp_path / "first")
    written = result(tmp_path / "first")
    assert written["answer"] == written["saved"] == "node_sheet" and "seed_0.npz" in output
    assert "timers" in qrjax.load_policy(tmp_path / "first").as_sheet()
    succeed("train", *keys, f"init={tmp_path / 'first'}", folder=tmp_path / "second")


@pytest.mark.quick
def test_a_sheet_whose_nodes_wait_for_each_other_is_refused():
    sheet = {"timers": np.full((2, 2, 2), 9).tolist(), "join_from": [[1, 2], [2, 1]]}
    with pytest.raises(qrjax.InputError, match=r"nodes \[1, 2\] wait for each other"):
        qrjax.sampled_rate(FIBRE, sheet)


@pytest.mark.quick
def test_an_instrument_takes_the_bright_states_that_were_tuned_with_a_policy():
    chain = Hardware(2, 20, t2_ms=100, herald="single_click")
    tuned = chain.settled("bb84").with_tuned_bright_state([0.02, 0.03], Objective())
    policy = Cutoff.by_reach([9]).made_on(tuned)
    assert chain_for(policy, chain).bright_state == (0.02, 0.03)
    assert chain_for(policy, chain.replace(t2_ms=50)).lacks_bright_state


@pytest.mark.quick
def test_a_users_policy_may_have_a_field_for_its_hardware():
    @dataclasses.dataclass
    class Own(qrjax.Policy):
        hardware: Hardware
        limit: int

        def keep(self, links):
            return links.age < self.limit

    assert chain_for(Own(FIBRE, 3), FIBRE) == FIBRE


@pytest.mark.slow
def test_a_link_that_is_slow_to_make_is_kept_for_longer():
    """On this chain a search that starts from the reach alone ends 2% short."""
    chain = Hardware(segment_km=[60, 20, 20, 55], efficiency=0.1, t2_ms=300, link_fidelity=0.99)
    sheet, rate = qrjax.best_protocol(chain, precision=0.01)
    assert sheet.steps[0, 0, 0] > 4 * sheet.steps[1, 0, 0] and rate.key_rate + rate.error > 7.95


@pytest.mark.quick
def test_a_ranking_that_is_given_stays_in_the_sheet():
    def orders(**ranking):
        chain = Hardware(3, p=0.3, coherence_steps=50, memories=3, knowledge="local", **ranking)
        field = orders_of_joining(Protocol.guessed(chain, qrjax.Objective()))
        return {one.order or one.physics.ranking for one in field}

    assert orders(ranking="longest") == {"longest"} and orders() > {"longest", "youngest"}
