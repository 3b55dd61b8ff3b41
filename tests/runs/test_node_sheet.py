"""nodes.csv: what the commands write, and how it is read back."""

import csv
import dataclasses
import types

import numpy as np
import pytest
import yaml

import qrjax
from qrjax import Hardware, InputError
from qrjax.physics.conversion import physics_of
from qrjax.policies.custom import policy_for
from qrjax.policies.timers import Timers
from qrjax.runs.files import write_csv
from qrjax.runs.rule_sheet import env_keys_in
from qrjax.study.comparing.node_sheet import NodeSheet
from tests.helpers import result, succeed

NAMES = ["=A'dam", "Hut #2", "007", "1,5 km"]
CHAIN = Hardware(
    segment_km=[20, 30, 10],
    t2_ms=900,
    herald="single_click",
    bright_state=[0.02, 0.03, 0.01],
    memories=2,
    distillation=True,
    end_nodes="measure",
    knowledge="local",
    node_names=NAMES,
)
TABLE = np.array([[[4, 4], [5, 6]], [[7, np.inf], [9, 9]]])
LEVELS = (np.array([0, 0.96, 0]), np.array([0, 0.97, 0]))
RULE = Timers(
    TABLE,
    np.array([0, 3]),
    *LEVELS,
    queue_steps=np.array([[2, 0], [0.5, 1]]),
    join_from=np.array([[1, 2], [1, 1]]),
    between_equals=np.array([0, 1, 0]),
)


def written(folder, line=0, **edits):
    rows = NodeSheet(RULE, types.SimpleNamespace(hardware=CHAIN)).rows()
    rows[line] |= edits
    return write_csv(folder / "nodes.csv", rows)


@pytest.mark.quick
def test_a_sheet_reads_back_whole(tmp_path):
    rule = policy_for(qrjax.load_policy(path := written(tmp_path)), physics_of(CHAIN))
    assert rule.queue_steps == pytest.approx(RULE.queue_steps)
    rule = dataclasses.replace(rule, queue_steps=RULE.queue_steps)
    assert rule.entry() == RULE.entry() == policy_for(RULE.entry(), physics_of(CHAIN)).entry()
    assert env_keys_in(path)["bright_state"] == [0.02, 0.03, 0.01]
    saved = qrjax.load_policy(qrjax.save_policy(tmp_path, rule, CHAIN))
    assert saved.entry() == RULE.entry()
    with path.open() as file:
        first, second, *_ = csv.DictReader(file)
    assert (first["name"], first["drop_after_ms"]) == ("'=A'dam", "never")
    assert second["drop_after_ms"] == "0.6" and "never held" in second["note"]


@pytest.mark.quick
def test_its_timers_keep_their_times(tmp_path):
    rule = qrjax.load_policy(written(tmp_path, 1, drop_after_ms=3, drop_after_steps=None))
    assert policy_for(rule, physics_of(CHAIN)).table[0, 0, 0] == 20
    assert policy_for(rule, physics_of(CHAIN.replace(flights=2))).table[0, 0, 0] == 10
    assert policy_for(rule, physics_of(CHAIN.replace(flights=2))).queue_steps[
        0, 0
    ] == pytest.approx(1)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("line", "edit", "words"),
    [
        (1, {"drop_after_ms": 3}, "line 3.*gives 0.6 ms"),
        (0, {"drop_after_steps": 5}, "an end never drops"),
        (1, {"hold_below": 0.9}, "never distilled"),
        (2, {"hold_below": 0.9}, "both must agree"),
        (3, {"distil_below": 0.9}, "only a row of reach 1"),
        (1, {"join_order": "oldest first"}, "both must agree"),
        (1, {"join_order": "best"}, "longest, youngest, oldest"),
        (0, {"less_for_each_ahead_ms": 1}, "an inner node takes one such time"),
        (3, {"less_for_each_ahead_ms": 1}, "at reach 1"),
        (1, {"less_for_each_ahead_ms": -1}, "above 0"),
        (2, {"hold_below": None}, "line 4.*both must agree"),
        (1, {"less_for_each_ahead": 3}, "name it less_for_each_ahead_steps"),
        (1, {"drop_after_ms": 0.01, "drop_after_steps": None}, "at least one step, which is 0.15"),
        (1, {"join_from_reach": 2}, "a reach from 1 to 1"),
        (3, {"join_from_reach": 2}, "row of reach 1"),
        (2, {"distil_with": "any twin"}, "both must agree"),
        (2, {"distil_with": "all"}, '"an equal" or "any twin"'),
        (2, {"end_nodes": "store"}, "both must agree"),
        (0, {"clock": "atomic"}, "shared.*own"),
        (3, {"reach": 3}, "node 1, right, reach 2: add a row"),
    ],
)
def test_an_edit_is_never_ignored(tmp_path, line, edit, words):
    with pytest.raises(InputError, match=words):
        qrjax.load_policy(written(tmp_path, line, **edit))


@pytest.mark.quick
def test_names_stay_text_in_a_datasheet(tmp_path):
    keys = {"p": 0.5, "coherence_steps": 9, "node_names": NAMES}
    (path := tmp_path / "lab.yaml").write_text(yaml.safe_dump(keys, default_flow_style=None))
    assert Hardware.from_file(path).node_names == tuple(NAMES)


@pytest.mark.slow
def test_from_a_route_to_each_nodes_sheet_and_back(tmp_path):
    (route := tmp_path / "route.csv").write_text("name,span_km\nA,\n${B} #1,25\nC,20\n007,25\n")
    keys, small = ("env.t2_ms=20", "env.efficiency=0.5"), "sampler.steps=1e6"
    succeed("place", f"route={route}", *keys, small, folder=tmp_path / "place")
    with (path := tmp_path / "place" / "nodes.csv").open() as file:
        assert {row["name"] for row in csv.DictReader(file)} == {"A", "${B} #1", "C", "007"}
    rival = "baselines=cutoff_by_reach"
    succeed("evaluate", f"run={path}", rival, small, "seed=1", folder=tmp_path / "again")
    sheet, again = result(tmp_path / "place")["policies"]["node_sheet"], result(tmp_path / "again")
    rate = again["policies"]["saved"]
    assert abs(rate["key_rate"] - sheet["key_rate"]) < np.hypot(rate["error"], sheet["error"])
    assert sheet["key_rate"] > 0.98 * again["policies"]["cutoff_by_reach"]["key_rate"]
    assert again["env"] == result(tmp_path / "place")["env"]
