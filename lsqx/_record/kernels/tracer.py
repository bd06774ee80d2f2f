"""Recording a kernel, by running it once on a backend whose arrays hold expressions."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._backend import Array, Backend, Band, DType, Kernel, Scalar, Ufunc, register_backend, tree_map
from ..._backend.base import Data, State
from ..graph import CALL, PROBLEM, Expression
from . import namespace, shapes, views
from .arrays import KINDS, TracedArray, apply_ufunc, constant, is_small, takes_blocks
from .complex_parts import Pair
from .kernel_graph import KernelGraph, Loop, NotTraceable
from .shapes import Rows, spans_of

# A CPU's kernel holds a copy of a matrix for each lane: of all of it in memory, and of its band in cache.
_MOST_MATRIX, _MOST_BAND = 1 << 18, 1 << 15
_MOST_DIRECT = 512  # terms in each sum of a convolution
_MOST_UNROLLED = 4  # steps of a scan, in a kernel that has blocks


class Layout(NamedTuple):
    """One problem's part of an input or an output, which lies in memory in C order."""

    shape: tuple[int, ...]
    dtype: np.dtype
    shared: bool  # all problems have the same
    along_rows: bool = False  # the first axis is the observations', once or several times over
    own_rows: bool = False  # it is a model's array, whose first axis has its own length


class InputPlace(NamedTuple):
    """Where an input's value is: at `start + row * stride`, counted in reals, integers or booleans."""

    name: str
    start: int
    stride: int


class Trace(NamedTuple):
    graph: KernelGraph
    inputs: dict[str, Layout]
    outputs: dict[str, Layout]
    results: dict[str, list[Expression]]  # each output's entries in C order, or a block of them

    @property
    def values(self) -> list[Expression]:
        return [value for own in self.results.values() for value in own]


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
        if isinstance(length := index.shape[0], Rows) and len(length.spans) > 1:  # as complex observations are
            parts = [index.with_entries([[entry]], (Rows(length.observations), 1)) for entry in index.entries.flat]
            return self.xp.concat([self.lookup(table, part) for part in parts])
        graph, place, rows = table.graph, namespace.on_parts(lambda entry: entry, index), index.shape[0]

        def entry(source: Expression) -> Expression:
            found = graph.mixed("lookup", int(rows) if place.per_row else 1, [source], place)
            return found if place.per_row else graph.over_rows("add", found, 1)

        return table.with_entries([[namespace.on_parts(entry, table)]], index.shape)

    def spelt_out(self, values: Array, rows: int) -> Array:
        if not isinstance(values.shape[0], Rows):
            return super().spelt_out(values, rows)
        source = values.entries.item()
        if source.operation == "stack" or not source.per_row:
            entries = source.operands[:rows] if source.per_row else [source] * rows
            return values.with_entries([[entry] for entry in entries], (rows, 1))
        return self.xp.concat([self.lookup(values, self.constant([[i]], values)) for i in range(rows)])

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
        if not takes_blocks((*a.shape[:2], b.shape[1]), [a, b]) or a.shape[1] == 0:
            return self.elementwise_product(a, b)
        return a.with_view(views.product(a.view.indexed((..., 0)), b.view.indexed((..., 0))))[..., None]

    def sparse_gram(self, entries: Sequence[Array], places: Sequence[Array], n: int) -> Array:
        xp, shape = self.xp, shapes.broadcast([array.shape for array in (*entries, *places)])
        values, columns = (xp.stack([xp.broadcast_to(a, shape) for a in own], axis=1) for own in (entries, places))
        return values.with_view(views.sparse_gram(values.view.indexed((..., 0)), columns.view.indexed((..., 0)), n))[
            ..., None
        ]

    def prefers_native(self, n: int, like: Array) -> bool:
        return bool(like.graph.has_blocks) and not is_small((n, n))

    def native_cholesky(self, matrices: Array) -> Array:
        return matrices.with_view(views.cholesky(matrices.view.indexed(0)).permuted((1, 0)))[None, ...]

    def native_solve_triangular(self, matrices: Array, rhs: Array, lower: bool) -> Array:
        return rhs.with_view(views.substituted(matrices.view.indexed(0), rhs.view.indexed(0), lower))[None, ...]

    def native_qr(self, matrices: Array, with_q: bool) -> tuple[Array | None, Array] | None:
        """One pass leaves Q orthogonal only to eps times the condition number, and a second mends that."""
        if not self.prefers_native(matrices.shape[2], matrices):
            return None
        q, upper = views.orthogonalised(matrices.view.indexed(0))
        if with_q:
            q, second = views.orthogonalised(q)
            upper = views.product(second, upper)
        return matrices.with_view(q)[None, ...], matrices.with_view(upper)[None, ...]

    def less_products(self, start: Array, a: Sequence[Array], b: Sequence[Array]) -> Array:
        terms = [start, *(-first * second for first, second in zip(a, b))]
        return self.xp.sum(self.xp.stack(self.xp.broadcast_arrays(*terms)), axis=0)

    def iterate(self, step: Callable[[State, Data], State], state: State, data: Data, brief: bool = False) -> State:
        first: Any = state
        graph = first.active.graph
        if not graph.has_blocks and _starts_alike(first):
            # Outside the loop, what the problems share of the first step is worked out once for them all.
            first = self._masked_step(step, first, data)
        loop = graph.scope = Loop(graph.scope, getattr(first, "may_pause", False))
        old = tree_map(lambda array: _each_part(array, lambda start: graph.variable(loop, start)), first)
        new = self._masked_step(step, old, data)

        def close(before: TracedArray, after: TracedArray) -> TracedArray:
            if after.shape != before.shape or (not before.is_block and any(e.per_row for e in after.entries.flat)):
                raise NotTraceable("a loop whose state changes its shape")
            if before.is_block:
                # One variable's next value must not be another's present one, which may be overwritten first.
                is_other = after.view.block.operation == "variable" and after.view != before.view
                loop.updates[before.view.block] = views.in_c_order(after.view, is_other).block
            else:
                loop.updates.update(zip(before.entries.flat, after.entries.flat))
            return _each_part(before, lambda variable: graph.result(loop, variable))

        loop.active, graph.scope = old.active.entries.item(), loop.outer
        return tree_map(close, old, new)

    def scan(
        self, step: Callable[[State, Array], tuple[State, Array]], state: State, items: Array, length: int
    ) -> tuple[State, Array]:
        arrays: list[TracedArray] = []
        tree_map(arrays.append, state)
        like = arrays[0]
        if not like.graph.has_blocks or items is not None or length <= _MOST_UNROLLED:
            return super().scan(step, state, items, length)
        places = self.arange(length, like)

        def turn(own: _Scan, _: None) -> _Scan:
            def kept(new: Array, old: Array) -> Array:
                return self.xp.where((places == own.turns[0])[(..., *[None] * new.ndim)], new, old)

            state, emitted = step(own.state, None)
            return _Scan(own.turns < length - 1, own.turns + 1, state, tree_map(kept, emitted, own.emitted))

        # A step outside the loop only tells the shape of what is emitted, and leaves no code.
        blank = tree_map(lambda array: self.full((length, *array.shape), 0, array), step(state, None)[1])
        count = self.full((1,), 0, like, np.int32)
        return self.iterate(turn, _Scan(count == 0, count, state, blank), None)[2:]

    def _masked_step(self, step: Callable[[Any, Any], Any], old: Any, data: Any) -> Any:
        new = step(old, data)
        guarded = {name: getattr(new, name) for name in getattr(old, "frozen_when_inactive", ())}
        return tree_map(lambda after, before: self.xp.where(old.active, after, before), new, old)._replace(**guarded)


class _Scan(NamedTuple):
    active: Array
    turns: Array
    state: Any
    emitted: Any


def _each_part(array: TracedArray, function: Callable[[Expression], Expression]) -> TracedArray:
    """With each of its entries replaced, or else its whole block."""
    if array.graph.has_blocks and not is_small(array.shape):
        whole = views.in_c_order(array.view)
        return array.with_view(whole._replace(block=function(whole.block)))
    return array.with_entries(np.frompyfunc(function, 1, 1)(array.entries), array.shape)


def _parts(array: TracedArray) -> list[Any]:
    """Of an output: its entries, or one block of reals."""
    return (
        [views.in_c_order(array.view).block] if array.is_block and array.dtype.kind == "f" else list(array.entries.flat)
    )


def _starts_alike(state: Any) -> bool:
    """Whether the problems share some entry of each array that the state names for this."""
    arrays = getattr(state, "shared_if_fresh", ())
    return bool(arrays) and all(any(entry.scope is CALL for entry in array.entries.flat) for array in arrays)


register_backend(TracedArray, Tracer(namespace.NAMESPACE))


def trace(
    kernel: Kernel,
    inputs: dict[str, Layout],
    rows: int,
    real: np.dtype,
    functions: Mapping[str, Callable[..., Expression]],
    has_blocks: bool = False,
) -> Trace:
    """What `kernel` does to one problem with `rows` observations. It raises `NotTraceable` if that cannot be told."""
    graph = KernelGraph(real, rows, functions, has_blocks)
    with np.errstate(all="ignore"):
        arrays = kernel({name: _input(graph, name, layout) for name, layout in inputs.items()})
    results = {name: _parts(array) for name, array in arrays.items()}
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
    is_matrix = bool(inner) and layout.dtype == graph.real and not (layout.own_rows or layout.along_rows)
    if graph.has_blocks and is_matrix and not is_small(shape := (*layout.shape, 1)):
        block = graph.whole_input(name, math.prod(shape), scope)
        return TracedArray(graph, views.View(block, 0, shape, views.dense(shape)), shape, layout.dtype)
    if layout.own_rows and length > 1:
        length = Rows(length)
    elif layout.along_rows and length > 1 and graph.rows > 1:
        length = Rows(graph.rows, (True,) * (length // graph.rows))
    per_row, parts = isinstance(length, Rows), 1 + (kind == "complex")
    stride = math.prod(inner) * parts
    rows = length.observations if isinstance(length, Rows) else 0
    step = stride * rows if per_row else stride
    starts = [block * step + column for block in range(len(spans_of(length))) for column in range(stride)]
    places = [InputPlace(name, start, stride * per_row) for start in starts]
    entries = [graph.input(place, rows, "real" if parts == 2 else kind, scope) for place in places]
    values = [Pair(*pair) for pair in zip(entries[::2], entries[1::2])] if parts == 2 else entries
    array = TracedArray(graph, np.reshape(np.array(values, object), (-1, *inner, 1)), (length, *inner, 1), layout.dtype)
    return array if layout.shape else array[0]
