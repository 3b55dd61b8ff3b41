"""Sweeps that are started again, extended, killed or queued again."""

import csv
import os
import signal
import time

import psutil
import pytest

from qrjax.commands.interrupts import Interrupts
from tests.helpers import SMALL, finish, refuse, result, start, succeed


def test_a_sweep_knows_its_jobs_by_their_settings(tmp_path):
    def sweep(run, values, folder=tmp_path / "sweep"):
        return run("solve", "-m", *SMALL, f"env.swap_success={values}", folder=folder)

    assert "env.swap_success=7: give a number" in sweep(refuse, "1,7,0.5").splitlines()[-1]
    first = (tmp_path / "sweep" / "0" / "result.json").read_bytes()
    (tmp_path / "sweep" / "2" / "result.json").unlink()  # as if it had been stopped
    output = succeed("gather", str(tmp_path / "sweep"))
    assert "swap_success=7 is missing: env." in output and "swap_success=0.5 is missing" in output
    output = sweep(succeed, "0.25,0.5,1.0")
    assert output.count("already finished") == 1 and "error:" not in output
    assert (tmp_path / "sweep" / "0" / "result.json").read_bytes() == first
    assert "Gathered 3 runs" in succeed("gather", str(tmp_path / "sweep"))
    rows = csv.DictReader((tmp_path / "sweep" / "sweep.csv").open())
    rates = {
        float(row["env.swap_success"]): float(row["key_rate"])
        for row in rows
        if row["policy"] == "optimum"
    }
    assert rates == pytest.approx({success: success * rates[1] for success in (0.25, 0.5, 1)})
    assert (tmp_path / "sweep" / "sweep.png").exists()


@pytest.mark.slow
def test_each_job_gets_the_devices_that_it_records(tmp_path):
    succeed("solve", "-m", *SMALL, "devices=1,2", folder=tmp_path)
    assert [result(tmp_path / job)["devices"] for job in "01"] == [["cpu", 1], ["cpu", 2]]


def kill_a_job(process, folder, word):
    while not (folder / "0" / "config.json").exists():
        assert process.poll() is None
        time.sleep(0.02)
    children = psutil.Process(process.pid).children(recursive=True)
    next(child for child in children if word in " ".join(child.cmdline())).kill()
    return finish(process)


@pytest.mark.slow
def test_a_killed_joblib_worker_costs_no_job(tmp_path):
    sweep = ("-m", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2", *SMALL, "seed=0,1")
    status, output = kill_a_job(start("solve", *sweep, folder=tmp_path), tmp_path, "LokyProcess")
    assert status == 0 and "worker was killed" in output and "Traceback" not in output
    assert len(list(tmp_path.glob("*/result.json"))) == 2


@pytest.mark.slow
def test_submitit_says_why_a_job_has_no_result(tmp_path):
    sweep = ("-m", "hydra/launcher=submitit_local", *SMALL, "env.swap_success=1,7,0.5")
    process = start("solve", *sweep, folder=tmp_path)
    while not (tmp_path / "0" / "config.json").exists():
        time.sleep(0.02)
    jobs = [
        child
        for child in psutil.Process(process.pid).children(recursive=True)
        if "submitit.core._submit" in child.cmdline()
    ]
    min(jobs, key=lambda job: job.ppid()).kill()
    status, output = finish(process)
    assert status == 2 and "Traceback" not in output and "2 of 3 jobs" in output
    assert "env.swap_success=7: give a number" in output and result(tmp_path / "2")["policies"]


def test_a_sweep_knows_its_jobs_by_the_contents_of_their_files(tmp_path):
    def sweep(far_km):
        (tmp_path / "map.csv").write_text(f"From,To,km\nA,B,30\nA,C,20\nC,B,{far_km}")
        keys = ("route=map.csv", "start=A", "end=B", "env.t2_ms=20", "max_repeaters=0")
        return succeed("place", "-m", *keys, folder=tmp_path / "sweep")

    assert ["already finished" in sweep(km) for km in (90, 90, 21)] == [False, True, False]
    output = succeed("gather", str(tmp_path / "sweep"))
    assert "Gathered 1 runs" in output and "0 ran before route=map.csv was changed" in output


@pytest.mark.quick
def test_a_launchers_own_sigterm_handler_stays():
    seen = []
    before = signal.signal(signal.SIGTERM, lambda *_: seen.append(1))
    try:
        with Interrupts() as interrupts:
            os.kill(os.getpid(), signal.SIGTERM)
            time.sleep(0.05)
        assert seen == [1] and interrupts.received is None
    finally:
        signal.signal(signal.SIGTERM, before)
