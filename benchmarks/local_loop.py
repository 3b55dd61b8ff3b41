"""Nodes that know only what they have heard, as a scalar numba loop.

There are four segments and measuring ends. Step by step there are several memories and one timer.
Event by event there is one memory, and a timer for each reach.
"""

from __future__ import annotations

import math

import numba
import numpy as np

from benchmarks.xorshift import xorshift

SEGMENTS, NEVER = 4, 2**40
# A link's columns. Each end has the step in which its qubit was stored, or 0 if it has none; the
# link's number at that time; and the step in which notice of a death arrives there. The steps of
# the swaps follow, by node.
NODE, STORED, SERIAL, NOTICE, SWAPS = 0, 2, 4, 6, 8
LEFT, RIGHT = 0, 1


@numba.njit(inline="always")
def _rank(links: np.ndarray, at: int, end: int, step: int) -> int:
    """The longest reach first, then the lowest timer, then the link that was made first."""
    node, way, reach = links[at, NODE + end], 1 - 2 * end, 1
    length = links[at, NODE + RIGHT] - links[at, NODE + LEFT]
    while reach < length and links[at, SWAPS + node + way * reach] + reach <= step:
        reach += 1
    return (reach << 48) + (links[at, STORED + end] << 8) - links[at, SERIAL + end]


@numba.njit(inline="always")
def _first(links: np.ndarray, count: int, node: int, end: int, step: int) -> int:
    best, highest = -1, 0
    for at in range(count):
        if links[at, STORED + end] and links[at, NODE + end] == node:
            rank = _rank(links, at, end, step)
            if rank > highest:
                best, highest = at, rank
    return best


@numba.njit(inline="always")
def _join(links: np.ndarray, left: int, right: int, step: int) -> None:
    near, node, far = links[left, NODE], links[right, NODE], links[right, NODE + RIGHT]
    # The node's own dead qubit has not heard yet, but its notice is on its way.
    to_left = min(links[left, NOTICE], links[right, NOTICE] + node - near)
    to_right = min(links[right, NOTICE + RIGHT], links[left, NOTICE + RIGHT] + far - node)
    for column in (NODE, STORED, SERIAL):
        links[left, column + RIGHT] = links[right, column + RIGHT]
    links[left, NOTICE], links[left, NOTICE + RIGHT] = to_left, to_right
    links[left, SWAPS + node] = step
    for beyond in range(node + 1, far):
        links[left, SWAPS + beyond] = links[right, SWAPS + beyond]
    links[right, STORED] = links[right, STORED + RIGHT] = links[right, NODE + RIGHT] = 0


@numba.njit(inline="always")
def _hear_notices(links: np.ndarray, busy: np.ndarray, count: int, step: int) -> None:
    """Frees each qubit that notice of its link's death has reached."""
    for at in range(count):
        for end in (LEFT, RIGHT):
            if links[at, STORED + end] and links[at, NOTICE + end] <= step:
                links[at, STORED + end] = 0
                busy[end, links[at, NODE + end]] -= 1


@numba.njit(nogil=True)
def with_delays(seed: int, steps: int, chance: float, memories: float, timer: int) -> tuple:
    state, threshold = np.uint64(88172645463325252 + seed), np.uint64(chance * 2.0**64)
    links = np.zeros((4 * SEGMENTS * int(memories), SWAPS + SEGMENTS), np.int64)
    busy, count, pairs = np.zeros((2, SEGMENTS + 1), np.int64), 0, 0  # by a link's end, and node
    for step in range(1, steps + 1):
        for near in range(SEGMENTS):
            for serial in range(int(memories) - max(busy[LEFT, near], busy[RIGHT, near + 1])):
                state = xorshift(state)
                if state < threshold:
                    for end in (LEFT, RIGHT):
                        stores = 0 < near + end < SEGMENTS
                        links[count, NODE + end], links[count, STORED + end] = (
                            near + end,
                            step * stores,
                        )
                        links[count, SERIAL + end], links[count, NOTICE + end] = serial, NEVER
                        busy[end, near + end] += stores
                    count += 1
        _hear_notices(links, busy, count, step)
        for node in range(1, SEGMENTS):
            while busy[LEFT, node] and busy[RIGHT, node]:
                left = _first(links, count, node, RIGHT, step)
                _join(links, left, _first(links, count, node, LEFT, step), step)
                busy[LEFT, node], busy[RIGHT, node] = busy[LEFT, node] - 1, busy[RIGHT, node] - 1
        for at in range(count - 1, -1, -1):
            length = links[at, NODE + RIGHT] - links[at, NODE]
            pairs += length == SEGMENTS and links[at, NOTICE] >= NEVER
            for end in (LEFT, RIGHT):
                if links[at, STORED + end] and step - links[at, STORED + end] + 1 >= timer:
                    links[at, STORED + end], links[at, NOTICE + end] = 0, step
                    links[at, NOTICE + 1 - end] = min(links[at, NOTICE + 1 - end], step + length)
                    busy[end, links[at, NODE + end]] -= 1
            if not (links[at, STORED] or links[at, STORED + RIGHT]):
                count -= 1
                for column in range(links.shape[1]):
                    links[at, column] = links[count, column]
    return steps, pairs


@numba.njit(inline="always")
def _drop_step(links: np.ndarray, at: int, end: int, timers: np.ndarray) -> int:
    """That in which a qubit's timer runs out, with the news that is on its way. Timers rise."""
    node, way, before = links[at, NODE + end], 1 - 2 * end, links[at, STORED + end] - 1
    reach, length = 1, links[at, NODE + RIGHT] - links[at, NODE + LEFT]
    while reach < length:
        if links[at, SWAPS + node + way * reach] + reach > before + timers[reach - 1]:
            break
        reach += 1
    return before + timers[reach - 1]


@numba.njit(nogil=True)
def with_delays_by_events(seed: int, events: int, chance: float, timers: np.ndarray) -> tuple:
    """It stops only for a new link, a drop or a notice, and not for the news of a swap."""
    state, scale = np.uint64(88172645463325252 + seed), 1 / math.log1p(-chance)
    links = np.zeros((4 * SEGMENTS, SWAPS + SEGMENTS), np.int64)
    busy, due = np.zeros((2, SEGMENTS + 1), np.int64), np.zeros(SEGMENTS, np.int64)
    step = count = pairs = 0
    soonest = NEVER
    for _ in range(events):
        for near in range(SEGMENTS):
            if not (busy[LEFT, near] or busy[RIGHT, near + 1]):
                if due[near] <= step:
                    state = xorshift(state)
                    wait = int(math.log(((state >> np.uint64(11)) + 0.5) * 2.0**-53) * scale)
                    due[near] = step + 1 + wait
                soonest = min(soonest, due[near])
        step, soonest = soonest, NEVER
        for near in range(SEGMENTS):
            if due[near] == step:
                for end in (LEFT, RIGHT):
                    stores = 0 < near + end < SEGMENTS
                    links[count, NODE + end], links[count, STORED + end] = near + end, step * stores
                    links[count, NOTICE + end] = NEVER
                    busy[end, near + end] += stores
                count += 1
        _hear_notices(links, busy, count, step)
        for node in range(1, SEGMENTS):
            if busy[LEFT, node] and busy[RIGHT, node]:
                left = _first(links, count, node, RIGHT, step)
                _join(links, left, _first(links, count, node, LEFT, step), step)
                busy[LEFT, node] = busy[RIGHT, node] = 0
        for at in range(count - 1, -1, -1):
            length = links[at, NODE + RIGHT] - links[at, NODE]
            pairs += length == SEGMENTS and links[at, NOTICE] >= NEVER
            for end in (LEFT, RIGHT):
                if links[at, STORED + end]:
                    drop = _drop_step(links, at, end, timers)
                    if drop > step:
                        soonest = min(soonest, drop)
                        continue
                    links[at, STORED + end], links[at, NOTICE + end] = 0, step
                    links[at, NOTICE + 1 - end] = min(links[at, NOTICE + 1 - end], step + length)
                    busy[end, links[at, NODE + end]] -= 1
            for end in (LEFT, RIGHT):
                if links[at, STORED + end]:
                    soonest = min(soonest, links[at, NOTICE + end])
            if not (links[at, STORED] or links[at, STORED + RIGHT]):
                count -= 1
                for column in range(links.shape[1]):
                    links[at, column] = links[count, column]
    return step, pairs
