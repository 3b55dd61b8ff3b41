"""Compiled programs that a command keeps for its next run."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import qrjax
from qrjax import Objective
from qrjax.chain import compiling
from qrjax.physics.objectives import bb84_fraction
from qrjax.programs.naming import name_of
from qrjax.programs.program import Program
from qrjax.programs.store import Store
from tests.helpers import ROOT, only_on_a_cpu, result, succeed

# Prints a pair's key, and how often anything was lowered and compiled.
SCRIPT = """
import collections, sys, jax, numpy as np
from qrjax.commands.runtime import configure_jax, keeping_programs
from qrjax.physics import objectives
configure_jax(int(sys.argv[1]))
seen = collections.Counter()
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: seen.update([event]))
with keeping_programs():
    key = objectives.tangent(objectives.BB84, [1, 0.9, 0.9, 0.01, 0])[0]
stages = ("jaxpr_to_mlir_module", "backend_compile")
print(key, *(seen[f"/jax/core/compile/{stage}_duration"] for stage in stages))
"""


@pytest.mark.slow
@only_on_a_cpu  # beside a GPU, a program in float64 is not kept
def test_a_kept_program_is_found_until_anything_changes_and_damage_only_costs_time(tmp_path):
    shutil.copytree(Path(qrjax.__file__).parent, source := tmp_path / "qrjax")
    cache = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")}
    env = os.environ | cache | {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}

    def run(devices=1):
        command = [sys.executable, "-B", "-c", SCRIPT, str(devices)]
        done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, check=True)
        return tuple(map(float, done.stdout.split()))

    key, *work = run()
    assert work == [1, 1] and run() == (key, 0, 0) and run(devices=2) == (key, 1, 1)
    for entry in (tmp_path / "cache" / "programs").iterdir():
        entry.write_bytes(entry.read_bytes()[:-9] + bytes(9))
    assert run() == (key, 1, 1) and run() == (key, 0, 0)
    objectives = source / "physics" / "objectives.py"
    objectives.write_text(objectives.read_text("utf-8") + "# a remark\n", "utf-8")
    assert run() == (key, 1, 0) and run() == (key, 0, 0)
    doubled = objectives.read_text("utf-8").replace("pairs * bb84_f", "2 * pairs * bb84_f")
    objectives.write_text(doubled, "utf-8")
    assert run() == (2 * key, 1, 1)
    # Now only JAX's own cache has it, and what comes from there would not load if it were saved.
    shutil.rmtree(tmp_path / "cache" / "programs")
    assert run()[0] == 2 * key and run() == (2 * key, 0, 0)


PATCHED = """
import runpy
from qrjax.physics import objectives
objectives.bb84_fraction = lambda *pair, true=objectives.bb84_fraction: true(*pair) / 2
runpy.run_module("qrjax.evaluate", run_name="__main__")
"""


def test_a_patched_run_leaves_no_program_for_a_plain_one(tmp_path):
    keys = ("env.segments=1", "env.p=0.5", "env.coherence_steps=inf", "cutoff=1")
    cache = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")}
    words = [*keys, "wandb.mode=disabled", f"hydra.run.dir={tmp_path / 'patched'}"]
    subprocess.run([sys.executable, "-c", PATCHED, *words], cwd=ROOT, env=os.environ | cache)
    succeed("evaluate", *keys, folder=tmp_path / "plain", env=cache)
    rates = [
        result(tmp_path / run)["policies"]["saved"]["key_rate"] for run in ("patched", "plain")
    ]
    assert rates == pytest.approx([0.25, 0.5]) and any((tmp_path / "cache/programs").iterdir())


@pytest.mark.quick
@only_on_a_cpu
def test_an_option_that_xla_rejects_takes_no_other_with_it():
    known = {"xla_disable_hlo_passes": "cse_barrier_expander"}
    assert compiling._if_known({"xla_of_a_later_version": 1, **known}) == known


@pytest.mark.quick
def test_a_name_tells_options_apart_and_a_users_code_has_none():
    names = [name_of(Objective(error_correction=cost)) for cost in (1, 1, 1.1)]
    assert names[0] == names[1] != names[2] and None not in names
    assert name_of(Objective.of(lambda means: means.pairs)) is None
    assert name_of(Program.__call__) != name_of(Program.prepared)


@pytest.mark.quick
def test_each_size_has_its_own_program_and_a_folder_that_cannot_be_written_is_no_fault(tmp_path):
    (tmp_path / "file").touch()
    for folder in (tmp_path / "programs", tmp_path / "file" / "programs"):
        for size in (2, 3, 2):
            total = Program(bb84_fraction)
            total.store = Store(folder, 1e9)
            assert total(np.ones(size), np.zeros(size)).tolist() == pytest.approx([1] * size)


def test_reading_a_network_leaves_the_number_of_devices_open(tmp_path):
    folder = ROOT / "tests" / "fixtures" / "format2" / "dense"
    succeed("evaluate", f"run={folder}", "devices=3", folder=tmp_path / "run", env={})
    assert result(tmp_path / "run")["devices"][1] == 3


@pytest.mark.quick
def test_one_device_needs_one_program_however_an_array_is_said_to_be_split():
    doubled = Program(lambda rows: 2 * rows)
    mesh = Mesh(jax.devices()[:1], "chains")
    for spec in (PartitionSpec(), PartitionSpec(None, "chains")):
        assert np.all(doubled(jax.device_put(np.ones((2, 4)), NamedSharding(mesh, spec))) == 2)
    assert len(doubled._held) == 1
