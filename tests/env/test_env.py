import functools
import runpy

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qrjax
from qrjax import Cutoff, Env, Hardware, InputError
from tests.helpers import L20, ROOT

SUMMED = ("pairs", "xx", "yy", "zz", "steps", "seconds")
DELAYED = Hardware(3, p=0.4, coherence_steps=40, memories=2, knowledge="local", end_nodes="measure")
KEY = jax.random.key(0)


def below(env, limit, column="age"):
    return lambda obs: obs[..., env.features.index(column)] < limit


def run(env, act, params=None, calls=600, chains=256):
    """The reward and the info of each call and chain, after a sixth of the calls."""

    def call(carry, key):
        obs, state = carry
        step = jax.vmap(env.step, (0, 0, 0, None))
        *carry, reward, _, _, info = step(jax.random.split(key, chains), state, act(obs), params)
        return tuple(carry), {"reward": reward, **{name: info[name] for name in SUMMED}}

    start = jax.vmap(env.reset, (0, None))(jax.random.split(KEY, chains), params)
    infos = jax.lax.scan(call, start, jax.random.split(KEY, calls))[1]
    return jax.tree.map(lambda by_call: by_call[calls // 6 :], infos)


def test_a_cutoff_earns_its_exact_key_and_the_reward_has_that_mean():
    env = Env(L20)
    infos = run(env, below(env, 7))
    key_rate, error = env.rate(infos)
    assert abs(key_rate - 328.055) < error < 0.03 * key_rate
    assert infos["reward"].mean() * 1e4 == pytest.approx(key_rate, rel=0.003)
    totals = env.rate(jax.tree.map(np.sum, infos))
    assert totals.key_rate == pytest.approx(key_rate, rel=1e-5) and np.isnan(totals.error)
    assert jax.jit(env.rate)(infos).error == pytest.approx(error, rel=1e-3)


def test_a_given_tangent_pays_less_than_the_key_except_at_its_own_means():
    env = Env(L20)
    own, other = (run(env, below(env, cutoff)) for cutoff in (7, 3))
    params = env.default_params.replace(weights=env.tangent(own))
    at_own, at_other = (run(env, below(env, cutoff), params)["reward"].mean() for cutoff in (7, 3))
    assert at_own * 1e4 == pytest.approx(env.rate(own).key_rate, rel=1e-4)
    assert at_other * 1e4 < 0.99 * env.rate(other).key_rate


def test_timers_read_off_the_observation_give_the_samplers_rate():
    env = Env(DELAYED)
    ours, theirs = (
        env.rate(run(env, below(env, 4, "timer"))),
        qrjax.sampled_rate(DELAYED, 4, steps=3e5),
    )
    assert abs(ours.key_rate - theirs.key_rate) < np.hypot(ours.error, theirs.error)
    assert ours.error < 0.02 * ours.key_rate


def test_skipping_idle_steps_keeps_the_rate():
    chain = Hardware(2, p=1e-4, coherence_steps=3e4)
    env = Env(chain, skip_idle=True)
    infos = run(env, lambda obs: jnp.ones(obs.shape[:-1], bool))
    key_rate, error = env.rate(infos)
    assert infos["steps"].mean() > 1000 and infos["steps"].max() == 1250
    assert abs(key_rate - qrjax.exact_rate(chain, Cutoff()).key_rate) < error < 0.04 * key_rate


def test_the_hardware_can_be_vmapped():
    env, times = Env(L20), [0.5, 4.0]

    def rate(coherence_ms):
        params = env.default_params.replace(coherence_ms=coherence_ms, segment_km=10)
        return env.rate(run(env, below(env, 7), params))

    rates, errors = jax.jit(jax.vmap(rate))(jnp.array(times))
    exact = [
        qrjax.exact_rate(L20.replace(coherence_ms=time, segment_km=10), 7).key_rate
        for time in times
    ]
    assert np.all(np.abs(rates - np.array(exact)) < errors) and rates[1] > 2 * rates[0]


def test_vmap_gives_each_chain_what_a_single_call_gives():
    chain = DELAYED.replace(swap_success=0.8, loss_steps=30)
    env, keys = Env(chain, actions=["priority", "swap"]), jax.random.split(KEY, (24, 3))
    obs, states = jax.vmap(env.reset)(keys[0])
    state, asked = env.reset(KEY)[1], []
    for three in keys:
        timers = obs[..., env.features.index("timer")]
        action = {"keep": timers < 6, "priority": -timers, "swap": timers != 1}
        many = jax.vmap(env.step)(three, states, action)
        one = env.step(three[1], state, jax.tree.map(lambda rows: rows[1], action))
        chex.assert_trees_all_close(jax.tree.map(lambda leaf: leaf[1], many), one, atol=1e-6)
        (obs, states), state = many[:2], one.state
        asked.append((one.obs[0, env.features.index("asks_keep")], one.info["steps"]))
    assert np.array_equal(asked, [(0, 1), (1, 0)] * 12) and states.pool.sums.pairs.sum() > 0
    assert env.actions == ("keep", "priority", "swap")


def test_gymnaxs_wrappers_run_and_an_episode_ends_in_an_empty_chain():
    wrappers = pytest.importorskip("gymnax.wrappers")
    plain = Env(L20)
    env = wrappers.LogWrapper(wrappers.FlattenObservationWrapper(plain))
    params = env.default_params.replace(max_steps_in_episode=30)
    obs, state = env.reset(KEY, params)
    empty, rewards = obs, []
    for key in jax.random.split(KEY, 30):
        action = env.action_space(params).sample(key) + 0.45
        obs, state, reward, terminated, truncated, info = env.step(key, state, action, params)
        rewards.append(reward)
    assert truncated and not terminated and info["returned_episode_lengths"] == 30
    assert info["returned_episode_returns"] == pytest.approx(sum(rewards)) != 0
    assert np.array_equal(obs, empty) and not np.array_equal(info["final_observation"], empty)
    assert (
        obs.shape == env.observation_space(params).shape
        and not plain.mask(obs.reshape(4, -1)).any()
    )


@pytest.mark.quick
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda env, state: Env(L20, actions=["priority"]), "give env.memories=2"),
        (lambda env, state: Env(L20, actions=["hold"]), "choose among keep"),
        (lambda env, state: env.step(KEY, state, np.ones(10)), "each of the 4 rows"),
        (lambda env, state: env.step(jax.random.split(KEY), state, True), "jax.vmap"),
        (lambda env, state: env.default_params.replace(segments=3), "another Env"),
        (lambda env, state: env.default_params.replace(coherence=3), "env.coherence_ms"),
        (lambda env, state: env.step(KEY, state, True, DELAYED), "another shape"),
        (
            lambda env, state: env.step(KEY, state, True, L20.replace(t1_ms=[9, 9, 3, 9, 9])),
            "reset the same params",
        ),
        (lambda env, state: env.step(0, state, True), "a JAX key"),
        (lambda env, state: env.step(KEY, np.zeros((4, 4)), True), "no state"),
        (lambda env, state: env.reset(jax.random.split(KEY)), "jax.vmap"),
        (lambda env, state: env.rate({"pairs": 1}), "no 'xx'"),
    ],
)
def test_bad_input_names_its_mend(call, message):
    env = Env(L20)
    with pytest.raises(InputError, match=message):
        call(env, env.reset(KEY)[1])


@pytest.mark.slow
def test_the_example_learner_beats_the_best_cutoff():
    example = runpy.run_path(str(ROOT / "examples/ppo.py"))
    weights = jax.jit(functools.partial(example["train"], Env(L20), updates=100))(KEY)
    assert qrjax.exact_rate(L20, example["Learned"](weights)).key_rate > 350
