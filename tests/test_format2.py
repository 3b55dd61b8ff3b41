"""Files that commit fa7fe65 wrote: a policy of each kind, and runs that were stopped."""

import shutil

import pytest

from qrjax import Cutoff, Hardware, exact_rate, load_policy, sampled_rate
from tests.helpers import ROOT, agrees, result, succeed

FIXTURES = ROOT / "tests" / "fixtures" / "format2"


@pytest.mark.parametrize(
    "name", ["dense", "raw", "shared", "node", "pooled", "rare", "table", "grid_table"]
)
def test_a_policy_still_gives_its_rate(name):
    saved, policy = result(FIXTURES / name), load_policy(FIXTURES / name)
    quoted = saved["policies"].get("learned") or saved["policies"]["optimum"]
    chain = Hardware.of(saved["env"])
    if quoted["method"] == "exact":
        assert exact_rate(chain, policy).key_rate == pytest.approx(quoted["key_rate"], rel=1e-6)
    else:
        rate = sampled_rate(chain, policy, steps=2**18, chains=256)
        assert agrees(rate, quoted["key_rate"], quoted["error"])


@pytest.mark.quick
def test_rules_still_open():
    assert load_policy(FIXTURES / "cutoff.npz") == Cutoff([3, 6])
    assert repr(load_policy(FIXTURES / "timers.npz")) == "Cutoff.by_node([3, 5], [6, 2])"


@pytest.mark.parametrize(
    "name",
    [
        "stopped",
        *(pytest.param(f"stopped_{own}", marks=pytest.mark.slow) for own in ("local", "memories")),
    ],
)
def test_a_stopped_run_resumes(name, tmp_path):
    folder = shutil.copytree(FIXTURES / name, tmp_path / name)
    logged = (folder / "metrics.csv").read_text()
    succeed("train", f"resume={folder}", cwd=tmp_path)
    rates = {name: entry["key_rate"] for name, entry in result(folder)["policies"].items()}
    assert (folder / "metrics.csv").read_text().startswith(logged)
    assert rates["learned"] > 0.98 * rates["best_cutoff"]
