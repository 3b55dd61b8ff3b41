"""A seeded handful of the laws. `python -m benchmarks.laws` runs a hundred chains."""

import dataclasses

import pytest

from tests.laws.checks import Laws


@pytest.mark.parametrize(
    "seed", [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (0, 5, 8))]
)
def test_searches_and_advice_obey_the_laws(seed):
    laws = Laws(seed).run(Laws.ALWAYS if seed else None)
    assert not laws.faults and len(laws.held) >= 2


def test_a_search_that_falls_short_is_found(monkeypatch):
    laws = Laws(1)
    best = laws.best
    poor = best._replace(rate=dataclasses.replace(best.rate, key_rate=best.rate.key_rate / 2))
    monkeypatch.setattr(laws, "answer", lambda chain: poor)
    assert laws.run(["better_hardware"]).faults[0].startswith("half the flaw")
