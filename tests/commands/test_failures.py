"""No failure around a command costs its result."""

import subprocess
import sys

import numpy as np
import pytest

import qrjax
from qrjax import Hardware, InputError
from qrjax.commands import arguments
from qrjax.commands.runtime import cpu_quota
from qrjax.commands.settings import Distributed
from tests.helpers import ROOT, SMALL, result, start, succeed


def test_no_failure_to_print_or_draw_costs_a_result(tmp_path):
    (tmp_path / "matplotlib.py").write_text("raise RuntimeError('no fonts')")
    where = {"cwd": tmp_path, "env": {"PYTHONIOENCODING": "ascii", "HOME": str(tmp_path)}}
    output = succeed("simulate", *SMALL, "sampler.steps=1e5", "hydra.run.dir=~/é [1]", **where)
    assert "tau_c = 8 steps" in output and "+/-" in output and not (tmp_path / "~").exists()
    assert "cutoffs.png was not drawn" in result(tmp_path / "é [1]")["warnings"][0]


def test_a_reader_that_has_gone_costs_no_result(tmp_path):
    process = start("solve", *SMALL, folder=tmp_path / "run")
    process.stdout.close()
    assert process.wait(200) == 0 and result(tmp_path / "run")["policies"]


def test_a_damaged_entry_of_the_compilation_cache_is_replaced(tmp_path):
    code = (
        "from qrjax.commands.runtime import configure_jax; configure_jax(1); import jax;"
        "jax.config.update('jax_persistent_cache_min_compile_time_secs', 0);"
        "jax.jit(lambda x: x + 1)(1.0)"
    )

    def run():
        env = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_PLATFORMS": "cpu"}
        return subprocess.run([sys.executable, "-c", code], cwd=ROOT, env=env, capture_output=True)

    run()
    (entry,) = tmp_path.glob("*-cache")
    entry.write_bytes(entry.read_bytes()[:20])
    assert b"Warning" not in run().stderr and entry.stat().st_size > 20


def test_our_cache_is_bounded_and_the_users_settings_stand(tmp_path):
    (tmp_path / "qrjax").mkdir()
    (old := tmp_path / "qrjax" / "old-cache").write_bytes(bytes(10**6))
    code = (
        "from qrjax.commands.runtime import configure_jax; configure_jax(1); import jax;"
        "import os; jax.jit(lambda x: x + os.getpid())(1.0);"
        "print(jax.config.jax_compilation_cache_max_size,"
        "jax.config.jax_persistent_cache_min_compile_time_secs,"
        "os.environ['XLA_PYTHON_CLIENT_PREALLOCATE'])"
    )

    def settings(**variables):
        env = {"XDG_CACHE_HOME": str(tmp_path), "JAX_PLATFORMS": "cpu", **variables}
        return subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, env=env).split()

    assert settings() == [b"%d" % 2**29, b"0.05", b"false"] and old.exists()
    assert settings(
        JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0",
        JAX_COMPILATION_CACHE_MAX_SIZE="1000000",
        XLA_PYTHON_CLIENT_PREALLOCATE="true",
    ) == [b"1000000", b"0.0", b"true"]
    assert not old.exists()


def test_a_relative_run_survives_hydras_chdir(tmp_path):
    qrjax.save_policy(tmp_path / "own.npz", 3, Hardware(2, p=0.3, coherence_steps=8))
    succeed(
        "evaluate",
        "run=own.npz",
        "hydra.job.chdir=true",
        "env.loss_steps=None",
        folder=tmp_path / "run",
    )
    assert result(tmp_path / "run")["policies"]["saved"]["key_rate"] > 0


@pytest.mark.quick
@pytest.mark.parametrize(
    "words",
    [
        ["-sc", "install=bash"],
        ["ppo=glob(*)", "-m"],
        ["env.p=range(0.1,0.5,0.1)", "-m"],
        ["seed=${oc.env:SEED,1}"],
        ["env={segment_km:20,coherence_ms:1}"],
        ["~wandb.group"],
    ],
)
def test_valid_hydra_passes_through(words):
    assert arguments.for_hydra(words, "train") == words


@pytest.mark.quick
@pytest.mark.parametrize("address", ["node1", "node1:", "node1:http", "node1:70000"])
def test_a_coordinator_needs_a_port(address):
    with pytest.raises(InputError, match="HOST:PORT"):
        Distributed(address, 2, 0)


@pytest.mark.quick
def test_a_containers_cpu_quota(tmp_path):
    assert cpu_quota(tmp_path) == np.inf
    (tmp_path / "cpu").mkdir()
    (tmp_path / "cpu" / "cpu.cfs_quota_us").write_text("150000\n")
    (tmp_path / "cpu" / "cpu.cfs_period_us").write_text("100000\n")
    assert cpu_quota(tmp_path) == 1.5
    (tmp_path / "cpu.max").write_text("400000 100000\n")
    assert cpu_quota(tmp_path) == 4
