"""Bad input, users' files and damaged policies."""

import io
import json
import pickle
import subprocess
import sys

import numpy as np
import pytest

import qrjax
from qrjax import Hardware, InputError, load_policy, save_policy
from qrjax.physics.conversion import physics_of
from qrjax.runs.files import csv_bytes
from qrjax.runs.migration.chains import saved_chain
from qrjax.tables import with_error
from tests.helpers import L20, ROOT, random_policy, refuse, result, succeed

TEXT = "# à Genève\nsegments: 4e0\nsegment_km: 20  # 20,0 km\ncoherence_ms: '1e0'\nloss_ms: off\n"


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["+env=L20_tau1", "env.segment_km=-5"], "env.segment_km=-5"),
        (["+env=L20_tau1", "env.coherence_ms=nan"], "env.coherence_ms=nan"),
        (["env=L20_tau1", "+env.efficiency=1.5"], "env.efficiency=1.5"),
        (["+env=L21_tau1"], "env=L21_tau1"),
        (["+env=L20_tau1", "+env.coherance_ms=1"], "Did you mean env.coherence_ms?"),
        (["+env=L20_tau1", "sede=1"], "Did you mean seed?"),
        (["+env=L20_tau1", "env.coherence_ms=1,5"], "decimal point"),
        (["+env=L20_tau1", "env.segment_km=[1,"], "env.segment_km"),
        (["+env=L20_tau1", "ppo=papr"], "ppo=papr"),
        (["+env=L20_tau1", "ppo.envs=1e9"], "ppo.envs"),
        (["+env=L20_tau1", "objective=bb85"], "objective='bb85'"),
        (["resume=nowhere"], "resume=nowhere"),
        (["L20_tau1"], "key=value"),
        ([], "+env=L20_tau1"),
    ],
)
def test_bad_input_is_refused_before_jax_loads(arguments, named, tmp_path):
    (tmp_path / "jax.py").write_text("raise SystemExit('JAX was imported')")
    output = refuse("train", *arguments, folder=tmp_path / "run", env={})
    assert named in output and len(output.splitlines()) == 1
    assert not (tmp_path / "run").exists()


def test_help_and_import_stay_light(tmp_path):
    (tmp_path / "jax.py").write_text("raise SystemExit('JAX was imported')")
    assert "coherence_ms" in succeed("train", "--help", cwd=tmp_path, env={})
    code = (
        "import sys, jax; before = dict(jax.config.values); from qrjax import *;"
        "assert not {'hydra', 'wandb', 'matplotlib'} & set(sys.modules);"
        "assert all(jax.config.values[key] == before[key] for key in before)"
    )
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)
    assert not {"train", "simulate", "solve", "evaluate", "explain", "design"} & set(qrjax.__all__)


@pytest.mark.quick
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "latin-1"]
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_env_files_as_people_save_them(encoding, line_end, tmp_path):
    (path := tmp_path / "lab.yaml").write_bytes(TEXT.replace("\n", line_end).encode(encoding))
    assert Hardware.from_file(path).as_in_paper() == L20


@pytest.mark.quick
@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("segment_km: [20,5,\n  30]", "line 1.*decimal comma"),
        ("coherence_ms: 1,5", "line 1.*decimal comma"),
        ("segments: 4\nsegment_km: [10,5, 20,5]", "line 2.*decimal comma"),
        ("segment_km: [1, 2\ncoherence_ms: 1", "broken YAML"),
        ("segment_km: 1\nsegment_km: 2", "duplicate"),
        ("segment_kms: 20", "Did you mean env.segment_km"),
        ("segment_km: 1:30\ncoherence_ms: 1", "segment_km='1:30'.*no colon"),
        ("segment_km: 0x20\ncoherence_ms: 1", "segment_km='0x20'"),
        ("segment_km: 20\ncoherence_ms: 1\nsignal_km_per_s: 2e8", "signal_km_per_s.*m/s"),
        ("", "no keys"),
    ],
)
def test_broken_env_files_name_the_file_and_the_cause(text, cause, tmp_path):
    (path := tmp_path / "lab.yaml").write_text(text)
    with pytest.raises(InputError, match=f"lab.yaml.*{cause}"):
        Hardware.from_file(path)


@pytest.mark.quick
def test_leading_zeros_make_no_octal(tmp_path):
    (path := tmp_path / "lab.yaml").write_text("segment_km: [042, 055]\nt2_ms: 010\nt1_ms: .inf")
    assert Hardware.from_file(path) == Hardware(segment_km=[42, 55], t2_ms=10)


@pytest.mark.quick
def test_a_saved_chain_whose_signal_outran_light_keeps_its_step():
    saved = saved_chain({**L20.as_dict(), "signal_km_per_s": 2e8})
    assert physics_of(saved).steps_per_second == pytest.approx(2e8 / 20)


def test_own_env_files_by_path_and_by_config_dir(tmp_path):
    (tmp_path / "env").mkdir()
    (tmp_path / "env" / "lab.yaml").write_text("defaults: [L35_tau1]\n" + TEXT, encoding="utf-16")
    succeed("solve", f"env={tmp_path}/env/lab.yaml", folder=tmp_path / "a")
    succeed("solve", "--config-dir", str(tmp_path), "+env=lab", folder=tmp_path / "b")
    assert result(tmp_path / "a")["env"] == result(tmp_path / "b")["env"] == L20.as_dict()


def _rewritten(content, header_changes, **array_changes):
    arrays = dict(np.load(io.BytesIO(content)))
    header = {**json.loads(arrays["header"].tobytes()), **header_changes}
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    np.savez(file := io.BytesIO(), **{**arrays, **array_changes})
    return file.getvalue()


@pytest.mark.quick
@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: content[: len(content) // 2], "cut short"),
        (lambda content: b"", "cut short"),
        (lambda content: pickle.dumps({"weights": 1}), "no qrjax policy"),
        (lambda content: _rewritten(content, {}, clock=np.array([{}, {}])), "no qrjax policy"),
        (lambda content: _rewritten(content, {"width": 9}), "do not fit"),
        (lambda content: _rewritten(content, {"format": 5}), "format 5.*upgrade"),
    ],
)
def test_damaged_policy_files(damage, message, tmp_path):
    path = save_policy(tmp_path / "policy.npz", random_policy(0, L20), L20)
    assert load_policy(tmp_path).horizon == 8
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match=f"policy.npz.*{message}"):
        load_policy(tmp_path)


@pytest.mark.quick
def test_a_printed_error_covers_the_rounding():
    assert with_error(34.0012, 0.68) == "34.00 ± 0.69"
    assert with_error(298.46896, 3e-8) == "298.5 ± 0.1"
    assert (
        with_error(9.9471, 0.0197) == "9.947 ± 0.020" and with_error(0, 0.0123) == "0.000 ± 0.013"
    )
    assert with_error(1.84365e-7, 2.1e-9) == "1.844e-07 ± 0.022e-07"
    assert with_error(0.99996, 2e-6).startswith("0.999960") and with_error(1 - 4e-7, 0) != "1"
    assert with_error(-8392.3, 47) == "-8392 ± 48"


@pytest.mark.quick
def test_text_in_a_csv_stays_text():
    assert csv_bytes([{"folder": "=1+1", "rate": -1.5}]) == b"folder,rate\n'=1+1,-1.5\n"


def test_only_training_loads_distrax():
    code = (
        "import sys, qrjax, qrjax.commands.solve, qrjax.commands.design, qrjax.commands.explain;"
        "[getattr(qrjax, name) for name in qrjax.__all__];"
        "from qrjax.ppo.losses import coins; assert 'distrax' not in sys.modules;"
        "coins(0.0); assert 'distrax' in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)
