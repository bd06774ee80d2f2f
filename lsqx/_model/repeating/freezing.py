"""A copy of a model that later changes to its globals, its closure and its objects do not reach.

The user's own functions, modules, classes and objects are copied as far as the code names them, and so are arrays and
containers. Installed libraries and their objects are shared with the original.
"""

import abc
import contextlib
import copy
import dis
import enum
import functools
import gc
import sys
import types
import typing
from collections import OrderedDict, defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ..._backend import backend_of
from ..._record.running.libraries import home_of, is_library, module_of
from ..jax_tracing.closures import LIBRARY_FOLDERS

Path = tuple[object, ...]  # the names and keys that lead to a value
Data = dict[Path, object]
_NUMBERS = (type(None), bool, int, float, complex, str, bytes, np.generic)
_BY_COMPUTED_NAME = {"getattr", "hasattr", "vars", "globals", "eval", "exec", "__dict__", "attrgetter", "methodcaller"}
_PLAIN_BASES = (object, tuple, abc.ABC, typing.Generic)
_OF_THE_TYPE = ("__dict__", "__weakref__", "__slots__", "__abstractmethods__", "_abc_impl")
_CACHED = type(functools.cache(int))
_MOST_SEARCHED, _DEEPEST = 2000, 5  # inside a library's object
_LARGEST_BASE = 64 << 20  # bytes. Views of a smaller array stay views of its one copy
_ABSENT = object()


class _Unreachable(Exception):
    """Some of the user's code cannot be copied. It would read the original while the rest wrote to the copy."""


def frozen(roots: Sequence[Any], earlier: Data | None = None) -> tuple[list[Any], Data]:
    """The copies, and the plain data in them. Given those as `earlier`, another process makes the same copies of what
    it has imported. Where the code cannot be copied, it gives the originals."""
    names, shared = {"guess"}, set[int]()
    try:
        # Each walk may find more names that are read, and more values that a library's object holds too.
        while True:
            known = len(names), len(shared)
            _Copier(roots, names, shared, {}, is_trial=True).all()
            if (len(names), len(shared)) == known:
                copier = _Copier(roots, names, shared, earlier or {}, is_trial=False)
                return copier.all(), copier.data
    except Exception:  # such as `_Unreachable`, or whatever an odd object raises when it is copied
        return list(roots), {}


class _Copier:
    def __init__(self, roots: Sequence[Any], names: set[str], shared: set[int], earlier: Data, is_trial: bool) -> None:
        self._roots, self._names, self._shared, self._earlier, self._is_trial = roots, names, shared, earlier, is_trial
        self._homes = {home_of(root) for root in roots if isinstance(root, types.FunctionType)}
        self._copies: dict[int, tuple[Any, Any]] = {}  # each with its original, whose identity is then not reused
        self._filled: set[tuple[int, str]] = set()
        self.data: Data = {}

    def all(self) -> list[Any]:
        return [self._copy(root, (i,)) for i, root in enumerate(self._roots)]

    def _copy(self, value: Any, path: Path) -> Any:
        if id(value) in self._copies:
            return self._copies[id(value)][1]
        if id(value) in self._shared:
            return value
        earlier = self._earlier.get(path, value)
        made = self._made(earlier if earlier is not value and not _is_same(earlier, value) else value, path)
        if _is_data(made):
            self.data[path] = made
        return made if isinstance(value, _NUMBERS) or value is _ABSENT else self._noted(value, made)

    def _noted(self, value: Any, made: Any) -> Any:
        return self._copies.setdefault(id(value), (value, made))[1]

    def _made(self, value: Any, path: Path) -> Any:
        kind = type(value)
        if isinstance(value, (*_NUMBERS, enum.Enum, np.memmap, np.ufunc)) or value is _ABSENT:
            return value
        if kind is np.ndarray and value.dtype != object:
            return value if self._is_trial else self._array(value, path)
        if isinstance(value, tuple):
            items = [self._copy(item, (*path, i)) for i, item in enumerate(value)]
            return tuple.__new__(self._copy(kind, (*path, "__class__")), items) if _is_plain_tuple(value) else value
        if kind in (list, dict, set, deque, OrderedDict, defaultdict):
            return self._container(value, path)
        if isinstance(value, types.MethodType):
            return types.MethodType(self._copy(value.__func__, (*path, 0)), self._copy(value.__self__, (*path, 1)))
        if isinstance(value, types.BuiltinMethodType) and isinstance(value.__self__, list | dict | set | np.ndarray):
            return getattr(self._copy(value.__self__, (*path, 1)), value.__name__)
        if kind is functools.partial:
            function, args, named = self._copy((value.func, value.args, value.keywords), path)
            return self._with_attributes(value, functools.partial(function, *args, **named), path)
        if kind is property:
            return property(*self._copy((value.fget, value.fset, value.fdel), path))
        if kind in (staticmethod, classmethod):
            return kind(self._copy(value.__func__, (*path, 0)))
        if kind is _CACHED:
            return functools.lru_cache(**value.cache_parameters())(self._copy(value.__wrapped__, (*path, 0)))
        if kind in (types.SimpleNamespace, np.vectorize, functools.cached_property) or home_of(value) == "argparse":
            return self._with_attributes(value, copy.copy(value), path, takes_all=True)
        if self._is_own(value):
            return self._own(value, path)
        if _is_an_array(value) and not backend_of(value).compiles:
            return value if self._is_trial else value.copy()
        self._share(value)
        return value

    def _is_own(self, value: object) -> bool:
        """Whether it is the user's, or of the package that the model itself comes from."""
        file = getattr(sys.modules.get(module_of(value)), "__file__", None) or ""
        is_installed = file.startswith(LIBRARY_FOLDERS) or "site-packages" in file or "dist-packages" in file
        return not is_library(value) and (home_of(value) in self._homes or not is_installed)

    def _own(self, value: Any, path: Path) -> Any:
        if isinstance(value, types.FunctionType):
            return self._function(value, path)
        if isinstance(value, types.ModuleType):
            module = self._noted(value, self._module(vars(value)))
            self._fill(vars(value), [name for name in vars(value) if self._is_read(name)], path)
            return module
        if isinstance(value, type):
            return value if issubclass(value, BaseException | enum.Enum) else self._class(value, path)
        kind = self._copy(type(value), (*path, "__class__"))
        if kind is type(value):
            self._share(value)
            return value
        return self._with_attributes(value, object.__new__(kind), path)

    def _array(self, array: np.ndarray, path: Path) -> np.ndarray:
        base = _base_of(array)
        if id(base) in self._shared:
            return array
        if base is array or type(base) is not np.ndarray or base.nbytes > _LARGEST_BASE or not base.flags.c_contiguous:
            return array.copy(order="K")
        memory = self._copies[id(base)][1] if id(base) in self._copies else self._noted(base, base.copy())
        return np.ndarray(array.shape, array.dtype, memory, array.ctypes.data - base.ctypes.data, array.strides)

    def _container(self, value: Any, path: Path) -> Any:
        made = self._noted(value, copy.copy(value))
        if not _is_data(value):
            made.clear()
            if isinstance(value, dict):
                for i, (key, item) in enumerate(list(value.items())):
                    step = key if _is_data(key) else i
                    made[key if _is_data(key) else self._copy(key, (*path, step, 0))] = self._copy(item, (*path, step))
            else:
                add = made.update if isinstance(value, set) else made.extend
                add([self._copy(item, (*path, i)) for i, item in enumerate(value)])
        return made

    def _is_read(self, name: str) -> bool:
        return name in self._names or not self._names.isdisjoint(_BY_COMPUTED_NAME)

    def _with_attributes(self, value: Any, made: Any, path: Path, takes_all: bool = False) -> Any:
        self._noted(value, made)

        def copied(name: str, item: Any) -> Any:
            is_read = takes_all or name == "__wrapped__" or self._is_read(name)
            return self._copy(item, (*path, name)) if is_read else item

        for name, item in list(getattr(value, "__dict__", {}).items()):
            vars(made)[name] = copied(name, item)
        for name in _slots_of(type(value)) if self._is_own(type(value)) else ():
            with contextlib.suppress(AttributeError):  # it has no value yet
                object.__setattr__(made, name, copied(name, object.__getattribute__(value, name)))
        return made

    def _module(self, real: dict[str, Any]) -> types.ModuleType:
        if id(real) not in self._copies:
            kept = ("__name__", "__package__", "__file__", "__spec__", "__builtins__")
            vars(self._noted(real, types.ModuleType(""))).update({name: real[name] for name in kept if name in real})
        return self._copies[id(real)][1]

    def _fill(self, real: dict[str, Any], names: Sequence[str], path: Path) -> None:
        """The copy of a module gets these of its globals."""
        module = self._module(real)
        for name in names:
            if (id(real), name) not in self._filled and name not in vars(module):
                self._filled.add((id(real), name))
                if (made := self._copy(real.get(name, _ABSENT), (*path, name))) is not _ABSENT:
                    vars(module)[name] = made

    def _function(self, function: types.FunctionType, path: Path) -> types.FunctionType:
        code, real, originals = function.__code__, function.__globals__, function.__closure__ or ()
        fresh = [(name, cell) for name, cell in zip(code.co_freevars, originals) if id(cell) not in self._copies]
        cells = tuple(self._noted(cell, types.CellType()) for cell in originals)
        made = self._noted(function, types.FunctionType(code, vars(self._module(real)), function.__name__, None, cells))
        made.__qualname__, made.__module__, made.__doc__ = function.__qualname__, function.__module__, function.__doc__
        read, attributes = _names_in(code)
        self._names |= {*attributes, *(_BY_COMPUTED_NAME.intersection(read))}
        self._fill(real, list(real) if {"globals", "eval", "exec"}.intersection(read) else read, path)
        for name, cell in fresh:
            for contents in gc.get_referents(cell):  # there are none if it is empty
                self._copies[id(cell)][1].cell_contents = self._copy(contents, (*path, name))
        made.__defaults__ = self._copy(function.__defaults__, (*path, "__defaults__"))
        made.__kwdefaults__ = self._copy(function.__kwdefaults__, (*path, "__kwdefaults__"))
        return self._with_attributes(function, made, (*path, "__dict__"), takes_all=True)

    def _class(self, kind: Any, path: Path) -> type:
        """Making it must run none of the user's code, and change nothing in a library."""
        own = [base for base in kind.__mro__ if base not in _PLAIN_BASES]
        has_hooks = any(name in vars(base) for base in own for name in ("__init_subclass__", "__del__"))
        if type(kind) not in (type, abc.ABCMeta) or has_hooks or not all(map(self._is_own, own)):
            if any(isinstance(member, types.FunctionType) and self._is_own(member) for member in vars(kind).values()):
                raise _Unreachable
            return kind
        bases = tuple(self._copy(base, (*path, base.__name__)) for base in kind.__bases__)
        if id(kind) in self._copies:  # a base's code names it
            return self._copies[id(kind)][1]
        fixed = {name: vars(kind)[name] for name in ("__slots__", "__orig_bases__") if name in vars(kind)}
        made = self._noted(kind, type(kind)(kind.__name__, bases, fixed))
        for name, member in list(vars(kind).items()):
            if name not in _OF_THE_TYPE and not isinstance(member, types.MemberDescriptorType):
                is_code = isinstance(member, types.FunctionType | staticmethod)
                is_special = name.startswith("__") and name != "__repr__" and is_code
                setattr(made, name, self._copy(member, (*path, name)) if is_special or self._is_read(name) else member)
        return made

    def _share(self, value: Any) -> None:
        """What it holds is then shared too. JAX and Numba keep their own copy of a function and of what it reads."""
        if not self._is_trial or home_of(value) in ("jax", "jaxlib", "numba"):
            return
        for part in _inside(value, self._is_own):
            if isinstance(part, types.FunctionType):
                raise _Unreachable
            if isinstance(part, list | dict | set | np.ndarray) or self._is_own(part):
                self._shared |= {id(part), id(_base_of(part))}


def _inside(value: Any, is_own: Callable[[object], bool]) -> Iterator[Any]:
    """What an object holds, other than libraries' code."""
    seen, todo = {id(value)}, deque([(value, 0)])
    while todo and len(seen) < _MOST_SEARCHED:
        holder, depth = todo.popleft()
        is_code = isinstance(holder, type | types.ModuleType | types.FunctionType | types.BuiltinFunctionType)
        if holder is not value and (not is_code or (isinstance(holder, types.FunctionType) and is_own(holder))):
            yield holder
        parts = getattr(holder, "__closure__", None) or () if is_code else gc.get_referents(holder)
        parts = holder.ravel().tolist() if type(holder) is np.ndarray and holder.dtype == object else parts
        for part in parts if depth < _DEEPEST else ():
            if id(part) not in seen and not isinstance(part, _NUMBERS):
                seen.add(id(part))
                todo.append((part, depth + 1))


@functools.lru_cache(maxsize=256)
def _names_in(code: types.CodeType) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The globals that it reads, and the attributes, in order."""
    read, attributes = [], []
    for instruction in dis.get_instructions(code):
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            read.append(instruction.argval)
        elif instruction.opname in ("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR"):
            attributes.append(instruction.argval)
        elif isinstance(instruction.argval, types.CodeType):
            inner = _names_in(instruction.argval)
            read, attributes = [*read, *inner[0]], [*attributes, *inner[1]]
    return tuple(dict.fromkeys(read)), tuple(dict.fromkeys(attributes))


def _slots_of(kind: type) -> list[str]:
    members = (item for base in kind.__mro__ for item in vars(base).items())
    return [name for name, member in members if isinstance(member, types.MemberDescriptorType)]


def _base_of(value: Any) -> Any:
    while isinstance(value, np.ndarray) and isinstance(value.base, np.ndarray):
        value = value.base
    return value


def _is_plain_tuple(value: Any) -> bool:
    return type(value) is tuple or (hasattr(value, "_fields") and not hasattr(value, "__dict__"))


def _is_an_array(value: object) -> bool:
    """Or a table."""
    kind = type(value)
    return hasattr(kind, "copy") and (hasattr(kind, "__array__") or hasattr(kind, "__cuda_array_interface__"))


def _is_data(value: Any) -> bool:
    """Numbers and text, in any arrays and containers."""
    if type(value) in (list, tuple, set, dict):
        items = (*value, *value.values()) if type(value) is dict else value
        return all(isinstance(item, _NUMBERS) for item in items) and not any(isinstance(i, enum.Enum) for i in items)
    return (isinstance(value, _NUMBERS) and not isinstance(value, enum.Enum)) or (
        type(value) is np.ndarray and value.dtype != object
    )


def _is_same(a: Any, b: Any) -> bool:
    """Then the original is kept, since it may share its memory with another array."""
    is_alike = type(a) is type(b) is np.ndarray and (a.shape, a.dtype) == (b.shape, b.dtype)
    return is_alike and a.tobytes() == b.tobytes()
