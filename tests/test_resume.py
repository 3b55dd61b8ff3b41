"""Interrupted, distributed and old runs."""

import shutil
import signal
import socket
import time

import numpy as np
import pytest

from qrjax import exact_rate, load_policy
from qrjax.runs import tracking
from tests.helpers import L20, ROOT, SHORT, finish, refuse, result, start, succeed

FIXTURES = ROOT / "tests" / "fixtures" / "format1"


def assert_same_run(first, second):
    assert (first / "metrics.csv").read_bytes() == (second / "metrics.csv").read_bytes()
    assert result(first)["policies"] == result(second)["policies"]
    ours, theirs = (np.load(folder / "policy.npz") for folder in (first, second))
    assert all(ours[name].tobytes() == theirs[name].tobytes() for name in theirs.files)


def stop_at(process, path, number):
    while not path.exists() and process.poll() is None:
        time.sleep(0.01)
    process.send_signal(number)
    return finish(process)


@pytest.mark.parametrize(
    ("number", "sign"),
    [
        (signal.SIGKILL, "config.json"),
        (signal.SIGKILL, "checkpoints"),
        (signal.SIGINT, "policies"),
        (signal.SIGTERM, "policies"),
    ],
)
def test_a_stopped_run_resumes_to_the_same_bits(number, sign, trained, tmp_path):
    folder = tmp_path / "run"
    status, output = stop_at(
        start("train", *SHORT, "wandb.mode=offline", folder=folder), folder / sign, number
    )
    assert status != 0 and not (folder / "result.json").exists()
    if number != signal.SIGKILL:
        assert f"resume={folder}" in output and "Traceback" not in output
    for change in ("env.segment_km=30", "ppo.width=16"):
        assert change in refuse("train", f"resume={folder}", change, cwd=tmp_path)
    succeed("train", f"resume={folder}", "+env=L20_tau1", "wandb.mode=offline", cwd=tmp_path)
    assert_same_run(folder, trained[0])
    assert len({path.name.split("-")[-1] for path in folder.glob("wandb/offline-run-*")}) == 1


def test_two_processes_train_as_two_devices_do_and_one_writes(trained, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        hosts = (
            f"distributed.coordinator=127.0.0.1:{probe.getsockname()[1]}",
            "distributed.processes=2",
            "devices=1",
        )
    processes = [
        start(
            "train", *SHORT, *hosts, f"distributed.process_id={rank}", folder=tmp_path / str(rank)
        )
        for rank in (0, 1)
    ]
    for status, output in [finish(process) for process in processes]:
        assert status == 0, output
    assert not (tmp_path / "1").exists()
    assert_same_run(tmp_path / "0", trained[0])


@pytest.mark.parametrize("name", ["dense", "shared", "table"])
def test_format_1_policies_still_give_their_rate(name):
    saved = result(FIXTURES / name)
    quoted = saved["policies"].get("learned") or saved["policies"]["optimum"]
    rate = exact_rate(L20.replace(**saved["env"]), load_policy(FIXTURES / name))
    assert rate.key_rate == pytest.approx(quoted["key_rate"], rel=1e-6)


def test_a_format_1_run_still_resumes_and_gathers(tmp_path):
    folder = shutil.copytree(FIXTURES / "dense", tmp_path / "run")
    assert "Gathered 1 runs" in succeed("gather", str(tmp_path))
    quoted = result(folder)["policies"]["learned"]["key_rate"]
    (folder / "result.json").unlink()
    (folder / "policy.npz").unlink()
    succeed("train", f"resume={folder}", cwd=tmp_path)
    assert result(folder)["policies"]["learned"]["key_rate"] == pytest.approx(quoted, rel=1e-6)


def test_a_wandb_failure_costs_no_run(tmp_path):
    (tmp_path / "wandb.py").write_text("raise RuntimeError('broken')")
    output = succeed(
        "solve", "+env=L20_tau1", "wandb.mode=offline", folder=tmp_path / "run", cwd=tmp_path
    )
    assert "goes on without it" in output and result(tmp_path / "run")["policies"]


@pytest.mark.quick
def test_wandb_is_online_only_with_a_key(monkeypatch, tmp_path):
    monkeypatch.delenv("WANDB_MODE")
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    assert tracking.resolve_mode("auto") == tracking.resolve_mode("online") == "offline"
    (tmp_path / "netrc").write_text("machine api.wandb.ai login user password none\n")
    assert tracking.resolve_mode("auto") == "online"
