"""One precision decides how long each rate takes, and a long wait says how far it has come."""

import re
import shutil

import pytest

import qrjax
from qrjax import Cutoff, Hardware, InputError, progress
from qrjax.runs.earlier import known_rates
from qrjax.runs.files import read_json
from qrjax.study.scoring import status_line
from qrjax.study.scoring.scorer import Scorer
from tests.helpers import result

CHAIN = Hardware(4, 20, 1)


@pytest.mark.parametrize("precision", [0.006, 0.002, 0.0007])
def test_a_sample_ends_near_its_precision_and_its_error_holds(precision):
    policy, exact = Cutoff(7), qrjax.exact_rate(CHAIN, 7).key_rate
    rate = Scorer(CHAIN, method="sampled", precision=precision).rate(policy)
    assert precision / 2 < rate.error / rate.key_rate <= precision
    assert rate.raw_error <= precision * rate.raw_rate and abs(rate.key_rate - exact) < rate.error


@pytest.mark.quick
def test_a_finer_precision_gives_the_solver_what_it_would_leave_to_a_sample():
    chain = Hardware(
        segment_km=[42, 55, 38],
        attenuation_db_per_km=0.2,
        efficiency=0.1,
        t2_ms=[500, 500, 200, 500],
        link_fidelity=0.99,
        end_nodes="measure",
    )
    scorers = [Scorer(chain, method="solver", precision=precision) for precision in (2e-3, 5e-4)]
    exact = [scorer.is_exact(Cutoff(63).for_physics(scorer.physics)) for scorer in scorers]
    assert exact == [False, True]
    with pytest.raises(InputError, match=r"precision=1\b.*1% is 0.01"):
        qrjax.best_cutoff(CHAIN, precision=1)


@pytest.mark.quick
def test_loops_inside_each_other_say_their_places():
    lines = []
    with progress.heard_by(lines.append):
        for _ in progress.counted("key", ["t2_ms", "p"], named=True):
            progress.say("its rate")
            progress.detail("a sample, at 50%")
            break
        progress.say("done")
    assert lines[2:] == ["key 1 of 2, t2_ms: its rate: a sample, at 50%", "done"]


def test_a_wait_in_python_says_how_far_it_has_come(monkeypatch):
    lines = []
    monkeypatch.setattr(status_line.StatusLine, "__call__", lambda _, line: lines.append(line))
    assert qrjax.sensitivities(Hardware(2, 20, 1).as_in_paper()).halvings
    assert any(re.search(r"halving key 2 of \d, \w+", line) for line in lines)


@pytest.mark.quick
def test_a_log_file_gets_whole_lines(capsys):
    with status_line.progress_bar(desc="key 1 of 2", bar_format="{desc}", disable=False):
        pass
    assert set(capsys.readouterr().err.splitlines(keepends=True)) == {"key 1 of 2\n"}


def test_explain_takes_over_the_rates_of_train_only_where_nothing_has_changed(trained, tmp_path):
    folder, config = trained[0], read_json(trained[0] / "config.json")["config"]
    chain, policy = Hardware.of(result(folder)["env"]), qrjax.load_policy(folder)
    known = known_rates(folder, config, Scorer(chain), policy)
    assert known["best_cutoff"].as_dict() == result(folder)["policies"]["best_cutoff"]
    assert known["saved"].rate.key_rate == result(folder)["policies"]["learned"]["key_rate"]
    assert not known_rates(folder, config | {"precision": 1e-3}, Scorer(chain), policy)
    assert not known_rates(folder, config, Scorer(chain.replace(swap_success=0.9)), policy)
    copy = shutil.copytree(folder, tmp_path / "copy")
    qrjax.save_policy(copy, Cutoff(3), chain)
    assert not known_rates(copy, config, Scorer(chain), policy)


def test_a_lone_sample_ends_at_its_precision():
    rate = qrjax.sampled_rate(qrjax.Hardware.preset("L20_tau1"), 7, precision=0.02)
    assert 0.005 < rate.error / rate.key_rate <= 0.02
