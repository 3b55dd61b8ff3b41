"""Random bits, fast on a CPU.

JAX lowers threefry to a loop over memory on a CPU, where it then costs more than the chain's
step, and its Philox fails to compile under `shard_map` in jax 0.10. Unrolled, the same cipher
fuses into one SIMD kernel. The bits are those of `jax.random.bits`, which a test checks.
"""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA


def random_bits(words: Any, shape: tuple[int, ...]) -> jax.Array:
    """Threefry-2x32 (Salmon et al., SC11) of the counters 0, 1, ... under a key of two uint32."""
    keys = (words[0], words[1], words[0] ^ words[1] ^ jnp.uint32(_PARITY))
    low = jnp.arange(math.prod(shape), dtype=jnp.uint32) + keys[1]
    high = jnp.broadcast_to(keys[0], low.shape)
    for group in range(5):
        for turn in _ROTATIONS[group % 2]:
            high = high + low
            low = ((low << turn) | (low >> (32 - turn))) ^ high
        high, low = high + keys[(group + 1) % 3], low + keys[(group + 2) % 3] + (group + 1)
    return (high ^ low).reshape(shape)
