"""Several memories at a node."""

import dataclasses
import math

import jax
import numpy as np
import pytest

import qrjax
from qrjax import Cutoff, Hardware, InputError, sampled_rate
from qrjax.chain import rules
from qrjax.chain.layout import Layout
from qrjax.chain.links import LinkPhysics
from qrjax.chain.pairing import simple_priority
from qrjax.chain.state import State
from qrjax.physics.conversion import physics_of
from qrjax.physics.objectives import BB84
from qrjax.sampling.sampler import Sample
from qrjax.study.designing.targets import required
from qrjax.study.scoring.scorer import Scorer
from tests.helpers import L20, agrees, random_policy
from tests.plain import Link, plain_crowded_step
from tests.reference import MEMORIES

TWO = Hardware(**MEMORIES[0][0])
ORDERS = {
    "longest": lambda link: (link.near - link.far, link.age),
    "youngest": lambda link: (link.age, link.near - link.far),
    "oldest": lambda link: (-link.age, link.near - link.far),
}


@pytest.mark.parametrize("row", range(len(MEMORIES)))
def test_the_references_rules(row):
    env, rules = MEMORIES[row]
    for name, (cutoffs, key_rate, error) in rules.items():
        chain = Hardware(**env, ranking="youngest" if "youngest" in name else "longest")
        if row == 0 or name == ("cutoff" if row < 3 else "cutoff_by_length"):  # each compiles anew
            assert agrees(
                sampled_rate(chain, cutoffs, steps=2**22 / chain.memories, seed=1), key_rate, error
            )


@pytest.mark.parametrize(("memories", "p"), [(3, 0.3), (32, 0.01)])
def test_two_segments_with_cutoff_one(memories, p):
    chances = [
        math.comb(memories, k) * p**k * (1 - p) ** (memories - k) for k in range(memories + 1)
    ]
    pairs = sum(sum(chances[least:]) ** 2 for least in range(1, memories + 1))  # E min(K1, K2)
    rate = sampled_rate(Hardware(2, p=p, coherence_steps=10, memories=memories), 1, steps=2**19)
    assert abs(rate.raw_rate - pairs) < rate.raw_error < 0.03 * pairs
    assert rate.xx == pytest.approx(math.exp(-2 / 10), rel=1e-5)


@pytest.mark.quick
@pytest.mark.parametrize("seed", range(6))
def test_rules_match_a_plain_simulator(seed):
    rng, ranking, measuring = np.random.default_rng(seed), [*ORDERS][seed % 3], seed % 2 == 1
    segments, memories = int(rng.integers(2, 7)), int(rng.integers(2, 6))
    layout, weights = Layout(segments, measuring, memories), rng.choice([0.5, 1], segments + 1)
    weights[[0, -1]] *= not measuring

    @jax.jit
    def ours(state, fired):
        tries, state = rules.trying(state), rules.generate(state, fired, LinkPhysics(weights))
        return tries, *rules.deliver(rules.swap(state, priority=simple_priority(state, ranking)))

    def links_in(state):
        rows = zip(layout.near.tolist(), state.far.tolist(), state.age.tolist(), strict=True)
        return sorted(Link(*link) for link in rows if link[1])

    state, deliveries = State.empty(layout), 0
    for _ in range(300):
        fired = (rng.random(layout.rows) < 0.3) & (state.far == 0)
        tries, after, (ages, _) = jax.device_get(ours(state, fired))

        def made(segment, free, tries=tries, fired=fired):
            assert tries[layout.near == segment].sum() == free
            return int((tries & fired)[layout.near == segment].sum())

        expected, delivered = plain_crowded_step(
            links_in(state), segments, weights, memories, made, ORDERS[ranking]
        )
        assert (links_in(after), sorted(ages[ages > 0])) == (sorted(expected), sorted(delivered))
        state, deliveries = (
            after.with_links(*(rows * (after.age < 14) for rows in (after.far, after.age))),
            deliveries + len(delivered),
        )
    assert deliveries > 20


def test_skipping_idle_steps_changes_no_rate():
    lossy = {"swap_success": 0.8, "loss_steps": 200, "end_nodes": "measure"}
    physics = physics_of(Hardware(3, p=0.015, coherence_steps=150, memories=2, **lossy))
    rates = []
    for skips, jumps in ((True, 512), (False, 8192)):
        sample = Sample(dataclasses.replace(physics, skips=skips), Cutoff(60), BB84, 0, 1024)
        sample.extend(jumps)
        rates.append(sample.rate())
    assert agrees(rates[0], rates[1].key_rate, rates[1].error)


def test_a_chain_that_locks_up_has_no_rate():
    rate = sampled_rate(TWO.replace(ranking="youngest"), Cutoff(), steps=2**21)
    assert rate.key_rate == rate.raw_rate == 0 and "locks up" in rate.note
    assert sampled_rate(TWO, Cutoff(), steps=2**21).key_rate > 0


@pytest.mark.quick
def test_choices_is_the_outside_view():
    links = [[(0, 1, 2), (0, 1, 6), (2, 4, 9), (0, 0, 0)]]
    keep, place = Cutoff(7).choices(links, TWO)
    assert (keep.tolist(), place.tolist()) == ([[1, 1, 0, 0]], [[2, 3, 1, 0]])
    assert Cutoff(7).choices(links, TWO.replace(ranking="youngest")).place.tolist() == [
        [1, 2, 3, 0]
    ]
    with pytest.raises(InputError, match="3 on one side of node 0"):
        Cutoff(7).choices([[(0, 1, 2)] * 3], TWO)
    with pytest.raises(InputError, match="choices"):
        Cutoff(7).keep_probability(np.zeros((1, 5, 5)), TWO)


@pytest.mark.quick
def test_what_cannot_serve_several_memories_is_refused():
    with pytest.raises(InputError, match="only one memory"):
        sampled_rate(TWO, random_policy(0, L20))
    with pytest.raises(InputError, match=r"memories=2.*qrjax\.learn"):
        qrjax.solve_optimum(TWO)
    with pytest.raises(InputError, match=r"(?=.*memories)(?=.*swap_control)"):
        TWO.replace(swap_control=True)


@pytest.mark.slow
def test_a_requirement_is_searched_by_sampling():
    target = MEMORIES[0][1]["cutoff"][1]
    needs = required(Scorer(TWO), ["coherence_steps"], target)
    need = needs["best_cutoff"]
    assert needs.best.hardware.coherence_steps < 0.95 * need.hardware.coherence_steps
    assert need.reached and need.method == "sampled"
    assert need.hardware.coherence_steps == pytest.approx(TWO.coherence_steps, rel=0.015)


@pytest.mark.parametrize(
    ("changes", "cutoff", "steady"), [({}, Cutoff(10**5), 1.7), ({"loss_ms": 1e4}, Cutoff(), 9)]
)
def test_a_slow_transient_is_not_quoted_as_the_steady_state(changes, cutoff, steady):
    chain = Hardware(4, 35, 10, memories=2, ranking="youngest", **changes)
    rate = sampled_rate(chain, cutoff, steps=2**22)
    assert rate.key_rate == pytest.approx(steady, rel=0.2) and rate.error < 0.1 * steady


def test_a_sample_that_cannot_settle_gives_no_rate(monkeypatch):
    monkeypatch.setattr("qrjax.sampling.sampler._LEAST_SETTLING", 0)
    chain = Hardware(4, 35, 10, memories=2, ranking="youngest")

    class Patient:  # with no next_look, so that no step can be skipped
        horizon = 10**5

        def keep(self, links):
            return links.age < self.horizon

    rate = sampled_rate(chain, Patient(), steps=2**18, chains=256)
    assert rate.key_rate is None and "still drifts" in rate.note
