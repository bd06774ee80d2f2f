"""What a value is, and what it leads to, as far as copying a model needs to know."""

import dis
import enum
import functools
import gc
import types
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..._backend import backend_of
from ..._backend.special import library_name
from ..._record.running.libraries import module_of

NUMBERS = (type(None), bool, int, float, complex, str, bytes, np.generic)
_CODE = (type, types.ModuleType, types.FunctionType, types.BuiltinFunctionType)
_MOST_SEARCHED, _DEEPEST = 2000, 5  # inside a library's object
# The objects of these hold only numbers, and nothing knows them by their identity.
_OF_TABLES = ("scipy.interpolate.", "scipy.sparse.", "numpy.polynomial.")


def inside_of(value: Any, is_own: Callable[[object], bool]) -> Iterator[Any]:
    """What an object holds, other than libraries' code."""
    seen, todo = {id(value)}, deque([(value, 0)])
    while todo and len(seen) < _MOST_SEARCHED:
        holder, depth = todo.popleft()
        is_code = isinstance(holder, _CODE)
        if holder is not value and (not is_code or (isinstance(holder, types.FunctionType) and is_own(holder))):
            yield holder
        parts = getattr(holder, "__closure__", None) or () if is_code else gc.get_referents(holder)
        parts = holder.ravel().tolist() if type(holder) is np.ndarray and holder.dtype == object else parts
        for part in parts if depth < _DEEPEST else ():
            if id(part) not in seen and not isinstance(part, NUMBERS):
                seen.add(id(part))
                todo.append((part, depth + 1))


@functools.lru_cache(maxsize=256)
def names_in(code: types.CodeType) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The globals that it reads, and the attributes, in order."""
    read, attributes = [], []
    for instruction in dis.get_instructions(code):
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            read.append(instruction.argval)
        elif instruction.opname in ("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR"):
            attributes.append(instruction.argval)
        elif instruction.opname == "IMPORT_NAME":
            read.append("__import__")
        elif isinstance(instruction.argval, types.CodeType):
            inner = names_in(instruction.argval)
            read, attributes = [*read, *inner[0]], [*attributes, *inner[1]]
    return tuple(dict.fromkeys(read)), tuple(dict.fromkeys(attributes))


def slots_of(kind: type) -> list[str]:
    members = (item for base in kind.__mro__ for item in vars(base).items())
    return [name for name, member in members if isinstance(member, types.MemberDescriptorType)]


def base_of(value: Any) -> Any:
    while isinstance(value, np.ndarray) and isinstance(value.base, np.ndarray):
        value = value.base
    return value


def is_plain_tuple(value: Any) -> bool:
    return type(value) is tuple or (hasattr(value, "_fields") and not hasattr(value, "__dict__"))


def is_an_array(value: object) -> bool:
    """Or a table."""
    kind = type(value)
    return hasattr(kind, "copy") and (hasattr(kind, "__array__") or hasattr(kind, "__cuda_array_interface__"))


def is_library_code(value: Any) -> bool:
    """Of a value that is not the user's: whether it is a module, a class or a function that holds no state."""
    if isinstance(value, np.ufunc):
        return library_name(value) is not None
    if isinstance(value, types.BuiltinFunctionType):
        return isinstance(value.__self__, types.ModuleType | type | None)
    return isinstance(value, (type, types.ModuleType, types.FunctionType, type(np.sum)))


def is_table(value: object) -> bool:
    return not isinstance(value, _CODE) and (type(value) is np.poly1d or module_of(value).startswith(_OF_TABLES))


def is_number(value: object) -> bool:
    """Or text."""
    return isinstance(value, NUMBERS) and not isinstance(value, enum.Enum)


def is_data(value: Any) -> bool:
    """Numbers in any arrays, tables and containers, with none of the user's code."""
    if type(value) in (list, tuple, set, dict):
        return all(map(is_data, (*value, *value.values()) if type(value) is dict else value))
    if isinstance(value, np.ndarray):
        return type(value) is np.ndarray and value.dtype != object
    backend = backend_of(value) if is_an_array(value) else None
    return is_number(value) or (backend is not None and backend.compiles and backend.has_values(value))


def is_same(a: Any, b: Any) -> bool:
    """Then the original is kept, since it may share its memory with another array."""
    is_alike = type(a) is type(b) is np.ndarray and (a.shape, a.dtype) == (b.shape, b.dtype)
    return is_alike and a.tobytes() == b.tobytes()
