"""Recording a kernel, by running it once on a backend whose arrays hold expressions."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._backend import Array, Backend, Band, DType, Kernel, Scalar, Ufunc, register_backend, tree_map
from ..._backend.base import Data, State
from ..graph import CALL, PROBLEM, Expression
from . import namespace
from .arrays import KINDS, TracedArray, apply_ufunc, constant
from .complex_parts import Pair
from .kernel_graph import KernelGraph, Loop, NotTraceable
from .shapes import Rows, spans_of

# A CPU's kernel holds a copy of a matrix for each lane: of all of it in memory, and of its band in cache.
_MOST_MATRIX, _MOST_BAND = 1 << 18, 1 << 15
_MOST_DIRECT = 512  # terms in each sum of a convolution


class Layout(NamedTuple):
    """One problem's part of an input or an output, which lies in memory in C order."""

    shape: tuple[int, ...]
    dtype: np.dtype
    shared: bool  # all problems have the same
    along_rows: bool = False  # the first axis is the observations', once or several times over
    own_rows: bool = False  # it is a model's array, whose first axis has its own length


class Place(NamedTuple):
    """Where an input's value is: at `start + row * stride`, counted in reals, integers or booleans."""

    name: str
    start: int
    stride: int


class Trace(NamedTuple):
    graph: KernelGraph
    inputs: dict[str, Layout]
    outputs: dict[str, Layout]
    results: dict[str, list[Expression]]  # each output's entries, in C order


class Tracer(Backend):
    name = "tracer"
    compiles = True

    def numpy_dtype(self, dtype: DType) -> np.dtype:
        return np.dtype(dtype)

    def own_dtype(self, dtype: np.dtype) -> DType:
        return dtype

    def constant(self, values: Array, like: Array, dtype: DType = None) -> Array:
        return constant(like.graph, values, like.dtype if dtype is None else dtype)

    def full(self, shape: tuple[int, ...], value: Scalar, like: Array, dtype: DType = None) -> Array:
        return namespace.full(shape, value, like, dtype)

    def arange(self, count: int, like: Array) -> Array:
        return constant(like.graph, range(count), np.int32)

    def take(self, array: Array, index: np.ndarray, axis: int) -> Array:
        return self.xp.stack([array[(*[slice(None)] * axis, int(i))] for i in index], axis)

    def previous_row(self, array: Array) -> Array:
        if not isinstance(array.shape[0], Rows):  # there is one observation
            return super().previous_row(array)
        return array.map(lambda e: array.graph.record("previous_row", e, kind=e.kind) if e.per_row else e)

    def lookup(self, table: Array, index: Array) -> Array:
        if table.shape[0] > _MOST_MATRIX:  # the limit also keeps every index exact in float32
            raise NotTraceable(f"a table of {table.shape[0]:,} entries")
        graph, place, rows = table.graph, namespace.on_parts(lambda entry: entry, index), index.shape[0]

        def entry(source: Expression) -> Expression:
            found = graph.mixed("lookup", int(rows) if place.per_row else 1, [source], place)
            return found if place.per_row else graph.over_rows("add", found, 1)

        return table.with_entries([[namespace.on_parts(entry, table)]], index.shape)

    def stack_numbers(self, *entries: Array) -> Array:
        whole = self.xp.concat(entries)
        parts = list(whole.entries.flat)
        if isinstance(parts[0], Pair):
            entry: Any = Pair(*(whole.graph.stacked([getattr(z, part) for z in parts]) for part in ("real", "imag")))
        else:
            entry = whole.graph.stacked(parts)
        return whole.with_entries([[entry]], (Rows(len(parts)), 1))

    def fold(self, values: Array, name: str, run: int) -> Array:
        if values.shape[0] > _MOST_BAND:
            raise NotTraceable(f"an array of {values.shape[0]:,} entries for each problem")
        rows, combine = int(values.shape[0]) // run, {"sum": "add", "max": "maximum", "min": "minimum"}[name]
        entry = namespace.on_parts(lambda source: values.graph.mixed("fold", rows, [source], combine, run), values)
        return values.with_entries([[entry]], (Rows(rows), 1))

    def recurrence(self, factors: Array, terms: Array) -> Array:
        sources = [namespace.on_parts(lambda entry: entry, array) for array in (factors, terms)]
        return terms.with_entries([[terms.graph.mixed("recurrence", int(terms.shape[0]), sources)]], terms.shape)

    def band_product(self, matrix: Array, band: Band, values: Array) -> Array:
        if band.rows * band.columns > _MOST_MATRIX or band.rows * band.width > _MOST_BAND:
            raise NotTraceable(f"a {band.rows}×{band.columns} matrix, which BLAS multiplies faster")
        graph, first = values.graph, matrix.entries.flat[0]
        entry = namespace.on_parts(lambda source: graph.mixed("band_product", band.rows, [source, first], band), values)
        return values.with_entries([[entry]], (Rows(band.rows), 1))

    def convolve(self, a: Array, b: Array, start: int, length: int) -> Array:
        if min(a.shape[0], b.shape[0]) > _MOST_DIRECT:
            raise NotTraceable("a convolution of two long arrays, which is faster by FFT")
        sources = [namespace.on_parts(lambda entry: entry, array) for array in (a, b)]
        return a.with_entries([[a.graph.mixed("convolve", length, sources, start)]], (Rows(length), 1))

    def surely_all(self, mask: Array) -> bool:
        return all(entry is mask.graph.number(True, "bool") for entry in mask.entries.flat)

    def call_ufunc(self, ufunc: Ufunc, *operands: Array) -> Array:
        return apply_ufunc(ufunc, *operands)

    def product(self, a: Array, b: Array) -> Array:
        return self.elementwise_product(a, b)

    def less_products(self, start: Array, a: Sequence[Array], b: Sequence[Array]) -> Array:
        terms = [start, *(-first * second for first, second in zip(a, b))]
        return self.xp.sum(self.xp.stack(self.xp.broadcast_arrays(*terms)), axis=0)

    def iterate(self, step: Callable[[State, Data], State], state: State, data: Data, brief: bool = False) -> State:
        first: Any = state
        graph = first.active.graph
        if not brief and _starts_alike(first):
            # Outside the loop, what the problems share of the first step is worked out once for them all.
            first = self._masked_step(step, first, data)
        loop = graph.scope = Loop(graph.scope)
        old = tree_map(lambda array: array.map(lambda start: graph.variable(loop, start)), first)
        new = self._masked_step(step, old, data)

        def close(before: TracedArray, after: TracedArray) -> TracedArray:
            if after.shape != before.shape or any(entry.per_row for entry in after.entries.flat):
                raise NotTraceable("a loop whose state changes its shape")
            loop.updates.update(zip(before.entries.flat, after.entries.flat))
            return before.map(lambda variable: graph.result(loop, variable))

        loop.active, graph.scope = old.active.entries.item(), loop.outer
        return tree_map(close, old, new)

    def _masked_step(self, step: Callable[[Any, Any], Any], old: Any, data: Any) -> Any:
        new = step(old, data)
        guarded = {name: getattr(new, name) for name in getattr(old, "frozen_when_inactive", ())}
        return tree_map(lambda after, before: self.xp.where(old.active, after, before), new, old)._replace(**guarded)


def _starts_alike(state: Any) -> bool:
    reals: list[Expression] = []
    tree_map(lambda array: reals.extend(entry for entry in array.entries.flat if entry.kind == "real"), state)
    return all(entry.scope is CALL for entry in reals)


register_backend(TracedArray, Tracer(namespace.NAMESPACE))


def trace(
    kernel: Kernel,
    inputs: dict[str, Layout],
    rows: int,
    real: np.dtype,
    functions: Mapping[str, Callable[..., Expression]],
) -> Trace:
    """What `kernel` does to one problem with `rows` observations. It raises `NotTraceable` if that cannot be told."""
    graph = KernelGraph(real, rows, functions)
    with np.errstate(all="ignore"):
        arrays = kernel({name: _input(graph, name, layout) for name, layout in inputs.items()})
    results = {name: list(array.entries.flat) for name, array in arrays.items()}
    if any(isinstance(entry, Pair) or entry.per_row for entries in results.values() for entry in entries):
        raise NotTraceable("an output that is complex, or has a value for each observation")
    outputs = {
        name: Layout(array.shape[:-1], array.dtype, all(entry.scope is CALL for entry in results[name]))
        for name, array in arrays.items()
    }
    return Trace(graph, inputs, outputs, results)


def _input(graph: KernelGraph, name: str, layout: Layout) -> TracedArray:
    kind, scope = KINDS[layout.dtype.kind], CALL if layout.shared else PROBLEM
    length, *inner = layout.shape or (1,)
    if layout.own_rows and length > 1:
        length = Rows(length)
    elif layout.along_rows and length > 1 and graph.rows > 1:
        length = Rows(graph.rows, (True,) * (length // graph.rows))
    per_row, parts = isinstance(length, Rows), 1 + (kind == "complex")
    stride = math.prod(inner) * parts
    rows = length.observations if isinstance(length, Rows) else 0
    step = stride * rows if per_row else stride
    starts = [block * step + column for block in range(len(spans_of(length))) for column in range(stride)]
    places = [Place(name, start, stride * per_row) for start in starts]
    entries = [graph.input(place, rows, "real" if parts == 2 else kind, scope) for place in places]
    values = [Pair(*pair) for pair in zip(entries[::2], entries[1::2])] if parts == 2 else entries
    array = TracedArray(graph, np.reshape(np.array(values, object), (-1, *inner, 1)), (length, *inner, 1), layout.dtype)
    return array if layout.shape else array[0]
