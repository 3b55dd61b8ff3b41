"""The learner and the tuner against fixed marks: `python -m benchmarks.learning [WORD]`.

The tests train each model once, and briefly. These checks take minutes, so run them after a change
to the learner, its features or the tuner. WORD picks those that have it in their names.
"""

from __future__ import annotations

import sys
import time
import traceback

import numpy as np

import qrjax
from qrjax import Cutoff, Hardware, compare, exact_rate, learn, sampled_rate, solve_optimum
from qrjax.commands.runtime import configure_jax, default_devices
from qrjax.ppo.config import PPOConfig
from qrjax.ppo.trainer import Trainer
from qrjax.study.comparing.baselines import Baselines
from qrjax.study.scoring.scorer import Scorer
from tests.chain.test_memories import TWO
from tests.exact.test_correlations import OWN
from tests.helpers import L20


def check_training_finds_key_where_keeping_everything_gives_none() -> None:
    chain = L20.replace(coherence_ms=5, depolarizing_ms=4.2)
    assert exact_rate(chain, Cutoff()).key_rate == 0
    assert (
        exact_rate(chain, learn(chain, steps=5e6)).key_rate
        > 0.95 * solve_optimum(chain).rate.key_rate
        > 0
    )


def check_learned_swaps_beat_every_policy_that_swaps_at_once() -> None:
    chain = Hardware(p=0.8, coherence_steps=40, swap_success=0.4, swap_control=True).as_in_paper()
    at_once = solve_optimum(chain.replace(swap_control=False)).rate.upper_bound
    trainer = Trainer(chain, PPOConfig(steps=3e6))
    learned = sampled_rate(chain, trainer.policy(0, trainer.run()), steps=2**20)
    assert learned.key_rate - learned.error > at_once


def check_a_shared_network_learns_and_runs_on_a_longer_chain() -> None:
    policy = learn(L20, network="shared", steps=1.5e6)
    assert exact_rate(L20, policy).key_rate > 360
    longer = sampled_rate(L20.replace(segments=6), policy, steps=2**19, chains=256)
    assert longer.key_rate - longer.error > 108.468  # the best cut-off there


def check_a_longer_chain_without_key_teaches_nothing() -> None:
    """Sixteen such segments have no key under any policy, so their best is to drop every link."""
    chain = Hardware(8, 20, 10, link_fidelity=0.985).as_in_paper()
    comparison = compare(
        chain, {"learned": learn(chain, steps=1.5e6)}, baselines="cutoff_by_length"
    )
    assert comparison["learned"].rate.key_rate > comparison["cutoff_by_length"].rate.key_rate


def check_a_policy_from_eight_segments_beats_the_tuned_rule_on_thirty_two() -> None:
    policy = learn(Hardware(8, 20, 2).as_in_paper(), steps=1.5e6)
    longer = sampled_rate(Hardware(32, 20, 2), policy, steps=2**18, chains=256)
    assert longer.key_rate - longer.error > 3.17  # the cut-off by length there


def check_a_long_chain_with_short_memories_keeps_delivering() -> None:
    chain = Hardware(16, p=0.4, coherence_steps=10).as_in_paper()
    trainer = Trainer(chain, PPOConfig(steps=1e6, envs=512))
    learned = sampled_rate(chain, trainer.policy(0, trainer.run()), steps=2**17, chains=128)
    assert learned.key_rate > 3 * sampled_rate(chain, Cutoff(), steps=2**20).key_rate


def check_a_network_learns_to_drop_and_rank_from_what_it_has_heard() -> None:
    chain = Hardware(3, p=0.4, coherence_steps=10, memories=2, knowledge="local").as_in_paper()
    policy = qrjax.learn(chain, steps=3e5, progress=False)
    habits = qrjax.habits(chain, policy, steps=2**19)
    rates = {name: solution.rate.key_rate for name, solution in habits.comparison.items()}
    assert rates["given"] > 0.99 * rates["cutoff_by_reach"] > rates["no_cutoff"]
    assert habits.node_sheet.rate.key_rate > 0.98 * rates["cutoff_by_reach"]
    assert habits.census() and habits.plot_timeline() is not None


def check_a_learned_policy_is_explained_and_runs_with_any_number_of_memories() -> None:
    policy = qrjax.learn(TWO, steps=1e6, progress=False)
    habits = qrjax.habits(TWO, policy, steps=2**19)
    rates = {name: solution.rate.key_rate for name, solution in habits.comparison.items()}
    assert rates["given"] > 0.98 * rates["cutoff_by_length"] > 1.1 * rates["best_cutoff"]
    assert 0 <= habits.observations["ranking"]["share_unlike_longest_first"] < 0.5
    assert habits.plot_timeline().collections and habits.census()
    links = [[(0, 1, age) for age in range(1, 17)]]
    keep = policy.choices(links, TWO.replace(memories=16)).keep[0]
    assert keep[0] > 0.5 > keep[-1]
    alone = qrjax.compare(
        TWO.replace(memories=1), {"learned": policy}, baselines="cutoff_by_length"
    )
    assert alone["learned"].rate.key_rate > 0.95 * alone["cutoff_by_length"].rate.key_rate


def check_the_learner_uses_the_carried_state() -> None:
    learned = exact_rate(OWN, qrjax.learn(OWN, steps=2e6, progress=False)).key_rate
    assert learned > 0.99 * qrjax.solve_optimum(OWN).rate.key_rate


def check_the_tuner_finds_the_straight_profile_of_a_long_chain() -> None:
    """Smooth profiles end 1.5% to 3% below this one, which a far longer search found."""
    chain = Hardware(32, 20, 2).as_in_paper()
    known = Cutoff.by_length(np.round(np.interp(range(1, 32), [1, 8, 21, 31], [1, 15, 39, 61])))
    tuned = Baselines(Scorer(chain)).rule("cutoff_by_length")
    ours, theirs = (sampled_rate(chain, rule, steps=2**23) for rule in (tuned, known))
    assert ours.key_rate + ours.error > 0.997 * theirs.key_rate > 3.13


def main() -> None:
    configure_jax(default_devices())
    word, missed = "".join(sys.argv[1:]), 0
    for name, check in list(globals().items()):
        if name.startswith("check_") and word in name:
            began, verdict = time.monotonic(), "met"
            try:
                check()
            except AssertionError:
                missed, verdict = missed + 1, f"MISSED\n{traceback.format_exc(-1)}"
            print(f"{name}, {time.monotonic() - began:.0f} s: {verdict}", flush=True)
    sys.exit(bool(missed))


if __name__ == "__main__":
    main()
