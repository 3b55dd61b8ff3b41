import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from qrjax import Cutoff, InputError, Links, step
from qrjax.chain import rules
from qrjax.chain.bits import random_bits, random_flags, rng_key_of
from qrjax.chain.layout import Layout
from qrjax.chain.links import LinkPhysics
from qrjax.chain.state import State
from tests.helpers import L20
from tests.plain import Link, plain_step

pytestmark = pytest.mark.quick


def links_in(state):
    rows = zip(state.layout.near.tolist(), state.far.tolist(), state.age.tolist(), strict=True)
    return {Link(*link): row for row, link in enumerate(rows) if link[1]}


@pytest.mark.parametrize("ends", ["store", "unequal", "measure"])
@pytest.mark.parametrize("segments", [1, 2, 4, 7, 12, 35])
def test_rules_match_a_plain_simulator(segments, ends):
    rng, rare = np.random.default_rng(segments), 0.1 / segments
    layout, weights = Layout(segments, ends == "measure"), np.ones(segments + 1)
    if ends != "store":
        weights = rng.choice([0.25, 0.5, 1], segments + 1)
        weights[[0, -1]] *= ends != "measure"

    @jax.jit
    def ours(state, fired, chosen, worked):
        state = rules.generate(state, fired, LinkPhysics(None if ends == "store" else weights))
        return rules.deliver(rules.swap(state, chosen[layout.near], worked[layout.near]))

    state, deliveries = State.empty(layout), 0
    for _ in range(400):
        made, chosen, worked = rng.random((3, segments)) < np.c_[[0.5, 0.8, 1 - rare]]
        lost, dropped = rng.random((2, layout.rows)) < rare
        rows = links_in(state)
        lost_links = {link for link, row in rows.items() if lost[row]}
        luck = (made.__getitem__, lost_links.__contains__, chosen.__getitem__, worked.__getitem__)
        expected, delivered = plain_step(list(rows), segments, weights, *luck)
        fired = np.where(state.far > 0, lost, made[layout.near])
        state, ((age,), _) = jax.device_get(ours(state, fired, chosen, worked))
        assert sorted(links_in(state)) == sorted(expected)
        assert (age > 0, age) == (bool(delivered), pytest.approx(sum(delivered)))
        state = state.with_links(state.far * ~dropped, state.age * ~dropped)
        deliveries += age > 0
    assert deliveries > 5


def test_a_segment_under_a_longer_link_generates():
    held = State.of(Links(jnp.array([3, 0, 0, 0]), jnp.array([5, 0, 0, 0])))
    after = rules.generate(held, jnp.array([False, True, True, False]))
    assert (after.far.tolist(), after.age.tolist()) == ([3, 2, 0, 0], [6, 1, 0, 0])


def test_random_bits_are_those_of_jax():
    key = jax.random.key(7)
    rng_key = jax.random.key_data(key)
    np.testing.assert_array_equal(random_bits(rng_key, 0, (5, 9), 20), jax.random.bits(key, (5, 9)))
    assert not np.any(random_bits(rng_key, 1, (5, 9)) == random_bits(rng_key, 0, (5, 9)))


def test_step_vmaps_and_traces_once_for_all_hardware():
    @jax.jit
    @chex.assert_max_traces(1)
    def deliveries(key, hardware):
        many = jax.vmap(lambda key, links: step(key, links, Cutoff(7), hardware))
        start = jax.vmap(lambda _: Links.empty(4))(jnp.arange(2048))
        ages = jax.lax.scan(
            lambda links, keys: many(keys, links), start, jax.random.split(key, (300, 2048))
        )[1]
        return (ages[100:] > 0).mean()

    assert deliveries(jax.random.key(0), L20) == pytest.approx(0.195345, rel=0.01)
    longer = L20.replace(segment_km=35, coherence_ms=3)
    assert deliveries(jax.random.key(0), longer) == pytest.approx(305.874 * 35 / 2e5, rel=0.02)


def test_keep_probability_is_the_outside_view():
    ages = np.zeros((2, 5, 5), int)
    ages[0, 0, 3], ages[0, 1, 2], ages[1, 2, 4] = 7, 6, 2
    expected = np.zeros((2, 5, 5))
    expected[0, 1, 2] = expected[1, 2, 4] = 1
    np.testing.assert_array_equal(Cutoff(7).keep_probability(ages), expected)
    ages[0, 0, 1] = 1
    with pytest.raises(InputError, match="two links in one memory"):
        Cutoff(7).keep_probability(ages)


def test_arrays_are_held_to_their_annotations():
    with pytest.raises(TypeError, match="kept"):
        rules.discard(State.empty(Layout(4)), np.ones(4))


@pytest.mark.quick
@pytest.mark.parametrize("steps", [1, 7, 16])
def test_random_flags_have_their_chance_and_are_independent(steps):
    chance, chains = np.float32([[[0.0], [0.02], [0.4], [1.0]]]), 2**15
    flags = np.asarray(random_flags(rng_key_of(3), 0, chance, (steps, 4, chains)))
    spread = np.sqrt(chance * (1 - chance) / chains)[..., 0]
    assert np.all(np.abs(flags.mean(axis=2) - chance[..., 0]) <= 4.5 * spread)
    between_steps = np.atleast_2d(np.corrcoef(flags[:, 2])) - np.eye(steps)
    assert np.abs(between_steps).max() < 4.5 / np.sqrt(chains)
