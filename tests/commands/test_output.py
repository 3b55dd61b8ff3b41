"""A command's output begins with its answer, and the command that it suggests runs."""

import re
import shlex

import pytest

from qrjax.commands.job import Job
from qrjax.commands.next_step import as_typed
from tests.helpers import SMALL, result, succeed


def following(output, folder):
    (line,) = (line for line in output.splitlines() if line.startswith("Next, "))
    _, command, *words = shlex.split(line.partition(": ")[2])
    return succeed(command, *words, folder=folder)


@pytest.mark.slow
def test_solve_leads_with_the_rate_the_rule_and_the_next_command(solved, tmp_path):
    lines = [line for line in solved[1].splitlines() if "bits/s" in line]
    assert (
        lines[0].startswith("375.5 bits/s (computed, to within 0.1)")
        and "best cut-off (7)" in lines[1]
    )
    assert "Each node's sheet" in following(solved[1], tmp_path)


def test_design_leads_to_a_target_and_to_hardware_that_reaches_it(tmp_path):
    others = ("rival_clock_hz=1e6", "baselines=[sequential]")
    ranked = succeed("design", *SMALL, "pictures=svg", *others, folder=tmp_path / "a")
    assert "Halving the flaw in p gains most" in ranked
    assert (tmp_path / "a/sensitivity.svg").exists()
    saved = result(tmp_path / "a")
    assert saved["rival_clock_hz"] == 1e6 and "sequential" in saved["policies"]
    needed = following(ranked, tmp_path / "b")
    assert not re.search(r"env\.\w+=\S*\d{9}", needed)
    following(needed, tmp_path / "c")
    reached = result(tmp_path / "c")["policies"]["optimum"]["key_rate"]
    assert reached == pytest.approx(result(tmp_path / "b")["target_rate"], rel=1e-3)
    assert (tmp_path / "c/rates.svg").exists() and (tmp_path / "c/errors.png").exists()


@pytest.mark.quick
def test_the_next_command_gets_only_the_keys_that_it_takes():
    typed = ("-cd", "lab", "+env=a b", "env.p=0.1", "ppo.steps=9", "hydra.run.dir=x", "seed=3")
    job = Job("train", *[None] * 7, typed=typed)
    words = as_typed(job, "solve", {"p": [0.2, 0.3]})
    assert words == ["-cd", "lab", "+env=a b", "seed=3", "env.p=[0.2,0.3]"]


def test_a_bare_cut_off_names_the_keys_that_give_the_chain_of_solve(tmp_path):
    datasheet = ("env.segment_km=[18,33]", "env.t2_ms=25", "precision=0.02")
    output = succeed("evaluate", *datasheet, "cutoff_ms=5", folder=tmp_path / "bare")
    keys = re.search(r"answer of solve, add (.*)\.", output)[1].split()
    succeed("evaluate", *datasheet, "cutoff_ms=5", *keys, folder=tmp_path / "alike")
    succeed("solve", *datasheet, folder=tmp_path / "solved")
    assert result(tmp_path / "alike")["env"] == result(tmp_path / "solved")["env"]
    assert not any("solve" in warning for warning in result(tmp_path / "alike")["warnings"])


@pytest.mark.parametrize("knowledge", ["local", "global"])
def test_explain_writes_no_empty_rule_for_one_segment(knowledge, tmp_path):
    chain = ("env.segments=1", "env.segment_km=37", "env.t2_ms=3", f"env.knowledge={knowledge}")
    succeed("solve", *chain, folder=tmp_path / "solved")
    succeed("explain", f"run={tmp_path / 'solved'}", folder=tmp_path / "told")
    assert not (tmp_path / "told/rule.csv").exists()
    succeed("evaluate", f"run={tmp_path / 'told/nodes.csv'}", folder=tmp_path / "again")
    solved, again = (result(tmp_path / name) for name in ("solved", "again"))
    assert again["policies"]["saved"]["key_rate"] == pytest.approx(
        solved["policies"][solved["answer"]]["key_rate"]
    )
