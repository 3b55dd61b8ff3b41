"""Interrupted, distributed and old runs."""

import shutil
import signal
import socket
import time

import numpy as np
import pytest

import qrjax
from qrjax import Hardware, exact_rate, load_policy
from tests.helpers import (
    L20,
    ROOT,
    SHORT,
    SMALL,
    finish,
    refuse,
    result,
    start,
    succeed,
    wandb_records,
)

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
        pytest.param(signal.SIGKILL, "config.json", marks=pytest.mark.slow),
        pytest.param(signal.SIGKILL, "checkpoints", marks=pytest.mark.slow),
        (signal.SIGTERM, "policies"),
    ],
)
def test_a_stopped_run_resumes_to_the_same_bits(number, sign, trained, tmp_path):
    folder = tmp_path / "study [v2]" / "a\\b"
    folder.parent.mkdir()
    status, output = stop_at(
        start("train", *SHORT, "wandb.mode=offline", folder=folder), folder / sign, number
    )
    assert status != 0 and not (folder / "result.json").exists()
    if number != signal.SIGKILL:
        assert f"resume={folder}" in output and "Traceback" not in output
        (stopped,) = wandb_records(folder)
        assert stopped["history"] and stopped["exit"][0].exit_code == 128 + number
    for change in ("env.segment_km=30", "ppo.width=16"):
        assert change in refuse("train", f"resume={folder}", change, cwd=tmp_path)
    output = succeed(
        "train", f"resume={folder}", "+env=L20_tau1", "wandb.mode=offline", cwd=tmp_path, env={}
    )
    assert "wandb:" not in output, output
    assert_same_run(folder, trained[0])
    assert len({path.name.split("-")[-1] for path in folder.glob("wandb/offline-run-*")}) == 1
    # What a killed process logged never reaches the disk, so the resumed one must hold it all.
    (resumed,) = [
        record for record in wandb_records(folder) if record["run"] and record["run"][0].resume
    ]
    assert len(resumed["history"]) >= len(wandb_records(trained[0])[0]["history"])


@pytest.mark.slow
def test_seeds_with_several_memories_resume_to_the_same_bits(tmp_path):
    """The chain with one memory that they also learn on is part of a checkpoint."""
    keys = ("+env=L35_tau1", "env.segments=3", "env.memories=2", "ppo.steps=1e6", "seeds=2")
    keys += ("checkpoint_every=1", "sampler.steps=3e5")
    succeed("train", *keys, folder=(whole := tmp_path / "whole"))
    process = start("train", *keys, folder=(folder := tmp_path / "stopped"))
    assert stop_at(process, folder / "checkpoints", signal.SIGTERM)[0]
    assert any((folder / "checkpoints").glob("*.npz")) and not (folder / "result.json").exists()
    succeed("train", f"resume={folder}", cwd=tmp_path)
    assert_same_run(folder, whole)
    chain, policy = Hardware.of(result(whole)["env"]), load_policy(whole)
    habits = qrjax.habits(chain, policy, steps=3e5)
    assert 0 <= habits.observations["ranking"]["share_unlike_longest_first"] < 0.5
    assert habits.plot_timeline().collections and habits.census()
    keep = policy.choices(
        [[(0, 1, 1 + 4 * at) for at in range(16)]], chain.replace(memories=16)
    ).keep
    assert keep[0, 0] > 0.5 > keep[0, -1]


def on_hosts(count, folder, *arguments):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    hosts = (f"distributed.coordinator={address}", f"distributed.processes={count}", "devices=1")
    env = {"JAX_COORDINATOR_BIND_ADDRESS": address}
    processes = [
        start(
            "train",
            *arguments,
            *hosts,
            f"distributed.process_id={rank}",
            folder=folder / str(rank),
            env=env,
        )
        for rank in range(count)
    ]
    return [finish(process) for process in processes]


@pytest.mark.slow
def test_two_processes_train_as_two_devices_do_and_one_writes(trained, tmp_path):
    for status, output in on_hosts(2, tmp_path, *SHORT):
        assert status == 0, output
    assert not (tmp_path / "1").exists()
    assert_same_run(tmp_path / "0", trained[0])


@pytest.mark.slow
def test_three_processes_each_get_chains(tmp_path):
    for status, output in on_hosts(3, tmp_path, *SMALL, "ppo.steps=1e5", "ppo.envs=64"):
        assert status == 0, output
    assert result(tmp_path / "0")["training"]["steps"] % 66 == 0


@pytest.mark.parametrize("name", ["dense", "shared", "table"])
def test_format_1_policies_still_give_their_rate(name):
    saved = result(FIXTURES / name)
    quoted = saved["policies"].get("learned") or saved["policies"]["optimum"]
    rate = exact_rate(L20.replace(**saved["env"]), load_policy(FIXTURES / name))
    assert rate.key_rate == pytest.approx(quoted["key_rate"], rel=1e-6)


def test_a_format_1_run_still_resumes_and_gathers(tmp_path):
    folder = shutil.copytree(FIXTURES / "dense", tmp_path / "k=[1,2]")
    assert "Gathered 1 runs" in succeed("gather", str(tmp_path))
    quoted = result(folder)["policies"]["learned"]["key_rate"]
    (folder / "result.json").unlink()
    (folder / "policy.npz").unlink()
    succeed("train", f"resume={folder}", cwd=tmp_path)
    assert result(folder)["policies"]["learned"]["key_rate"] == pytest.approx(quoted, rel=1e-6)
    assert result(folder)["training"]["updates"] == 98
