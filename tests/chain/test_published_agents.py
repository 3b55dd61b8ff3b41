"""The networks that Simon Reiß released, run in our chain."""

import json

import numpy as np
import pytest

from qrjax import Hardware, exact_rate, sampled_rate
from qrjax.chain.layout import Layout
from qrjax.networks.dense import Raw
from qrjax.networks.features import Clock
from qrjax.policies.learned import NetworkPolicy
from tests.helpers import SHARED

AGENTS = SHARED / "reference" / "published-agents"
pytestmark = pytest.mark.skipif(
    not AGENTS.is_dir(), reason="the published networks carry no licence and are not shipped"
)


@pytest.mark.parametrize("number", range(7))
def test_published_rates(number):
    entry = json.loads((AGENTS / "index.json").read_text())[number]
    weights = np.load(AGENTS / entry["file"])
    params = {
        name: {
            "kernel": weights[f"w{at}"].T.astype(np.float32),
            "bias": weights[f"b{at}"].astype(np.float32),
        }
        for at, name in enumerate(("Layer_0", "Layer_1", "output"))
    }
    policy = NetworkPolicy(params, Clock(1.0, 1.0), Raw(32), Layout(4))
    chain, true = Hardware(**entry["env"]), entry["exact"]
    sampled = sampled_rate(chain, policy, steps=2**22)
    assert abs(sampled.key_rate - true["key_rate"]) <= 4 / 3 * sampled.error
    rates = [(sampled, 0.02)]
    if chain.coherence_ms < 100:
        rates.append((exact_rate(chain, policy), 1e-4))
        assert rates[1][0].key_rate == pytest.approx(true["key_rate"], rel=1e-4)
    for rate, tolerance in rates:
        assert rate.as_dict()["pairs_per_step"] == pytest.approx(
            true["deliveries_per_step"], rel=tolerance
        )
        assert (1 + rate.xx) / 2 == pytest.approx(true["fidelity"], rel=tolerance / 5)
