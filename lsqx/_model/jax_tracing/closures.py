"""What must be known of a function before it is run: the JAX arrays that it closes over, and what it writes to."""

import dis
import enum
import functools
import sys
import sysconfig
import types
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._backend import Array, backend_named

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, np.generic, np.dtype, enum.Enum)
LIBRARY_FOLDERS = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_MOST_VALUES = 5000
_CACHES = (type(functools.cache(int)), functools.cached_property)
_STORES = ("STORE_ATTR", "STORE_GLOBAL", "STORE_SUBSCR")


def _reachable(function: object) -> Iterator[object]:
    """Each value that a call of `function` could read."""
    seen: dict[tuple[int, frozenset[str]], object] = {}
    todo: list[tuple[object, frozenset[str]]] = [(function, frozenset())]
    for _ in range(_MOST_VALUES):
        if not todo:
            return
        value, names = todo.pop()
        yield value
        if isinstance(value, types.FunctionType):
            names = _names_in(value.__code__)
        identity = (id(value), names if isinstance(value, types.ModuleType) else frozenset())
        if not isinstance(value, _PLAIN) and not _is_array(value) and identity not in seen:
            seen[identity] = value
            todo.extend((child, names) for child in _children(value, names))


def _is_array(value: object) -> bool:
    jax = sys.modules.get("jax")
    return isinstance(value, np.ndarray) or (jax is not None and isinstance(value, jax.Array | jax.core.Tracer))


def _is_library(value: object) -> bool:
    """Installed code, whose globals are not searched."""
    module = value if isinstance(value, types.ModuleType) else sys.modules.get(getattr(value, "__module__", ""))
    if module is None or module.__name__.partition(".")[0] == "lsqx":
        return module is not None
    file = getattr(module, "__file__", None)
    return file.startswith(LIBRARY_FOLDERS) if file else module.__name__ in sys.builtin_module_names


@functools.lru_cache(maxsize=256)
def _names_in(code: types.CodeType) -> frozenset[str]:
    inner = (_names_in(constant) for constant in code.co_consts if isinstance(constant, types.CodeType))
    return frozenset(code.co_names).union(*inner)


def _children(value: object, names: frozenset[str]) -> Iterator[object]:
    if isinstance(value, dict):
        yield from value.values()
    elif isinstance(value, list | tuple | set | frozenset):
        yield from value
    elif isinstance(value, functools.partial):
        yield from (value.func, value.args, value.keywords)
    elif isinstance(value, types.MethodType):
        yield from (value.__func__, value.__self__)
    elif isinstance(value, types.FunctionType):
        yield from _function_state(value, names)
    elif isinstance(value, property | staticmethod | classmethod):
        yield value.fget if isinstance(value, property) else value.__func__
    elif isinstance(value, types.ModuleType):
        if not _is_library(value):
            yield from (vars(value)[name] for name in names & vars(value).keys())
    elif isinstance(value, type):
        for owner in value.__mro__:
            if not _is_library(owner):
                members = vars(owner).items()
                yield from (v for k, v in members if _is_state(k, v))
    elif callable(value) and _is_library(type(value)) and (_is_library(value) or hasattr(value, "__wrapped__")):
        if hasattr(value, "__wrapped__"):
            yield value.__wrapped__
        elif not hasattr(value, "__name__"):
            yield from _attributes(value)
    else:
        yield from _attributes(value)


def _is_state(name: str, member: object) -> bool:
    hidden = (name.startswith("__") and name != "__call__") or name == "_abc_impl"
    return not hidden and not isinstance(member, types.MemberDescriptorType)


def _attributes(value: object) -> Iterator[object]:
    yield type(value)
    yield from getattr(value, "__dict__", {}).values()
    for owner in type(value).__mro__:
        slots = (name for name, member in vars(owner).items() if isinstance(member, types.MemberDescriptorType))
        yield from (getattr(value, name, None) for name in slots if not name.startswith("__"))


def _function_state(function: types.FunctionType, names: frozenset[str]) -> Iterator[object]:
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # not yet assigned
            continue
    if not _is_library(function):
        yield from (function.__globals__[name] for name in names & function.__globals__.keys())
        yield from (function.__defaults__, function.__kwdefaults__, vars(function))


def tracers_in(function: object) -> list[Array]:
    """The traced JAX values that a function closes over."""
    if not hasattr(sys.modules.get("jax"), "core"):
        return []
    if not backend_named("jax").is_traced(None):
        return []
    return [value for value in _reachable(function) if isinstance(value, sys.modules["jax"].core.Tracer)]


def jax_arrays_in(tree: object, functions: object) -> list[Array]:
    """The JAX arrays in a pytree, and those that the functions close over."""
    if not hasattr(sys.modules.get("jax"), "core"):
        return []
    jax = sys.modules["jax"]
    values = (*jax.tree.leaves(tree), *(value for value in _reachable(functions)))
    return [value for value in values if isinstance(value, jax.Array | jax.core.Tracer)]


def holds_wide_arrays(function: object) -> bool:
    """Whether it reaches an array of NumPy's that JAX would narrow without x64."""
    return any(isinstance(value, np.ndarray) and value.real.itemsize > 4 for value in _reachable(function))


class Writes(NamedTuple):
    in_place: bool  # by an operator such as `+=`
    to_keep: bool  # to a cache, an attribute, a container or a global


def writes_of(function: object) -> Writes:
    """Of a function, and of those of the user's that it reaches."""
    values = list(_reachable(function))
    own = [v for v in values if isinstance(v, types.FunctionType) and (v is function or not _is_library(v))]
    steps = frozenset().union(*(_steps_in(value.__code__) for value in own))
    has_cache = any(isinstance(value, _CACHES) for value in values)
    return Writes("in place" in steps, has_cache or not steps.isdisjoint(_STORES))


@functools.lru_cache(maxsize=256)
def _steps_in(code: types.CodeType) -> frozenset[str]:
    steps = dis.get_instructions(code)
    names = ("in place" if step.opname == "BINARY_OP" and step.argrepr.endswith("=") else step.opname for step in steps)
    return frozenset(names).union(*(_steps_in(inner) for inner in code.co_consts if isinstance(inner, types.CodeType)))
