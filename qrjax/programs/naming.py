"""A name for a compiled program that changes with everything which its machine code depends on."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import hashlib
import os
import platform
import sys
import types
from importlib import metadata
from pathlib import Path

import jax
import numpy as np

_TRACED_THROUGH = ("jax", "jaxlib", "numpy", "flax", "optax", "chex", "distrax")
_KNOWN_CODE = ("qrjax", "builtins", *_TRACED_THROUGH)


class NamelessError(Exception):
    """The program holds a user's own code or data, whose changes no name would show."""


def _code_name(code: type | types.FunctionType) -> str:
    is_known = (code.__module__ or "").partition(".")[0] in _KNOWN_CODE
    if not is_known or "<" in code.__qualname__:  # a closure holds more than its name says
        raise NamelessError
    return f"{code.__module__}.{code.__qualname__}"


def described(value: object) -> object:
    """Plain values in nested lists, which are the same in every process."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, np.ndarray | np.generic):
        return [str(value.dtype), value.shape, value.tobytes()]
    if isinstance(value, type | types.FunctionType):
        return _code_name(value)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return described([value.node_data(), value.children()])
    if isinstance(value, jax.sharding.Mesh):
        return [repr(value), repr(value.devices)]
    if isinstance(value, jax.sharding.NamedSharding):
        return [repr(value), described(value.mesh)]
    if isinstance(value, jax.core.ShapedArray):
        return [value.shape, str(value.dtype), value.weak_type]
    if isinstance(value, jax.sharding.SingleDeviceSharding | jax.Device):
        return repr(value)
    kind = _code_name(type(value))
    if isinstance(value, tuple | list):
        return [kind, *map(described, value)]
    if dataclasses.is_dataclass(value):
        return [kind, *(described(getattr(value, part.name)) for part in dataclasses.fields(value))]
    raise NamelessError


def source_digest(package: Path) -> str:
    digest = hashlib.sha256()
    for path in sorted(package.rglob("*.py")):
        digest.update(f"{path.relative_to(package)}\0".encode() + path.read_bytes())
    return digest.hexdigest()


def _processor() -> str:
    """Its instruction sets, or failing that the host's name, since hosts may share one cache."""
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return f"{platform.machine()} {platform.node()}"


# Taken as the code is loaded, so that an edit during a long run cannot misname its programs.
SOURCE = source_digest(Path(__file__).parents[1])


@functools.cache
def _installation() -> list[object]:
    versions = [metadata.version(package) for package in _TRACED_THROUGH]
    devices = [(repr(device), device.device_kind) for device in jax.devices()]
    compiler = jax.devices()[0].client.platform_version
    flags = [os.environ.get(name) for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")]
    return [sys.version, versions, devices, compiler, flags, _processor()]


def _digest(*parts: object) -> str:
    settings = sorted(item for item in jax.config.values.items() if "cache" not in item[0])
    return hashlib.sha256(repr([_installation(), settings, parts]).encode()).hexdigest()


def name_of(program: object) -> str | None:
    """`program` is a function with its static arguments and the shapes of the others."""
    try:
        return _digest(SOURCE, described(program))
    except (NamelessError, metadata.PackageNotFoundError):
        return None


def name_of_code(lowered_text: str, how: object) -> str:
    """This one stays the same while an edit of the source leaves the program as it was."""
    return _digest(lowered_text, described(how))
