"""Files that commit 9a12c8d wrote: tries that outran light, and a stopped run."""

import shutil

import pytest

from tests.helpers import ROOT, result, succeed

FIXTURES = ROOT / "tests" / "fixtures" / "format3"


@pytest.mark.parametrize("name", ["quick_tries", "listed_quick_tries"])
def test_a_policy_whose_tries_outran_light_still_gives_its_rate(name, tmp_path):
    succeed("evaluate", f"run={FIXTURES / name}", folder=tmp_path)
    then = result(FIXTURES / name)["policies"]
    quoted = (then.get("saved") or then["optimum"])["key_rate"]
    assert result(tmp_path)["policies"]["saved"]["key_rate"] == pytest.approx(quoted, rel=1e-6)


@pytest.mark.slow
def test_a_stopped_run_resumes(tmp_path):
    folder = shutil.copytree(FIXTURES / "stopped", tmp_path / "stopped")
    logged = (folder / "metrics.csv").read_text()
    succeed("train", f"resume={folder}", cwd=tmp_path)
    rates = {name: entry["key_rate"] for name, entry in result(folder)["policies"].items()}
    assert (folder / "metrics.csv").read_text().startswith(logged)
    assert rates["learned"] > 0.98 * rates["best_cutoff"]
    assert not (folder / "checkpoints" / "128.npz").exists()
