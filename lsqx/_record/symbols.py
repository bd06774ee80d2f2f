"""The graph of a model: arrays of any shape for one problem, made by the operations of `operations.py`."""

import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np

from .._backend import NUMPY, Array, Band, DType, Ufunc, backend_of
from .graph import LOGIC, TESTS, Expression, Graph, Kind
from .operations import STANDARD, Shape, described

ALIASES = {
    "power": "pow",
    "float_power": "pow",
    "absolute": "abs",
    "fabs": "abs",
    "conjugate": "conj",
    "true_divide": "divide",
    "mod": "remainder",
    "rint": "round",
    "invert": "bitwise_invert",
} | {f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")}
_ONLY_ON_TESTS = {f"bitwise_{name}": f"logical_{name}" for name in ("and", "or", "xor")}
_ONLY_ON_TESTS["bitwise_invert"] = "logical_not"
_ON_TESTS = _ONLY_ON_TESTS | {"add": "logical_or", "multiply": "logical_and"}  # as NumPy's booleans have them


class NotElementwise(Exception):
    """The model needs the value of a parameter, so it can be neither recorded nor broadcast."""


class NotRecordable(Exception):
    """The model does something that symbols cannot record. It may still broadcast."""

    def __init__(self, what: str, home: str = "") -> None:
        super().__init__(what)
        self.home = home  # the module of the function that it could not follow


class TooLong(NotRecordable):
    def __init__(self) -> None:
        super().__init__("so many single operations that it is quicker without a record")


class Symbol(Expression):
    """`per_row` says that it has several entries."""

    __slots__ = ("height", "shape")
    graph: "ModelGraph"
    shape: Shape
    height: int  # the longest chain of operations that leads to it
    __eq__, __ne__ = Expression.operator("equal"), Expression.operator("not_equal")
    __array_ufunc__ = None  # NumPy's arrays defer to the operators here

    def __hash__(self) -> int:
        return id(self)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)


Value = Any  # a symbol, or what is known already: an array or a number


class LinearForm(NamedTuple):
    """`Σ source[j] · responses[j]`. A further linear operation acts on the responses alone."""

    source: Symbol
    responses: np.ndarray


class Stack(NamedTuple):
    parts: list[Value]
    axis: int


class Delegate(NamedTuple):
    """Another library, which does for a stand-in what NumPy would."""

    call: Callable[..., Any]  # it takes NumPy's function and the arguments
    assigned: Callable[[Any, Any, Any], Any]  # an array after `array[key] = values`


class ModelGraph(Graph):
    """The record of a user's function. Arrays that it brings along become constants."""

    expression_type = Symbol
    delegate: Delegate | None = None

    def __init__(self, name: str, eps: float, has_ufunc: Callable[[Ufunc], bool]) -> None:
        super().__init__()
        self.name, self.eps, self.has_ufunc = name, eps, has_ufunc  # the last is the backend's
        self.constants: dict[str, Array] = {}
        self.literals: list[complex] = []  # each single number that it has met, in order
        self.varying: Collection[int] = ()  # the places among those of the ones that are to be constants
        self.rounding = 0.0  # the epsilon of the narrowest type that the model casts to
        self.needs_values = False  # stays set even if the model catches the exception
        self.has_branches = False
        self.most_operations = self.most_with_slopes = math.inf  # the second holds once the function has been run
        self.decide: Callable[[Symbol], bool] = lambda test: self.refuse("a branch on a parameter")
        # How some symbols were made, which lets the next operation be simpler.
        self.linear_forms: dict[Symbol, LinearForm] = {}
        self.stacks: dict[Symbol, Stack] = {}
        self.entries: dict[Symbol, np.ndarray] = {}  # of those that are made of single numbers, known or not
        self._by_content: dict[object, Symbol] = {}

    def refuse(self, what: str) -> NoReturn:
        self.needs_values = True
        raise NotElementwise(what)

    def record(self, operation: Any, *operands: Any, kind: Kind | None = None, shape: Shape | None = None) -> Any:
        """Only a leaf is given its `shape`."""
        shape = described(operation).shape(*operands) if shape is None else shape
        made = super().record(operation, *operands, kind=kind)
        made.shape, made.per_row = shape, shape not in ((), (1,))
        made.height = 1 + max([source.height for source in made.sources], default=0)
        if made.serial > self.most_operations:
            raise TooLong
        return made

    def given(self, key: str | int, shape: Shape, kind: Kind = "real") -> Symbol:
        """A parameter, a predictor or a constant."""
        return self.record("input", key, kind=kind, shape=shape)

    def operand(self, value: Value) -> Any:
        """A symbol, or a Python number."""
        if isinstance(value, Symbol):
            return value
        backend = backend_of(value)
        if backend.compiles:
            raise NotRecordable("an array of JAX's", "jax")
        if np.ma.is_masked(value):
            raise NotRecordable("an operand that is not a plain array")
        array = np.asarray(value) if backend is NUMPY else backend.to_host(value)
        kind = array.dtype.kind
        if kind not in "biufc" or 0 in array.shape:
            raise NotRecordable("an operand that is not an array of numbers")
        if array.ndim == 0:
            self.literals.append(number := (complex if kind == "c" else float)(array))
            # A branch is run twice, and must meet the same symbols each time.
            if len(self.literals) - 1 in self.varying and repr(number) not in self._by_content:
                self._by_content[repr(number)] = self._constant(np.array([number]), ())
            return self._by_content.get(repr(number), number) if self.varying else number
        content = (array.shape, array.dtype, array.tobytes())
        if content not in self._by_content:
            self._by_content[content] = self._constant(array.astype(complex if kind == "c" else float), array.shape)
        return self._by_content[content]

    def _constant(self, array: np.ndarray, shape: Shape) -> Symbol:
        """One number is stored with an axis, as a kernel reads it."""
        self.constants[key := f"{self.name} {len(self.constants)}"] = array
        return self.given(key, shape, "complex" if array.dtype.kind == "c" else "real")

    def known(self, symbol: Symbol) -> Any:
        """The value of a constant or a literal. For any other symbol, None."""
        key = symbol.operands[0]
        if symbol.operation == "input" and key in self.constants:
            return self.constants[key] if symbol.shape else self.constants[key][0]
        return key if symbol.operation == "number" else None

    def symbol(self, value: Value) -> Symbol:
        value = self.operand(value)
        return value if isinstance(value, Symbol) else self.record("number", value, shape=())

    def number(self, value: Value) -> Symbol:
        """A symbol that is not a test."""
        return self.as_number(self.symbol(value))

    def apply(self, name: str, *values: Value) -> Symbol:
        name = ALIASES.get(name, name)
        if name in COMPOSITES:
            return self.symbol(COMPOSITES[name](self, *values))
        if name in _ON_TESTS and all(map(is_test, values)):
            name = _ON_TESTS[name]
        if name in ("subtract", "negative") and all(map(is_test, values)):
            raise NotRecordable(f"{name} of booleans")
        if name not in STANDARD:
            raise NotRecordable(name + " of numbers" * (name in _ONLY_ON_TESTS))
        operands = [self.operand(value) for value in values]
        tested = len(operands) if name in LOGIC else int(name == "where")
        operands = [self.as_test(o) if i < tested else self.as_number(o) for i, o in enumerate(operands)]
        if not any(isinstance(operand, Symbol) for operand in operands[tested:]) and operands[tested:]:
            operands[-1] = self.symbol(operands[-1])
        if name == "pow" and isinstance(operands[1], float) and operands[1] in _POWERS:
            return _POWERS[operands[1]](operands[0])
        if name in ("real", "conj", "imag") and not operands[0].is_complex:
            return self.broadcast(0.0, operands[0].shape) if name == "imag" else operands[0]
        return self.record(name, *operands)

    def call(self, ufunc: Ufunc, *values: Value) -> Symbol:
        """A function beyond the standard's, such as one of scipy.special."""
        return self.record(ufunc, *(self.as_number(self.operand(value)) for value in values))

    def as_number(self, operand: Value) -> Any:
        return self.record("as_number", operand) if isinstance(operand, Symbol) and is_test(operand) else operand

    def as_test(self, operand: Value) -> Symbol:
        operand = self.symbol(operand)
        return operand if is_test(operand) else self.record("not_equal", operand, 0.0)

    def cast(self, value: Value, dtype: DType) -> Symbol:
        name = str(dtype).rpartition(".")[2] if "." in str(dtype) and not isinstance(dtype, type) else dtype
        dtype = np.dtype(name)
        if dtype.kind == "b":
            return self.as_test(value)
        symbol = self.number(value)
        if dtype.kind not in "ifc" or (symbol.is_complex and dtype.kind != "c") or dtype in (np.int8, np.int16):
            raise NotRecordable(f"a cast to {dtype}")
        if dtype.kind == "i":
            return self.apply("trunc", symbol)
        symbol = symbol + 0j if dtype.kind == "c" and not symbol.is_complex else symbol
        if np.finfo(dtype).bits >= 64:
            return symbol
        self.rounding = max(self.rounding, float(np.finfo(dtype).eps))
        return self.record("narrow", symbol, dtype)

    # What mixes the entries of an array

    def broadcast(self, value: Value, shape: Shape) -> Symbol:
        symbol = self.number(value)
        return symbol if symbol.shape == shape else symbol * np.ones(shape)

    def reshape(self, value: Symbol, shape: Shape) -> Symbol:
        return value if value.shape == shape else self.record("reshape", self.as_number(value), shape)

    def lookup(self, table: Value, index: Value) -> Symbol:
        """The entries of the flattened table. An index is a whole number, and is moved within the table's ends."""
        table, index = self.number(table), self.number(index)
        table = self.reshape(table, (table.size,))
        return self.record("lookup", table, index, kind=table.kind)

    def reduce(self, name: str, value: Value, axis: int) -> Symbol:
        """By the standard's `sum`, `max` or `min`."""
        array = self.number(value)
        return self.record("reduce", array, name, axis)

    def band_product(self, matrix: np.ndarray, vector: Symbol) -> Symbol:
        """With a real matrix. Entries that no sum can feel are dropped, since subnormal numbers are slow."""
        sizes = np.abs(matrix)
        matrix = np.where(sizes < self.eps**2 * np.max(sizes, axis=1, keepdims=True), 0.0, matrix)
        if 1 in matrix.shape:
            return (
                self.reshape(self.reduce("sum", vector * matrix[0], 0), (1,))
                if len(matrix) == 1
                else vector * matrix[:, 0]
            )
        return self.record("band_product", vector, self.operand(matrix), Band.of(matrix))

    def stack(self, entries: Sequence[Value]) -> Symbol:
        return self.record("stack", *map(self.number, entries))

    def recurrence(self, factors: Value, terms: Value) -> Symbol:
        """y[i] = factors[i] · y[i − 1] + terms[i]."""
        factors, terms = self.number(factors), self.number(terms)
        if factors.is_complex:
            raise NotRecordable("a recurrence with complex factors")
        if terms.is_complex:
            real, imaginary = (self.recurrence(factors, self.apply(part, terms)) for part in ("real", "imag"))
            return real + 1j * imaginary
        shape = np.broadcast_shapes(factors.shape, terms.shape)
        return self.record("recurrence", self.broadcast(factors, shape), self.broadcast(terms, shape))

    def convolve(self, a: Symbol, b: Symbol, start: int, length: int) -> Symbol:
        """A stretch of the full convolution of two real vectors."""
        return self.record("convolve", a, b, start, length)


def _copysign(graph: ModelGraph, size: Value, sign: Value) -> Any:
    size, sign = abs(graph.number(size)), graph.number(sign)
    return graph.apply("where", (sign < 0) | (1 / sign < 0), -size, size)


def is_test(value: Value) -> bool:
    if isinstance(value, Symbol):
        return value.operation in TESTS
    return isinstance(value, bool) or getattr(value, "dtype", None) == np.dtype(bool)


def _sinc(graph: ModelGraph, x: Value) -> Any:
    angle = graph.apply("multiply", math.pi, graph.apply("where", x == 0, 1e-20, x))
    return graph.apply("divide", graph.apply("sin", angle), angle)


def _clip(graph: ModelGraph, x: Value, low: Value = None, high: Value = None) -> Any:
    x = x if low is None else graph.apply("maximum", x, low)
    return x if high is None else graph.apply("minimum", x, high)


def _ignoring_nan(name: str) -> Callable[..., Any]:
    def choose(graph: ModelGraph, a: Value, b: Value) -> Any:
        either = graph.apply("where", graph.apply("isnan", b), a, graph.apply(name, a, b))
        return graph.apply("where", graph.apply("isnan", a), b, either)

    return choose


_POWERS: dict[float, Callable[[Any], Any]] = {
    1.0: lambda x: x,
    2.0: lambda x: x * x,
    3.0: lambda x: x * x * x,
    4.0: lambda x: (x * x) * (x * x),
    0.5: lambda x: x.graph.apply("sqrt", x),
    -1.0: lambda x: 1.0 / x,
    -2.0: lambda x: 1.0 / (x * x),
}
COMPOSITES: dict[str, Callable[..., Any]] = {
    "positive": lambda g, x: x,
    "square": lambda g, x: x * x,
    "reciprocal": lambda g, x: 1.0 / x,
    "exp2": lambda g, x: 2.0**x,
    "cbrt": lambda g, x: g.apply("sign", x) * abs(x) ** (1 / 3),
    "angle": lambda g, z: g.apply("atan2", g.apply("imag", z), g.apply("real", z)),
    "heaviside": lambda g, x, at_zero: g.apply("where", g.symbol(x) == 0, at_zero, g.symbol(x) > 0),
    "fmax": _ignoring_nan("maximum"),
    "fmin": _ignoring_nan("minimum"),
    "sinc": _sinc,
    "copysign": _copysign,
    "clip": _clip,
    **dict.fromkeys(("radians", "deg2rad"), lambda g, x: x * (math.pi / 180)),
    **dict.fromkeys(("degrees", "rad2deg"), lambda g, x: x * (180 / math.pi)),
}
