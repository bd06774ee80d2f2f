"""Arrays in scratch memory, for a kernel whose code must not grow with its unknowns.

A block is one node of the graph, which some calls of routines make from other blocks. A view is a way of reading one.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..graph import Expression
from . import shapes
from .kernel_graph import KernelGraph
from .routines import SPARE, Call, Cholesky, GramSchmidt, Map, Product, Reduce, SparseGram, Strides, Substitute
from .shapes import Rows, Shape


class View(NamedTuple):
    block: Expression
    offset: int
    shape: Shape
    strides: Strides

    @property
    def graph(self) -> Any:
        return self.block.graph

    def permuted(self, axes: Sequence[int]) -> "View":
        return self._replace(shape=tuple(self.shape[a] for a in axes), strides=tuple(self.strides[a] for a in axes))

    def broadcast(self, shape: Shape) -> "View":
        own = [stride * (length != 1) for length, stride in zip(self.shape, self.strides)]
        return self._replace(shape=shape, strides=(*[0] * (len(shape) - len(own)), *own))

    def indexed(self, key: Any) -> "View":
        offset, strides, axes = self.offset, [], iter(zip(self.shape, self.strides))
        for item in shapes.spelt_out(key, len(self.shape)):
            length, stride = (1, 0) if item is None else next(axes)
            chosen = range(length)[slice(None) if item is None else item]
            offset += stride * (chosen if isinstance(chosen, int) else chosen.start)
            strides += [] if isinstance(chosen, int) else [stride * chosen.step]
        return View(self.block, offset, shapes.indexed(self.shape, key)[0], tuple(strides))


def dense(shape: Shape, order: Sequence[int] | None = None) -> Strides:
    """The strides of an array whose axes lie in this order, the slowest first."""
    order = list(range(len(shape)) if order is None else order)
    return tuple(math.prod(shape[later] for later in order[order.index(axis) + 1 :]) for axis in range(len(shape)))


def _starts(length: int) -> list[tuple[int, int]]:
    """Where each stored entry of an axis begins, and how many rows it has if it has any."""
    rows = [length.observations * span for span in length.spans] if isinstance(length, Rows) else [0] * length
    return list(zip(np.cumsum([0, *(count or 1 for count in rows)]).tolist(), rows))


def _places(shape: Shape, strides: Strides) -> list[tuple[int, int, int]]:
    """For each stored entry, in C order: its offset, its rows, and their stride."""
    found = [(0, 0, 0)]
    for length, stride in zip(shape, strides):
        found = [
            (offset + start * stride, rows or own, stride if own else step)
            for offset, rows, step in found
            for start, own in _starts(length)
        ]
    return found


def packed(graph: KernelGraph, entries: np.ndarray, shape: Shape) -> View:
    """Expressions as a block, with the observations along its columns. What is broadcast is stored once."""
    is_repeated = [not step and not isinstance(length, Rows) for step, length in zip(entries.strides, shape)]
    own = tuple(1 if flag else length for flag, length in zip(is_repeated, shape))
    order = sorted(range(len(shape)), key=lambda axis: isinstance(own[axis], Rows))
    entries = entries[(*(slice(1 if flag else None) for flag in is_repeated), ...)].transpose(order)
    lengths = tuple(own[axis] for axis in order)
    places = [(offset, rows) for offset, rows, _ in _places(lengths, dense(lengths))]
    return View(graph.packed(list(entries.flat), places, math.prod(own)), 0, own, dense(own, order)).broadcast(shape)


def spelt(view: View) -> np.ndarray:
    places = _places(view.shape, view.strides)
    entries = [view.graph.entry(view.block, view.offset + offset, rows, stride) for offset, rows, stride in places]
    return np.array(entries, object).reshape(shapes.stored(view.shape))


def _map(function: Callable[..., Expression], views: Sequence[View], strides: Strides) -> Map:
    """Axes that run on from each other become one loop."""
    graph, shape, each = views[0].graph, views[0].shape, [strides, *(view.strides for view in views)]
    arguments = tuple(graph.record("argument", i, kind=view.block.kind) for i, view in enumerate(views))
    loops: list[tuple[int, Strides]] = []
    for axis in sorted((axis for axis, length in enumerate(shape) if length != 1), key=lambda a: -abs(strides[a])):
        length, steps = int(shape[axis]), tuple(own[axis] for own in each)
        runs_on = bool(loops) and loops[-1][1] == tuple(length * step for step in steps)
        loops.append((length * loops.pop()[0] if runs_on else length, steps))
    by_array = tuple(tuple(steps[i] for _, steps in loops) for i in range(len(each)))
    return Map(function(*arguments), arguments, tuple(length for length, _ in loops), by_array)


def _copy(view: View, source: int, offset: int, strides: Strides) -> Call:
    return Call(_map(lambda value: value, [view], strides), ((0, offset), (source, view.offset)))


def mapped(function: Callable[..., Expression], views: Sequence[View]) -> View:
    """Of views of one shape. The result lies as the largest of them does."""
    shape = views[0].shape
    largest = max(views, key=lambda view: math.prod(n for n, stride in zip(shape, view.strides) if stride))
    strides = dense(shape, sorted(range(len(shape)), key=lambda axis: -abs(largest.strides[axis])))
    routine, places = _map(function, views, strides), [(0, 0), *enumerate((view.offset for view in views), 1)]
    sources = [view.block for view in views]
    made = views[0].graph.block([Call(routine, tuple(places))], sources, math.prod(shape), routine.formula.kind)
    return View(made, 0, shape, strides)


def in_c_order(view: View, must_copy: bool = False) -> View:
    """As the whole of a block."""
    strides, size = dense(view.shape), math.prod(view.shape)
    is_whole = (view.offset, view.block.entries) == (0, size)
    if is_whole and not must_copy and all(n == 1 or a == b for n, a, b in zip(view.shape, view.strides, strides)):
        return view._replace(strides=strides)
    return View(
        view.graph.block([_copy(view, 1, 0, strides)], [view.block], size, view.block.kind), 0, view.shape, strides
    )


def joined(views: Sequence[View], axis: int, shape: Shape) -> View:
    order = sorted(range(len(shape)), key=lambda own: isinstance(shape[own], Rows))
    strides, starts = dense(shape, order), np.cumsum([0, *(view.shape[axis] for view in views)]).tolist()
    calls = [_copy(view, i, start * strides[axis], strides) for i, (view, start) in enumerate(zip(views, starts), 1)]
    made = views[0].graph.block(calls, [view.block for view in views], math.prod(shape), views[0].block.kind)
    return View(made, 0, shape, strides)


def reduced(name: str, view: View, axis: int) -> View:
    kept = [own for own in range(len(view.shape)) if own != axis]
    long = [own for own in kept if view.shape[own] != 1]
    shape, kind = tuple(view.shape[own] for own in kept), view.block.kind
    if len(long) > 2:
        whole = in_c_order(view.permuted([*kept, axis]))
        lengths, strides = (1, math.prod(shape), int(view.shape[axis])), (0, int(view.shape[axis]), 1)
    else:
        whole, axes = view, [(1, 0)] * (2 - len(long)) + [(int(view.shape[a]), view.strides[a]) for a in (*long, axis)]
        lengths, strides = zip(*axes)
    call = Call(Reduce(name, kind, lengths, strides), ((0, 0), (1, whole.offset)))
    return View(view.graph.block([call], [whole.block], math.prod(shape), kind), 0, shape, dense(shape))


def product(a: View, b: View) -> View:
    """Of two matrices."""
    is_symmetric, shape = a == b.permuted((1, 0)), (a.shape[0], b.shape[1])
    if shape[0] < shape[1]:  # the routine is best with a narrow second factor
        return product(b.permuted((1, 0)), a.permuted((1, 0))).permuted((1, 0))
    routine = Product(
        (int(shape[0]), int(a.shape[1]), int(shape[1])), a.strides, b.strides, is_symmetric and shape[0] > 2
    )
    made = a.graph.block([Call(routine, ((0, 0), (1, a.offset), (2, b.offset)))], [a.block, b.block], math.prod(shape))
    return View(made, 0, shape, dense(shape))


def sparse_gram(entries: View, places: View, n: int) -> View:
    """Of rows whose entries lie at these places among n columns. All problems must have the same places."""
    routine = SparseGram(int(entries.shape[0]), entries.shape[1], n, entries.strides, places.strides)
    call = Call(routine, ((0, 0), (1, entries.offset), (2, places.offset)))
    return View(entries.graph.block([call], [entries.block, places.block], n * n), 0, (n, n), (n, 1))


def cholesky(matrix: View) -> View:
    """The upper factor."""
    n = matrix.shape[0]
    strides = (n + SPARE, 1)
    calls = [_copy(matrix, 1, 0, strides), Call(Cholesky(n), ((0, 0),))]
    return View(matrix.graph.block(calls, [matrix.block], n * strides[0]), 0, matrix.shape, strides)


def substituted(triangle: View, rhs: View, lower: bool) -> View:
    (n, k), order = rhs.shape, slice(None, None, 1 if lower else -1)
    triangle, result = triangle.indexed((order, order)), View(rhs.block, 0, rhs.shape, dense(rhs.shape))
    own = result.indexed((order, slice(None)))
    solve = Call(Substitute(n, int(k), own.strides, triangle.strides), ((0, own.offset), (2, triangle.offset)))
    return result._replace(
        block=rhs.graph.block([_copy(rhs, 1, 0, result.strides), solve], [rhs.block, triangle.block], n * k)
    )


def orthogonalised(matrix: View) -> tuple[View, View]:
    """Q and R, by one pass of the modified Gram–Schmidt process."""
    routine, n = GramSchmidt(int(matrix.shape[0]), matrix.shape[1]), matrix.shape[1]
    calls = [_copy(matrix, 1, 0, (1, routine.rows)), Call(routine, ((0, 0),))]
    made = matrix.graph.block(calls, [matrix.block], routine.triangle + n * (n + SPARE))
    return View(made, 0, matrix.shape, (1, routine.rows)), View(made, routine.triangle, (n, n), (n + SPARE, 1))
