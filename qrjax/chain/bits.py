"""Random bits, fast on a CPU.

JAX lowers threefry to a loop over memory on a CPU, where it then costs more than the chain's
step, and its Philox fails to compile under `shard_map` in jax 0.10. Unrolled, the same cipher
fuses into one SIMD kernel. Stream 0 gives the bits of `jax.random.bits`, which a test checks.
"""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Seed = int | tuple[int, ...]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA


def key_words(seed: Seed) -> np.ndarray:
    """A key. Different tuples, such as (seed, 1) and (seed, 2), give independent ones."""
    entropy, *branch = seed if isinstance(seed, tuple) else (seed,)
    return np.random.SeedSequence(entropy, spawn_key=branch).generate_state(2)


def random_bits(words: Any, stream: Any, shape: tuple[int, ...]) -> jax.Array:
    """Threefry-2x32 (Salmon et al., SC11) of (stream, 0), (stream, 1), ... under two key words."""
    keys = (words[0], words[1], words[0] ^ words[1] ^ jnp.uint32(_PARITY))
    low = jnp.arange(math.prod(shape), dtype=jnp.uint32) + keys[1]
    high = jnp.broadcast_to(keys[0] + jnp.asarray(stream).astype(jnp.uint32), low.shape)
    for group in range(5):
        for turn in _ROTATIONS[group % 2]:
            high = high + low
            low = ((low << turn) | (low >> (32 - turn))) ^ high
        high, low = high + keys[(group + 1) % 3], low + keys[(group + 2) % 3] + (group + 1)
    return (high ^ low).reshape(shape)


def uniform(bits: jax.Array) -> jax.Array:
    """Float32 in [0, 1)."""
    return (bits >> 8).astype(jnp.int32).astype(jnp.float32) * 2.0**-24


def sibling(words: Any, index: Any) -> Any:
    """Another key for each index. The cipher is made so that neighbouring keys are unrelated."""
    return words[0], words[1] + jnp.asarray(index).astype(jnp.uint32)
