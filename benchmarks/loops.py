"""Four segments under a cut-off as scalar numba loops, step by step and event by event."""

from __future__ import annotations

import math
import statistics
import time
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

from qrjax.physics.steps import Physics

SEGMENTS = 4


@numba.njit(inline="always")
def _xorshift(state: np.uint64) -> np.uint64:
    """Far cheaper than numba's own generator."""
    state ^= state << np.uint64(13)
    state ^= state >> np.uint64(7)
    return state ^ (state << np.uint64(17))


@numba.njit(inline="always")
def _finish_step(
    far: np.ndarray, near: np.ndarray, age: np.ndarray, decay: float, cutoff: int
) -> float:
    """Swaps, delivers and discards. Returns the delivered pair's correlation, or 0."""
    for node in range(1, SEGMENTS):
        if far[node] and near[node] >= 0:
            left, right = near[node], far[node]
            far[left], near[right], age[left] = right, left, age[left] + age[node]
            far[node], near[node] = 0, -1
    xx = 0.0
    if far[0] == SEGMENTS:
        xx, far[0], near[SEGMENTS] = math.exp(-decay * age[0]), 0, -1
    for i in range(SEGMENTS):
        if far[i] and age[i] >= cutoff:
            near[far[i]], far[i] = -1, 0
    return xx


@numba.njit(nogil=True)
def _by_steps(seed: int, steps: int, chance: float, decay: float, cutoff: int) -> tuple[int, int]:
    state, threshold = np.uint64(88172645463325252 + seed), np.uint64(chance * 2.0**64)
    far, age = np.zeros(SEGMENTS + 1, np.int64), np.zeros(SEGMENTS + 1, np.int64)
    near, pairs = np.full(SEGMENTS + 1, -1), 0
    for _ in range(steps):
        for i in range(SEGMENTS):
            if far[i]:
                age[i] += 1
            elif near[i + 1] < 0:
                state = _xorshift(state)
                if state < threshold:
                    far[i], age[i], near[i + 1] = i + 1, 1, i
        pairs += _finish_step(far, near, age, decay, cutoff) > 0
    return steps, pairs


@numba.njit(nogil=True)
def _by_events(seed: int, events: int, chance: float, decay: float, cutoff: int) -> tuple[int, int]:
    """A free segment draws the step of its next link once, so an event takes about one draw."""
    state, scale = np.uint64(88172645463325252 + seed), 1 / math.log1p(-chance)
    far, age = np.zeros(SEGMENTS + 1, np.int64), np.zeros(SEGMENTS + 1, np.int64)
    near, due = np.full(SEGMENTS + 1, -1), np.zeros(SEGMENTS, np.int64)
    now = pairs = 0
    for _ in range(events):
        soonest = 2**62
        for i in range(SEGMENTS):
            if far[i]:
                soonest = min(soonest, now + cutoff - age[i])
            elif near[i + 1] < 0:
                if due[i] <= now:
                    state = _xorshift(state)
                    due[i] = now + 1 + int(math.log((state >> np.uint64(11)) * 2.0**-53) * scale)
                soonest = min(soonest, due[i])
        for i in range(SEGMENTS):
            if far[i]:
                age[i] += soonest - now
            elif due[i] == soonest:
                far[i], age[i], near[i + 1] = i + 1, 1, i
        now = soonest
        pairs += _finish_step(far, near, age, decay, cutoff) > 0
    return now, pairs


def numba_jumps(physics: Physics, cutoff: int, cores: int) -> tuple[float, float]:
    """Steps a second, or events where links are rare, with a thread a core; and pairs per step."""
    loop, jumps = _by_events if physics.skips else _by_steps, 2 * 10**7
    chain = (float(physics.link_success[0]), 1 / physics.memory_steps, cutoff)
    loop(0, 10, *chain)
    seconds = []
    with ThreadPoolExecutor(cores) as threads:
        for _ in range(5):
            began = time.perf_counter()
            steps, pairs = np.sum([*threads.map(lambda n: loop(n, jumps, *chain), range(cores))], 0)
            seconds.append(time.perf_counter() - began)
    return cores * jumps / statistics.median(seconds), pairs / steps
