"""What the `env.` keys make of one step, worked out again with no code of qrjax."""

import math
from typing import NamedTuple

import numpy as np

from tests.photon_paths import counted


class Chain(NamedTuple):
    segments: int
    memories: list  # by node
    measuring: bool
    local: bool
    ranking: str
    step_s: float  # 1 where a step has no duration
    chance: list  # of a link in a step, by segment
    link_state: list  # (xx, yy, zz) by segment
    swap_state: list  # by node
    swap_success: float
    weight: list  # by node
    decay: list  # ln of what a step leaves of (xx, yy, zz), by node
    loss: list  # the hazard of a stored qubit, by node
    gate: list  # λ of a distillation's gate, by node
    fading: list  # the hazard of vanishing unnoticed, by node
    reset: list  # whole steps, by node


def _each(value, count):
    return np.array(value, float) * np.ones(count)


def _pauli(errors):
    x, y, z = errors
    return np.array([1 - 2 * (y + z), 1 - 2 * (x + z), 1 - 2 * (x + y)])


def _states(env, name, count):
    if f"{name}_fidelity" in env:
        return [
            np.full(3, (4 * fidelity - 1) / 3) for fidelity in _each(env[f"{name}_fidelity"], count)
        ]
    return [_pauli(env.get(f"{name}_error", (0, 0, 0)))] * count


def _photons(env, n, transmission):
    """Each segment's chance in a try and its state, by counting the photons' paths."""
    dark = _each(env.get("dark_count", 0), n)
    if "dark_count_hz" in env:
        dark = 1 - np.exp(-_each(env["dark_count_hz"], n) * env["window_ns"] / 1e9)
    left = _each(env["station_km"], n) / env["segment_km"] if "station_km" in env else 0.5
    left = _each(env.get("station_loss_share", left), n)
    arms = (_each(env["photon_efficiency"], n) * [transmission**left, transmission ** (1 - left)]).T
    others = {"visibility": 1, "bright_state": 0.5, "phase_noise_rad": 0}
    columns = (_each(env.get(name, default), n) for name, default in others.items())
    by_segment = [
        counted(env["herald"], *segment) for segment in zip(arms, dark, *columns, strict=True)
    ]
    return np.array([chance for chance, _ in by_segment]), [state for _, state in by_segment]


def _links(env, n):
    """Each segment's chance in a step, its new link's state, and the step in ms or None."""
    states, tries, step_ms = _states(env, "link", n), env.get("modes", 1), None
    if "p" in env:
        chance = _each(env["p"], n)
    else:
        km = _each(env["segment_km"], n)
        chance = env.get("efficiency", 1) * 10 ** (-env["attenuation_db_per_km"] * km / 10)
        left = _each(env.get("station_km", km / 2), n)
        attempts = env.get("flights", 1) * 2 * np.maximum(left, km - left) / 200 + env.get(
            "overhead_ms", 0
        )
        step_ms = attempts.max()
        tries = tries * step_ms / attempts if env.get("clock") == "own" else tries
    if "herald" in env:
        chance, heralded = _photons(env, n, chance)
        states = [state * more for state, more in zip(states, heralded, strict=True)]
    if "attempt_ms" in env:
        step_ms = np.max(env["attempt_ms"])
        tries = tries * step_ms / _each(env["attempt_ms"], n)
    return -np.expm1(tries * np.log1p(-chance)), states, step_ms


def chain_of(env):
    n, measuring = env["segments"], env.get("end_nodes") == "measure"
    chance, link_state, step_ms = _links(env, n)
    stores = np.array([not (measuring and node in (0, n)) for node in range(n + 1)])

    def per_step(name):
        """τ0 over each node's time constant."""
        if f"{name}_ms" in env:
            return stores * step_ms / _each(env[f"{name}_ms"], n + 1)
        return stores / _each(env.get(f"{name}_steps", math.inf), n + 1)

    dephasing = per_step("t2") + per_step("coherence") / 2
    weight = dephasing / dephasing.max() if dephasing.max() else 1.0 * stores
    flips = np.log(_pauli(env.get("memory_error", (0, 0, 0))))
    decay = np.outer(dephasing, [1, 1, 0]) + np.outer(per_step("t1"), [0, 0, 1])
    decay += (per_step("depolarizing")[:, None] - np.outer(stores, flips)) / 2
    reset = np.divide(env["reset_ms"], step_ms) if "reset_ms" in env else env.get("reset_steps", 0)
    return Chain(
        n,
        np.where(stores | ~stores.any(), env.get("memories", 1), math.inf).tolist(),
        measuring,
        env.get("knowledge") == "local"
        and (n > 1 or (env.get("distillation", False) and env.get("end_nodes") != "measure")),
        env.get("ranking", "longest"),
        1 if step_ms is None else step_ms / 1e3,
        chance.tolist(),
        link_state,
        [None, *_states(env, "swap", n - 1), None],
        env.get("swap_success", 1),
        weight.tolist(),
        list(-decay),
        (per_step("loss") / 2).tolist(),
        ((4 * _each(env.get("distillation_fidelity", 1), n + 1) - 1) / 3).tolist(),
        per_step("retrieval").tolist(),
        (stores * np.ceil(np.round(reset, 9))).astype(int).tolist(),
    )
