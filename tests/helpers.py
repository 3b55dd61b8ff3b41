"""Random chains and policies, and ways to run the commands as a user does."""

import collections
import contextlib
import dataclasses
import io
import json
import os
import runpy
import struct
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from qrjax import Cutoff, Hardware, Thresholds
from qrjax.chain.layout import Layout
from qrjax.maps.reading import Siting, read_map
from qrjax.networks.features import Clock
from qrjax.networks.kinds import network_for
from qrjax.physics.conversion import physics_of
from qrjax.physics.objectives import BB84
from qrjax.policies.learned import NetworkPolicy
from qrjax.ppo.config import PPOConfig
from qrjax.ppo.defaults import make_plan
from tests.reference import BUILT_MEMORIES

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
L20 = Hardware(segment_km=20, coherence_ms=1).as_in_paper()
AS_IN_PAPER = ("env.knowledge=global", "env.end_nodes=store")
SMALL = ("env.segments=2", "env.p=0.3", "env.coherence_steps=8", *AS_IN_PAPER)
SHORT = ("+env=L20_tau1", "ppo.steps=1.5e6", "checkpoint_every=1")


def random_chain(seed, segments=3, **changes):
    """Uneven, with every kind of noise on, and still some key."""
    rng = np.random.default_rng(seed)
    hardware = Hardware(
        segments=segments,
        segment_km=rng.uniform(8, 25, segments),
        coherence_ms=rng.uniform(1, 2),
        efficiency=rng.uniform(0.7, 0.95),
        swap_success=rng.uniform(0.6, 0.95),
        depolarizing_ms=rng.uniform(60, 120),
        loss_ms=rng.uniform(1, 3),
        memory_error=rng.uniform(1e-4, 5e-4, 3),
        link_error=rng.uniform(1e-4, 1e-3, 3),
        swap_error=rng.uniform(1e-4, 1e-3, 3),
    )
    return hardware.replace(**changes).as_in_paper()


def random_policy(seed, hardware, kind="dense", max_age=8, uneven=False):
    network = network_for(kind, 8, physics_of(hardware)).clone(uneven=uneven)
    layout = Layout.of(physics_of(hardware))
    params = network.fresh_params(layout, np.random.default_rng(seed), 1.5)
    for name in {"output", "keep_output", "swap_output"} & set(params):
        params[name]["kernel"] *= 10
    policy = NetworkPolicy(params, Clock.of(physics_of(hardware)), network, layout)
    return dataclasses.replace(policy, max_age=max_age).for_physics(physics_of(hardware))


def random_node_policy(seed, hardware, cutoff=12):
    """For any chain with local knowledge. Its answers depend strongly on all that it hears."""
    physics = physics_of(hardware)
    network, layout = make_plan(PPOConfig(width=8), physics, BB84)[0].actor, Layout.of(physics)
    params = network.fresh_params(layout, np.random.default_rng(seed), 1.5 * (not layout.distils))
    for name, layer in params.items():
        layer["kernel"] *= 1 / network.first_output_scale if name.endswith("output") else 1
    rule = None
    if layout.distils:  # thresholds at the grade of a new link, which leave the choice open
        grade = (1 + np.exp(physics.link_logs + 2 * physics.qubit_decay[:, 1:])[:, 0].sum()) / 4
        rule = Thresholds(*([number] * layout.segments for number in (cutoff, grade, grade)))
    return NetworkPolicy(params, Clock.of(physics), network, layout, rule=rule).for_physics(physics)


def rule_at_nodes(levels, timers):
    """Timers by reach, under the two thresholds for single segments if there are any."""
    if levels is None:
        return Cutoff.by_reach(timers)
    return Thresholds([*timers, 1], *([level] + [0] * len(timers) for level in levels))


class FormulaJudge:
    """Scores a search's numbers themselves, with noise if asked."""

    def __init__(self, score, noise=0):
        self.score, self.noise, self.rng = score, noise, np.random.default_rng(0)
        self.is_thin, self.relative_error = False, noise
        self.is_noisy, self.precision = noise > 0, 0.03 * (noise > 0)

    def scores(self, entrants, effort=1):
        return np.array(list(map(self.score, entrants))) + self.rng.normal(
            0, self.noise, len(entrants)
        )


only_on_a_cpu = pytest.mark.skipif(os.environ.get("JAX_PLATFORMS") != "cpu", reason="needs a CPU")


def slow_for(cases, *slow):
    """The cases of a test, of which these run with the slow tests."""
    return [pytest.param(case, marks=pytest.mark.slow) if case in slow else case for case in cases]


def agrees(rate, key_rate, error=0.0):
    return abs(rate.key_rate - key_rate) <= np.hypot(rate.error, error)


def _words(command, arguments, folder):
    words = list(arguments)
    if folder is not None:
        words.append(f"hydra.{'sweep' if '-m' in words else 'run'}.dir={folder}")
    if command != "gather" and not any(word.startswith("wandb.mode") for word in words):
        words.append("wandb.mode=disabled")
    return words


def start(command, *arguments, folder=None, cwd=None, env=None):
    """In a process of its own."""
    return subprocess.Popen(
        [sys.executable, "-m", f"qrjax.{command}", *_words(command, arguments, folder)],
        cwd=cwd or Path(folder or ROOT / "x").parent,
        env={**os.environ, "PYTHONPATH": str(ROOT), **(env or {})},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def finish(process):
    try:
        output = process.communicate(timeout=900)[0]
    finally:
        process.kill()
    return process.returncode, output


def run(command, *arguments, folder=None, cwd=None, env=None):
    """The exit status and the output.

    It runs in this process, with the programs that are compiled already, unless it has an `env`.
    """
    if env is not None:
        return finish(start(command, *arguments, folder=folder, cwd=cwd, env=env))
    status, output = 0, io.StringIO()
    with (
        mock.patch("sys.argv", [command, *_words(command, arguments, folder)]),
        # It would close the handlers of pytest, and with them its streams.
        mock.patch("hydra._internal.logging_config.configure_logging"),
        contextlib.chdir(cwd or Path(folder or ROOT / "x").parent),
        contextlib.redirect_stdout(output),
        contextlib.redirect_stderr(output),
    ):
        try:
            runpy.run_module(f"qrjax.{command}", run_name="__main__")
        except SystemExit as ended:
            status = ended.code or 0
    return status, output.getvalue()


def succeed(command, *arguments, **where):
    status, output = run(command, *arguments, **where)
    assert status == 0, output
    return output


def refuse(command, *arguments, **where):
    status, output = run(command, *arguments, **where)
    assert status == 2, output
    assert "Traceback" not in output
    return output


def result(folder):
    def refuse_constant(name):
        raise AssertionError(f"{name} is not strict JSON")

    return json.loads((folder / "result.json").read_text(), parse_constant=refuse_constant)


def wandb_records(folder):
    """For each offline run in a folder, the oldest first, its records by kind."""
    from wandb.proto.wandb_internal_pb2 import Record

    runs = []
    for path in sorted(folder.glob("wandb/offline-run-*/*.wandb")):
        # LevelDB's log format: pieces with a header of 7 bytes, in blocks of 32 kB.
        content, at, pieces, records = path.read_bytes(), 7, b"", collections.defaultdict(list)
        while at + 7 <= len(content):
            _, length, kind = struct.unpack_from("<IHB", content, at)
            pieces, at = pieces + content[at + 7 : at + 7 + length], at + 7 + length
            at += (-at % 2**15) * (-at % 2**15 < 7)
            if kind in (1, 4):  # a whole record, or its last piece
                record, pieces = Record.FromString(pieces), b""
                name = record.WhichOneof("record_type")
                records[name].append(getattr(record, name))
        runs.append(records)
    return runs


def built_memories(row, knowledge):
    """A reference chain, its rule, and its rate with the error."""
    env, cutoff, levels, rates = BUILT_MEMORIES[row]
    chain = Hardware(**env, knowledge=knowledge)
    return chain, rule_at_nodes(levels, [cutoff] * 3) if levels else cutoff, rates[knowledge]


def sites_of(path, start=None, end=None, **keys):
    """Those of a route's CSV, or along the shortest path through a network."""
    return read_map(Siting(str(path), start, end, **keys)).paths[0]
