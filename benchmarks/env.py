"""Steps a second in a user's own loop: a plain `jit`, `vmap` over 4,096 keys, and `scan`.

`python benchmarks/env.py [KEYS]` needs only the public names, so it also times another checkout
that PYTHONPATH names. Each step splits a key for every chain, and sums the reward or the pairs.
"""

from __future__ import annotations

import functools
import sys
import timeit
from collections.abc import Callable
from typing import Any

import jax

import qrjax

CHAINS = int(sys.argv[1]) if sys.argv[1:] else 4096
DELAYED = qrjax.Hardware.preset("L35_tau1", memories=3, knowledge="local", end_nodes="measure")
Step = Callable[[jax.Array, Any], tuple[Any, jax.Array]]


def steps_a_second(step: Step, start: Callable[[jax.Array], Any], steps: int) -> float:
    def all_chains(states: Any, key: jax.Array) -> tuple[Any, jax.Array]:
        states, paid = jax.vmap(step)(jax.random.split(key, CHAINS), states)
        return states, paid.sum()

    run = jax.jit(functools.partial(jax.lax.scan, all_chains))
    states = jax.vmap(start)(jax.random.split(jax.random.key(0), CHAINS))
    keys = jax.random.split(jax.random.key(1), steps)
    times = timeit.repeat(lambda: jax.block_until_ready(run(states, keys)), number=1, repeat=8)
    return CHAINS * steps / min(times)


def of_step(chain: qrjax.Hardware, cutoff: int, steps: int) -> float:
    def step(key: jax.Array, links: Any) -> tuple[Any, jax.Array]:
        links, ages = qrjax.step(key, links, qrjax.Cutoff(cutoff), chain)
        return links, ages > 0

    return steps_a_second(step, lambda _: qrjax.Links.empty(chain), steps)


def of_env(chain: qrjax.Hardware, cutoff: int, steps: int) -> float:
    env = qrjax.Env(chain)
    clock = env.features.index("timer" if chain.has_delays else "age")

    def step(key: jax.Array, carry: Any) -> tuple[Any, jax.Array]:
        obs, state, reward, *_ = env.step(key, carry[1], carry[0][:, clock] < cutoff)
        return (obs, state), reward

    return steps_a_second(step, env.reset, steps)


if __name__ == "__main__":
    ways = {"step": of_step} | ({"Env": of_env} if "Env" in qrjax.__all__ else {})
    for name, case in (
        ("L20_tau1", (qrjax.Hardware.preset("L20_tau1"), 7, 200)),
        ("three memories and delays", (DELAYED, 4, 10)),
    ):
        speeds = (f"{way} {measure(*case) / 1e6:.3g}" for way, measure in ways.items())
        print(f"{name}, in millions: {', '.join(speeds)}", flush=True)
