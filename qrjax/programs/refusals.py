"""Errors that only a program's values show, in a function that users may jit and vmap."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from qrjax.arrays import Flags, is_traced
from qrjax.errors import InputError


@jax.custom_batching.custom_vmap
def _any(flags: Flags) -> Flags:
    """Over the axes of every `vmap` too, under which a `cond` would take both its branches."""
    return jnp.any(flags)


_any.def_vmap(lambda _size, _mapped, flags: (_any(flags), False))


def refuse_where(flags: Flags, error: Callable[[], InputError]) -> None:
    """Under `jit` the program ends with JAX's own error, which quotes this one."""

    def refuse() -> None:
        raise error()

    if is_traced(flags):
        lax.cond(_any(flags), lambda: jax.debug.callback(refuse), lambda: None)
    elif flags.any():
        refuse()
