"""What a Python function closes over: its cells, globals, defaults and attributes, however deep."""

import dataclasses
import enum
import functools
import hashlib
import sys
import sysconfig
import types
from collections.abc import Hashable, Iterator

import numpy as np

from ..._backend import Array, backend_named

Path = tuple[Hashable, ...]
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, np.generic, np.dtype, enum.Enum)
_LIBRARY_FOLDERS = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_MOST_VALUES = 5000
_DERIVATIVE_RULES = ("jvp", "fwd", "bwd")  # of JAX's `custom_jvp` and `custom_vjp`


class Opaque:
    """Stands for state that cannot be inspected, and equals nothing else."""


@dataclasses.dataclass(frozen=True, eq=False)
class _Same:
    """Compares by identity, and keeps its object alive so that the identity is not reused."""

    value: object

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


def reachable(function: object) -> Iterator[tuple[Path, object]]:
    """Each value that a call of `function` could read, with the way to it."""
    seen: dict[tuple[int, frozenset[str]], object] = {}
    todo: list[tuple[Path, object, frozenset[str]]] = [((), function, frozenset())]
    for _ in range(_MOST_VALUES):
        if not todo:
            return
        path, value, names = todo.pop()
        yield path, value
        if isinstance(value, types.FunctionType):
            names = _names_in(value.__code__)
        identity = (id(value), names if isinstance(value, types.ModuleType) else frozenset())
        if not isinstance(value, _PLAIN) and not _is_array(value) and identity not in seen:
            seen[identity] = value
            todo.extend(((*path, key), child, names) for key, child in _children(value, names))
    yield (), Opaque()


def fingerprint(function: object) -> dict[Path, object]:
    """Equal for two moments only if the function computes the same at both."""
    return {path: _token(value) for path, value in reachable(function)}


def _is_array(value: object) -> bool:
    jax = sys.modules.get("jax")
    return isinstance(value, np.ndarray) or (jax is not None and isinstance(value, jax.Array | jax.core.Tracer))


def _token(value: object) -> object:
    if isinstance(value, _PLAIN):
        return type(value), repr(value)
    if isinstance(value, np.ndarray):
        if value.dtype.hasobject:
            return Opaque()
        return value.shape, value.dtype, hashlib.blake2b(value.tobytes()).digest()
    if isinstance(value, types.FunctionType):
        return _Same(value if _is_library(value) and not value.__closure__ else value.__code__)
    if isinstance(value, list | tuple | dict | set | frozenset):
        return type(value), len(value)
    if isinstance(value, types.MethodType | functools.partial):
        return type(value)
    if isinstance(value, types.ModuleType | type) or _is_array(value) or callable(value):
        return _Same(value)
    return _Same(type(value)) if hasattr(value, "__dict__") or hasattr(value, "__slots__") else Opaque()


def _is_library(value: object) -> bool:
    """Installed code, whose globals are taken not to change."""
    module = value if isinstance(value, types.ModuleType) else sys.modules.get(getattr(value, "__module__", ""))
    if module is None:
        return False
    file = getattr(module, "__file__", None)
    return file.startswith(_LIBRARY_FOLDERS) if file else module.__name__ in sys.builtin_module_names


@functools.lru_cache(maxsize=256)
def _names_in(code: types.CodeType) -> frozenset[str]:
    inner = (_names_in(constant) for constant in code.co_consts if isinstance(constant, types.CodeType))
    return frozenset(code.co_names).union(*inner)


def _children(value: object, names: frozenset[str]) -> Iterator[tuple[Hashable, object]]:
    if isinstance(value, dict):
        yield from ((repr(key), item) for key, item in value.items())
    elif isinstance(value, list | tuple | set | frozenset):
        yield from enumerate(value)
    elif isinstance(value, functools.partial):
        yield from enumerate((value.func, value.args, value.keywords))
    elif isinstance(value, types.MethodType):
        yield from enumerate((value.__func__, value.__self__))
    elif isinstance(value, types.FunctionType):
        yield from _function_state(value, names)
    elif isinstance(value, property | staticmethod | classmethod):
        yield "function", value.fget if isinstance(value, property) else value.__func__
    elif isinstance(value, types.ModuleType):
        if not _is_library(value):
            yield from ((name, vars(value)[name]) for name in names & vars(value).keys())
    elif isinstance(value, type):
        for owner in value.__mro__:
            if not _is_library(owner):
                members = vars(owner).items()
                yield from (((owner, k), v) for k, v in members if _is_state(k, v))
    elif callable(value) and _is_library(type(value)) and (_is_library(value) or hasattr(value, "__wrapped__")):
        if hasattr(value, "__wrapped__"):
            yield "wrapped", value.__wrapped__
            yield from (
                (rule, vars(value)[rule]) for rule in _DERIVATIVE_RULES if rule in getattr(value, "__dict__", ())
            )
        elif not hasattr(value, "__name__"):
            yield from _attributes(value)
    else:
        yield from _attributes(value)


def _is_state(name: str, member: object) -> bool:
    hidden = (name.startswith("__") and name != "__call__") or name == "_abc_impl"
    return not hidden and not isinstance(member, types.MemberDescriptorType)


def _attributes(value: object) -> Iterator[tuple[Hashable, object]]:
    yield "class", type(value)
    yield from getattr(value, "__dict__", {}).items()
    for owner in type(value).__mro__:
        slots = (name for name, member in vars(owner).items() if isinstance(member, types.MemberDescriptorType))
        yield from ((name, getattr(value, name, None)) for name in slots if not name.startswith("__"))


def _function_state(function: types.FunctionType, names: frozenset[str]) -> Iterator[tuple[Hashable, object]]:
    for position, cell in enumerate(function.__closure__ or ()):
        try:
            yield position, cell.cell_contents
        except ValueError:  # not yet assigned
            continue
    if not _is_library(function):
        yield from ((name, function.__globals__[name]) for name in names & function.__globals__.keys())
        yield "defaults", (function.__defaults__, function.__kwdefaults__, vars(function))


def tracers_in(function: object) -> list[Array]:
    """The traced JAX values that a function closes over."""
    if not hasattr(sys.modules.get("jax"), "core"):
        return []
    if not backend_named("jax").is_traced(None):
        return []
    return [value for _, value in reachable(function) if isinstance(value, sys.modules["jax"].core.Tracer)]


def jax_arrays_in(tree: object, functions: object) -> list[Array]:
    """The JAX arrays in a pytree, and those that the functions close over."""
    if not hasattr(sys.modules.get("jax"), "core"):
        return []
    jax = sys.modules["jax"]
    values = (*jax.tree.leaves(tree), *(value for _, value in reachable(functions)))
    return [value for value in values if isinstance(value, jax.Array | jax.core.Tracer)]
