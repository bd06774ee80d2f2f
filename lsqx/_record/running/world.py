"""A copy of all that a model can reach, made as the model reaches it.

The model runs as a copy of its function, whose globals, closure and imports lead only to other copies. Arrays are
stand-ins there, and objects, modules and library functions are shadows. So nothing has to be patched, and whatever the
model writes is lost with the copy.
"""

import builtins
import collections
import contextlib
import copy
import enum
import functools
import types
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import numpy as np

from ..._backend import backend_of
from ..stand_ins.aliases import Storage
from ..stand_ins.array import StandIn
from ..symbols import ModelGraph
from . import lifting
from .branches import Branches
from .libraries import home_of, is_library, is_neutral, is_rebound
from .replacements import replacement_for
from .shadows import Shadow, is_shadow, shadow_of
from .state import Place

_UNCHANGING = (
    *(type(None), int, float, complex, str, bytes, range, slice, frozenset, types.EllipsisType, types.CodeType),
    *(np.generic, np.dtype, enum.Enum, BaseException, types.NotImplementedType, types.GenericAlias, types.UnionType),
)
_FLAT = frozenset((type(None), bool, int, float, complex, str, np.float64))
_MOST_COPIED = 2000  # objects in one container, which take some 10 ms; more are a catalogue, of which few are read
_current: ContextVar["World | None"] = ContextVar("world", default=None)


def inside(value: Any) -> Any:
    """What the model that is being recorded sees of a value. At any other time, the value itself."""
    world = _current.get()
    return value if world is None else world.view(value)


class World:
    def __init__(self, graph: ModelGraph, branches: Branches) -> None:
        self.graph, self.branches = graph, branches
        self.places: list[Place] = []  # all that can be written to, as it was at first
        self._views: dict[int, tuple[object, Any]] = {}  # each holds its original, whose identity is then not reused
        self._globals: dict[int, Globals] = {}
        self._memories: dict[int, Storage] = collections.defaultdict(Storage)

    @contextlib.contextmanager
    def entered(self, is_inside: bool = True) -> Iterator[None]:
        token = _current.set(self if is_inside else None)
        try:
            yield
        finally:
            _current.reset(token)

    def view(self, value: Any) -> Any:
        if isinstance(value, (StandIn, Shadow, *_UNCHANGING)):
            return value
        if id(value) not in self._views:
            self.remember(value, self._copy(value))
        return self._views[id(value)][1]

    def remember(self, value: object, view: Any) -> Any:
        self._views[id(view)] = view, view
        self._views[id(value)] = value, view
        return view

    def writable(self, holder: Any) -> Any:
        self.places.append(Place.of(holder))
        return holder

    def globals_of(self, real: dict[str, Any]) -> "Globals":
        if id(real) not in self._globals:
            self._globals[id(real)] = self.writable(Globals(self, real))
        return self._globals[id(real)]

    def seen(self, value: object) -> Any:
        """Its copy, if one has been made."""
        return self._views.get(id(value), (None, None))[1]

    def _copy(self, value: Any) -> Any:
        if isinstance(value, np.ndarray) or backend_of(value).is_gpu:
            return self._array(value)
        if isinstance(value, tuple):
            items = [self.view(item) for item in value]
            return tuple.__new__(type(value), items) if any(a is not b for a, b in zip(items, value)) else value
        if isinstance(value, list | dict | set | collections.deque):
            return self._container(value)
        if isinstance(value, types.MethodType):
            return types.MethodType(self.view(value.__func__), self.view(value.__self__))
        if isinstance(value, functools.partial):
            return functools.partial(self.view(value.func), *self.view(value.args), **self.view(value.keywords))
        if (
            isinstance(getattr(value, "__self__", None), list | dict | set | np.ndarray)
            and home_of(value) == "builtins"
        ):
            return self._method(value)
        if (replacement := replacement_for(value)) is not None:
            return shadow_of(self, value, replacement)
        if is_rebound(value) or is_neutral(value):
            return value
        if isinstance(value, types.FunctionType) and not is_library(value):
            return self.rebound(value)
        # A cache would keep stand-ins, or give a value without the model having run.
        return self.view(value.__wrapped__) if isinstance(value, _CACHED) else shadow_of(self, value)

    def _array(self, value: Any) -> Any:
        array = value if isinstance(value, np.ndarray) else backend_of(value).to_host(value)
        if type(array) is np.ndarray and array.dtype == object:
            items = self.remember(value, array.copy())
            for place in np.ndindex(array.shape):
                items[place] = self.view(array[place])
            return items
        if type(array) not in (np.ndarray, np.memmap) or array.dtype.kind not in "biufcV":
            return array.copy()
        if array.ndim == 0:
            return array[()]
        owner = array
        while isinstance(owner.base, np.ndarray):
            owner = owner.base
        made = StandIn(self.graph, np.asarray(array))
        made.share(self._memories[id(owner)])
        return self.writable(made)

    def _container(self, value: Any) -> Any:
        is_flat = isinstance(value, set) or _FLAT.issuperset(
            map(type, value.values() if isinstance(value, dict) else value)
        )
        if not is_flat and len(value) > _MOST_COPIED and type(value) in (list, dict):
            return shadow_of(self, value)
        made = self.remember(value, copy.copy(value))
        for key in () if is_flat else value if isinstance(value, dict) else range(len(value)):
            if (item := self.view(value[key])) is not value[key]:
                made[key] = item
        return self.writable(made)

    def _method(self, method: Any) -> Any:
        """Of a container. One that is too large to copy can only be read."""
        owner, name = self.view(method.__self__), method.__name__
        if not is_shadow(owner):
            return getattr(owner, name)
        if name in ("__getitem__", "get", "__len__", "__contains__", "index"):
            return lambda *args: self.view(method(*args))
        if name in ("__iter__", "keys", "values", "items"):
            return lambda: map(self.view, method())
        return self.graph.refuse(f"{name} of a list or a dict of over {_MOST_COPIED} objects")

    def rebound(self, function: types.FunctionType) -> Callable[..., Any]:
        """The same code, with names that lead to the copies."""
        code = lifting.lifted(function.__code__) if self.branches.merges else function.__code__
        real = dict(zip(function.__code__.co_freevars, function.__closure__ or ()))
        fresh = {name: cell for name, cell in real.items() if name != "__class__" and id(cell) not in self._views}
        for cell in fresh.values():
            self.remember(cell, types.CellType())
        cells = tuple(real[name] if name == "__class__" else self.view(real[name]) for name in code.co_freevars)
        made = types.FunctionType(code, self.globals_of(function.__globals__), function.__name__, None, cells)
        # It may be reached again through its own closure, so it is known before that is filled.
        merged = self.branches.both_ways(made) if self.branches.merges else made
        self._views.setdefault(id(function), (function, merged))
        self._views[id(merged)] = merged, merged
        for cell in fresh.values():
            with contextlib.suppress(ValueError):  # it has no value yet
                self.view(cell).cell_contents = self.view(cell.cell_contents)
            self.writable(self.view(cell))
        made.__defaults__, made.__kwdefaults__ = self.view(function.__defaults__), self.view(function.__kwdefaults__)
        vars(merged).update(self.view(vars(function)))
        self.writable(vars(merged))
        return merged


_CACHED = type(functools.cache(int))


class Globals(dict[str, Any]):
    """CPython asks a subclass of dict for each global name that it lacks. It holds only what the model has set."""

    def __init__(self, world: World, real: dict[str, Any]) -> None:
        def imported(name: str, _globals: object = None, _locals: object = None, *how: Any) -> Any:
            return world.view(builtins.__import__(name, real, None, *how))

        own = vars(builtins) | {"__import__": imported}
        super().__init__(__builtins__=own, __name__=real.get("__name__"))
        self[lifting.BOTH_WAYS] = world.branches.both_ways
        self._world, self._real = world, real

    def __missing__(self, name: str) -> Any:
        return self._world.view(self._real[name] if name in self._real else vars(builtins)[name])
