"""A copy of a model that later changes to its globals, its closure and its objects do not reach.

The user's own functions, modules, classes and objects are copied as far as the code names them. So are arrays,
containers, a library's splines, and its wrappers around the user's functions. All else is shared with the original.
"""

import abc
import array
import contextlib
import copy
import enum
import functools
import gc
import sys
import types
import typing
import weakref
from collections import OrderedDict, defaultdict, deque
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._backend import backend_of
from ..._record.running.libraries import home_of, is_library, module_of
from ..jax_tracing.closures import LIBRARY_FOLDERS
from .parts import (
    NUMBERS,
    base_of,
    inside_of,
    is_an_array,
    is_data,
    is_library_code,
    is_number,
    is_plain_tuple,
    is_same,
    is_table,
    names_in,
    slots_of,
)

Path = tuple[object, ...]  # the names and keys that lead to a value
Data = dict[Path, object]
_BY_COMPUTED_NAME = {"getattr", "hasattr", "vars", "globals", "eval", "exec", "__dict__", "attrgetter", "methodcaller"}
_PLAIN_BASES = (object, tuple, abc.ABC, typing.Generic)
_OF_THE_TYPE = ("__dict__", "__weakref__", "__slots__", "__abstractmethods__", "_abc_impl")
_HOLDERS = (types.SimpleNamespace, functools.cached_property, weakref.WeakKeyDictionary)
_NAMED_HOLDERS = (("argparse", "Namespace"), ("lsqx", "Described"))  # the second is a model of lmfit or astropy
_CACHED = type(functools.cache(int))
_LARGEST_BASE = 64 << 20  # bytes. Views of a smaller array stay views of its one copy
_ABSENT = object()


class _Unreachable(Exception):
    """Some of the user's code cannot be copied. It would read the original while the rest wrote to the copy."""


class Copies(NamedTuple):
    functions: list[Any]  # the originals, where the code cannot be copied
    data: Data  # in them. Given those as `earlier`, another process makes the same copies of what it has imported
    may_be_split: bool  # they use objects whose insides are unknown, and may read there what the original wrote


def frozen(roots: Sequence[Any], earlier: Data | None = None) -> Copies:
    names, shared = {"guess"}, set[int]()
    try:
        # Each walk may find more names that are read, and more values that a library's object holds too.
        while True:
            known = len(names), len(shared)
            _Copier(roots, names, shared, {}, is_trial=True).all()
            if (len(names), len(shared)) == known:
                copier = _Copier(roots, names, shared, earlier or {}, is_trial=False)
                return Copies(copier.all(), copier.data, copier.has_unknowns)
    except Exception:  # such as `_Unreachable`, or whatever an odd object raises when it is copied
        return Copies(list(roots), {}, False)


class _Copier:
    def __init__(self, roots: Sequence[Any], names: set[str], shared: set[int], earlier: Data, is_trial: bool) -> None:
        self._roots, self._names, self._shared, self._earlier, self._is_trial = roots, names, shared, earlier, is_trial
        self._homes = {home_of(root) for root in roots if isinstance(root, types.FunctionType)}
        self._copies: dict[int, tuple[Any, Any]] = {}  # each with its original, whose identity is then not reused
        self._filled: set[tuple[int, str]] = set()
        self.data: Data = {}
        self.has_unknowns = False

    def all(self) -> list[Any]:
        return [self._copy(root, (i,)) for i, root in enumerate(self._roots)]

    def _copy(self, value: Any, path: Path) -> Any:
        if id(value) in self._copies:
            return self._copies[id(value)][1]
        if id(value) in self._shared:
            return value
        earlier = self._earlier.get(path, value)
        made = self._made(earlier if earlier is not value and not is_same(earlier, value) else value, path)
        if not self._is_trial and (is_data(made) or (made is not value and is_table(made))):
            self.data[path] = made
        return made if isinstance(value, NUMBERS) or value is _ABSENT else self._noted(value, made)

    def _noted(self, value: Any, made: Any) -> Any:
        return self._copies.setdefault(id(value), (value, made))[1]

    def _made(self, value: Any, path: Path) -> Any:
        kind = type(value)
        if isinstance(value, (*NUMBERS, enum.Enum, np.memmap)) or value is _ABSENT:
            return value
        if kind is np.ndarray and value.dtype != object:
            return value if self._is_trial else self._array(value)
        if kind is np.ndarray:
            made = self._noted(value, value.copy())
            for place in np.ndindex(value.shape):
                made[place] = self._copy(value[place], (*path, place))
            return made
        if isinstance(value, tuple):
            items = [self._copy(item, (*path, i)) for i, item in enumerate(value)]
            return tuple.__new__(self._copy(kind, (*path, "__class__")), items) if is_plain_tuple(value) else value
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
        if kind is types.MappingProxyType:
            return kind(self._copy(dict(value), (*path, 0)))
        if kind in _HOLDERS or is_table(value) or (kind.__module__, kind.__name__) in _NAMED_HOLDERS:
            return self._with_attributes(value, copy.copy(value), path, takes_all=True)
        if self._is_own(value):
            return self._own(value, path)
        self.has_unknowns |= not is_library_code(value) and not is_data(value)
        if kind is array.array or (is_an_array(value) and not backend_of(value).compiles):
            return value if self._is_trial else value[:] if kind is array.array else value.copy()
        if home_of(value) in ("jax", "jaxlib", "numba"):  # they keep their own copy of a function and of what it reads
            return value
        if callable(value) and any(isinstance(part, types.FunctionType) for part in inside_of(value, self._is_own)):
            return self._wrapper(value, path)
        self._share(value)
        return value

    def _wrapper(self, value: Any, path: Path) -> Any:
        """A library's, around a function of the user's."""
        if isinstance(value, types.FunctionType):
            return self._function(value, path, is_own=False)
        return self._with_attributes(value, copy.copy(value), path, takes_all=True)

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
            self.has_unknowns = True
            self._share(value)
            return value
        return self._with_attributes(value, object.__new__(kind), path)

    def _array(self, given: np.ndarray) -> np.ndarray:
        base = base_of(given)
        if id(base) in self._shared:
            return given
        if base is given or type(base) is not np.ndarray or base.nbytes > _LARGEST_BASE or not base.flags.c_contiguous:
            return given.copy(order="K")
        memory = self._copies[id(base)][1] if id(base) in self._copies else self._noted(base, base.copy())
        return np.ndarray(given.shape, given.dtype, memory, given.ctypes.data - base.ctypes.data, given.strides)

    def _container(self, value: Any, path: Path) -> Any:
        made = self._noted(value, copy.copy(value))
        if not all(map(is_number, (*value, *value.values()) if isinstance(value, dict) else value)):
            made.clear()
            if isinstance(value, dict):
                for i, (key, item) in enumerate(list(value.items())):
                    step = key if is_number(key) else i
                    made[key if is_number(key) else self._copy(key, (*path, step, 0))] = self._copy(item, (*path, step))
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
        for name in slots_of(type(value)) if self._is_own(type(value)) or is_table(value) else ():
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

    def _function(self, function: types.FunctionType, path: Path, is_own: bool = True) -> types.FunctionType:
        code, real, originals = function.__code__, function.__globals__, function.__closure__ or ()
        fresh = [(name, cell) for name, cell in zip(code.co_freevars, originals) if id(cell) not in self._copies]
        cells = tuple(self._noted(cell, types.CellType()) for cell in originals)
        names = vars(self._module(real)) if is_own else real
        made = self._noted(function, types.FunctionType(code, names, function.__name__, None, cells))
        made.__qualname__, made.__module__, made.__doc__ = function.__qualname__, function.__module__, function.__doc__
        if is_own:
            read, attributes = names_in(code)
            self.has_unknowns |= "__import__" in read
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
        """What it holds is then shared too."""
        for part in inside_of(value, self._is_own) if self._is_trial else ():
            if isinstance(part, types.FunctionType):
                raise _Unreachable
            if isinstance(part, list | dict | set | np.ndarray) or self._is_own(part):
                self._shared |= {id(part), id(base_of(part))}
