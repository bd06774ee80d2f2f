"""What a model's copy has in place of an object, a class, a module or a library's function.

Reading a shadow gives the copy of what the real thing holds. What is written stays with the shadow.
"""

import enum
import functools
import gc
import types
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..._backend.special import SpecialKernel
from ..stand_ins.array import Disguised, StandIn, calling_with_copies, is_symbolic
from ..symbols import NotRecordable
from .libraries import home_of, is_library, is_neutral, is_rebound, module_of

World = Any  # `world.World`, which is made of these
Replacement = Callable[..., Any]  # it takes the world, the real function and the arguments
_OPERATORS = "add sub mul truediv floordiv mod pow matmul and or xor"
_SPECIAL = (
    "getitem setitem delitem len iter next contains enter exit neg pos abs invert lt le gt ge float int index bool"
)
_FORWARDED = [f"__{name}__" for name in _SPECIAL.split()]
_FORWARDED += [f"__{side}{name}__" for name in _OPERATORS.split() for side in ("", "r", "i")]
_WRITING = ("__setitem__", "__delitem__", *(f"__i{name}__" for name in _OPERATORS.split()))
_ABSENT = object()


class Shadow(Disguised):
    __slots__ = ("__dict__", "_replacement", "_world")
    __array_ufunc__ = None  # NumPy's numbers defer to the operators here

    def __getattribute__(self, name: str) -> Any:
        real, world, written = real_of(self), _own(self, "_world"), _own(self, "__dict__")
        if name in ("__class__", "__array__", "__signature__") or (name == "dtype" and isinstance(real, type)):
            return type(real) if name == "__class__" else np.dtype(real) if name == "dtype" else getattr(real, name)
        if name.startswith("__reduce") and written:
            raise NotRecordable("a copy of an object that it has changed")
        if name == "__dict__":
            written.update({key: world.view(item) for key, item in vars(real).items() if key not in written})
            return written
        if (elsewhere := _written_elsewhere(world, real, name)) is not _ABSENT and name not in written:
            return elsewhere
        member = _member(type(real), name)
        if name in written and not isinstance(member, property):
            return written[name]
        found = _ABSENT if name in getattr(real, "__dict__", ()) else bound(self, member)
        if found is not _ABSENT:
            return written.setdefault(name, found) if isinstance(member, functools.cached_property) else found
        return world.view(getattr(real, name))

    def __setattr__(self, name: str, value: Any) -> None:
        member = _member(type(real_of(self)), name)
        if isinstance(member, property) and isinstance(member.fset, types.FunctionType):
            _own(self, "_world").view(member.fset)(self, value)
        elif hasattr(member, "__set__") and not isinstance(member, types.MemberDescriptorType):
            raise NotRecordable(f"a write to {name}, which its class manages")
        elif isinstance(real_of(self), types.ModuleType):
            _own(self, "_world").globals_of(vars(real_of(self)))[name] = value
        else:
            _own(self, "__dict__")[name] = value

    def __eq__(self, other: object) -> Any:
        return _own(self, "_world").view(real_of(self) == (real_of(other) if is_shadow(other) else other))

    def __hash__(self) -> int:
        return hash(real_of(self))

    def __repr__(self) -> str:
        return repr(real_of(self))

    def __str__(self) -> str:
        return str(real_of(self))


def _own(shadow: Any, name: str) -> Any:
    return object.__getattribute__(shadow, name)


def real_of(shadow: Any) -> Any:
    return _own(shadow, "real")


def is_shadow(value: object) -> bool:
    return issubclass(type(value), Shadow)


def written_to(shadow: Any) -> dict[str, Any]:
    return _own(shadow, "__dict__")


def _written_elsewhere(world: World, real: Any, name: str) -> Any:
    """An attribute that the model has set by another path: as a module's global, or on a class that passes it on."""
    if isinstance(real, types.ModuleType):
        return _ABSENT if name.startswith("__") else world.globals_of(vars(real)).get(name, _ABSENT)
    for owner in real.__mro__ if isinstance(real, type) else (real, *type(real).__mro__):
        if is_shadow(shadow := world.seen(owner)) and name in written_to(shadow) and owner is not real:
            if isinstance(found := written_to(shadow)[name], types.FunctionType | property):
                raise NotRecordable("a method that it adds to a class")
            return found
        if name in getattr(owner, "__dict__", ()):
            break
    return _ABSENT


def _member(kind: type, name: str, after: type | None = None) -> Any:
    owners = kind.__mro__[kind.__mro__.index(after) + 1 :] if after else kind.__mro__
    return next((vars(owner)[name] for owner in owners if name in vars(owner)), _ABSENT)


def bound(shadow: Any, member: Any) -> Any:
    """A member of its class that is Python code, as the shadow's own."""
    world = _own(shadow, "_world")
    if isinstance(member, property | functools.cached_property):
        getter = member.fget if isinstance(member, property) else member.func
        return world.view(getter)(shadow) if isinstance(getter, types.FunctionType) else _ABSENT
    is_method = isinstance(member, types.FunctionType) or hasattr(member, "cache_info")
    return types.MethodType(world.view(member), shadow) if is_method else _ABSENT


class Super:
    """`super()` for a shadow."""

    def __init__(self, after: type, shadow: Any) -> None:
        object.__setattr__(self, "origin", (after, shadow))

    def __getattribute__(self, name: str) -> Any:
        after, shadow = _own(self, "origin")
        found = bound(shadow, _member(type(real_of(shadow)), name, after))
        return (
            found if found is not _ABSENT else _own(shadow, "_world").view(getattr(super(after, real_of(shadow)), name))
        )


def shadow_of(world: World, real: object, replacement: Replacement | None = None) -> Any:
    kind: Any = type(real)
    shadow = object.__new__(_shadow_type(kind))
    for name, value in {"real": real, "_world": world, "_replacement": replacement}.items():
        object.__setattr__(shadow, name, value)
    world.writable(written_to(shadow))
    return shadow


@functools.lru_cache(maxsize=256)
def _shadow_type(kind: type) -> Any:
    """Python looks for operators in the type, so it must have just those that the real one has."""

    def forward(name: str) -> Callable[..., Any]:
        def method(self: Any, *args: Any, **options: Any) -> Any:
            if name in _WRITING and _own(self, "_world").graph.has_branches and is_library(real_of(self)):
                _own(self, "_world").graph.refuse(f"a write to a {kind.__name__}, in a model with branches")
            found = bound(self, _member(kind, name))
            own = _own(self, "_world").view(getattr(kind, name).__get__(real_of(self))) if found is _ABSENT else found
            return own(*args, **options)

        return method

    members = {name: forward(name) for name in _FORWARDED if _member(kind, name) not in (_ABSENT, None)}
    if issubclass(kind, type):
        members["__or__"] = members["__ror__"] = lambda self, other: (self, other)  # for `isinstance`
    if _member(kind, "__call__") is not _ABSENT:
        members["__call__"] = _called
    return type(kind.__name__, (Shadow,), members | {"__slots__": ()})


def _called(shadow: Any, /, *args: Any, **options: Any) -> Any:
    real, world, replacement = real_of(shadow), _own(shadow, "_world"), _own(shadow, "_replacement")
    if replacement is not None:
        return replacement(world, real, *args, **options)
    if _is_ufunc(real) or home_of(real) == "lsqx":  # whose wrappers take the user's function inside themselves
        return call(world, real, *args, **options)
    if not isinstance(real, type) and (method := bound(shadow, _member(type(real), "__call__"))) is not _ABSENT:
        return method(*args, **options)
    return call(world, real, *args, **options)


def call(world: World, real: Any, /, *args: Any, **options: Any) -> Any:
    """A library's function runs as it is on known values. Given a parameter, Python code is followed into."""
    if _is_ufunc(real):  # it hands stand-ins back to us
        return world.view(
            real(*(_as_operand(world, item) for item in args), **{k: plain(world, v, True) for k, v in options.items()})
        )
    is_plain_class = isinstance(real, type) and real.__new__ is object.__new__ and type(real).__call__ is type.__call__
    if (is_library(real) or not (is_plain_class or isinstance(real, type))) and not holds_parameters((args, options)):
        return natively(world, real, *args, **options)
    if home_of(real) == "lsqx":
        return real(*args, **options)
    if is_plain_class:
        made = world.view(object.__new__(real))
        made.__init__(*args, **options)
        return made
    if isinstance(real, type) and not is_library(real):
        return real(*args, **options)
    code = real.__wrapped__ if isinstance(real, type(np.sum)) else real  # type: ignore[attr-defined]
    if not isinstance(code, types.FunctionType) or home_of(code) in ("jax", "numba"):
        name = getattr(real, "__name__", type(real).__name__)
        # A solver that calls back could not take many problems at once either, and may print a traceback to say so.
        world.graph.needs_values |= any(isinstance(item, types.FunctionType) for item in args)
        raise NotRecordable(f"{name}, which is compiled code", module_of(real))
    return world.rebound(code)(*args, **options)


def _is_ufunc(real: Any) -> bool:
    """Or a method of one, or Numba's wrapper of one."""
    return isinstance(getattr(real, "ufunc", None) or getattr(real, "__self__", real), np.ufunc | SpecialKernel)


def _as_operand(world: World, item: Any) -> Any:
    is_nest = type(item) in (list, tuple) and holds_parameters(item)
    return world.view(np.asarray)(item) if is_nest else plain(world, item, keeps_stand_ins=True)


def natively(world: World, real: Any, /, *args: Any, **options: Any) -> Any:
    def run(*args: Any, **options: Any) -> Any:
        with world.entered(is_inside=False):
            return real(*args, **options)

    args, options = plain(world, (args, options), keeps_stand_ins=True)
    return world.view(calling_with_copies(world.graph, run, args, options))


def plain(world: World, value: Any, keeps_stand_ins: bool = False) -> Any:
    """What a library is given for a value that holds no parameter."""
    if is_shadow(value):
        return real_of(value)
    if isinstance(value, StandIn):
        return value if keeps_stand_ins else np.array(value)
    if type(value) in (list, tuple, dict):
        items = [plain(world, item, keeps_stand_ins) for item in (value.values() if isinstance(value, dict) else value)]
        return dict(zip(value, items)) if isinstance(value, dict) else type(value)(items)
    if isinstance(value, types.MethodType | types.FunctionType | functools.partial) and not is_neutral(value):

        def callback(*args: Any, **options: Any) -> Any:
            with world.entered():
                return plain(world, value(*world.view(args), **world.view(options)))

        return callback
    return value


def holds_parameters(value: Any) -> bool:
    return any(isinstance(part, StandIn) and is_symbolic(part) for part in reachable([value]))


def reachable(roots: list[Any]) -> Iterator[Any]:
    """Each value that these lead to, without going through a global."""
    seen, todo = set(), list(roots)
    while todo:
        value = todo.pop()
        if type(value) not in (float, int, str, type(None)) and id(value) not in seen:
            seen.add(id(value))
            yield value
            todo += _parts(value)


def _parts(value: Any) -> list[Any]:
    if is_shadow(value):
        return [written_to(value)]
    if isinstance(value, StandIn):
        return [value.owner]
    if isinstance(value, dict):
        return [item for key, item in value.items() if not (isinstance(key, str) and key == "__builtins__")]
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, types.CellType):
        return gc.get_referents(value)  # none if it is empty
    if isinstance(value, types.FunctionType):
        own = [*(value.__closure__ or ()), value.__defaults__, value.__kwdefaults__] if is_rebound(value) else []
        return [*own, vars(value).get("__wrapped__")]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    return [vars(value)] if type(value) is types.SimpleNamespace else []


def has_hidden_state(value: Any) -> bool:
    """Whether the model could change it in a way that `reachable` does not show."""
    is_shown = is_shadow(value) or isinstance(value, dict | list | tuple | type | types.FunctionType | enum.Enum)
    is_buffer = type(value) in (bytearray, memoryview)
    return (
        is_buffer
        or hasattr(type(value), "__next__")
        or (not is_shown and hasattr(value, "__dict__") and not is_library(value))
    )
