"""The part of the array API that kernels use, on traced arrays."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._backend import DType, Scalar
from ..operations import STANDARD
from . import shapes, views
from .arrays import TracedArray, astype, constant, elementwise, takes_blocks
from .complex_parts import Pair
from .kernel_graph import NotTraceable


def _reduce(name: str, array: TracedArray, axis: int | tuple[int, ...], dtype: DType = None) -> TracedArray:
    array = array if dtype is None else astype(array, dtype)
    if isinstance(axis, tuple):
        return functools.reduce(functools.partial(_reduce, name), sorted(axis, reverse=True), array)
    graph, axis = array.graph, axis % array.ndim
    spans, shape = shapes.spans_of(array.shape[axis]), array.shape[:axis] + array.shape[axis + 1 :]
    rows = getattr(array.shape[axis], "observations", 0)
    if not spans:
        return full(shape, name == "logical_and", array)
    if takes_blocks(array.shape, [array]):
        return array.with_view(views.reduced(name, array.view, axis))

    def combine(terms: Sequence[Any]) -> Any:
        if isinstance(terms[0], Pair):
            return Pair(combine([z.real for z in terms]), combine([z.imag for z in terms]))
        return graph.fold(
            name, [graph.over_rows(name, term, rows) if span else term for term, span in zip(terms, spans)]
        )

    lines = np.moveaxis(array.entries, axis, -1)
    entries = np.array([combine(line) for line in lines.reshape(-1, len(spans))], object)
    return array.with_entries(entries.reshape(lines.shape[:-1]), shape)


def _slices(array: TracedArray, axis: int) -> list[TracedArray]:
    return [array[(*[slice(None)] * axis, i)] for i in range(array.shape[axis])]


def full(shape: shapes.Shape, value: Scalar, like: TracedArray, dtype: DType = None) -> TracedArray:
    return broadcast_to(constant(like.graph, value, like.dtype if dtype is None else dtype), shape)


def broadcast_to(array: TracedArray, shape: shapes.Shape) -> TracedArray:
    shape = shapes.broadcast([array.shape, shape])
    return array.with_view(array.view.broadcast(shape)) if array.is_block else array.with_entries(array.entries, shape)


def broadcast_arrays(*arrays: TracedArray) -> list[TracedArray]:
    shape = shapes.broadcast([array.shape for array in arrays])
    return [broadcast_to(array, shape) for array in arrays]


def concat(arrays: Sequence[TracedArray], axis: int = 0) -> TracedArray:
    dtype, shape = np.result_type(*(array.dtype for array in arrays)), list(arrays[0].shape)
    shape[axis] = shapes.joined([array.shape[axis] for array in arrays])
    arrays = [astype(array, dtype) for array in arrays]
    if any(array.is_block for array in arrays) and takes_blocks(tuple(shape), arrays):
        entries: Any = views.joined([array.view for array in arrays if 0 not in array.shape], axis, tuple(shape))
    else:
        entries = np.concatenate([array.entries for array in arrays], axis)
    return TracedArray(arrays[0].graph, entries, tuple(shape), dtype)


def stack(arrays: Sequence[TracedArray], axis: int = 0) -> TracedArray:
    axis %= arrays[0].ndim + 1
    return concat([array[(*[slice(None)] * axis, None)] for array in arrays], axis)


def permute_dims(array: TracedArray, axes: tuple[int, ...]) -> TracedArray:
    if array.is_block:
        return array.with_view(array.view.permuted(axes))
    return array.with_entries(array.entries.transpose(axes), tuple(array.shape[axis] for axis in axes))


def reshape(array: TracedArray, shape: shapes.Shape) -> TracedArray:
    """The observations' axis may only stay in front."""
    along = [[isinstance(length, shapes.Rows) for length in lengths] for lengths in (array.shape, shape)]
    if any(any(flags[1:]) or flags[:1] != along[0][:1] for flags in along):
        raise NotTraceable("a reshape that mixes the observations with another axis")
    if array.is_block:
        shape = tuple(math.prod(array.shape) // -math.prod(shape) if length == -1 else length for length in shape)
        return array.with_view(views.in_c_order(array.view)._replace(shape=shape, strides=views.dense(shape)))
    entries = array.entries.reshape(shapes.stored(shape))
    return array.with_entries(entries, (*shape[:1], *entries.shape[1:]) if any(along[0]) else entries.shape)


def take(array: TracedArray, indices: TracedArray, axis: int = 0) -> TracedArray:
    """From a short table, by comparing the index with each place."""
    if array.ndim > 1:
        raise NotTraceable("a lookup in a matrix")
    places = enumerate(_slices(array, axis))
    return functools.reduce(
        lambda rest, item: elementwise("where", indices == item[0], item[1], rest), places, array[0]
    )


def searchsorted(table: TracedArray, values: TracedArray, side: str = "left") -> TracedArray:
    below = [astype(edge <= values if side == "right" else edge < values, np.int32) for edge in _slices(table, 0)]
    return sum(below[1:], below[0])


def argmax(array: TracedArray, axis: int) -> TracedArray:
    greatest, *others = _slices(array, axis)
    place = full(greatest.shape, 0, array, np.int32)
    for i, other in enumerate(others, 1):
        place, greatest = elementwise("where", other > greatest, i, place), elementwise("maximum", greatest, other)
    return place


def on_parts(function: Callable[[Any], Any], array: TracedArray) -> Any:
    """Of an array (rows, 1), which holds one entry: a real, or a pair of them."""
    if array.entries.shape != (1, 1):
        raise NotTraceable("an array with more than one axis")
    entry = array.entries.item()
    return Pair(function(entry.real), function(entry.imag)) if isinstance(entry, Pair) else function(entry)


def cumulative_sum(array: TracedArray, axis: int) -> TracedArray:
    if isinstance(length := array.shape[axis], shapes.Rows):
        return array.with_entries(
            [[on_parts(lambda e: array.graph.mixed("running_sum", length, [e]), array)]], array.shape
        )
    return stack(list(itertools.accumulate(_slices(array, axis))), axis)


class _KernelNamespace:
    inf, nan = math.inf, math.nan
    bool, int8, int32, float32, float64 = map(np.dtype, ("bool", "int8", "int32", "float32", "float64"))

    def __init__(self) -> None:
        shaping: list[Callable[..., Any]] = [astype, broadcast_to, broadcast_arrays, concat, stack, permute_dims]
        shaping += [reshape, take, searchsorted, argmax, cumulative_sum]
        reductions = {"sum": "add", "max": "maximum", "min": "minimum", "any": "logical_or", "all": "logical_and"}
        vars(self).update({function.__name__: function for function in shaping})
        vars(self).update({key: functools.partial(_reduce, name) for key, name in reductions.items()})
        vars(self).update({name: functools.partial(elementwise, name) for name in (*STANDARD, "nextafter")})

    def full_like(self, array: TracedArray, value: Scalar, dtype: DType = None) -> TracedArray:
        return full(array.shape, value, array, dtype)

    def zeros_like(self, array: TracedArray, dtype: DType = None) -> TracedArray:
        return full(array.shape, 0, array, dtype)

    def ones_like(self, array: TracedArray, dtype: DType = None) -> TracedArray:
        return full(array.shape, 1, array, dtype)

    def __getattr__(self, name: str) -> Any:
        raise (AttributeError if name.startswith("_") else NotTraceable)(f"the array function {name}")


NAMESPACE = _KernelNamespace()
