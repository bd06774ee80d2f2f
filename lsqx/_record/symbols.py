"""Symbols that record the elementwise arithmetic done to them, whichever library it is asked of."""

import math
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from .._backend import NUMPY, Array, DType, Foreign, Ufunc, backend_of
from .._backend.special import SpecialKernel
from .graph import LOGIC, TESTS, Expression, Graph

_ALIASES = {
    "power": "pow",
    "float_power": "pow",
    "absolute": "abs",
    "fabs": "abs",
    "conjugate": "conj",
    "true_divide": "divide",
    "mod": "remainder",
    "rint": "round",
    "bitwise_and": "logical_and",
    "bitwise_or": "logical_or",
    "bitwise_xor": "logical_xor",
    "bitwise_invert": "logical_not",
    "invert": "logical_not",
} | {f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")}
STEPS = TESTS | {"sign", "floor", "ceil", "round", "trunc", "floor_divide", "as_number"}  # derivative zero
_SMOOTH = """add subtract multiply divide negative pow sqrt exp expm1 log log1p log2 log10 sin cos tan asin acos atan
    atan2 sinh cosh tanh asinh acosh atanh hypot logaddexp abs maximum minimum remainder real imag conj where"""
STANDARD = STEPS | set(_SMOOTH.split())
_REDUCING = """sum mean prod max min amax amin ptp std var cumsum cumulative_sum any all dot vdot convolve correlate
    diff gradient trapezoid roll flip sort median norm nansum nanmax nanmin nanmean fft rfft"""


class NotElementwise(Exception):
    """The model mixes observations, or needs the value of a parameter, so it cannot be broadcast."""


class NotRecordable(Exception):
    """The model does something that symbols cannot record. It may still broadcast."""


class ModelGraph(Graph):
    """The record of a user's function. Arrays that it brings along become constants."""

    def __init__(self, rows: int, name: str) -> None:
        super().__init__()
        self.expression_type, self.rows, self.name = Symbol, rows, name
        self.constants: dict[str, Array] = {}
        self.rounding = 0.0  # the epsilon of the narrowest type that the model casts to
        self.mixes = False  # stays set even if the model catches the exception
        self._seen: dict[int, Symbol] = {}

    def refuse(self, what: str) -> NoReturn:
        self.mixes = True
        raise NotElementwise(what)

    def overwrite(self, array: Array) -> None:
        """`total += term` on a plain array rebinds the name to a symbol. Any other view of the array would miss
        the update, so it is spoilt: a record that used it then disagrees with the model, and is dropped."""
        if not isinstance(array, np.ndarray) or array.dtype.kind not in "fc":
            raise NotRecordable("an update in place")
        array[...] = np.nan

    def operand(self, value: Array) -> Any:
        """A symbol, or a Python number."""
        if isinstance(value, Symbol):
            return value
        backend = backend_of(value)
        array = np.asarray(value) if backend is NUMPY else value
        kind = backend.numpy_dtype(array.dtype).kind
        if kind not in "biufc" or backend.compiles:
            raise NotRecordable("an operand that is not a plain array")
        if array.ndim == 0:
            return (complex if kind == "c" else float)(backend.to_host(array))
        if tuple(array.shape) not in ((1,), (self.rows,)):
            raise NotRecordable("an operand that does not lie along the observations")
        if id(array) in self._seen and _unchanged(array, self._seen[id(array)], self.constants):
            return self._seen[id(array)]
        key = f"{self.name} {len(self.constants)}"
        self.constants[key] = backend.xp.asarray(array, copy=True)
        self._seen[id(array)] = self.input(key, True, "complex" if kind == "c" else "real")
        return self._seen[id(array)]

    def symbol(self, value: Array) -> "Symbol":
        value = self.operand(value)
        return value if isinstance(value, Symbol) else self.record("number", value)

    def apply(self, name: str, *values: Array) -> "Symbol":
        name = _ALIASES.get(name, name)
        if name in _COMPOSITES:
            return self.symbol(_COMPOSITES[name](self, *values))
        if name not in STANDARD:
            return self.refuse(name) if name in _REDUCING.split() else _not_recordable(name)
        operands = [self.operand(value) for value in values]
        tested = len(operands) if name in LOGIC else int(name == "where")
        operands = [self._as_test(o) if i < tested else self.as_number(o) for i, o in enumerate(operands)]
        if not any(isinstance(operand, Symbol) for operand in operands[tested:]) and operands[tested:]:
            operands[-1] = self.symbol(operands[-1])
        if name == "pow" and isinstance(operands[1], float) and operands[1] in _POWERS:
            return _POWERS[operands[1]](operands[0])
        if name in ("real", "conj", "imag") and not operands[0].is_complex:
            return self.symbol(0.0) if name == "imag" else operands[0]
        return self.record(name, *operands)

    def as_number(self, operand: Array) -> Any:
        is_test = isinstance(operand, Symbol) and operand.operation in TESTS
        return self.record("as_number", operand) if is_test else operand

    def _as_test(self, operand: Array) -> "Symbol":
        operand = self.symbol(operand)
        return operand if operand.operation in TESTS else self.record("not_equal", operand, 0.0)

    def cast(self, value: Array, dtype: DType) -> "Symbol":
        if dtype in ("?", "bool", bool, np.bool_):
            return self._as_test(value)
        symbol = self.as_number(self.symbol(value))
        name = str(dtype).rpartition(".")[2] if "." in str(dtype) and not isinstance(dtype, type) else dtype
        dtype = np.dtype(name) if dtype is not None else np.dtype(complex if symbol.is_complex else float)
        if dtype.kind not in "fc" or (symbol.is_complex and dtype.kind == "f"):
            return _not_recordable(f"a cast to {dtype}")
        symbol = symbol + 0j if dtype.kind == "c" and not symbol.is_complex else symbol
        if np.finfo(dtype).bits >= 64:
            return symbol
        self.rounding = max(self.rounding, float(np.finfo(dtype).eps))
        return self.record("narrow", symbol, dtype)


def _unchanged(array: Array, symbol: "Symbol", constants: dict[str, Array]) -> bool:
    """An array may have been written to since it was recorded, or its identity reused."""
    return isinstance(array, np.ndarray) and np.array_equal(array, constants[symbol.operands[0]])


def _not_recordable(what: str) -> NoReturn:
    raise NotRecordable(what)


def _sinc(graph: ModelGraph, x: Array) -> Any:
    angle = graph.apply("multiply", math.pi, graph.apply("where", x == 0, 1e-20, x))
    return graph.apply("divide", graph.apply("sin", angle), angle)


def _clip(graph: ModelGraph, x: Array, low: Array = None, high: Array = None) -> Any:
    x = x if low is None else graph.apply("maximum", x, low)
    return x if high is None else graph.apply("minimum", x, high)


def _polyval(graph: ModelGraph, coefficients: Array, x: Array) -> Any:
    total = graph.symbol(0.0)
    for coefficient in coefficients:
        total = total * x + coefficient
    return total


_POWERS: dict[float, Callable[[Any], Any]] = {
    1.0: lambda x: x,
    2.0: lambda x: x * x,
    3.0: lambda x: x * x * x,
    4.0: lambda x: (x * x) * (x * x),
    0.5: lambda x: x.graph.apply("sqrt", x),
    -1.0: lambda x: 1.0 / x,
    -2.0: lambda x: 1.0 / (x * x),
}
_COMPOSITES: dict[str, Callable[..., Any]] = {
    "positive": lambda g, x: x,
    "copy": lambda g, x: x,
    "square": lambda g, x: x * x,
    "reciprocal": lambda g, x: 1.0 / x,
    "exp2": lambda g, x: 2.0**x,
    "cbrt": lambda g, x: g.apply("sign", x) * abs(x) ** (1 / 3),
    "angle": lambda g, z: g.apply("atan2", z.imag, z.real),
    "heaviside": lambda g, x, at_zero: g.apply("where", x == 0, at_zero, x > 0),
    "ones_like": lambda g, x: 1.0,
    "zeros_like": lambda g, x: 0.0,
    "full_like": lambda g, x, value: value,
    "sinc": _sinc,
    "clip": _clip,
    "polyval": _polyval,
    **dict.fromkeys(("radians", "deg2rad"), lambda g, x: x * (math.pi / 180)),
    **dict.fromkeys(("degrees", "rad2deg"), lambda g, x: x * (180 / math.pi)),
}


class Symbol(Expression):
    """An expression that a model takes for an array."""

    __slots__ = ()
    graph: ModelGraph
    __eq__, __ne__ = Expression.operator("equal"), Expression.operator("not_equal")
    __pos__ = Expression.operator("positive")

    def __array_ufunc__(self, ufunc: Ufunc, method: str, *inputs: Array, **options: Any) -> "Symbol":
        if method != "__call__" or getattr(ufunc, "signature", None) is not None:
            self.graph.refuse(f"{ufunc.__name__}.{method}")
        name = _ALIASES.get(ufunc.__name__, ufunc.__name__)
        out = options.pop("out", (None,))[0]
        if getattr(ufunc, "nout", 1) != 1 or options or isinstance(out, Symbol):
            raise NotRecordable(f"{name} with options")
        if name in STANDARD or name in _COMPOSITES:
            result = self.graph.apply(name, *inputs)
        else:
            result = self.graph.record(ufunc, *(self.graph.as_number(self.graph.operand(v)) for v in inputs))
        if out is not None:
            self.graph.overwrite(out)
        return result

    def __cupy_override_elementwise_kernel__(self, kernel: Foreign, *inputs: Array, **options: Any) -> "Symbol":
        if special := SpecialKernel.of(kernel):
            return self.__array_ufunc__(special, "__call__", *inputs, **options)
        return _Namespace(self.graph).call(kernel.name.removeprefix("cupy_"), *inputs, **options)

    def __array_function__(self, function: Any, types: object, args: Any, options: Any) -> Any:
        return _Namespace(self.graph).call(function.__name__, *args, **options)

    def __array_namespace__(self, **options: Any) -> Any:
        return _Namespace(self.graph)

    def __array__(self, *args: Array, **options: Any) -> Any:
        raise NotRecordable("a conversion to an array")

    def __getattr__(self, name: str) -> Any:
        if name in ("real", "imag"):
            return self.graph.apply(name, self)
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        if not callable(getattr(np.ndarray, name)):
            raise NotRecordable(name)
        return lambda *args, **options: _Namespace(self.graph).call(name, self, *args, **options)

    def __hash__(self) -> int:
        return id(self)


class _Namespace:
    """Answers to the names of the array API and of NumPy."""

    def __init__(self, graph: ModelGraph) -> None:
        self._graph = graph

    def __getattr__(self, name: str) -> Any:
        if name in ("pi", "e", "inf", "nan", "newaxis") or name.startswith(("float", "complex")):
            return getattr(np, name)
        return lambda *args, **options: self.call(name, *args, **options)

    def call(self, name: str, *args: Array, **options: Any) -> Any:
        graph = self._graph
        options = {key: value for key, value in options.items() if key != "device" and value is not None}
        if name in ("asarray", "astype"):
            return graph.cast(args[0], args[1] if args[1:] else options.get("dtype"))
        if name == "clip" and not set(options) - {"min", "max"}:
            return _clip(graph, *args, **{{"min": "low", "max": "high"}[key]: v for key, v in options.items()})
        if name == "column_stack" or (name == "stack" and options.get("axis", args[-1]) in (-1, 1)):
            return tuple(args[0])  # the columns of a Jacobian
        if (options or (name == "round" and args[1:])) and name not in _REDUCING.split():
            raise NotRecordable(f"{name} with options")
        return graph.apply(name, *args)


def _refusal(what: str) -> Callable[..., Any]:
    return lambda self, *_: self.graph.refuse(what)


_NEEDS_VALUES = {"bool": "a branch on a parameter", "len": "len", "iter": "a loop over an array"}
_NEEDS_VALUES |= dict.fromkeys(("float", "int", "complex", "index"), "a parameter as a Python number")
_NEEDS_VALUES |= dict.fromkeys(("getitem", "setitem"), "indexing") | dict.fromkeys(("matmul", "rmatmul"), "matmul")
for _method, _what in _NEEDS_VALUES.items():
    setattr(Symbol, f"__{_method}__", _refusal(_what))
