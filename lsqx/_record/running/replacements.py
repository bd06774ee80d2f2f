"""The functions of NumPy, CuPy and SciPy that a model's copy records in its own way, when they are given a parameter.

Any other that is written in Python is followed into, and is recorded if all that it calls is.
"""

import functools
import sys
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._backend.special import SpecialKernel
from ..special_slopes import lambert
from ..stand_ins import functions, grids, linear, reductions, tables
from ..stand_ins.array import StandIn, run, unwrapped, wrapped
from ..stand_ins.shaping import as_array
from ..symbols import ModelGraph, NotRecordable, Symbol
from . import builtin, distributions
from .libraries import home_of, module_of
from .shadows import Replacement, World, call, holds_parameters, natively, plain, written_to

_SCIPY = {
    "signal": "convolve correlate fftconvolve oaconvolve convolve2d lfilter filtfilt sosfilt savgol_filter resample",
    "ndimage": """convolve correlate convolve1d correlate1d gaussian_filter gaussian_filter1d uniform_filter
        uniform_filter1d""",
    "linalg": "solve inv det expm",
    "integrate": "trapezoid cumulative_trapezoid simpson cumulative_simpson",
    "fft": "fft ifft rfft irfft fft2 ifft2 rfft2 irfft2 fftn ifftn rfftn irfftn fftshift ifftshift",
}
_READ_TABLES: dict[str, Callable[..., Symbol]] = {
    "interp1d": tables.interp1d,
    "PPoly": tables.piecewise_polynomial,
    "BPoly": tables.piecewise_polynomial,
    "BSpline": tables.b_spline,
    "UnivariateSpline": tables.univariate_spline,
    "RegularGridInterpolator": grids.regular_grid,
    "BivariateSpline": grids.bivariate_spline,
}
_LINEAR_IN_VALUES = ("interp1d", "CubicSpline", "InterpolatedUnivariateSpline")


def replacement_for(value: Any) -> Replacement | None:
    if not callable(value):
        return None
    if isinstance(value, type | types.BuiltinFunctionType | types.FunctionType) and value in builtin.REPLACEMENTS:
        return builtin.REPLACEMENTS[value]
    home, name = home_of(value), str(getattr(value, "__name__", ""))
    if (home.lstrip("_"), name) == ("warnings", "warn") or (module_of(value) == "logging" and name in _LOGGING):
        return builtin.silent
    if home in ("cupy", "cupyx"):
        return _on_the_host(value, name)
    if value is np.poly1d or value is type(np.r_).__getitem__:
        return _polynomial if value is np.poly1d else _joined
    if home == "numpy":
        is_public = any(getattr(owner, name, None) is value for owner in (np, np.fft, np.linalg))
        is_ours = is_public and not isinstance(value, np.ufunc) and (name in _NUMPY or functions.knows(name))
        return _NUMPY.get(name, _by_name) if is_ours or value is np.lib.stride_tricks.sliding_window_view else None
    return _of_scipy(tuple(name for name in _SUBMODULES if name in sys.modules)).get(id(value))


_LOGGING = ("debug", "info", "warning", "error")
_SUBMODULES = [f"scipy.{name}" for name in (*_SCIPY, "interpolate", "sparse", "special", "stats")]


@functools.cache
def _of_scipy(imported: tuple[str, ...]) -> dict[int, Replacement]:
    """By identity. Only the modules that the program has imported can be in a model."""
    found: list[tuple[Any, Replacement]] = []
    for module, names in _SCIPY.items():
        found += [(getattr(sys.modules.get(f"scipy.{module}"), name, None), _by_name) for name in names.split()]
    if library := sys.modules.get("scipy.interpolate"):
        found += [(getattr(library, name).__call__, _read_table) for name in _READ_TABLES if hasattr(library, name)]
        found += [(getattr(library, name), _make_table) for name in _LINEAR_IN_VALUES if hasattr(library, name)]
        found.append((library.splev, _by(tables.splev)))
    if library := sys.modules.get("scipy.sparse"):
        found += [(method, _by(_sparse_product)) for method in (library.csr_array.__matmul__, library.csr_array.dot)]
    if library := sys.modules.get("scipy.special"):
        found.append((library.lambertw, _by(lambert)))
    if library := sys.modules.get("scipy.ndimage"):
        found.append((library.map_coordinates, _by(grids.map_coordinates)))
    if library := sys.modules.get("scipy.stats"):
        kind, formulas = library.rv_continuous, sys.modules[type(library.norm).__module__]
        found += [
            (getattr(kind, name), _when_given_parameters(distributions.continuous)) for name in distributions.OUTSIDE
        ]
        found += [(method, _when_given_parameters(distributions.frozen)) for method in (kind.__call__, kind.freeze)]
        found.append((getattr(getattr(formulas, "xpx", None), "apply_where", None), distributions.apply_where))
    return {id(function): replacement for function, replacement in found if function is not None}


def _on_the_host(kernel: Any, name: str) -> Replacement | None:
    """A record holds no device's arrays, so CuPy's functions are taken for NumPy's of the same name."""
    name = name.removeprefix("cupy_")
    owner = getattr(np, module_of(kernel).split(".")[-2:][0], np) if ".fft" in module_of(kernel) else np
    twin = SpecialKernel.of(kernel) or (home_of(kernel) == "cupy" and getattr(owner, name, None))
    if isinstance(twin, SpecialKernel):
        return lambda world, real, *args, **options: run(world.graph, twin.name, twin, *args, **options)
    return (lambda world, real, *args, **options: world.view(twin)(*args, **options)) if twin else None


def _when_given_parameters(recorded: Replacement) -> Replacement:
    def replacement(world: World, real: Any, /, *args: Any, **options: Any) -> Any:
        function = recorded if holds_parameters((args, options)) else natively
        return function(world, real, *args, **options)

    return replacement


@_when_given_parameters
def _by_name(world: World, real: Any, /, *args: Any, **options: Any) -> Any:
    args, options = plain(world, (args, options), keeps_stand_ins=True)
    return run(world.graph, real.__name__, real, *args, **options)


@_when_given_parameters
def _polynomial(world: World, real: Any, coefficients: Any) -> Any:
    """`np.poly1d`, of which only a call is recorded."""
    return functools.partial(world.view(np.polyval), world.view(np.array)(coefficients))


@_when_given_parameters
def _joined(world: World, real: Any, joiner: Any, key: Any) -> Any:
    """`np.r_` and `np.c_`, of numbers and arrays."""
    parts, joiner = key if isinstance(key, tuple) else (key,), plain(world, joiner)
    if any(isinstance(part, str | slice) for part in parts) or (joiner is not np.r_ and joiner is not np.c_):
        raise NotRecordable("r_ or c_ with a slice or a string")
    arrays = [world.view(np.atleast_1d)(world.view(np.asarray)(part)) for part in parts]
    return world.view(np.concatenate if joiner is np.r_ else np.column_stack)(arrays)


def _by(recorded: Callable[..., Symbol]) -> Replacement:
    """For a function of the graph and the values."""

    def replacement(world: World, real: Any, /, *args: Any, **options: Any) -> Any:
        graph, (values, named) = world.graph, unwrapped((args, list(options.values())))
        values = [value if isinstance(value, tuple) else as_array(graph, value) for value in values]
        return wrapped(graph, recorded(graph, *values, **dict(zip(options, named))))

    return _when_given_parameters(replacement)


def _sparse_product(graph: ModelGraph, matrix: Any, other: Symbol) -> Symbol:
    if linear.is_small(*matrix.shape[::-1]):
        return reductions.product(graph, matrix.toarray(), other)
    return linear.sparse_product(graph, matrix, other)


def _read_table(world: World, real: Any, table: Any, /, *args: Any, **options: Any) -> Any:
    name = next((kind.__name__ for kind in table.__class__.__mro__ if kind.__name__ in _READ_TABLES), None)
    if name is None or written_to(table):
        return call(world, real, table, *args, **options)
    return _by(_READ_TABLES[name])(world, real, table, *args, **options)


@_when_given_parameters
def _make_table(world: World, kind: Any, x: Any, y: Any, *args: Any, **options: Any) -> Any:
    graph, is_old = world.graph, kind.__name__ == "interp1d"
    options = plain(world, dict(zip(["kind" if is_old else "axis"], args, strict=bool(args))) | options)
    table = tables.Unbuilt(kind, as_array(graph, unwrapped(x)), as_array(graph, unwrapped(y)), options)
    is_straight = is_old and options.get("kind", "linear") == "linear"
    return lambda at: StandIn(graph, table.at(graph, as_array(graph, unwrapped(at)), is_straight))


@_when_given_parameters
def _full(world: World, real: Any, shape: Any, fill_value: Any, dtype: Any = None) -> Any:
    value = world.view(np.asarray)(fill_value, dtype)
    return world.view(np.broadcast_to)(value, shape).copy()


@_when_given_parameters
def _copy_to(world: World, real: Any, target: Any, values: Any, *, where: Any = True) -> None:
    target[...] = values if where is True else np.where(where, values, target)


@_when_given_parameters
def _piecewise(world: World, real: Any, x: Any, condlist: Any, funclist: list[Any], *args: Any, **options: Any) -> Any:
    conditions = list(condlist) if isinstance(condlist, list | tuple) or condlist.ndim > np.ndim(x) else [condlist]
    pieces = [piece(x, *args, **options) if callable(piece) else piece for piece in funclist]
    if len(pieces) not in (len(conditions), len(conditions) + 1):
        raise NotRecordable("piecewise with too few or too many pieces")
    result = pieces[-1] if len(pieces) > len(conditions) else 0.0
    for condition, piece in zip(conditions, pieces):
        result = run(world.graph, "where", np.where, condition, piece, result)
    return result


def _vectorize(world: World, real: Any, function: Any, otypes: Any = None, **options: Any) -> Any:
    def vectorized(*args: Any) -> Any:
        if options or (otypes is not None and np.dtype(otypes[0]) != float):
            raise NotRecordable("vectorize with options")
        arrays = [world.view(np.asarray)(item) for item in args]
        shape = np.broadcast_shapes(*map(np.shape, arrays))
        columns = [list(np.broadcast_to(a, shape).ravel()) if np.ndim(a) else [a] * int(np.prod(shape)) for a in arrays]
        return world.view(np.array)([function(*row) for row in zip(*columns)]).reshape(shape)

    def either(*args: Any, **named: Any) -> Any:
        if holds_parameters((function, args)) and not named:
            return vectorized(*args)
        return natively(
            world,
            lambda f, *args, **named: real(f, plain(world, otypes), **options)(*args, **named),
            function,
            *args,
            **named,
        )

    return either


_NUMPY: dict[str, Replacement] = {
    "full": _full,
    "copyto": _copy_to,
    "vectorize": _vectorize,
    "piecewise": _piecewise,
}
