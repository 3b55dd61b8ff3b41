"""Compiled programs on disk. Whatever goes wrong with them costs only the time to compile.

JAX's own cache finds a program by its lowered text, so each run would have to trace and lower it
first, which takes longer than most of them run. Here a program's name leads to its machine code.
That is itself filed under the lowered text, so an edit of the source need not compile it again.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import pickle
import secrets
import threading
import zlib
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import jax
from jax.experimental import serialize_executable

from qrjax.programs.naming import name_of_code

Options: TypeAlias = dict[str, Any]  # XLA takes numbers too, which JAX's own annotation leaves out

_CHECK_BYTES = hashlib.sha256().digest_size
_NO_PASSES = "xla_disable_hlo_passes"


class _Compilations(threading.local):
    """Counts this thread's. A program that JAX took from its cache can be run, but not saved."""

    count = 0

    def hear(self, event: str, **_: str | int) -> None:
        if event == "/jax/compilation_cache/compile_requests_use_cache":
            self.count += 1
        elif event == "/jax/compilation_cache/cache_hits":
            self.count -= 1


_COMPILATIONS = _Compilations()
jax.monitoring.register_event_listener(_COMPILATIONS.hear)


def _past_the_cache(options: Options) -> Options:
    """With a new option that does nothing, so that JAX's own cache cannot have the program."""
    passes = f"{options.get(_NO_PASSES, '')},none-{secrets.token_hex(4)}"
    return options | {_NO_PASSES: passes.lstrip(",")}


def _devices_of(compiled: jax.stages.Compiled) -> list[jax.Device]:
    return compiled.runtime_executable().local_devices()  # type: ignore[union-attr]


def _can_be_kept(compiled: jax.stages.Compiled) -> bool:
    """JAX loads a saved program only onto its default kind of device."""
    return _devices_of(compiled)[0].platform == jax.default_backend()


class _Pointer(NamedTuple):
    code: str  # the name of its entry
    arguments: jax.tree_util.PyTreeDef
    results: jax.tree_util.PyTreeDef


class Store:
    def __init__(self, folder: Path, most_bytes: float) -> None:
        self._folder, self._most_bytes = folder, most_bytes

    def __contains__(self, name: str) -> bool:
        return os.path.exists(self._folder / name)

    def load(self, name: str) -> jax.stages.Compiled | None:
        with contextlib.suppress(Exception):
            return self._followed(pickle.loads(self._read(name)))
        return None

    def compile(
        self, name: str, lowered: jax.stages.Lowered, options: Options, devices: object
    ) -> jax.stages.Compiled:
        """Also keeps the program under that name. `devices` tells where its arguments lie."""
        code = name_of_code(lowered.as_text(), (sorted(options.items()), devices))
        pointer, compiled = _Pointer(code, lowered.in_tree, lowered.out_tree), None
        with contextlib.suppress(Exception):  # XLA has no class for a program that it rejects
            compiled = self._followed(pointer)
        if compiled is None:
            is_damaged, before = code in self, _COMPILATIONS.count
            compiled = lowered.compile(_past_the_cache(options) if is_damaged else options)
            if not _can_be_kept(compiled):
                return compiled
            if _COMPILATIONS.count <= before:
                compiled = lowered.compile(_past_the_cache(options))
            if not self._keep(code, compiled):
                return compiled
        with contextlib.suppress(Exception):  # a full disk, or a tree that cannot be pickled
            self._write(name, pickle.dumps(pointer))
        return compiled

    def _followed(self, pointer: _Pointer) -> jax.stages.Compiled:
        code, numbers = pickle.loads(zlib.decompress(self._read(pointer.code)))
        by_number = {device.id: device for device in jax.devices()}
        return serialize_executable.deserialize_and_load(
            code, *pointer[1:], execution_devices=[by_number[number] for number in numbers]
        )

    def _keep(self, code: str, compiled: jax.stages.Compiled) -> bool:
        with contextlib.suppress(Exception):
            numbers = [device.id for device in _devices_of(compiled)]
            parts = (serialize_executable.serialize(compiled)[0], numbers)
            self._write(code, zlib.compress(pickle.dumps(parts), 1))
            self._drop_the_oldest()
            return True
        return False

    def _read(self, name: str) -> bytes:
        content = (self._folder / name).read_bytes()
        check, entry = content[:_CHECK_BYTES], content[_CHECK_BYTES:]
        if check != hashlib.sha256(name.encode() + entry).digest():
            raise ValueError(f"{name} is damaged")
        with contextlib.suppress(OSError):
            os.utime(self._folder / name)  # so that it is among the last to go
        return entry

    def _write(self, name: str, entry: bytes) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        partial = self._folder / f"{name}.{secrets.token_hex(4)}"
        partial.write_bytes(hashlib.sha256(name.encode() + entry).digest() + entry)
        partial.replace(self._folder / name)

    def _drop_the_oldest(self) -> None:
        entries, size = {path: path.stat() for path in self._folder.iterdir()}, 0
        for path in sorted(entries, key=lambda path: -entries[path].st_mtime):
            size += entries[path].st_size
            if size > self._most_bytes:
                path.unlink(missing_ok=True)
