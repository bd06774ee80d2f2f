"""Python's own functions on stand-ins: `max`, `float`, `math.exp`, the tests of a type, and their kin.

Each takes the world, the real function and its arguments.
"""

import builtins
import collections
import functools
import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._backend import require
from ..stand_ins.array import StandIn, is_symbolic, stand_ins_in
from ..symbols import NotRecordable
from .libraries import is_rebound
from .shadows import Replacement, Super, World, call, holds_parameters, is_shadow, real_of

_AS_IN_NUMPY = """sqrt exp exp2 expm1 log1p log2 log10 sin cos tan sinh cosh tanh cbrt degrees radians fabs copysign
    fmod isnan isinf isfinite asin acos atan atan2 asinh acosh atanh pow"""
_AS_IN_SCIPY = {"erf": "erf", "erfc": "erfc", "gamma": "gamma", "lgamma": "gammaln"}
_NEVER_RAISE = "tanh cbrt degrees radians fabs copysign isnan isinf isfinite atan atan2 asinh erf erfc sin cos tan"


def _with_parameters(recorded: Callable[..., Any]) -> Replacement:
    """For a function that is Python's own until one of its arguments holds a parameter."""

    def replacement(world: World, real: Any, /, *args: Any, **options: Any) -> Any:
        args = tuple(list(item) if hasattr(type(item), "__next__") else item for item in args)
        if any(map(is_symbolic, stand_ins_in(args))):
            return recorded(world, real, *args, **options)
        return real(*args, **options)

    return replacement


def _extreme(world: World, real: Any, *args: Any, **options: Any) -> Any:
    if options:
        return real(*args, **options)
    if len(args) == 1 and isinstance(args[0], StandIn) and args[0].ndim == 1:
        return getattr(args[0], real.__name__)()
    items = [_number(item) for item in (args if args[1:] else args[0])]
    # As in Python, the first is kept unless a later one beats it, so NaN counts only where it comes first.
    return functools.reduce(lambda best, item: np.where(item > best if real is max else item < best, item, best), items)


def _number(value: Any) -> Any:
    if np.ndim(value):
        raise NotRecordable("an array where Python takes a number")
    return value


def _sum(world: World, real: Any, items: Any, start: Any = 0) -> Any:
    return start + items.sum(axis=0) if isinstance(items, StandIn) else sum(items, start)


def _real(value: Any) -> Any:
    if np.iscomplexobj(value):
        raise NotRecordable("a complex number as a real one")
    return _number(value).astype(float) if isinstance(value, StandIn) else float(value)


def _whole(rounding: Any) -> Callable[..., Any]:
    def convert(world: World, real: Any, value: StandIn) -> Any:
        world.branches.trap((~np.isfinite(_real(value))).value)
        return rounding(value).astype(int)

    return convert


def _round(world: World, real: Any, value: StandIn, digits: int | None = None) -> Any:
    return _whole(np.rint)(world, real, value) if digits is None else np.round(value, digits)


def _mathematical(world: World, real: Any, *args: Any) -> Any:
    """Where NumPy gives NaN or infinity for finite arguments, `math` raises."""
    name, args = real.__name__, tuple(map(_real, args))
    if name == "log":
        result = functools.reduce(np.divide, map(np.log, args))
    elif name == "hypot":
        result = functools.reduce(np.hypot, args, 0.0)
    else:
        result = (
            getattr(require("scipy.special", "sparse"), _AS_IN_SCIPY[name])
            if name in _AS_IN_SCIPY
            else getattr(np, name)
        )(*args)
    if name not in _NEVER_RAISE.split():
        are_finite = functools.reduce(np.logical_and, map(np.isfinite, args))
        world.branches.trap((are_finite & ~np.isfinite(result)).value)
    return result


def example_of(value: Any) -> Any:
    """A plain value of the same type and shape."""
    if is_shadow(value):
        return real_of(value)
    if isinstance(value, StandIn):
        return np.broadcast_to(np.zeros((), value.dtype), value.shape if value.mask is None else (1,))[()]
    return tuple(map(example_of, value)) if type(value) is tuple else value


def _type_test(world: World, real: Any, value: Any, *others: Any) -> Any:
    if real is type and others:
        return real(value, *others)
    if real is hasattr and not isinstance(value, StandIn):
        return real(value, *others)
    return world.view(real(example_of(value), *map(example_of, others)))


def _super(world: World, real: Any, *args: Any) -> Any:
    if not args:
        frame = _caller()
        args = frame.f_locals["__class__"], frame.f_locals[frame.f_code.co_varnames[0]]
    after, owner = example_of(args[0]), args[1]
    if not is_shadow(owner):
        return real(after, owner)
    return world.view(real(after, real_of(owner))) if isinstance(real_of(owner), type) else Super(after, owner)


def _caller() -> Any:
    frame: Any = sys._getframe()
    while not is_rebound(frame):
        frame = frame.f_back
    return frame


def _eval(world: World, real: Any, source: Any, names: Any = None, local: Any = None) -> Any:
    """`eval` would not ask a model's globals for the names that they lack."""
    frame = _caller()
    if names is None:
        names, local = frame.f_globals, frame.f_locals if local is None else local
    return real(source, names, collections.ChainMap({} if local is None else local, names, frame.f_globals))


def _cast(world: World, real: Any, /, *args: Any, **options: Any) -> Any:
    """One of NumPy's types of number, as a function."""
    if not holds_parameters(args):
        return call(world, real, *args, **options)
    return world.view(np.asarray)(*args).astype(real)


def _error_state(world: World, real: Any, /, **options: Any) -> Any:
    if "raise" in options.values():
        world.graph.refuse("NumPy's errors as exceptions")
    return call(world, real, **options)


def silent(world: World, real: Any, /, *args: Any, **options: Any) -> None:
    """A plain call has said it already."""


REPLACEMENTS: dict[Any, Replacement] = {
    **dict.fromkeys((max, min), _with_parameters(_extreme)),
    **dict.fromkeys((isinstance, issubclass, type, hasattr, np.isscalar, np.iterable), _type_test),
    **dict.fromkeys((np.float64, np.float32, np.complex128, np.complex64, np.int64, np.int32, np.bool_), _cast),
    **{
        getattr(math, name): _with_parameters(_mathematical)
        for name in (*_AS_IN_NUMPY.split(), *_AS_IN_SCIPY, "log", "hypot")
    },
    **{getattr(math, name): _with_parameters(_whole(getattr(np, name))) for name in ("floor", "ceil", "trunc")},
    **dict.fromkeys((sum, math.fsum), _with_parameters(_sum)),
    float: _with_parameters(lambda world, real, value: _real(value)),
    complex: _with_parameters(lambda world, real, value, imag=0.0: _number(value) + 1j * _number(imag)),
    int: _with_parameters(_whole(np.trunc)),
    round: _with_parameters(_round),
    np.errstate: _error_state,
    super: _super,
    builtins.eval: _eval,
    print: silent,
}
