"""A seeded handful of the differential check. `python -m benchmarks.agreement` runs hundreds."""

import dataclasses

import pytest

from tests.differential import checks
from tests.differential.cases import draw_case


@pytest.mark.parametrize(
    "seed",
    [
        4,
        5,
        11,
        *(pytest.param(seed, marks=pytest.mark.slow) for seed in (0, 1, 6, 12, 16, 90, 266)),
    ],
)
def test_every_way_to_a_rate_agrees(seed):
    check = checks.Check(draw_case(seed)).run(with_command=seed == 0)
    assert not check.faults and len(check.answers) >= 2


def test_a_wrong_number_is_found(monkeypatch):
    def too_high(*arguments, true=checks.qrjax.exact_rate):
        rate = true(*arguments)
        return dataclasses.replace(rate, raw_rate=1.1 * rate.raw_rate)

    monkeypatch.setattr(checks.qrjax, "exact_rate", too_high)
    faults = checks.Check(draw_case(11)).run(with_command=False).faults
    assert any(fault.startswith("pairs: exact") for fault in faults)
