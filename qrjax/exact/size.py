"""How large an exact problem is, from closed forms, before anything is built."""

from __future__ import annotations

import math

from qrjax.chain.numbering import MAX_NUMBERED_SEGMENTS
from qrjax.errors import TooLargeError
from qrjax.exact.shapes import Layout
from qrjax.limits import SOLVER_MEMORY_GB
from qrjax.physics.steps import Physics

_BYTES_PER_TRANSITION = 40
# Problems with fewer transitions cost less to solve than to compile, so they share one cap.
_SMALL = 60_000
_SMALL_CAP = 64


def shape_counts(layout: Layout) -> list[int]:
    """The number of shapes with 0, 1, 2, ... links, which never cross."""
    nodes = layout.segments + 1

    def count(points: int, links: int) -> int:
        if links <= 0 or points == 0:
            return int(links == 0)
        if layout.swap_control:  # links may meet at a node: the Narayana numbers
            return math.comb(points, links) * math.comb(points, links + 1) // points
        return math.comb(points, 2 * links) * math.comb(2 * links, links) // (links + 1)

    # A link from end to end never stands, since it is delivered.
    most = nodes - 1 if layout.swap_control else nodes // 2
    return [count(nodes, links) - count(nodes - 2, links - 1) for links in range(most + 1)]


def state_count(layout: Layout, cap: int) -> int:
    return sum(shapes * cap**links for links, shapes in enumerate(shape_counts(layout)))


def transition_count(layout: Layout, cap: int) -> int:
    """An estimate of the transitions stored, which sets both memory and time."""
    total = 0
    for links, shapes in enumerate(shape_counts(layout)):
        luck = 2 ** max(layout.segments - links - links // 2, 0 if layout.swap_control else 1)
        luck *= 2**links if layout.lossy else 1
        swaps = (3 if layout.swaps_fail else 2) ** max(links - 1, 0) if layout.swap_control else 0
        luck *= 3 if layout.swaps_fail and not layout.swap_control else 1
        total += shapes * cap**links * (luck + swaps + 2**links)
    return total


def fits(layout: Layout, cap: int, memory_gb: float = SOLVER_MEMORY_GB) -> bool:
    # State numbers are int32.
    transitions = min(memory_gb * 1e9 / _BYTES_PER_TRANSITION, 2**31 - 1)
    return layout.segments <= MAX_NUMBERED_SEGMENTS and transition_count(layout, cap) <= transitions


def require_fit(layout: Layout, cap: int, memory_gb: float = SOLVER_MEMORY_GB) -> None:
    """Refuses a problem that is too large, with its size and what to use instead."""
    if fits(layout, cap, memory_gb):
        return
    states = math.log10(state_count(layout, cap))
    gigabytes = math.log10(transition_count(layout, cap) * _BYTES_PER_TRANSITION) - 9
    raise TooLargeError(
        f"env.segments={layout.segments} with ages up to {cap} is too large to solve exactly: "
        f"about {_power(states)} states and {_power(gigabytes)} GB, where the limits are "
        f"{memory_gb:g} GB (solver.memory_gb) and {MAX_NUMBERED_SEGMENTS} segments. "
        "Use qrjax.simulate for the baselines and qrjax.train for a policy."
    )


def _power(exponent: float) -> str:
    return f"{10**exponent:.2g}" if exponent < 100 else f"1e{exponent:.0f}"


def smallest_cap(layout: Layout) -> int:
    """The cap that all small problems of this layout share."""
    cap = 2
    while cap < _SMALL_CAP and transition_count(layout, cap + 1) <= _SMALL:
        cap += 1
    return cap


def next_cap(layout: Layout, cap: int) -> int:
    """A cap with two to three times the states."""
    links = max(k for k, shapes in enumerate(shape_counts(layout)) if shapes)
    return math.ceil(cap * 2.2 ** (1 / max(links, 1)))


def cap_for(layout: Layout, age: int) -> int:
    """A cap of at least `age`: a shared one while compiling costs more than the spare states."""
    cap = smallest_cap(layout)
    while cap < age:
        cap = next_cap(layout, cap)
    return cap if transition_count(layout, cap) <= 40 * _SMALL else max(age, 2)


def expected_cap(physics: Physics) -> int:
    """Roughly the oldest link that a good policy keeps: neither decayed nor unlikely to be met."""
    segments = physics.segments
    steps = min(physics.memory_steps, 5 * segments * physics.waiting_steps)
    return math.ceil(segments + steps)
