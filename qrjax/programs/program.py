"""`jax.jit` for a function that is called from Python, whose machine code can outlive the run."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import ClassVar, Generic, NamedTuple, ParamSpec, TypeVar

import jax
from jax.sharding import NamedSharding, PartitionSpec

from qrjax.programs.naming import name_of
from qrjax.programs.store import Options, Store

Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")

_HELD_IN_MEMORY = 16  # programs of each function; JAX holds more, but needs longer to find them


class _Form(NamedTuple):
    """All that a program is compiled for."""

    static: tuple[object, ...]
    structure: jax.tree_util.PyTreeDef
    shapes: tuple[jax.core.AbstractValue, ...]
    shardings: tuple[jax.sharding.Sharding | None, ...]
    default_device: object
    is_float64: bool


def _sharding_of(leaf: object) -> jax.sharding.Sharding | None:
    """On one device all ways to split an array are the same, but JAX names them differently."""
    sharding = getattr(leaf, "sharding", None)
    if isinstance(sharding, NamedSharding) and sharding.is_fully_replicated:
        return NamedSharding(sharding.mesh, PartitionSpec())
    return sharding


class Program(Generic[Arguments, Result]):
    """It takes concrete arrays, and gives numbers even while its caller is being traced."""

    store: ClassVar[Store | None] = None  # the commands set it

    def __init__(
        self,
        function: Callable[Arguments, Result],
        static: tuple[str, ...] = (),
        options: Callable[[], Options] = dict,
    ) -> None:
        self.__wrapped__, self._options = function, options
        self._signature = inspect.signature(function)
        self._is_static = [name in static for name in self._signature.parameters]
        # With all its arguments, the lowered text says which of them the program reads.
        self._jitted = jax.jit(function, static_argnames=static, keep_unused=True)
        self._held: dict[_Form, jax.stages.Compiled] = {}  # the last one used comes last

    def _split(self, arguments: tuple[object, ...]) -> tuple[list[object], _Form]:
        """The traced arguments, and the form."""
        pairs = list(zip(arguments, self._is_static, strict=True))
        traced = [argument for argument, is_static in pairs if not is_static]
        leaves, structure = jax.tree.flatten(traced)
        return traced, _Form(
            tuple(argument for argument, is_static in pairs if is_static),
            structure,
            tuple(map(jax.typeof, leaves)),
            tuple(map(_sharding_of, leaves)),
            jax.default_device.value,
            jax.enable_x64.value,
        )

    def _prepared(
        self, arguments: tuple[object, ...], form: _Form, more: Callable[[], Options]
    ) -> Callable[[], jax.stages.Compiled]:
        store = self.store if jax.process_count() == 1 else None
        name = None if store is None else name_of((self.__wrapped__, form, more))

        @functools.cache
        def lowered() -> tuple[jax.stages.Lowered, Options]:
            with jax.enable_x64(form.is_float64):  # which each thread has for itself
                return self._jitted.lower(*arguments), self._options() | more()

        def finished() -> jax.stages.Compiled:
            if store is None or name is None:
                return lowered()[0].compile(lowered()[1])
            devices = (form.shardings, form.default_device)
            return store.load(name) or store.compile(name, *lowered(), devices)

        if store is None or name is None or name not in store:
            lowered()
        return finished

    def prepared(
        self, *arguments: object, more_options: Callable[[], Options] = dict
    ) -> Callable[[], jax.stages.Compiled]:
        """Does the part that holds Python's lock. Any thread may call the result for the rest."""
        return self._prepared(arguments, self._split(arguments)[1], more_options)

    def __call__(self, *given: Arguments.args, **named: Arguments.kwargs) -> Result:
        arguments = self._signature.bind(*given, **named).args if named else given
        traced, form = self._split(arguments)
        compiled = self._held.pop(form, None) or self._prepared(arguments, form, dict)()
        self._held[form] = compiled
        if len(self._held) > _HELD_IN_MEMORY:
            self._held.pop(next(iter(self._held)), None)
        return compiled(*traced)


def program(*static: str) -> Callable[[Callable[Arguments, Result]], Program[Arguments, Result]]:
    """A decorator, which takes the names of the static arguments."""
    return functools.partial(Program, static=static)
