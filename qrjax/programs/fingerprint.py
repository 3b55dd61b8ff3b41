"""Tells users' functions apart by what they compute now, whatever globals they read.

JAX knows a function by its identity, and would go on running a program that it compiled before a
global changed.
"""

from __future__ import annotations

import hashlib
import re
from collections.abc import Iterator

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

from qrjax.arrays import is_traced

_ADDRESS = re.compile(r" at 0x[0-9a-f]+")  # of a function among an equation's parameters


def _constants(closed: ClosedJaxpr) -> Iterator[object]:
    """A printed jaxpr leaves out its arrays, and those of the jaxprs inside it."""
    yield from closed.consts
    for equation in closed.jaxpr.eqns:
        yield from (atom.val for atom in equation.invars if isinstance(atom, Literal))
        for param in jax.tree.leaves(equation.params):
            if isinstance(param, ClosedJaxpr):
                yield from _constants(param)


def fingerprint(closed: ClosedJaxpr) -> str:
    digest = hashlib.sha256(_ADDRESS.sub("", str(closed.jaxpr)).encode())
    for constant in _constants(closed):
        known = not is_traced(constant) and not jax.dtypes.issubdtype(
            jax.typeof(constant).dtype, jax.dtypes.prng_key
        )
        digest.update(np.asarray(constant).tobytes() if known else repr(constant).encode())
    return digest.hexdigest()[:16]
