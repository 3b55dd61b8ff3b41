"""No lost result and no unflagged wrong number."""

import dataclasses
import functools
import shutil
import subprocess
import sys
import zipfile

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import qrjax
from qrjax import Cutoff, Hardware, InputError, Policy, exact_rate, key_rate, sampled_rate
from qrjax.commands import arguments
from qrjax.commands.runtime import cpu_quota
from qrjax.commands.settings import Distributed
from qrjax.exact import linear, optimum
from tests.helpers import L20, ROOT, SMALL, agrees, finish, random_policy, result, start, succeed

THREE = L20.replace(segments=3)


def test_no_failure_to_print_or_draw_costs_a_result(tmp_path):
    (tmp_path / "matplotlib.py").write_text("raise RuntimeError('no fonts')")
    where = {"cwd": tmp_path, "env": {"PYTHONIOENCODING": "ascii", "HOME": str(tmp_path)}}
    output = succeed("simulate", *SMALL, "sampler.steps=1e5", "hydra.run.dir=~/é [1]", **where)
    assert "tau_c = 8 steps" in output and "+/-" in output and not (tmp_path / "~").exists()
    assert "cutoffs.png was not drawn" in result(tmp_path / "é [1]")["warnings"][0]


def test_a_reader_that_has_gone_costs_no_result(tmp_path):
    process = start("solve", *SMALL, folder=tmp_path / "run")
    process.stdout.close()
    assert process.wait(200) == 0 and result(tmp_path / "run")["policies"]


def test_a_damaged_entry_of_the_compilation_cache_is_replaced(tmp_path):
    code = (
        "from qrjax.commands.runtime import configure_jax; configure_jax(1); import jax;"
        "jax.config.update('jax_persistent_cache_min_compile_time_secs', 0);"
        "jax.jit(lambda x: x + 1)(1.0)"
    )

    def run():
        env = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_PLATFORMS": "cpu"}
        return subprocess.run([sys.executable, "-c", code], cwd=ROOT, env=env, capture_output=True)

    run()
    (entry,) = tmp_path.glob("*-cache")
    entry.write_bytes(entry.read_bytes()[:20])
    assert b"Warning" not in run().stderr and entry.stat().st_size > 20


def test_our_cache_is_bounded_and_the_users_settings_stand(tmp_path):
    (tmp_path / "qrjax").mkdir()
    (old := tmp_path / "qrjax" / "old-cache").write_bytes(bytes(10**6))
    code = (
        "from qrjax.commands.runtime import configure_jax; configure_jax(1); import jax;"
        "import os; jax.jit(lambda x: x + os.getpid())(1.0);"
        "print(jax.config.jax_compilation_cache_max_size,"
        "jax.config.jax_persistent_cache_min_compile_time_secs)"
    )

    def settings(**variables):
        env = {"XDG_CACHE_HOME": str(tmp_path), "JAX_PLATFORMS": "cpu", **variables}
        return subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, env=env).split()

    assert settings() == [b"%d" % 2**29, b"0.05"] and old.exists()
    assert settings(
        JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0", JAX_COMPILATION_CACHE_MAX_SIZE="1000000"
    ) == [b"1000000", b"0.0"]
    assert not old.exists()


def test_a_relative_run_survives_hydras_chdir(tmp_path):
    qrjax.save_policy(tmp_path / "own.npz", 3, Hardware(2, p=0.3, coherence_steps=8))
    process = start(
        "evaluate",
        "run=own.npz",
        "hydra.job.chdir=true",
        "env.loss_steps=None",
        folder=tmp_path / "run",
    )
    assert finish(process)[0] == 0 and result(tmp_path / "run")["policies"]["saved"]["key_rate"] > 0


@pytest.mark.quick
@pytest.mark.parametrize(
    "words",
    [
        ["-sc", "install=bash"],
        ["ppo=glob(*)", "-m"],
        ["env.p=range(0.1,0.5,0.1)", "-m"],
        ["seed=${oc.env:SEED,1}"],
        ["env={segment_km:20,coherence_ms:1}"],
        ["~wandb.group"],
    ],
)
def test_valid_hydra_passes_through(words):
    assert arguments.for_hydra(words, "train") == words


@pytest.mark.quick
@pytest.mark.parametrize("address", ["node1", "node1:", "node1:http", "node1:70000"])
def test_a_coordinator_needs_a_port(address):
    with pytest.raises(InputError, match="HOST:PORT"):
        Distributed(address, 2, 0)


@pytest.mark.quick
def test_a_containers_cpu_quota(tmp_path):
    assert cpu_quota(tmp_path) == np.inf
    (tmp_path / "cpu").mkdir()
    (tmp_path / "cpu" / "cpu.cfs_quota_us").write_text("150000\n")
    (tmp_path / "cpu" / "cpu.cfs_period_us").write_text("100000\n")
    assert cpu_quota(tmp_path) == 1.5
    (tmp_path / "cpu.max").write_text("400000 100000\n")
    assert cpu_quota(tmp_path) == 4


def test_a_rounded_network_says_that_it_has_no_gradient():
    policy = qrjax.load_policy(ROOT / "tests" / "fixtures" / "format1" / "dense")
    policy = dataclasses.replace(policy, rounded=True)
    with pytest.raises(InputError, match=r"policy\.unrounded\(\)"):
        jax.grad(key_rate, argnums=1)(THREE, policy)
    slopes = jax.grad(key_rate, argnums=1)(THREE, policy.unrounded())
    assert np.abs(slopes.params["output"]["kernel"]).max() > 1e-3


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


def test_a_low_age_cap_changes_nothing_or_warns():
    assert key_rate(THREE, Cutoff(20), age_cap=10) == pytest.approx(562.63, abs=0.01)
    with pytest.warns(UserWarning, match="age_cap=4 is too low"):
        key_rate(THREE, random_policy(0, THREE, max_age=None), age_cap=4).block_until_ready()


@pytest.mark.quick
def test_a_policy_file_with_a_stray_entry(tmp_path):
    path = shutil.copy(ROOT / "tests" / "fixtures" / "format1" / "table" / "policy.npz", tmp_path)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("notes.txt", "from Tuesday")
    with pytest.raises(InputError, match=r"notes\.txt.* no array"):
        qrjax.load_policy(path)


@pytest.mark.parametrize(
    ("chain", "cutoff"),
    [
        (L20, 700),
        (L20.replace(segments=3, segment_km=90, coherence_ms=200), 5000),
        (Hardware(3, p=1e-4, coherence_steps=3e4), 9000),
        (THREE.replace(coherence_ms=(4, 1, 2, 4)), 5),
    ],
    ids=["long cut-off", "slow", "rare", "unequal"],
)
def test_jit_and_vmap_do_not_change_the_key_rate(chain, cutoff):
    def rate(hardware):
        return key_rate(hardware, Cutoff(cutoff))

    true = exact_rate(chain, cutoff).key_rate
    both = jax.tree.map(lambda leaf: jnp.array([leaf, leaf]), chain)
    for found in (rate(chain), jax.jit(rate)(chain), *jax.vmap(rate)(both)):
        assert found == pytest.approx(true, rel=2e-5, abs=0)


@pytest.mark.parametrize("memory", [10, 1e3])
def test_a_grid_does_not_blur_memories_far_shorter_than_the_cutoff(memory):
    p, cutoff = 1e-5, 200_000
    chain, q, decay = Hardware(2, p=p, coherence_steps=memory), 1 - p, np.exp(-1 / memory)
    # The second link comes with the first, or up to c − 1 steps after it.
    pairs = p * p + 2 * p * q * (1 - q ** (cutoff - 1))
    xx = decay**2 * (p * p + 2 * p * p * q * decay / (1 - q * decay)) / pairs
    rate = exact_rate(chain, cutoff)
    assert rate.xx == pytest.approx(xx, rel=1e-5) and rate.error < 1e-4 * rate.key_rate
    assert key_rate(chain, Cutoff(cutoff)) == pytest.approx(rate.key_rate, rel=1e-5, abs=0)


def test_clocks_of_very_different_speeds_are_solved_to_the_end():
    chain = Hardware(2, p=1e-6, coherence_steps=[1e8, 1e8, 10])
    rate, sampled = exact_rate(chain, 10), sampled_rate(chain, 10, steps=2**22)
    # The slow link waits 1e6 steps for the other, at a pace of 1e-7, and then that ages by 1/2.
    error = (1 - np.exp(-0.5 / 10) / (1 + 0.1 / 10)) / 2
    true = 5e-7 * (1 + error * np.log2(error) + (1 - error) * np.log2(1 - error))
    assert rate.key_rate == pytest.approx(true, rel=1e-4, abs=0)
    assert agrees(sampled, rate.key_rate, rate.error)
    slope = jax.grad(key_rate)(chain, Cutoff(10))
    assert 1e-6 * slope.p / rate.key_rate == pytest.approx(1, abs=0.05)


@pytest.mark.quick
def test_a_chain_that_ends_in_one_of_two_traps_is_weighted_by_their_chances():
    slow = 1e-7
    moves = sparse.csr_array([[1 - 4 * slow, slow, 3 * slow], [0, 1, 0], [0, 0, 1]])
    visits = linear.steady_visits(moves, np.array([1.0, 2.0, 1.0]), np.ones(3))
    np.testing.assert_allclose(visits, [0, 1 / 8, 3 / 4], rtol=1e-8)


@pytest.mark.quick
def test_an_iteration_that_cannot_finish_is_refused(monkeypatch):
    monkeypatch.setattr(linear, "LARGEST_LU", 0)
    with pytest.raises(InputError, match="does not settle"):
        linear.series_sum(sparse.csr_array([[0, 1], [1 - 1e-9, 0]]), np.ones(2))


def test_a_grid_refuses_a_policy_that_it_cannot_resolve():
    chain, policy = Hardware(3, p=1e-4, coherence_steps=1e5), Cutoff([3, 10**5])
    with pytest.raises(InputError, match="Sample its rate"):
        exact_rate(chain, policy)
    with pytest.warns(UserWarning, match="too coarse"):
        key_rate(chain, policy).block_until_ready()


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
        functools.partial(own, policy=Boastful()) for own in (exact_rate, sampled_rate)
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


def test_a_broken_bound_shows(monkeypatch):
    rewards = optimum.optimistic_rewards
    monkeypatch.setattr(optimum, "optimistic_rewards", lambda *given: 0.9 * rewards(*given))
    with pytest.raises(AssertionError, match="above the bound"):
        qrjax.solve_optimum(THREE)


def test_a_next_look_that_comes_too_late_is_refused():
    class Forgetful:
        def keep(self, links):
            return links.age < 3000

        def next_look(self, links, acted):
            return 20_000

    with pytest.raises(InputError, match="next_look"):
        sampled_rate(Hardware(2, p=1e-4, coherence_steps=1e4), Forgetful(), steps=2**16)
