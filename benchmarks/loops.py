"""Four segments under a cut-off as scalar numba loops, step by step and event by event."""

from __future__ import annotations

import math
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

from benchmarks.local_loop import with_delays, with_delays_by_events
from benchmarks.xorshift import xorshift
from qrjax.physics.steps import Physics

SEGMENTS = 4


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
                state = xorshift(state)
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
                    state = xorshift(state)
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


@numba.njit(nogil=True)
def _with_memories(
    seed: int, steps: int, chance: float, memories: float, cutoff: int
) -> tuple[int, int]:
    """A list of links. Each node joins its longest ones first, and the youngest among equals."""
    state, threshold = np.uint64(88172645463325252 + seed), np.uint64(chance * 2.0**64)
    size, count, pairs = SEGMENTS * int(memories), 0, 0
    near, far, age = np.zeros(size, np.int64), np.zeros(size, np.int64), np.zeros(size, np.int64)
    rank, leaving, arriving = near.copy(), np.zeros(SEGMENTS + 1), np.zeros(SEGMENTS + 1)
    for _ in range(steps):
        for i in range(SEGMENTS):
            for _ in range(int(memories - max(leaving[i], arriving[i + 1]))):
                state = xorshift(state)
                if state < threshold:
                    near[count], far[count], age[count], count = i, i + 1, 0, count + 1
                    leaving[i], arriving[i + 1] = leaving[i] + 1, arriving[i + 1] + 1
        for at in range(count):
            age[at] += 1
            # Both nodes of a segment must break a tie alike, also once one of them has joined.
            rank[at] = ((far[at] - near[at]) * 2**20 - age[at]) * size - at
        for node in range(1, SEGMENTS):
            while leaving[node] and arriving[node]:
                left = right = -1
                for at in range(count):
                    if far[at] == node and (left < 0 or rank[at] > rank[left]):
                        left = at
                    if near[at] == node and (right < 0 or rank[at] > rank[right]):
                        right = at
                far[left], age[left], rank[left] = far[right], age[left] + age[right], rank[right]
                near[right] = far[right] = -1
                leaving[node], arriving[node] = leaving[node] - 1, arriving[node] - 1
        kept = 0
        for at in range(count):
            whole = far[at] - near[at] == SEGMENTS
            pairs += whole
            if far[at] > 0 and (whole or age[at] >= cutoff):
                leaving[near[at]] -= 1
                arriving[far[at]] -= 1
            elif far[at] > 0:
                near[kept], far[kept], age[kept], kept = near[at], far[at], age[at], kept + 1
        count = kept
    return steps, pairs


def timers_by_reach(first: int) -> list[int]:
    return [first * reach for reach in range(1, SEGMENTS)]


def numba_run(physics: Physics, cutoff: int, cores: int) -> tuple[int, float]:
    """About a fifth of a second with a thread a core. Returns the steps, and pairs per step."""
    loop, jumps = _by_events if physics.skips else _by_steps, 8 * 10**6
    chain = (float(physics.link_success[0]), 1 / physics.memory_steps, cutoff)
    if physics.local and physics.skips:
        loop, chain = with_delays_by_events, (chain[0], np.array(timers_by_reach(cutoff)))
        jumps = 4 * 10**6
    elif physics.memories > 1:
        loop = with_delays if physics.local else _with_memories
        jumps, chain = 10**6, (chain[0], float(physics.memories), cutoff)
    with ThreadPoolExecutor(cores) as threads:
        steps, pairs = np.sum([*threads.map(lambda n: loop(n, jumps, *chain), range(cores))], 0)
    return int(steps), pairs / steps
