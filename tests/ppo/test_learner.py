import dataclasses
import functools
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from qrjax import (
    Cutoff,
    Hardware,
    Means,
    bb84,
)
from qrjax.chain.devices import AXIS, REPLICATED, mesh_for
from qrjax.chain.layout import Layout
from qrjax.chain.views import state_of
from qrjax.errors import InputError, TooLargeError
from qrjax.networks.features import Clock
from qrjax.networks.link_features import link_view
from qrjax.physics.conversion import physics_of
from qrjax.physics.objectives import BB84
from qrjax.policies.learned import NetworkPolicy
from qrjax.ppo import losses, returns
from qrjax.ppo.companion import companion_chain
from qrjax.ppo.config import PPOConfig
from qrjax.ppo.defaults import age_resolution, make_plan, tick_steps
from qrjax.ppo.descent import mean_gradient
from qrjax.ppo.losses import Decisions
from qrjax.ppo.ppo import gae, train_scan
from qrjax.ppo.trainer import Trainer, fitting_start
from qrjax.sampling.record import record_steps
from qrjax.study.comparing.comparison import Comparison
from qrjax.study.learning import training_warnings
from qrjax.study.learning_curve import LearningCurve
from qrjax.study.scoring.rate import Rate
from qrjax.study.scoring.scorer import Scorer
from qrjax.study.scoring.solution import Scored
from tests.helpers import L20, only_on_a_cpu, random_policy


@pytest.mark.quick
def test_the_papers_returns_follow_their_definitions():
    rng = np.random.default_rng(0)
    pairs, xx = rng.random(12) < 0.5, rng.uniform(0.2, 0.9, 12)
    delivered = Means(*(jnp.float32(pairs * field) for field in (1, xx, xx, 0, 0)))

    def key_from(start):
        return (
            float(bb84(Means(*(field[start:].mean() for field in delivered))))
            if start < 12
            else 0.0
        )

    rest = np.array([key_from(t + 1) for t in range(12)])
    discounted = [sum(0.8**lag * rest[t + lag] for lag in range(12 - t)) for t in range(12)]
    for kind, expected in (
        ("rest_of_trajectory", rest),
        ("episodic", [key_from(0)] * 12),
        ("discounted", discounted),
    ):
        np.testing.assert_allclose(
            returns.paper_returns(kind, bb84, delivered, jnp.ones(12), 0.8), expected, rtol=1e-5
        )


@pytest.mark.quick
def test_gae_and_its_weights():
    errors = jnp.array([1.0, 2.0, 4.0])
    np.testing.assert_allclose(gae(errors, 0.5, jnp.ones(3)), [3, 4, 4, 0])
    np.testing.assert_allclose(gae(errors, 0.5, jnp.array([2.0, 0.5, 1.0])), [3, 2, 4, 0])


@pytest.mark.parametrize(
    ("env", "ppo", "named"),
    [
        ({"swap_control": True}, {}, "env.swap_control=false: give the same"),
        ({}, {"width": 7}, "with ppo.width=32: give the same"),
        ({"memories": 2}, {}, "ppo.network=dense and env.memories=1"),
        ({"segments": 3}, {}, "fits only env.segments=4"),
    ],
)
def test_a_start_that_does_not_fit_names_the_key_that_differs(env, ppo, named):
    plan, tuning = make_plan(PPOConfig(), physics_of(L20), BB84)
    saved = NetworkPolicy({}, tuning.clock, plan.actor, plan.layout)
    assert fitting_start(saved, plan) is saved
    other, _ = make_plan(PPOConfig(**ppo), physics_of(L20.replace(**env)), BB84)
    with pytest.raises(InputError, match=f"^init=a .*{named}"):
        fitting_start(saved, other, "init=a")
    with pytest.raises(InputError, match="holds no network"):
        fitting_start(Cutoff(3), plan)


@pytest.mark.parametrize(
    "keys",
    [{}, {"end_nodes": "measure", "link_fidelity": 0.99}, {"t1_ms": 9, "reset_ms": 0.2}],
    ids=["paper", "measuring", "resets"],
)
def test_the_companion_of_a_short_chain_is_the_same_hardware_twice_as_long(keys):
    chain = Hardware(8, 20, 2, **keys)
    plan, _ = make_plan(PPOConfig(), physics_of(chain), BB84)
    made = companion_chain(plan.companion, physics_of(chain))
    direct = physics_of(chain.replace(segments=16))
    assert plan.companion.layout == Layout.of(direct)
    chex.assert_trees_all_close(jax.tree.leaves(made), jax.tree.leaves(direct))


@pytest.mark.quick
def test_a_link_sees_its_own_neighbours_and_depth():
    ages = np.zeros((1, 13, 13), int)
    for link, age in {(0, 1): 2, (3, 10): 30, (4, 6): 5, (7, 8): 3}.items():
        ages[(0, *link)] = age
    slots = link_view(state_of(ages), Clock(np.float32(1), np.float32(1)), None, False, "all")
    features = np.asarray(slots.features)[:, :4, 0]
    assert slots.nested[:, 0].tolist() == [False, False, True, True, False, False]
    for first, ways, neighbours in (
        (7, [0, 2, 1, 1], [0, 2, 0, 5]),
        (12, [2, 2, 1, 2], [30, 0, 3, 0]),
    ):
        has_neighbour, nearness, _, _, log_age = features[first : first + 5]
        np.testing.assert_allclose(2 / nearness - 1, ways, atol=1e-5)
        np.testing.assert_allclose(has_neighbour * np.exp(log_age), neighbours, rtol=1e-5)


@pytest.mark.quick
def test_a_policy_that_delivers_nothing_is_reported():
    def scored(key_rate, raw_rate):
        return Scored(
            Cutoff(),
            Rate(key_rate, 0.1, "sampled", raw_rate, 1, 1, 1, 1, hardware=L20, objective=BB84),
            {},
        )

    policies = {"best_cutoff": scored(5.0, 50.0), "learned": scored(None, 0.0)}
    assert (
        "too few pairs to match qrjax's own rule (best cut-off)"
        in Comparison(L20, BB84, policies).shortfalls("learned")[0]
    )
    assert not Comparison(L20, BB84, {**policies, "learned": scored(None, 40.0)}).shortfalls(
        "learned"
    )


@pytest.mark.parametrize("kind", ["dense", "shared"])
def test_a_network_sees_no_age_past_its_horizon(kind):
    ages = np.zeros((2, 5, 5), int)
    ages[:, 0, 1], ages[:, 2, 4] = 3, [8, 500]
    chances = random_policy(0, L20, kind).keep_probability(ages)
    assert 0 < chances[0, 0, 1] == chances[1, 0, 1] < 1 and not chances[:, 2, 4].any()


@pytest.mark.parametrize(
    ("advantage", "restart"), [("gae", "random"), ("rest_of_trajectory", "empty")]
)
@pytest.mark.slow
def test_the_other_advantages_learn_with_several_seeds_at_once(advantage, restart):
    config = PPOConfig(
        1e6,
        envs=64,
        rollout=128,
        network="raw",
        advantage=advantage,
        restart=restart,
        kl_limit=0.05,
    )
    trainer = Trainer(L20, config, seeds=[0, 1])
    rows = trainer.run()
    curves = [LearningCurve.of(trainer, member, rows, Scorer(L20)).points for member in range(2)]
    assert curves[0] != curves[1]
    assert all(curve[-1][1] > max(290, 1.1 * curve[0][1]) for curve in curves)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "network"),
    [({"swap_control": True, "swap_success": 0.4}, "dense"), ({}, "shared")],
    ids=["swap control", "shared"],
)
def test_a_short_training_gains_key(keys, network):
    trainer = Trainer(L20.replace(segments=3, **keys), PPOConfig(steps=5e5, network=network))
    rows = trainer.run()
    assert (
        trainer.key_rate(rows[-5:]) > 1.1 * trainer.key_rate(rows[:2]) and not rows[-1]["skipped"]
    )
    if network == "shared":
        policy, longer = trainer.policy(0, rows), Trainer(L20.replace(segments=9), PPOConfig())
        longer.start_from(policy, None)
        np.testing.assert_array_equal(
            longer.weights("actor", 0)["keep_output"]["kernel"],
            policy.params["keep_output"]["kernel"],
        )


def test_a_non_finite_update_is_skipped_and_counted():
    trainer = Trainer(L20, PPOConfig(steps=3 * 8 * 1920))
    state = trainer.gather()
    broken = jax.tree.map(lambda weights: weights * np.nan, state.critic.params)
    trainer.load(state._replace(critic=state.critic._replace(params=broken)))
    rows = trainer.run()
    assert [row["skipped"] for row in rows] == [1, 2, 3]
    assert jax.tree.all(jax.tree.map(np.array_equal, trainer.gather().actor, state.actor))
    assert "3 updates were not finite" in training_warnings(trainer, rows, trainer.policy(0, []))[0]


@pytest.mark.slow
def test_a_thin_sample_is_reported():
    trainer = Trainer(Hardware(segment_km=70, coherence_ms=0.1), PPOConfig(steps=2e5))
    assert "too thin" in training_warnings(trainer, trainer.run(), trainer.policy(0, []))[0]


@only_on_a_cpu  # which can be split in two
def test_the_gradient_on_two_devices_is_the_gradient_on_one():
    trainer, rng = Trainer(L20, PPOConfig()), np.random.default_rng(0)
    held = jax.tree.map(lambda rows: rows[0], record_steps(trainer.physics, Cutoff(7), 0, 256).held)
    logits = rng.normal(size=(4, 256)).astype(np.float32)
    batch = (
        Decisions(
            trainer.plan.actor.view(held, trainer.tuning.clock, None),
            logits > 0,
            logits,
            held.far > 0,
            *rng.normal(size=(2, 256)).astype(np.float32),
        ),
    )
    loss = functools.partial(losses.actor_loss_of, trainer.plan, trainer.tuning, 0.1)
    params = trainer.weights("actor", 0)
    by_chain = jax.tree.map(lambda leaf: jax.P(*[None] * (leaf.ndim - 1), AXIS), batch)
    mesh = mesh_for(256, jax.devices())
    sharded = jax.shard_map(
        functools.partial(mean_gradient, loss),
        mesh=mesh,
        in_specs=(REPLICATED, by_chain),
        out_specs=REPLICATED,
        check_vma=False,
    )
    whole = jax.flatten_util.ravel_pytree(jax.jit(jax.grad(loss, has_aux=True))(params, batch)[0])[
        0
    ]
    assert mesh.size == 2 and np.abs(whole).max() > 1e-4
    np.testing.assert_allclose(jax.jit(sharded)(params, batch)[0], whole, atol=1e-6)


@pytest.mark.parametrize(
    "keys",
    [{}, {"segments": 8}, {"memories": 2}, {"knowledge": "local", "end_nodes": "measure"}],
    ids=str,
)
def test_training_lowers_for_gpu_and_tpu_as_one_scan(keys):
    trainer = Trainer(L20.replace(**keys), PPOConfig())
    arguments = (trainer.state, trainer.physics, trainer.tuning, trainer.plan, trainer.mesh, 10)
    scan = jax.jit(train_scan.__wrapped__, static_argnums=(3, 4, 5))
    exported = jax.export.export(scan, platforms=["cuda", "tpu"])(*arguments)
    assert exported.platforms == ("cuda", "tpu") and "callback" not in exported.mlir_module()
    products = re.findall(r"stablehlo.dot_general .*", exported.mlir_module())
    assert products and all("[HIGHEST, HIGHEST]" in product for product in products)
    (sharded,) = [
        eqn for eqn in scan.trace(*arguments).jaxpr.eqns if eqn.primitive.name == "shard_map"
    ]
    assert [eqn.primitive.name for eqn in sharded.params["jaxpr"].eqns].count("scan") == 1


@pytest.mark.quick
def test_a_batch_past_the_memory_limit_is_refused():
    with pytest.raises(TooLargeError, match=r"ppo\.envs.*GB"):
        Trainer(L20.replace(segments=256), dataclasses.replace(PPOConfig(), envs=2**22))


@pytest.mark.quick
def test_the_actors_loss_and_divergence_follow_their_definitions():
    old, new = np.float32([[0.0, 2.0]]), np.float32([[1.0, -1.0]])
    action, ones = np.array([[True, False]]), np.ones(2, np.float32)
    taken = Decisions(None, action, old, np.ones((1, 2), bool), ones, ones)
    loss, kl = losses.actor_loss(new, taken, 1e3, 0.5)
    p, q = 1 / (1 + np.exp(-old)), 1 / (1 + np.exp(-new))
    ratio = np.where(action, q / p, (1 - q) / (1 - p))
    entropy = -q * np.log(q) - (1 - q) * np.log(1 - q)
    assert loss == pytest.approx(-np.mean(ratio + 0.5 * entropy), rel=1e-5)
    divergence = p * np.log(p / q) + (1 - p) * np.log((1 - p) / (1 - q))
    assert kl == pytest.approx(divergence.mean(), rel=1e-5)
    with pytest.raises(AssertionError, match="shape"):
        losses.actor_loss(new[:, :1], taken, 0.2, 0.0)


def test_other_hardware_and_settings_trace_training_no_second_time():
    scan = jax.jit(chex.assert_max_traces(train_scan.__wrapped__, 1), static_argnums=(3, 4, 5))
    for chain, rate in ((L20, 0.01), (L20.replace(segment_km=25, coherence_ms=3), 0.002)):
        trainer = Trainer(chain, PPOConfig(envs=64, actor_lr=rate))
        scan.trace(trainer.state, trainer.physics, trainer.tuning, trainer.plan, trainer.mesh, 2)


@pytest.mark.quick
def test_unequal_noise_has_no_longer_companion_and_a_reset_no_random_start():
    for keys in ({"loss_ms": [9, 1, *[9] * 7]}, {"link_fidelity": [0.9, *[1] * 7]}):
        assert (
            make_plan(PPOConfig(), physics_of(Hardware(8, 20, 2, **keys)), BB84)[0].companion
            is None
        )
    with pytest.raises(InputError, match="restart=random"):
        make_plan(PPOConfig(restart="random"), physics_of(L20.replace(reset_steps=2)), BB84)


@pytest.mark.quick
@pytest.mark.parametrize("good_ms", [450, 900, 2500])
def test_a_link_at_a_good_memory_leaves_its_first_cell_within_half_a_tick(good_ms):
    chain = Hardware(segment_km=[18, 61, 33], efficiency=0.02, t2_ms=[good_ms, 450, *[good_ms] * 2])
    physics = physics_of(chain)
    steps_a_cell = age_resolution(physics, listens=False) * good_ms / 450
    assert tick_steps(physics) / 4 < steps_a_cell <= tick_steps(physics) / 2
