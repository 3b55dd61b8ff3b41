"""Errors that only a program's values show, in a function that users may jit and vmap."""

from __future__ import annotations

from collections.abc import Callable
from typing import NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from qrjax.arrays import Flags, is_traced
from qrjax.errors import InputError

Tree = TypeVar("Tree")


@jax.custom_batching.custom_vmap
def _any(flags: Flags) -> Flags:
    """Over the axes of every `vmap` too, under which a `cond` would take both its branches."""
    return jnp.any(flags)


_any.def_vmap(lambda _size, _mapped, flags: (_any(flags), False))


def refused_where(flags: Flags, error: Callable[[], InputError], result: Tree) -> Tree:
    """The result, unless a flag is set. Under `jit`, JAX's own error quotes this one."""

    def refuse() -> NoReturn:
        raise error()

    if not is_traced(flags):
        return refuse() if flags.any() else result
    # The result waits for the check. JAX may run the check later, and then only logs its error.
    passed = lax.cond(
        _any(flags), lambda: jax.pure_callback(refuse, np.True_), lambda: jnp.array(True)
    )
    return jax.tree.map(lambda leaf: jnp.where(passed, leaf, jnp.zeros_like(leaf)), result)
