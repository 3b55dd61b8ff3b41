"""The one search for the least change that reaches a target."""

from __future__ import annotations

from collections.abc import Callable

from scipy.optimize import brentq


def first_reaching(
    excess: Callable[[float], float],
    ends: tuple[float, float],
    guess: float,
    tolerance: Callable[[float], float],
    stride: float = 0.25,
    growth: float = 3,
) -> float:
    """Where a rising `excess` reaches 0, or the end of the range if it never crosses.

    Strides from the guess, each `growth` times the last, bracket the root for Brent's method.
    `tolerance` says how closely a root can be found near a point. Cache a dear `excess`.
    """
    upward, near = excess(guess) < 0, guess
    while True:
        far = min(max(near + (stride if upward else -stride), ends[0]), ends[1])
        if (excess(far) < 0) != upward:
            break
        if far in ends:
            return far
        near, stride = far, growth * stride
    step = min(tolerance(near), tolerance(far))
    root = brentq(excess, near, far, xtol=step, maxiter=1000)
    # The point must reach the target, and not miss it by rounding.
    safe = (root, root + 2 * step, root + max(1e-5, 5 * step), max(near, far))
    return float(next(point for point in safe if excess(min(point, ends[1])) >= 0))
