"""Sums, extrema and products along an axis, and what is made of them."""

import functools
import math
import operator
import string
from typing import Any

import numpy as np

from ..symbols import ModelGraph, NotRecordable, Symbol, Value
from .linear import matrix_product
from .shaping import indexed, parts_along, rearranged, shape_of

Axes = int | tuple[int, ...] | None
_PAIRWISE = {"sum": "add", "prod": "multiply", "max": "maximum", "min": "minimum"}
_MOST_FACTORS = 64  # of a product along an axis, which is spelt out


def _axes(value: Value, axis: Axes) -> tuple[int, ...]:
    ndim = len(shape_of(value))
    return np.lib.array_utils.normalize_axis_tuple(range(ndim) if axis is None else axis, ndim)


def along(graph: ModelGraph, value: Value, axis: int, key: Any) -> Value:
    return indexed(graph, value, (*[slice(None)] * (axis % len(shape_of(value))), key))


def reduced(name: str, graph: ModelGraph, value: Value, axis: Axes = None, *, keepdims: bool = False) -> Symbol:
    result, axes = graph.number(value), _axes(value, axis)
    if result.is_complex and name in ("max", "min"):
        raise NotRecordable(f"the {name} of complex numbers")
    for one in sorted(axes, reverse=True):
        parts = parts_along(graph, result, one)
        if parts is None and name == "prod":
            if result.shape[one] > _MOST_FACTORS:
                raise NotRecordable(f"a product of more than {_MOST_FACTORS} factors")
            parts = [along(graph, result, one, i) for i in range(result.shape[one])]
        combine = functools.partial(graph.apply, _PAIRWISE[name])
        result = (
            graph.reduce(name, result, one) if parts is None else functools.reduce(combine, map(graph.number, parts))
        )
    kept = tuple(1 if i in axes else length for i, length in enumerate(shape_of(value)))
    return graph.reshape(result, kept) if keepdims else result


total = functools.partial(reduced, "sum")


def mean(graph: ModelGraph, value: Value, axis: Axes = None, *, keepdims: bool = False) -> Symbol:
    return total(graph, value, axis, keepdims=keepdims) / math.prod(shape_of(value)[i] for i in _axes(value, axis))


def average(graph: ModelGraph, value: Value, axis: Axes = None, weights: Value = None) -> Symbol:
    if weights is None:
        return mean(graph, value, axis)
    if shape_of(weights) != shape_of(value):
        raise NotRecordable("an average whose weights have another shape")
    return total(graph, graph.number(value) * weights, axis) / total(graph, weights, axis)


def variance(graph: ModelGraph, value: Value, axis: Axes = None, *, ddof: float = 0, keepdims: bool = False) -> Symbol:
    squares = abs(value - mean(graph, value, axis, keepdims=True)) ** 2
    return total(graph, squares, axis, keepdims=keepdims) / (
        math.prod(value.shape[i] for i in _axes(value, axis)) - ddof
    )


def without_nan(name: str, graph: ModelGraph, value: Symbol, axis: Axes = None, *, keepdims: bool = False) -> Symbol:
    """NumPy's `nansum`, `nanmean`, `nanmax` and `nanmin`."""
    counts = ~graph.apply("isnan", value)
    neutral = {"max": -np.inf, "min": np.inf}.get(name, 0.0)
    kept = graph.apply("where", counts, value, neutral)
    result = reduced("sum" if name == "mean" else name, graph, kept, axis, keepdims=keepdims)
    count = total(graph, counts, axis, keepdims=keepdims)
    return (
        result
        if name == "sum"
        else result / count
        if name == "mean"
        else graph.apply("where", count > 0, result, np.nan)
    )


def norm(graph: ModelGraph, value: Symbol, ord: None = None, axis: Axes = None) -> Symbol:
    if ord is not None and not (ord == 2 and value.ndim == 1):
        raise NotRecordable(f"a norm of order {ord}")
    return total(graph, abs(value) ** 2, axis) ** 0.5


def running_sum(graph: ModelGraph, value: Symbol, axis: int | None = None) -> Symbol:
    value = graph.number(value if axis is not None else graph.reshape(value, (value.size,)))
    return graph.record("running_sum", value, (axis or 0) % value.ndim) if value.size > 1 else value


def differences(graph: ModelGraph, value: Value, n: int = 1, axis: int = -1, **ends: Value) -> Value:
    if ends:
        if len(shape_of(value)) != 1:
            raise NotRecordable("diff with ends, of more than one axis")
        parts = [part for part in (ends.pop("prepend", None), value, ends.pop("append", None)) if part is not None]
        value = rearranged(graph, lambda *arrays: np.hstack(arrays), *parts)
    for _ in range(n):
        value = along(graph, value, axis, slice(1, None)) - along(graph, value, axis, slice(-1))
    return value


def _trapezoids(graph: ModelGraph, y: Value, x: Value, dx: Value, axis: int) -> Symbol:
    if x is not None and len(shape_of(x)) == 1:
        ndim = len(shape_of(y))
        dx = indexed(graph, differences(graph, x), (slice(None), *[None] * (ndim - 1 - axis % ndim)))
    elif x is not None:
        dx = differences(graph, x, axis=axis)
    return graph.number(along(graph, y, axis, slice(1, None)) + along(graph, y, axis, slice(-1))) * (dx / 2)


def trapezoid(graph: ModelGraph, y: Value, x: Value = None, dx: Value = 1.0, axis: int = -1) -> Symbol:
    return total(graph, _trapezoids(graph, y, x, dx, axis), axis)


def cumulative_trapezoid(
    graph: ModelGraph, y: Value, x: Value = None, dx: Value = 1.0, axis: int = -1, initial: float | None = None
) -> Symbol:
    sums = running_sum(graph, _trapezoids(graph, y, x, dx, axis), axis)
    if initial is None:
        return sums
    first = np.full([1 if i == axis % sums.ndim else length for i, length in enumerate(sums.shape)], float(initial))
    return rearranged(graph, lambda *parts: np.concatenate(parts, axis), first, sums)


def product(graph: ModelGraph, a: Value, b: Value) -> Symbol:
    """`a @ b`."""
    a, b = (value if isinstance(value, Symbol) else np.asarray(value) for value in (a, b))
    first, second = shape_of(a), shape_of(b)
    if max(len(first), len(second)) > 2 and first and second and first[-1] == second[-2:][0]:
        a = graph.number(a if len(second) == 1 else indexed(graph, a, (..., None)))
        b = b if min(len(first), len(second)) == 1 else indexed(graph, b, (..., None, slice(None), slice(None)))
        return total(graph, a * b, -1 if len(second) == 1 else -2)
    if not (first and second) or first[-1] != second[0]:
        raise NotRecordable(f"a product of shapes {first} and {second}")
    if len(first) + len(second) < 4 and (parts_along(graph, a, -1) or parts_along(graph, b, 0)):
        terms = (graph.number(along(graph, a, -1, i)) * along(graph, b, 0, i) for i in range(second[0]))
        return functools.reduce(operator.add, terms)
    if len(first) == 2 and len(second) == 1 and not isinstance(a, Symbol):
        return matrix_product(graph, np.asarray(a), graph.number(b))
    if len(first) == 1 and len(second) == 2 and not isinstance(b, Symbol):
        return matrix_product(graph, np.asarray(b).T, graph.number(a))
    a = graph.number(a if len(second) == 1 else indexed(graph, a, (..., None)))
    return total(graph, a * b, -len(second))


def einsum(graph: ModelGraph, subscripts: str, *operands: Value, optimize: object = None) -> Symbol:
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    labels = inputs.split(",")
    output = (
        output if arrow else "..." + "".join(sorted(c for c in set(inputs) if c.isalpha() and inputs.count(c) == 1))
    )
    # Digits stand for the axes that an ellipsis covers, counted from the last.
    hidden = [len(shape_of(value)) - len(own) + 3 if "..." in own else 0 for own, value in zip(labels, operands)]
    *labels, output = (
        own.replace("...", "9876543210"[10 - n :]) for own, n in zip([*labels, output], [*hidden, max(hidden)])
    )
    if (
        len(labels) == 2
        and labels[0][-1:] == labels[1]
        and labels[0][:-1] == output
        and len(output) < 2
        and output != labels[1]
    ):
        return product(graph, *operands)
    order = [*output, *sorted(set("".join(labels)) - set(output))]

    def lined_up(own: str, array: np.ndarray) -> np.ndarray:
        letters = {c: string.ascii_letters[i] for i, c in enumerate(order)}
        array = np.einsum(
            f"{''.join(map(letters.__getitem__, own))}->{''.join(letters[c] for c in order if c in own)}", array
        )
        return array[tuple(slice(None) if c in own else None for c in order)]

    factors = (graph.number(rearranged(graph, functools.partial(lined_up, own), v)) for own, v in zip(labels, operands))
    return total(graph, functools.reduce(operator.mul, factors), tuple(range(len(output), len(order))))
