"""Arrays that hold one problem's expressions. Their batch axis has length 1."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._backend import Array, DType, Ufunc
from ..._backend.special import special_name
from ..graph import LOGIC, TESTS, Expression, Kind
from . import shapes, views
from .complex_parts import Pair, call_ufunc, complex_operation
from .kernel_graph import KernelGraph, NotTraceable, over, times
from .views import View

KINDS: dict[str, Kind] = {"b": "bool", "i": "int", "f": "real", "c": "complex"}
_MOST_SPELT = 4  # entries of an array, in a kernel that has blocks: a call costs as much as working these out


def _operator(name: str, reflected: bool = False) -> Callable[..., "TracedArray"]:
    return lambda self, *other: elementwise(name, *((*other, self) if reflected else (self, *other)))


class TracedArray:
    """It is made from expressions or from a view of a block, and gives either on demand."""

    __array_ufunc__ = None  # NumPy's scalars defer to the operators here
    device = "cpu"

    def __init__(self, graph: KernelGraph, entries: Array, shape: shapes.Shape, dtype: DType) -> None:
        self.graph, self.shape, self.ndim, self.dtype = graph, shapes.checked(shape), len(shape), np.dtype(dtype)
        self.is_block = isinstance(entries, View) and not is_small(shape)
        if isinstance(entries, View):
            self.view = entries
        else:
            entries, stored = np.asarray(entries, object), shapes.stored(shape)
            self.entries = entries if entries.shape == stored else np.broadcast_to(entries, stored)

    @functools.cached_property
    def entries(self) -> np.ndarray:
        """Expressions, or pairs of them if the dtype is complex."""
        return views.spelt(self.view)

    @functools.cached_property
    def view(self) -> View:
        return views.packed(self.graph, self.entries, self.shape)

    def with_view(self, view: View) -> "TracedArray":
        return TracedArray(self.graph, view, view.shape, self.dtype)

    def with_entries(self, entries: Array, shape: shapes.Shape) -> "TracedArray":
        return TracedArray(self.graph, entries, shape, self.dtype)

    def map(self, function: Callable[[Any], Any], dtype: DType = None) -> "TracedArray":
        return _broadcast_call(function, [self], self.dtype if dtype is None else dtype)

    def __getitem__(self, key: Any) -> "TracedArray":
        if self.is_block:
            return self.with_view(self.view.indexed(key))
        shape, stored_key = shapes.indexed(self.shape, key)
        return self.with_entries(self.entries[stored_key], shape)

    def __bool__(self) -> bool:
        raise NotTraceable("a branch on the data")

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", True)
    __and__, __rand__ = _operator("logical_and"), _operator("logical_and", True)
    __or__, __ror__ = _operator("logical_or"), _operator("logical_or", True)
    __lt__, __le__ = _operator("less"), _operator("less_equal")
    __gt__, __ge__ = _operator("greater"), _operator("greater_equal")
    __eq__, __ne__ = _operator("equal"), _operator("not_equal")  # type: ignore[assignment]
    __neg__, __invert__ = _operator("negative"), _operator("logical_not")

    def __pow__(self, exponent: Any) -> "TracedArray":
        return self * self if isinstance(exponent, int) and exponent == 2 else elementwise("pow", self, exponent)


def is_small(shape: shapes.Shape) -> bool:
    return math.prod(shapes.stored(shape)) <= _MOST_SPELT


def takes_blocks(shape: shapes.Shape, arrays: Sequence[TracedArray]) -> bool:
    """Whether an operation over this shape is to be a loop. Work on a few expressions for each observation is not,
    since it then shares a pass with the model."""
    if not arrays[0].graph.has_blocks or is_small(shape) or any(array.dtype.kind == "c" for array in arrays):
        return False
    along = [length for length in shape if isinstance(length, shapes.Rows)]
    is_thin = bool(along) and all(along[0].spans) and sum(length > 1 for length in shape) <= 2
    return not is_thin or any(a.is_block and any(isinstance(n, shapes.Rows) for n in a.shape) for a in arrays)


def constant(graph: KernelGraph, values: Array, dtype: DType) -> TracedArray:
    kind = KINDS[np.dtype(dtype).kind]

    def entry(value: Any) -> Expression | Pair:
        if kind == "complex":
            return Pair(graph.number(value.real), graph.number(value.imag))
        return graph.number(value, kind)

    host = np.asarray(values, dtype)
    return TracedArray(graph, np.frompyfunc(entry, 1, 1)(host), host.shape, dtype)


def astype(array: TracedArray, dtype: DType, copy: bool = False) -> TracedArray:
    """All reals are held in the graph's precision. A cast to a narrower one rounds them."""
    graph, dtype = array.graph, np.dtype(dtype)
    if dtype == array.dtype:
        return array
    kind, was_complex = KINDS[dtype.kind], array.dtype.kind == "c"
    if was_complex and kind != "complex":
        raise NotTraceable("a cast that drops an imaginary part")
    bits = np.finfo(dtype).bits if dtype.kind in "fc" else 8 * graph.real.itemsize

    def part(value: Expression) -> Expression:
        value = graph.convert(value, "real" if kind == "complex" else kind)
        return graph.record("narrow", value, bits, kind="real") if bits < 8 * graph.real.itemsize else value

    if was_complex:
        return array.map(lambda z: Pair(part(z.real), part(z.imag)), dtype)
    return array.map((lambda value: Pair(part(value), graph.number(0))) if kind == "complex" else part, dtype)


def elementwise(name: str, *operands: Any) -> TracedArray:
    """An operation of the array API, on traced arrays and Python numbers."""
    tests, values = (operands[:1], operands[1:]) if name == "where" else ((), operands)
    graph = next(o.graph for o in operands if isinstance(o, TracedArray))
    dtype = np.dtype(bool) if name in LOGIC else _common_dtype(graph, values)
    if dtype.kind in "bi" and name == "divide":
        dtype = graph.real
    arrays = [astype(v, dtype) if isinstance(v, TracedArray) else constant(graph, v, dtype) for v in values]
    function: Any = functools.partial(graph.apply, name)
    if dtype.kind == "c":
        function = complex_operation(name)
        if function is None:
            return apply_ufunc(getattr(np, name), *arrays)
        dtype = graph.real if name in ("abs", "real", "imag") else dtype
    elif name in ("multiply", "divide") and all(isinstance(v, TracedArray) for v in values):
        # A zero in an array is a matrix's structure. One that is written as a number may be meant to make NaN.
        function = times if name == "multiply" else over
    arrays = [*(t if isinstance(t, TracedArray) else constant(graph, t, bool) for t in tests), *arrays]
    return _broadcast_call(function, arrays, bool if name in TESTS else dtype)


def apply_ufunc(ufunc: Ufunc, *operands: Any) -> TracedArray:
    """Unless the graph spells it out, a call of the ufunc's own loop, for the types that NumPy would choose."""
    graph = next(o.graph for o in operands if isinstance(o, TracedArray))
    name, is_real = f"scipy.special.{special_name(ufunc)}", _common_dtype(graph, operands).kind == "f"
    if name in graph.functions and is_real:
        return elementwise(name, *operands)
    ufunc = getattr(ufunc, "ufunc", ufunc)  # Numba wraps its own
    if not isinstance(ufunc, np.ufunc):
        raise NotTraceable(f"{ufunc.__name__}, which has no compiled form here")
    given = [o.dtype if isinstance(o, TracedArray) else type(o) for o in operands]
    *taken, result = ufunc.resolve_dtypes((*given, None))
    if any(dtype.kind not in "fc" for dtype in (*taken, result)):
        raise NotTraceable(f"{ufunc.__name__} of {', '.join(map(str, taken))}")
    arrays = [astype(o, t) if isinstance(o, TracedArray) else constant(graph, o, t) for o, t in zip(operands, taken)]
    result = np.result_type(graph.real, 1j) if result.kind == "c" else graph.real
    return _broadcast_call(functools.partial(call_ufunc, ufunc, result.kind), arrays, result)


def _common_dtype(graph: KernelGraph, values: tuple[Any, ...]) -> np.dtype:
    dtype = np.result_type(*(v.dtype if isinstance(v, TracedArray) else v for v in values))
    return {"f": graph.real, "c": np.result_type(graph.real, 1j)}.get(dtype.kind, dtype)


def _broadcast_call(function: Callable[..., Any], arrays: list[TracedArray], dtype: DType) -> TracedArray:
    shape = shapes.broadcast([array.shape for array in arrays])
    if np.dtype(dtype).kind != "c" and takes_blocks(shape, arrays):
        entries: Any = views.mapped(function, [array.view.broadcast(shape) for array in arrays])
    else:
        entries = np.frompyfunc(function, len(arrays), 1)(*(array.entries for array in arrays))
    return TracedArray(arrays[0].graph, entries, shape, dtype)
