"""What an engineer programs: rule.csv, timers in real time, and the whole policy as a table."""

import csv
import itertools

import numpy as np
import pytest

import qrjax
from qrjax import Cutoff, Hardware, InputError, exact_rate, load_policy
from qrjax.physics.conversion import physics_of
from qrjax.policies.custom import policy_for
from qrjax.study.explaining.listing import listing
from tests.helpers import L20, ROOT, result, succeed

UNEQUAL = Hardware(3, 20, t2_ms=[4, 4, 2, 4], end_nodes="measure")
SHEET = [
    ["left", "right", "cutoff", "age_per_ms", "drop_after_ms"],
    ["0", "1", "2000", "2.5", "800.0"],
    ["0", "2", "7", "5.0", ""],
    ["1", "2", "3", "7.5", "0.4"],
    ["1", "3", "6", "2.5", ""],
    ["2", "3", "4", "5.0", "0.8"],
]

TIMERS = "node,side,cutoff,cutoff_ms,age_per_ms,drop_after_ms\n1,left,{},{},10.0,{}\n1,right,2,,,"
UNTIMED = "left,right,cutoff,age_per_step,drop_after_steps\n0,1,3,0.5,{}\n1,2,3,0.7,5"


def text(delimiter=",", rows=SHEET):
    return "\n".join(map(delimiter.join, rows))


@pytest.mark.quick
@pytest.mark.parametrize(
    "content",
    [
        text().encode(),
        ("Rule;;\r\n;;\r\n" + text(";").replace(".", ",").upper() + "\r\n;;;;").encode("cp1252"),
        text("\t").replace("2000", "2,000").encode("utf-16"),
        ("sep=;\n" + text(";").replace(".", ",").replace("2000", "2.000")).encode("utf-8-sig"),
    ],
)
def test_a_sheet_as_spreadsheets_save_it(content, tmp_path):
    (path := tmp_path / "rule.csv").write_bytes(content)
    assert load_policy(path).age[np.triu_indices(4, 1)].tolist() == [2000, 7, 1, 3, 6, 4]


@pytest.mark.quick
def test_times_that_agree_with_the_cutoff_pass(tmp_path):
    for content, rule in (
        (TIMERS.format(7, 0.7, 0.7), "Cutoff.by_node([7], [2])"),
        (UNTIMED.format(6), "Cutoff([3])"),
    ):
        (path := tmp_path / "rule.csv").write_text(content)
        assert repr(load_policy(path)) == rule


@pytest.mark.quick
@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text(rows=SHEET[:-1]), r"\(2, 3\): add a row"),
        (text(rows=[*SHEET, SHEET[1]]), "line 7 repeats"),
        (text().replace("0.8", "2.0"), "line 6: drop_after_ms='2.0'.* cut-off 10, not 4"),
        (text().replace("800.0", "808"), "line 2: drop_after_ms='808'.* cut-off 2020, not 2000"),
        (TIMERS.format(7, 0.8, 0.7), "cutoff_ms='0.8'.* cut-off 8, not 7"),
        (TIMERS.format(8, 0.7, 0.7), "cutoff_ms='0.7'.* cut-off 7, not 8"),
        (UNTIMED.format(7), "drop_after_steps='7'.* not 3"),
        ("left,right,cutoff,cutoff_ms\n0,1,3,0.5\n1,2,3,", "cutoff_ms='0.5'.*no age_per_ms"),
        (text().replace(",7,", ",7.5,"), "cutoff='7.5': give a whole number"),
        ("left;right;cutoff\n0;1;2.000\n1;2;3", "two ways"),
        ("a,b\n1,2", "no row of headings"),
    ],
)
def test_a_broken_sheet_is_refused(content, message, tmp_path):
    (path := tmp_path / "rule.csv").write_text(content)
    with pytest.raises(InputError, match=message):
        load_policy(path)


@pytest.mark.slow
def test_the_sheet_that_explain_writes_is_scored_by_evaluate(tmp_path):
    qrjax.save_policy(tmp_path / "own.npz", qrjax.solve_optimum(UNEQUAL), UNEQUAL)
    succeed("explain", "run=own.npz", "sampler.steps=5e4", folder=tmp_path / "explain")
    output = succeed("evaluate", "run=explain/rule.csv", folder=tmp_path / "score")
    quoted = result(tmp_path / "explain")["policies"]["cutoff_by_link"]
    scored = result(tmp_path / "score")["policies"]["saved"]
    assert scored["key_rate"] == pytest.approx(quoted["key_rate"]) and "(0,1)" in output
    with (tmp_path / "explain" / "rule.csv").open() as file:
        rows = list(csv.DictReader(file))
    times = [float(row["drop_after_ms"]) for row in rows if row["drop_after_ms"]]
    assert times == quoted["drop_after_ms"] and float(rows[0]["age_per_ms"]) == pytest.approx(2.5)


def test_timers_in_real_time():
    assert exact_rate(L20, {"cutoff_ms": 0.7}).key_rate == pytest.approx(328.055, rel=1e-5)
    entry = qrjax.compare(UNEQUAL, {"own": 3}).policies["own"].as_dict()
    by_times = exact_rate(UNEQUAL, {"drop_after_ms": entry["drop_after_ms"]})
    assert by_times.key_rate == pytest.approx(entry["key_rate"])
    alike = qrjax.compare(UNEQUAL, {"own": {"cutoff_ms": 0.5}}).policies["own"].as_dict()
    assert alike["drop_after_ms"] == pytest.approx([0.5] * 3)
    local = physics_of(UNEQUAL.replace(knowledge="local"))
    assert repr(policy_for({"drop_after_ms": [0.3, 0.5, 0.7]}, local)) == repr(
        Cutoff.by_node([3, 5], [5, 7])
    )
    with pytest.raises(InputError, match="give one number, or 3"):
        exact_rate(UNEQUAL, {"drop_after_ms": [1, 2]})


def test_the_cells_of_a_listed_policy_tile_the_ages():
    chain = Hardware(2, p=1e-4, coherence_steps=3e4)
    policy = qrjax.load_policy(ROOT / "tests" / "fixtures" / "format2" / "grid_table")
    columns = listing(physics_of(chain), policy)
    rows = np.flatnonzero(columns["age_0_1"])
    cells = sorted(
        zip(*(columns[name][rows] for name in ("age_0_1", "until_0_1", "age_step")), strict=True)
    )
    assert cells[0][0] == 1 and len(cells) > 50
    for (start, end, step), (following, _, _) in itertools.pairwise(cells):
        assert end == pytest.approx(following) == start + step
