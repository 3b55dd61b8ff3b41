"""A seeded handful of the differential check. `python -m benchmarks.agreement` runs hundreds."""

import dataclasses
import os
import subprocess
import sys

import pytest

from tests.differential import checks, rules
from tests.differential.cases import Case, draw_basic_case, draw_case
from tests.helpers import ROOT, slow_for


@pytest.mark.parametrize("seed", slow_for([4, 5, 11], 5, 11))
def test_every_way_to_a_rate_agrees(seed):
    check = checks.Check(draw_case(seed)).run(with_command=False)
    assert not check.faults and len(check.answers) >= 2


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 6, 12, 16])
def test_they_agree_as_users_compile_them(seed):
    """In a process of its own, since conftest.py gives this one other XLA flags."""
    env = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    command = [sys.executable, "-m", "benchmarks.agreement", "1", "--first", str(seed)]
    done = subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count(": 1 answered") >= 2


@pytest.mark.slow
@pytest.mark.parametrize("seed", [90, 266])
def test_the_error_of_a_coarse_grid_covers_the_truth(seed):
    check = checks.Check(draw_basic_case(seed)).run(with_command=False)
    assert not check.faults and "grid" in check.answers


def test_a_wrong_number_is_found(monkeypatch):
    def too_high(*arguments, true=checks.qrjax.exact_rate):
        rate = true(*arguments)
        return dataclasses.replace(rate, raw_rate=1.1 * rate.raw_rate)

    monkeypatch.setattr(checks.qrjax, "exact_rate", too_high)
    faults = checks.Check(draw_case(11)).run(with_command=False).faults
    assert any(fault.startswith("pairs: exact") for fault in faults)


POOR = {"coherence_steps": 300, "link_fidelity": 0.96, "knowledge": "local", "memories": 3}
GATES = {"distillation": True, "distillation_fidelity": 0.999}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env", "rule"),
    [
        (
            {"segments": 3, "p": [0.5, 0.3, 0.6], "loss_steps": [6, 9, 12, 5], "swap_success": 0.8}
            | GATES,
            rules.GradedAtNodes([5, 9, 9], [0.96, 0, 0], [0.975, 0, 0], False),
        ),
        (
            {"segments": 1, "p": 0.4, "loss_steps": 4} | GATES,
            rules.GradedAtNodes([1], [0.96], [0.975], False),
        ),
        (
            {
                "segments": 5,
                "p": 0.015,
                "coherence_steps": 9000,
                "link_fidelity": 0.99,
                "ranking": "oldest",
            },
            rules.ByReach([40, 150, 20, 200]),
        ),
        ({"segments": 3, "p": [0.5, 0.2, 0.4], "swap_success": 0.8}, rules.Queued([5, 8], 1.75)),
        (
            {"segments": 4, "p": 0.4, "swap_success": 0.6, "loss_steps": 60, "memories": 2},
            rules.Nested([9, 14, 20]),
        ),
        (
            {"segments": 2, "p": 0.3, "link_fidelity": 0.9, "coherence_steps": 2000} | GATES,
            rules.BetweenEquals([60, 60], [0.96, 0], [0.96, 0], False),
        ),
        (
            {"segments": 3, "p": 0.5, "dephasing_tries": [30, 900, 900, 60], "loss_steps": 90}
            | {"dephasing_power": 3, "coherence_steps": 12, "link_fidelity": 1},
            rules.ByReach([4, 6]),
        ),
    ],
    ids=["lossy", "one segment", "rare", "queued", "nested", "equals", "ends that try on"],
)
def test_delays_agree_with_the_light_cone_where_features_meet(env, rule):
    check = checks.Check(Case(0, POOR | env, {}, rule)).run(with_command=False)
    assert not check.faults and {"plain", "sampled"} <= set(check.answers)
