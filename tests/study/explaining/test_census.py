"""The census against an independent reading of its own text."""

import re
from collections import Counter

import numpy as np
import pytest

from qrjax import Cutoff, Hardware
from qrjax.physics.conversion import physics_of
from qrjax.physics.timing import Timing
from qrjax.sampling.record import record_steps
from qrjax.study.explaining.census import _distinct_rows, census_rows
from qrjax.study.explaining.node_habits import node_census, qubits_seen
from tests.helpers import random_chain, random_policy


def test_the_census_counts_every_step_and_names_only_possible_actions():
    chain = random_chain(0, swap_control=True)
    physics = physics_of(chain)
    record = record_steps(physics, random_policy(0, chain), 0, 256 * 40)
    rows = census_rows(record, Timing.of(physics).paces)
    steps, possible, taken = Counter(), Counter(), Counter()
    for row in rows:
        links = re.findall(r"\((\d),(\d)\)@", row["state"])
        if row["phase"] == "swap":
            allowed = {left for left, _ in links} & {right for _, right in links}
            named = set(re.findall(r"swap (\d)", row["action"]))
        else:
            allowed, named = set(links), set(re.findall(r"drop \((\d),(\d)\)", row["action"]))
        assert named <= allowed, row
        assert row["share"] == pytest.approx(row["visits"] / (256 * 40))
        steps[row["phase"]] += row["times"]
        possible[row["phase"]] += row["times"] * len(allowed)
        taken[row["phase"]] += row["times"] * len(named)
    assert steps == {"discard": 256 * 40, "swap": 256 * 40}
    assert all(0 < taken[phase] < possible[phase] for phase in steps)


def test_where_links_are_rare_the_census_counts_time():
    """On two segments a lone link waits for (1 − (1 − p)^c) / p steps, and none for 1 / 2p."""
    p, cutoff = 1e-3, 800
    physics = physics_of(Hardware(2, p=p, coherence_steps=1e4))
    record = record_steps(physics, Cutoff(cutoff), 0, 2**16)
    share, young = Counter(), 0
    for row in census_rows(record, Timing.of(physics).paces, unit=100):
        share[row["state"] == "empty"] += row["times"]
        young += row["times"] * row["state"].endswith("@100")
    waiting = 1 - (1 - p) ** cutoff
    assert share[False] / share.total() == pytest.approx(waiting / (waiting + 0.5), rel=0.02)
    assert young / share[False] == pytest.approx((1 - (1 - p) ** 100) / waiting, rel=0.08)


def test_a_node_keeps_its_qubit_for_every_idle_step():
    p, cutoff = 1e-3, 800
    chain = Hardware(2, p=p, coherence_steps=1e4, end_nodes="measure", knowledge="local")
    physics, steps = physics_of(chain), Counter()
    record = record_steps(physics, Cutoff(cutoff).for_physics(physics), 0, 2**16)
    for row in node_census(qubits_seen(record), unit=100):
        steps[row["action"]] += row["times"]
    unjoined = (1 - p) ** cutoff
    assert steps["keep"] / steps["drop"] == pytest.approx((1 - unjoined) / p / unjoined, rel=0.04)


def test_distinct_rows_are_numpys_in_the_same_order():
    rows = np.random.default_rng(0).choice([-0.0, 0.0, 0.5, 1, 2, 300, 1e7], (2000, 3))
    entries, entry = _distinct_rows(rows)
    assert np.array_equal(entries, np.unique(rows, axis=0))
    assert np.array_equal(entries[entry], rows)
