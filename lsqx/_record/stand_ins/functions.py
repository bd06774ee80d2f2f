"""NumPy's and SciPy's functions on symbols, by name. Their arguments are symbols, arrays and numbers."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._backend import DType, Ufunc
from ..._backend.special import special_name
from ..operations import STANDARD
from ..special_slopes import faddeeva, voigt_profile
from ..symbols import ALIASES, COMPOSITES, ModelGraph, NotRecordable, Symbol, Value, is_test
from . import matrices, recurrences, reductions, tables
from .linear import MOST_ENTRIES, convolved, is_linear_form, is_small, linearly
from .shaping import as_array, holds_symbols, indexed, rearranged, shape_of, stacked, transposed

Function = Callable[..., Any]
# These move the entries of their first argument about, or of each array in it.
_REARRANGING = """reshape ravel flatten squeeze expand_dims flip flipud fliplr roll repeat tile broadcast_to atleast_1d
    atleast_2d fftshift ifftshift swapaxes moveaxis delete diagonal sliding_window_view"""
_JOINING = "concatenate concat hstack vstack"
_BY_FFT = "fft ifft rfft irfft fft2 ifft2 rfft2 irfft2 fftn ifftn rfftn irfftn fftconvolve oaconvolve resample"
# These are linear in each of the arguments at these positions.
_LINEAR: dict[str, tuple[int, ...]] = dict.fromkeys(
    f"{_BY_FFT} pad gradient simpson cumulative_simpson savgol_filter".split(), (0,)
)
_LINEAR |= dict.fromkeys(("gaussian_filter", "gaussian_filter1d", "uniform_filter", "uniform_filter1d"), (0,))
_LINEAR |= dict.fromkeys(("convolve", "correlate", "fftconvolve", "oaconvolve", "convolve2d"), (0, 1))
_LINEAR |= {"convolve1d": (0, 1), "correlate1d": (0, 1), "lfilter": (2,), "filtfilt": (2,), "sosfilt": (1,)}
_PADDINGS = ("constant", "edge", "reflect", "symmetric", "wrap", "mean", "linear_ramp")  # those that are linear


def is_elementwise(name: str) -> bool:
    name = ALIASES.get(name, name)
    return name in STANDARD or name in COMPOSITES or name.startswith("bitwise_")


def knows(name: str) -> bool:
    """Whether `call` has a way of its own for NumPy's function of this name."""
    others = f"{_REARRANGING} {_JOINING} nonzero flatnonzero"
    return is_elementwise(name) or name in _SPELT_OUT or name in _LINEAR or name in others.split()


def elementwise(graph: ModelGraph, name: str, *values: Value) -> Symbol:
    """What is linear stays part of a linear form, so that a convolution by FFT ends as one band matrix."""
    varying = [i for i, value in enumerate(values) if isinstance(value, Symbol)]
    is_linear = name in ("real", "imag", "conj", "conjugate", "multiply") or (name == "divide" and varying == [0])
    if is_linear and len(varying) == 1 and is_linear_form(values[varying[0]]) and values[varying[0]].is_complex:
        return _linear_in(graph, getattr(np, name), varying[0], values, {})
    return graph.apply(name, *values)


def call(graph: ModelGraph, name: str, original: Function | None, *args: Value, **options: Any) -> Value:
    """`original` is the library's own function of that name."""
    if name not in (*_JOINING.split(), "stack", "column_stack", "select", "polyval", "einsum"):
        args = tuple(as_array(graph, value) for value in args)
    if name == "add" and all(is_test(value) and not shape_of(value) for value in args):
        raise NotRecordable("a sum of two truth values, which Python counts and NumPy does not")
    if name in _SPELT_OUT:
        return _spelt_out(graph, name, args, options)
    if is_elementwise(name) and not options:
        return elementwise(graph, name, *args)
    if original is None or holds_symbols(list(options.values())):
        raise NotRecordable(name)
    if name in _REARRANGING.split() and not holds_symbols(args[1:]):
        return rearranged(graph, lambda array: original(array, *args[1:], **options), args[0])
    if name in _JOINING.split():
        parts = [as_array(graph, part) for part in args[0]]
        return rearranged(graph, lambda *arrays: original(arrays, *args[1:], **options), *parts)
    varying = [i for i, value in enumerate(args) if isinstance(value, Symbol)]
    if name == "pad" and (args[2] if args[2:] else options.get("mode", "constant")) not in _PADDINGS:
        raise NotRecordable("pad in a mode that is not linear")
    is_linear = len(varying) == 1 and varying[0] in _LINEAR.get(name, ())
    if name == "lfilter" and not (is_linear and args[2].size <= MOST_ENTRIES):
        return recurrences.filtered(graph, *args, **options)
    if is_linear and is_small(
        args[varying[0]].size, sum(math.prod(shape_of(value)) for value in args if hasattr(value, "shape"))
    ):
        return _linear_in(graph, original, varying[0], args, options, name in _BY_FFT.split())
    if name in ("convolve", "correlate", "fftconvolve", "oaconvolve") and "ndimage" not in original.__module__:
        return _convolution(graph, original, *args, **options)
    raise NotRecordable(name + (" with a setting that depends on a parameter") * (name in _LINEAR))


def _spelt_out(graph: ModelGraph, name: str, args: tuple[Value, ...], options: dict[str, Any]) -> Value:
    options = {key: value for key, value in options.items() if key not in ("check_finite", "subok")}
    try:
        return _SPELT_OUT[name](graph, *args, **options)
    except TypeError:
        try:
            inspect.signature(_SPELT_OUT[name]).bind(graph, *args, **options)
        except TypeError:
            raise NotRecordable(
                f"{name} with {', '.join(f'{key}=' for key in options) or 'so many arguments'}"
            ) from None
        raise


def _linear_in(
    graph: ModelGraph,
    function: Function,
    place: int,
    args: tuple[Value, ...],
    options: dict[str, Any],
    by_fft: bool = False,
) -> Symbol:
    return linearly(graph, lambda a: function(*args[:place], a, *args[place + 1 :], **options), args[place], by_fft)


def _convolution(graph: ModelGraph, original: Function, a: Value, b: Value, *args: Any, **options: Any) -> Symbol:
    """The libraries differ in where each mode begins, so a trial on known values finds that."""
    (length,), (other,) = shape_of(a), shape_of(b)
    first, second = np.sqrt(np.arange(2.0, length + 2)), np.log(np.arange(2.0, other + 2))
    found = original(first, second, *args, **options)
    if original.__name__ == "correlate":
        b, second = graph.apply("conj", indexed(graph, b, slice(None, None, -1))), second[::-1]
    size = length + other - 1
    full = np.fft.irfft(np.fft.rfft(first, size) * np.fft.rfft(second, size), size)
    stretches = np.lib.stride_tricks.sliding_window_view(full, len(found))
    ends = [0, len(found) // 2, -1]
    return convolved(graph, a, b, int(np.argmin(np.abs(stretches[:, ends] - found[ends]).sum(axis=1))), len(found))


def _converted(graph: ModelGraph, value: Value, dtype: DType = None, *, copy: object = None, ndmin: int = 0) -> Value:
    value = graph.reshape(value, (1,) * (ndmin - value.ndim) + value.shape)
    return value if dtype is None else graph.cast(value, dtype)


def _rounded(graph: ModelGraph, x: Symbol, decimals: int = 0) -> Symbol:
    """By NumPy's own steps."""
    scale = 10.0 ** abs(decimals)
    return graph.apply("round", x * scale) / scale if decimals >= 0 else graph.apply("round", x / scale) * scale


def _is_close(graph: ModelGraph, a: Value, b: Value, rtol: float = 1e-5, atol: float = 1e-8) -> Symbol:
    a, b = graph.number(a), graph.number(b)
    return ((abs(a - b) <= atol + rtol * abs(b)) & graph.apply("isfinite", b)) | (a == b)


def _linspace(graph: ModelGraph, start: Value, stop: Value, num: int = 50, endpoint: bool = True) -> Symbol:
    if shape_of(start) or shape_of(stop) or num < 2:
        raise NotRecordable("linspace between arrays")
    return np.arange(num) * ((graph.number(stop) - start) / (num - endpoint)) + start


def _filled(fill: float | None) -> Function:
    def like(graph: ModelGraph, other: Value, *args: Value, dtype: DType = None, shape: Any = None) -> Value:
        shape = shape_of(other) if shape is None else np.empty(shape, bool).shape
        value, rest = (args[0], args[1:]) if fill is None else (fill, args)
        own = other.dtype if not isinstance(other, Symbol) else complex if other.is_complex else float
        dtype = np.dtype(rest[0] if rest else own if dtype is None else dtype)
        if isinstance(value, Symbol):
            return graph.broadcast(graph.cast(value, dtype), shape)
        return np.full(shape, value, dtype)

    return like


def _polyval(graph: ModelGraph, p: Value, x: Value) -> Symbol:
    coefficients = [indexed(graph, p, i) for i in range(p.shape[0])] if isinstance(p, Symbol) else list(p)
    first = graph.number(coefficients[0]) if coefficients[1:] else graph.broadcast(coefficients[0], shape_of(x))
    return functools.reduce(lambda total, coefficient: total * x + coefficient, coefficients[1:], first)


def _select(graph: ModelGraph, condlist: list[Value], choicelist: list[Value], default: Value = 0) -> Value:
    pairs = reversed(list(zip(condlist, choicelist, strict=True)))
    return functools.reduce(lambda rest, pair: graph.apply("where", *pair, rest), pairs, default)


def _clip(
    graph: ModelGraph, x: Value, a_min: Value = None, a_max: Value = None, *, min: Value = None, max: Value = None
) -> Symbol:
    return graph.apply("clip", x, min if a_min is None else a_min, max if a_max is None else a_max)


def _outer(graph: ModelGraph, a: Value, b: Value) -> Symbol:
    a, b = (rearranged(graph, np.ravel, value) for value in (a, b))
    return graph.apply("multiply", indexed(graph, a, (..., None)), b)


def _dot(graph: ModelGraph, a: Value, b: Value) -> Symbol:
    if len(shape_of(b)) > 2:
        raise NotRecordable("dot with more than two axes")
    return reductions.product(graph, a, b) if shape_of(a) and shape_of(b) else graph.apply("multiply", a, b)


def _column_stack(graph: ModelGraph, parts: list[Value]) -> Value:
    if all(len(shape_of(part)) == 1 for part in parts):
        return stacked(graph, parts, 1)
    return rearranged(graph, lambda *arrays: np.column_stack(arrays), *parts)


def _nan_to_num(graph: ModelGraph, x: Symbol, *, nan: float = 0.0) -> Symbol:
    most = float(np.finfo(np.float32 if graph.eps > np.finfo(float).eps else float).max)
    return graph.apply("where", graph.apply("isnan", x), nan, graph.apply("clip", x, -most, most))


def _take(graph: ModelGraph, table: Value, indices: Value, axis: int | None = None) -> Value:
    if isinstance(indices, Symbol):
        return indexed(graph, table, indices)
    return rearranged(graph, lambda array: np.take(array, indices, axis), table)


_SPELT_OUT: dict[str, Function] = {
    **dict.fromkeys(("array", "asarray", "asanyarray", "ascontiguousarray", "astype", "copy"), _converted),
    **{f"{name}_like": _filled(fill) for name, fill in {"zeros": 0, "empty": 0, "ones": 1, "full": None}.items()},
    **{name: functools.partial(reductions.reduced, name) for name in ("sum", "prod", "max", "min")},
    **{f"a{name}": functools.partial(reductions.reduced, name) for name in ("max", "min")},
    **{f"nan{name}": functools.partial(reductions.without_nan, name) for name in ("sum", "mean", "max", "min")},
    **dict.fromkeys(("cumsum", "cumulative_sum"), reductions.running_sum),
    **dict.fromkeys(("trapezoid", "trapz"), reductions.trapezoid),
    **dict.fromkeys(("transpose", "permute_dims"), transposed),
    "any": lambda graph, *args, **options: (
        reductions.reduced("max", graph, graph.as_test(args[0]), *args[1:], **options) > 0
    ),
    "all": lambda graph, *args, **options: (
        reductions.reduced("min", graph, graph.as_test(args[0]), *args[1:], **options) > 0
    ),
    "ptp": lambda graph, a, axis=None: (
        reductions.reduced("max", graph, a, axis) - reductions.reduced("min", graph, a, axis)
    ),
    "std": lambda *args, **options: reductions.variance(*args, **options) ** 0.5,
    "var": reductions.variance,
    "mean": reductions.mean,
    "average": reductions.average,
    "norm": reductions.norm,
    "diff": reductions.differences,
    "cumulative_trapezoid": reductions.cumulative_trapezoid,
    **dict.fromkeys(("cumprod", "cumulative_prod"), recurrences.running_product),
    **{name: getattr(matrices, name) for name in ("solve", "inv", "det", "expm")},
    "matmul": reductions.product,
    "einsum": reductions.einsum,
    "dot": _dot,
    "outer": _outer,
    "interp": tables.interp,
    "stack": stacked,
    "column_stack": _column_stack,
    "append": lambda graph, a, b, axis=None: rearranged(graph, lambda u, v: np.append(u, v, axis), a, b),
    "insert": lambda graph, a, place, b: rearranged(graph, lambda u, v: np.insert(u, place, v), a, b),
    "take": _take,
    "polyval": _polyval,
    "select": _select,
    "clip": _clip,
    **dict.fromkeys(("round", "around"), _rounded),
    "isclose": _is_close,
    "linspace": _linspace,
    "nan_to_num": _nan_to_num,
    "shape": lambda graph, value: value.shape,
    "ndim": lambda graph, value: value.ndim,
    "size": lambda graph, value: value.size,
    "iscomplexobj": lambda graph, value: value.is_complex,
}


def special(graph: ModelGraph, ufunc: Ufunc, values: list[Value], options: dict[str, Any]) -> Symbol:
    if options or all("O" in types for types in getattr(ufunc, "types", "d")):
        raise NotRecordable(f"{ufunc.__name__}{' with options' * bool(options)}")
    spelt_out: dict[str | None, Callable[..., Symbol]] = {"voigt_profile": voigt_profile, "wofz": faddeeva}
    return spelt_out.get(special_name(ufunc), ModelGraph.call)(graph, ufunc, *values)
