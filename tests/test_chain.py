import jax
import jax.numpy as jnp
import numpy as np
import pytest

from qrjax import Cutoff, InputError, Links, step
from qrjax.chain import rules
from qrjax.chain.bits import random_bits
from tests.helpers import L20

pytestmark = pytest.mark.quick


def plain_step(links, n, made, survived, chosen, worked, keep):
    """The model's five phases on a dictionary {(i, j): age}."""
    lefts, rights = {i for i, _ in links}, {j for _, j in links}
    new = {(i, i + 1): 0 for i in range(n) if made[i] and i not in lefts and i + 1 not in rights}
    links = {
        link: age + 1 for link, age in {**links, **new}.items() if link in new or survived[link[0]]
    }
    ends = dict(links.keys())
    swapping = {node for node in ends if node in ends.values() and chosen[node]}
    joined = {}
    for start in set(ends) - swapping:
        end, age, whole = ends[start], links[start, ends[start]], True
        while end in swapping:
            end, age, whole = ends[end], age + links[end, ends[end]], whole and worked[end]
        if whole:
            joined[start, end] = age
    delivered = joined.pop((0, n), 0)
    return {link: age for link, age in joined.items() if keep[link[0]]}, delivered


@pytest.mark.parametrize("segments", [1, 2, 4, 7, 12, 35])
def test_rules_match_a_plain_simulator(segments):
    @jax.jit
    def ours(links, made, survived, chosen, worked, keep):
        links, age = rules.deliver(
            rules.swap(rules.generate(links, made, survived), chosen, worked)
        )
        return rules.discard(links, keep), age

    rng, rare = np.random.default_rng(segments), 0.1 / segments
    links, plain, deliveries = Links.empty(segments), {}, 0
    for _ in range(600):
        luck = (
            rng.random((5, segments)) < np.array([0.5, 1 - rare, 0.8, 1 - rare, 1 - rare])[:, None]
        )
        links, age = jax.device_get(ours(links, *luck))
        plain, plain_age = plain_step(plain, segments, *luck)
        assert {(i, j): links.age[i] for i, j in enumerate(links.far) if j} == plain
        assert age == plain_age and (age == 0 or age >= segments)
        deliveries += age > 0
    assert deliveries > 5


def test_a_segment_under_a_longer_link_generates():
    held = Links(jnp.array([3, 0, 0, 0]), jnp.array([5, 0, 0, 0]))
    after = rules.generate(held, jnp.array([True, True, True, False]))
    assert (after.far.tolist(), after.age.tolist()) == ([3, 2, 0, 0], [6, 1, 0, 0])


def test_random_bits_are_those_of_jax():
    key = jax.random.key(7)
    words = jax.random.key_data(key)
    np.testing.assert_array_equal(random_bits(words, 0, (5, 9)), jax.random.bits(key, (5, 9)))
    assert not np.any(random_bits(words, 1, (5, 9)) == random_bits(words, 0, (5, 9)))


def test_step_vmaps_and_traces_once_for_all_hardware():
    traces = []

    @jax.jit
    def deliveries(key, hardware):
        traces.append(1)
        many = jax.vmap(lambda key, links: step(key, links, Cutoff(7), hardware))
        start = jax.vmap(lambda _: Links.empty(4))(jnp.arange(2048))
        ages = jax.lax.scan(
            lambda links, keys: many(keys, links), start, jax.random.split(key, (300, 2048))
        )[1]
        return (ages[100:] > 0).mean()

    assert deliveries(jax.random.key(0), L20) == pytest.approx(0.195345, rel=0.01)
    longer = L20.replace(segment_km=35, coherence_ms=3)
    assert deliveries(jax.random.key(0), longer) == pytest.approx(305.874 * 35 / 2e5, rel=0.02)
    assert len(traces) == 1


def test_keep_probability_is_the_outside_view():
    ages = np.zeros((2, 5, 5), int)
    ages[0, 0, 3], ages[0, 1, 2], ages[1, 2, 4] = 7, 6, 2
    expected = np.zeros((2, 5, 5))
    expected[0, 1, 2] = expected[1, 2, 4] = 1
    np.testing.assert_array_equal(Cutoff(7).keep_probability(ages), expected)
    ages[0, 0, 1] = 1
    with pytest.raises(InputError, match="two links in one memory"):
        Cutoff(7).keep_probability(ages)
