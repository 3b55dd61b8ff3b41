"""Files that commits fa7fe65 and be59316 wrote: a policy of each kind, and stopped runs."""

import shutil

import pytest

from qrjax import Cutoff, Hardware, Thresholds, best_cutoff, exact_rate, load_policy, sampled_rate
from tests.helpers import ROOT, agrees, result, succeed

FIXTURES = ROOT / "tests" / "fixtures" / "format2"


@pytest.mark.parametrize(
    "name",
    [
        *("dense", "raw", "shared", "node", "pooled", "rare", "table", "grid_table"),
        *("distilling", "tuned_bright_state"),
    ],
)
def test_a_policy_still_gives_its_rate(name):
    saved, policy = result(FIXTURES / name), load_policy(FIXTURES / name)
    quoted = next(filter(None, map(saved["policies"].get, ("learned", "saved", "optimum"))))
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
    assert load_policy(FIXTURES / "thresholds.npz") == Thresholds(
        [40, 90], [0.93, 0], [0.95, 0], True
    )


@pytest.mark.parametrize(
    "name",
    [
        "stopped",
        *(
            pytest.param(f"stopped_{kind}", marks=pytest.mark.slow)
            for kind in ("local", "memories", "soap")
        ),
    ],
)
def test_a_stopped_run_resumes(name, tmp_path):
    folder = shutil.copytree(FIXTURES / name, tmp_path / name)
    logged = (folder / "metrics.csv").read_text()
    succeed("train", f"resume={folder}", cwd=tmp_path)
    rates = {name: entry["key_rate"] for name, entry in result(folder)["policies"].items()}
    assert (folder / "metrics.csv").read_text().startswith(logged)
    chain = Hardware.of(result(folder)["env"])
    single = rates.get("best_cutoff") or best_cutoff(chain, steps=2**21).rate.key_rate
    assert rates["learned"] > 0.98 * single
