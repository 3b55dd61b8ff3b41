"""A user's own policy: what it claims is checked, and what makes no sense is refused."""

import functools
import shutil
import zipfile

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qrjax
from qrjax import Cutoff, Hardware, InputError, Policy, exact_rate, key_rate, sampled_rate
from tests.helpers import L20, ROOT, agrees

THREE = L20.replace(segments=3)


@pytest.mark.parametrize("chance", [1.2, -0.2, -19, np.nan])
def test_a_policy_that_gives_no_probability_is_refused(chance):
    class Wrong(Policy):
        horizon = 6

        def keep(self, links):
            return jnp.where(links.age < 5, 1, jnp.where(links.age < 6, chance, 0))

    for score in (exact_rate, sampled_rate):
        with pytest.raises(InputError, match=r"policy=Wrong .* probabilities"):
            score(THREE, Wrong())


def test_a_horizon_that_is_not_kept_is_refused():
    class Boastful(Policy):
        horizon = 4

        def keep(self, links):
            return links.age < 9

    for score in (exact_rate, key_rate):
        with pytest.raises(InputError, match=r"horizon=4.* keeps"):
            score(THREE, Boastful())


@pytest.mark.quick
@pytest.mark.parametrize(
    "ages",
    [
        -np.ones((5, 5)),
        np.tril(np.full((5, 5), 7), -1),
        np.tril(np.full((5, 5), 7)) + 1,
        np.full((5, 4), 7),
        [3, 0, 7],
        2.5,
        True,
        "7",
        np.int64(0),
    ],
    ids=lambda ages: str(np.shape(ages)),
)
def test_a_cutoff_that_makes_no_sense_is_refused(ages):
    with pytest.raises(InputError, match="cutoff="):
        Cutoff(ages)


@pytest.mark.quick
def test_a_policy_file_with_a_stray_entry(tmp_path):
    path = shutil.copy(ROOT / "tests" / "fixtures" / "format1" / "table" / "policy.npz", tmp_path)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("notes.txt", "from Tuesday")
    with pytest.raises(InputError, match=r"notes\.txt.* no array"):
        qrjax.load_policy(path)


def test_a_subclasss_swap_is_used():
    class Plain:
        horizon = 9

        def keep(self, links):
            return links.age < 9

        def swap(self, links):
            return links.age > 1

    class Subclass(Plain, Policy): ...

    class OfCutoff(Cutoff):
        swap = Plain.swap

    chain = THREE.replace(swap_control=True)
    true = exact_rate(chain, Plain()).key_rate
    assert true < 0.9 * exact_rate(chain, 9).key_rate
    for policy in (Subclass(), OfCutoff(9)):
        assert exact_rate(chain, policy).key_rate == pytest.approx(true)


def test_a_false_horizon_is_refused_on_a_grid_and_under_jit():
    class Boastful:
        horizon = 3000

        def keep(self, links):
            return links.age < 20_000

    chain = Hardware(3, p=1e-4, coherence_steps=1e4)
    jitted = jax.jit(lambda hardware: key_rate(hardware, Boastful()))
    exact, sampled = (
        functools.partial(rate_of, policy=Boastful()) for rate_of in (exact_rate, sampled_rate)
    )
    for score in (exact, sampled, jitted):
        with pytest.raises(InputError, match=r"horizon=3000.* keeps"):
            score(chain)


def test_a_policy_that_states_no_horizon_has_it_found():
    chain = Hardware(p=[2e-3, 1e-4, 1e-3], coherence_steps=3e3)
    rate = exact_rate(chain, lambda links: links.age < 220 * (links.far - links.near))
    true = exact_rate(chain, Cutoff([220, 440]))
    assert abs(rate.key_rate - true.key_rate) <= rate.error + true.error < 0.02 * true.key_rate


def test_ages_past_the_horizon_may_matter_to_the_other_links():
    class Superstitious:
        def keep(self, links):
            return (links.age < 5) & (links.age.max(axis=0) % 2 == 1)

    class Stated(Superstitious):
        horizon = 5

    chain = L20.replace(segments=5, coherence_ms=3)
    stated, sampled = exact_rate(chain, Stated()), sampled_rate(chain, Superstitious(), steps=2**22)
    assert stated.method == "exact" and agrees(sampled, stated.key_rate)
    assert stated.key_rate == pytest.approx(exact_rate(chain, Superstitious()).key_rate, rel=1e-6)


def test_a_next_look_that_comes_too_late_is_refused():
    class Forgetful:
        def keep(self, links):
            return links.age < 3000

        def next_look(self, links, acted):
            return 20_000

    with pytest.raises(InputError, match="next_look"):
        sampled_rate(Hardware(2, p=1e-4, coherence_steps=1e4), Forgetful(), steps=2**16)


def test_a_ranking_that_is_no_number_is_refused():
    class Undecided:
        def keep(self, links):
            return links.age < 9

        def priority(self, links):
            return 0 * links.age / 0

    chain = qrjax.Hardware(2, p=0.5, coherence_steps=100, memories=3)
    with pytest.raises(qrjax.InputError, match="not a number"):
        sampled_rate(chain, Undecided(), steps=2**14)


def test_a_users_deliver_is_asked():
    class Patient:
        def keep(self, links):
            return links.age < 9

        def deliver(self, links):
            return links.age >= 5

    chain = qrjax.Hardware(1, p=0.5, coherence_steps=100, memories=2, distillation=True)
    assert sampled_rate(chain, Patient(), steps=2**16).xx == pytest.approx(np.exp(-0.05), rel=1e-4)


@pytest.mark.slow
def test_the_ends_of_one_segment_may_take_a_pair_in_an_idle_step():
    class Patient:
        def keep_qubit(self, heard):
            return heard.stored > 0

        def use_qubit(self, heard):
            return heard.stored >= 10

    class SeesWholeLinks(Patient):
        def distil(self, links):
            return links.age > 0

    keys = {"memories": 2, "distillation": True, "knowledge": "local"}
    chain = qrjax.Hardware(1, p=0.0199, coherence_steps=100, **keys)
    assert sampled_rate(chain, Patient(), steps=2**17).xx == pytest.approx(np.exp(-0.1), rel=1e-4)
    with pytest.raises(qrjax.InputError, match="distil_link"):
        sampled_rate(chain, SeesWholeLinks())


def test_step_refuses_a_policy_that_gives_no_probability():
    def one_step(key, chance):
        return qrjax.step(key, qrjax.Links.empty(4), lambda links: chance, L20)

    keys, many = jax.random.split(jax.random.key(0), 64), jax.vmap(one_step, (0, None))
    assert jax.jit(many)(keys, 0.5)[0].far.any()
    with pytest.raises(InputError, match="above 1"):
        for key in keys:
            one_step(key, 1.5)
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="above 1"):
        jax.block_until_ready(jax.jit(many)(keys, 1.5))
