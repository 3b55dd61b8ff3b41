"""The census against an independent reading of its own text."""

import re
from collections import Counter

import pytest

from qrjax.physics.steps import physics_of
from qrjax.sampling.record import record_steps
from qrjax.study.explaining.census import census_rows
from tests.helpers import random_chain, random_policy


def test_the_census_counts_every_step_and_names_only_possible_actions():
    chain = random_chain(0, swap_control=True)
    rows = census_rows(record_steps(physics_of(chain), random_policy(0, chain), 0, 256 * 40))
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
