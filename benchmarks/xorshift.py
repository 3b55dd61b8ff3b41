"""The scalar loops' random numbers."""

import numba
import numpy as np


@numba.njit(inline="always")
def xorshift(state: np.uint64) -> np.uint64:
    """Far cheaper than numba's own generator."""
    state ^= state << np.uint64(13)
    state ^= state >> np.uint64(7)
    return state ^ (state << np.uint64(17))
