"""Catching the calls that NumPy's protocols do not hand to a stand-in: SciPy's, and those that make a new array.

For as long as one model is being recorded, such a function first looks at its arguments. Without a stand-in among
them, and in any other thread, it does what it always does. SciPy's functions get other code, and not other names,
since a model may have imported them under any name.
"""

import contextlib
import functools
import os
import sys
import threading
import types
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..symbols import ModelGraph, Symbol
from . import reductions, tables
from .array import StandIn, run, stand_ins_in, unwrapped, wrapped
from .shaping import as_array, holds_symbols

Function = Callable[..., Any]
_MAKERS = ("zeros", "ones", "empty", "full", "zeros_like", "ones_like", "empty_like", "full_like")
_TAKE_LISTS = "array asarray asanyarray ascontiguousarray atleast_1d sum prod mean max min dot polyval interp convolve"
_SCIPY = {
    "signal": "convolve correlate fftconvolve oaconvolve convolve2d lfilter filtfilt sosfilt savgol_filter resample",
    "ndimage": """convolve correlate convolve1d correlate1d gaussian_filter gaussian_filter1d uniform_filter
        uniform_filter1d""",
    "integrate": "trapezoid cumulative_trapezoid simpson cumulative_simpson",
}
_READ_TABLES: dict[str, Function] = {
    "interp1d": tables.interp1d,
    "PPoly": tables.piecewise_polynomial,
    "BPoly": tables.piecewise_polynomial,
    "BSpline": tables.b_spline,
    "UnivariateSpline": tables.univariate_spline,
    "RegularGridInterpolator": tables.regular_grid,
}
_LINEAR_IN_VALUES = ("interp1d", "CubicSpline", "InterpolatedUnivariateSpline")
_lock = threading.RLock()


def _renew_lock() -> None:
    """A forked child lacks the thread that may have held it."""
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


@contextlib.contextmanager
def intercepting(graph: ModelGraph) -> Iterator[None]:
    with _lock, contextlib.ExitStack() as undo:
        catcher = _Catcher(graph)
        for name in (*_MAKERS, *_TAKE_LISTS.split()):
            undo.callback(setattr, np, name, getattr(np, name))
            setattr(np, name, functools.partial(catcher.of_numpy, name, getattr(np, name)))
        for function, handler in dict(_scipy_functions(catcher)).items():
            undo.callback(setattr, function, "__code__", function.__code__)
            function.__code__ = _code_that_calls(
                functools.partial(catcher.of_scipy, handler, _copy(function)), function
            )
        if "scipy.fft" in sys.modules:
            undo.enter_context(sys.modules["scipy.fft"].set_backend(catcher))
        yield


def _scipy_functions(catcher: "_Catcher") -> Iterator[tuple[Any, Function]]:
    """Only those of modules that the program has imported can be in a model."""
    found: list[tuple[Any, Function]] = []
    for module, names in _SCIPY.items():
        library = sys.modules.get(f"scipy.{module}")
        found += [(getattr(library, name, None), functools.partial(run, catcher.graph, name)) for name in names.split()]
    if library := sys.modules.get("scipy.interpolate"):
        found += [
            (getattr(library, name).__call__, catcher.read_table) for name in _READ_TABLES if hasattr(library, name)
        ]
        found += [
            (getattr(library, name).__init__, catcher.make_table)
            for name in _LINEAR_IN_VALUES
            if hasattr(library, name)
        ]
        found.append((library.splev, functools.partial(catcher.apply, tables.splev)))
    if library := sys.modules.get("scipy.sparse"):
        found += [(method, catcher.sparse_product) for method in (library.csr_array.__matmul__, library.csr_array.dot)]
    return ((function, handler) for function, handler in found if isinstance(function, types.FunctionType))


def _copy(function: Any) -> Function:
    copy = types.FunctionType(
        function.__code__, function.__globals__, function.__name__, function.__defaults__, function.__closure__
    )
    copy.__kwdefaults__, copy.__module__ = function.__kwdefaults__, function.__module__
    return copy


@functools.cache
def _template(free: tuple[str, ...]) -> types.CodeType:
    """A function's code can be replaced only by code with as many free variables."""
    names, made = "".join(f"{name}, " for name in free), dict[str, Any]()
    body = ["  _hook = ...", f"  return (_hook, {names})[0](*_args, **_options)"]
    exec("\n".join([f"def outer({names}):", " def inner(*_args, **_options):", *body, " return inner"]), made)
    return made["outer"](*free).__code__


def _code_that_calls(hook: Function, function: Any) -> types.CodeType:
    code = _template(function.__code__.co_freevars)
    return code.replace(co_consts=tuple(hook if constant is ... else constant for constant in code.co_consts))


class _Catcher:
    __ua_domain__ = "numpy.scipy.fft"

    def __init__(self, graph: ModelGraph) -> None:
        self.graph, self._thread = graph, threading.get_ident()
        self._unbuilt: dict[int, tables.Unbuilt] = {}

    def _is_ours(self, args: tuple[Any, ...], options: dict[str, Any]) -> bool:
        return threading.get_ident() == self._thread and any(True for _ in stand_ins_in([*args, *options.values()]))

    def of_numpy(self, name: str, original: Function, *args: Any, **options: Any) -> Any:
        """A library gets plain arrays wherever that is possible."""
        caller = sys._getframe(1).f_globals.get("__name__", "").partition(".")[0]
        is_models = threading.get_ident() == self._thread and caller not in ("numpy", "scipy", "lsqx", "jax", "cupy")
        if name in _MAKERS and not self._is_ours(args, options):
            return wrapped(self.graph, original(*args, **options)) if is_models else original(*args, **options)
        if not self._is_ours(args, options) or not (is_models or holds_symbols(unwrapped(args))):
            return original(*args, **options)
        if name == "full":
            name, args = "full_like", (np.ndarray(args[0]), *args[1:])
        return run(self.graph, name, original, *args, **options)

    def of_scipy(self, handler: Function, original: Function, *args: Any, **options: Any) -> Any:
        is_ours = self._is_ours(args, options) or (bool(args) and id(args[0]) in self._unbuilt)
        return handler(original, *args, **options) if is_ours else original(*args, **options)

    def __ua_function__(self, function: Function, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
        return (
            run(self.graph, function.__name__, function, *args, **options)
            if self._is_ours(args, options)
            else NotImplemented
        )

    def apply(self, recorded: Function, original: Function, *args: Any, **options: Any) -> Any:
        values = unwrapped(args)
        if not holds_symbols(values):
            return wrapped(self.graph, original(*values, **options))
        values = tuple(value if isinstance(value, tuple) else as_array(self.graph, value) for value in values)
        return StandIn(self.graph, recorded(self.graph, *values, **options))

    def read_table(self, original: Function, table: Any, *args: Any, **options: Any) -> Any:
        if id(table) in self._unbuilt:
            unbuilt, (x,) = self._unbuilt[id(table)], unwrapped(args)
            is_straight = type(table).__name__ == "interp1d" and unbuilt.options.get("kind", "linear") == "linear"
            return StandIn(self.graph, unbuilt.at(self.graph, x, is_straight, **options))
        names = [kind.__name__ for kind in type(table).__mro__ if kind.__name__ in _READ_TABLES]
        return self.apply(_READ_TABLES[names[0]], original, table, *args, **options)

    def make_table(self, original: Function, table: Any, x: Any, y: Any, *args: Any, **options: Any) -> None:
        knots, values = (as_array(self.graph, unwrapped(item)) for item in (x, y))
        if not isinstance(knots, Symbol) and not isinstance(values, Symbol):
            original(table, knots, values, *args, **options)
            return
        is_old = type(table).__name__ == "interp1d"
        options = dict(zip(["kind" if is_old else "axis"], args, strict=bool(args))) | options
        # It holds the table too, so that no other object takes its identity.
        self._unbuilt[id(table)] = tables.Unbuilt(lambda *a, **o: type(table)(*a, **o), knots, values, options)

    def sparse_product(self, original: Function, matrix: Any, other: Any) -> Any:
        return self.apply(lambda graph, a, b: reductions.product(graph, a.toarray(), b), original, matrix, other)
