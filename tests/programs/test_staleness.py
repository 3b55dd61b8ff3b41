"""No program and no cache answers for code or names that have changed since."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest

import qrjax
from qrjax import Cutoff, Hardware, Objective, bb84, exact_rate
from tests import reference
from tests.helpers import L20

COSTS, LIMIT = np.zeros(1), [3]


def net_key(means):
    return bb84(means) - jnp.sum(COSTS) * means.pairs


def test_an_objective_reads_its_globals_anew_in_each_call():
    plain, held = exact_rate(L20, 7), Objective(formula=net_key)
    rates = []
    for COSTS[0] in (0.0, 0.01, 0.0100001, 0.1):
        rates.append(exact_rate(L20, 7, net_key))
        assert rates[-1].key_rate == pytest.approx(plain.key_rate - COSTS[0] * plain.raw_rate, 1e-9)
    assert exact_rate(L20, 7, held).key_rate == rates[-1].key_rate
    assert Objective.of(net_key) == rates[-1].objective != rates[0].objective
    assert len({rate.objective.worth for rate in rates}) == 4  # by which a tuned α is known


def test_a_policy_that_is_a_pytree_reads_its_globals_anew():
    class Young(NamedTuple):
        scale: float

        def keep(self, links):
            return links.age < self.scale * LIMIT[0]

    chain = Hardware(2, p=0.3, coherence_steps=8)
    for LIMIT[0] in (3, 6):
        true = exact_rate(chain, Cutoff(LIMIT[0])).key_rate
        assert exact_rate(chain, Young(1.0)).key_rate == pytest.approx(true, rel=1e-6)


def test_tuned_bright_states_come_with_their_own_chains_names():
    chain = Hardware(**reference.SINGLE_CLICKS, segment_km=[40, 70])
    for names in (("A", "B", "C"), None, ("X", "Y", "Z")):
        assert qrjax.best_bright_state(chain.replace(node_names=names)).node_names == names
