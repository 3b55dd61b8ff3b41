"""The commands, run as a user runs them."""

import csv
import subprocess
import sys

import numpy as np
import pytest

import qrjax
from qrjax import exact_rate, load_policy
from qrjax.commands.interrupts import Interrupts
from qrjax.commands.job import prepared
from qrjax.commands.request import Request
from qrjax.commands.train import _edition
from qrjax.ppo.trainer import Trainer
from tests.helpers import L20, ROOT, SHORT, SMALL, refuse, result, succeed


def assert_same_rates(saved, comparison):
    assert saved["policies"] == {
        name: scored.as_dict() for name, scored in comparison.policies.items()
    }


def test_train_beats_the_papers_agent_and_saves_what_it_quotes(trained):
    folder, output = trained
    saved = result(folder)
    learned = saved["policies"]["learned"]
    assert (saved["format"], saved["env"]) == (4, L20.as_dict())
    rules = ["no_cutoff", "best_cutoff", "cutoff_by_length"]
    assert list(saved["policies"]) == [*rules, "learned", "optimum"]
    assert 365 < learned["key_rate"] <= saved["policies"]["optimum"]["upper_bound"]
    assert exact_rate(L20, load_policy(folder)).key_rate == pytest.approx(
        learned["key_rate"], rel=1e-7
    )
    assert "of the optimum" in output and str(folder) in output
    assert (folder / "learning_curve.png").stat().st_size > 10_000
    assert len(list(folder.glob("wandb/offline-run-*"))) == 1
    assert exact_rate(L20, qrjax.learn(L20, steps=1.5e6)).key_rate == learned["key_rate"]


def test_a_finished_run_is_not_overwritten(trained):
    before = (trained[0] / "policy.npz").read_bytes()
    assert "overwrite=true" in refuse("train", *SHORT, "seed=1", folder=trained[0])
    assert "being read" in refuse(
        "evaluate", f"run={trained[0]}", "overwrite=true", folder=trained[0]
    )
    assert (trained[0] / "policy.npz").read_bytes() == before


def test_a_cutoff_may_be_infinite(tmp_path):
    succeed("evaluate", "+env=L20_tau1", "cutoff=inf", folder=tmp_path / "never")
    policies = result(tmp_path / "never")["policies"]
    assert policies["saved"]["key_rate"] == pytest.approx(policies["no_cutoff"]["key_rate"])
    succeed("evaluate", "+env=L20_tau1", "cutoff=[5,inf,9]", folder=tmp_path / "list")
    assert result(tmp_path / "list")["policies"]["saved"]["cutoffs"] == [5, "inf", 9]


def test_evaluate_on_its_own_chain_another_and_an_earlier_update(trained, tmp_path):
    run, learned = f"run={trained[0]}", result(trained[0])["policies"]["learned"]["key_rate"]
    succeed("evaluate", run, folder=tmp_path / "own")
    assert result(tmp_path / "own")["policies"]["saved"]["key_rate"] == pytest.approx(learned)
    succeed("evaluate", "+env=L20_tau1", "cutoff=7", folder=tmp_path / "rule")
    assert_same_rates(result(tmp_path / "rule"), qrjax.compare(L20, {"saved": 7}))
    assert result(tmp_path / "rule")["policies"]["saved"]["key_rate"] == pytest.approx(328.055)
    first = int(min(trained[0].glob("policies/update_*")).stem[7:])
    output = succeed(
        "evaluate", run, f"update={first}", "env.coherence_ms=10", folder=tmp_path / "other"
    )
    assert result(tmp_path / "other")["policies"]["no_cutoff"]["key_rate"] == pytest.approx(
        1677.45, rel=1e-5
    )
    assert "worse than qrjax's own rule (best cut-off)" in output
    assert "ppo.network=shared" in refuse(
        "evaluate", run, "env.segments=5", folder=tmp_path / "longer"
    )


def test_training_starts_from_the_network_that_it_is_given(tmp_path):
    source = ROOT / "tests" / "fixtures" / "format1" / "shared"
    keys = {"env.segment_km": 20, "env.coherence_ms": 1, "init": str(source), "devices": 2}
    with prepared(Request("train", keys, frozenset(keys), tmp_path), Interrupts()) as job:
        trainer = Trainer(job.hardware, job.settings.ppo, edition=_edition(job, None))
    trainer.start_from(job.saved.policy, job.saved.critic)
    assert trainer.plan.actor == load_policy(source).network
    assert trainer.plan.actor.kind == "shared"


def test_solve_saves_a_policy_that_runs_like_a_learned_one(solved):
    policies = result(solved[0])["policies"]
    assert policies["best_cutoff"]["cutoff"] == 7
    assert_same_rates(result(solved[0]), qrjax.compare(L20, method="exact"))
    assert policies["optimum"]["xx"] == pytest.approx(0.515585, rel=1e-5)
    assert exact_rate(L20, load_policy(solved[0])).key_rate == pytest.approx(375.543, rel=1e-5)


def test_simulate_gives_every_cutoff(tmp_path):
    succeed("simulate", "+env=L20_tau1", "sampler.steps=2e6", folder=tmp_path)
    saved = result(tmp_path)
    best = saved["policies"]["best_cutoff"]
    assert (best["cutoff"], best["method"]) == (7, "sampled")
    assert abs(best["key_rate"] - 328.055) <= best["error"]
    assert [row["cutoff"] for row in saved["cutoffs"]][:20] == list(range(1, 21))
    assert (tmp_path / "cutoffs.png").exists()
    assert saved["policies"]["cutoff_by_length"]["key_rate"] > 1.05 * best["key_rate"]
    assert_same_rates(saved, qrjax.compare(L20, method="sampled", steps=2e6))


@pytest.mark.slow
def test_simulate_prints_no_noise_as_a_result(tmp_path):
    output = succeed("simulate", "+env=L70_tau0.1", "sampler.steps=1e5", folder=tmp_path)
    assert "too few good pairs" in output
    assert [entry["key_rate"] for entry in result(tmp_path)["policies"].values()] == [None] * 3


@pytest.mark.slow
def test_explain_finds_the_papers_observations_in_the_optimum(solved, tmp_path):
    succeed(
        "explain", f"run={solved[0]}", "sampler.steps=5e4", "whole_policy=true", folder=tmp_path
    )
    saved = result(tmp_path)
    assert saved["observations"]["long_links_kept_longer"]["holds"]
    assert saved["observations"]["neighbour_extends_life"]["holds"]
    assert saved["observations"]["mirror_asymmetry"]["share_of_decisions"] < 1e-3
    assert 0.5 < saved["short_rule"]["share_of_gain"] <= 1
    census = list(csv.DictReader((tmp_path / "census.csv").open()))
    assert census[0]["state"] == "empty"
    assert sum(float(row["share"]) for row in census) == pytest.approx(1)
    assert {path.stem for path in tmp_path.glob("*.png")} == {"drop_ages", "two_links", "timeline"}
    policy = load_policy(solved[0])
    assert qrjax.habits(L20, policy, steps=5e4).as_dict().items() <= saved.items()

    listed = np.genfromtxt(tmp_path / "policy.csv", delimiter=",", names=True)
    ages, keep = np.zeros((2, len(listed), 5, 5))
    for name in (name for name in listed.dtype.names if name.startswith("keep")):
        link = (slice(None), *map(int, name.split("_")[1:]))
        ages[link], keep[link] = listed[name.replace("keep", "age")], listed[name]
    np.testing.assert_array_equal(policy.keep_probability(ages), keep)
    states = {
        " ".join(f"({i},{j})@{matrix[i, j]:g}" for i, j in np.argwhere(matrix)) or "empty"
        for matrix in ages
    }
    assert {row["state"] for row in census} < states


@pytest.mark.slow
def test_design_gives_the_librarys_numbers(tmp_path):
    succeed("design", *SMALL, "design.target_rate=0.15", "design.vary=p", folder=tmp_path)
    chain = qrjax.Hardware(2, p=0.3, coherence_steps=8).as_in_paper()
    expected = qrjax.sensitivities(chain).as_dict() | qrjax.requirements(chain, 0.15, "p").as_dict()
    assert expected.items() <= result(tmp_path).items()


def test_the_commands_are_listed_with_our_version():
    def output(*words):
        return subprocess.check_output([sys.executable, "-m", *words], cwd=ROOT, text=True)

    assert "simulate" in output("qrjax") and "env.t2_ms [ms]" in output("qrjax", "solve", "--help")
    assert (
        output("qrjax", "--version")
        == output("qrjax.train", "--version")
        == f"qrjax {qrjax.__version__}\n"
    )


@pytest.mark.parametrize(("command", "times"), [("train", 10), ("solve", 0), ("place", 0)])
def test_slurm_queues_only_a_command_with_checkpoints_again(command, times, tmp_path):
    output = succeed(
        command, "hydra/launcher=slurm", "--cfg", "hydra", "-p", "hydra.launcher", cwd=tmp_path
    )
    assert "SlurmLauncher" in output and f"max_num_timeout: {times}\n" in output


def test_slurm_is_refused_where_there_is_none(tmp_path):
    sweep = ("-m", "+env=L20_tau1", "seed=0,1", "hydra/launcher=slurm")
    output = refuse("solve", *sweep, folder=tmp_path / "sweep", env={"PATH": str(tmp_path)})
    assert "srun" in output and "hydra/launcher=joblib" in output


def test_the_papers_table_follows_the_preset(tmp_path):
    output = succeed("train", "ppo=paper", "+env=L50_tau10", "--cfg", "job", cwd=tmp_path)
    assert (
        "actor_passes: 1000" in output and "actor_lr: 0.004" in output and "network: raw" in output
    )


@pytest.mark.slow
def test_a_training_sweep_makes_a_run_for_each_job_and_compiles_once(tmp_path):
    sweep = ("-m", "+env=L20_tau1,L35_tau1", "seed=0,1", "ppo.steps=2e5", "wandb.mode=auto")
    output = succeed("train", *sweep, folder=tmp_path, env={"JAX_LOG_COMPILES": "1"})
    runs = {path.name.split("-")[-1] for path in tmp_path.glob("*/wandb/offline-run-*")}
    assert len(runs) == len(list(tmp_path.glob("*/result.json"))) == 4
    assert output.count("Compiling jit(train_scan)") == 1
