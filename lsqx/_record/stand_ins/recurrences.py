"""Functions in which each value is a multiple of the one before, plus a term."""

import functools
import operator

import numpy as np

from ..symbols import ModelGraph, NotRecordable, Symbol, Value
from .linear import convolved
from .shaping import indexed, shape_of

_MOST_SHIFTS = 8  # of a filter's input, beyond which it is convolved


def running_product(graph: ModelGraph, value: Symbol, axis: int | None = None) -> Symbol:
    """Along an axis of several, the recurrence begins again at each new line."""
    value = graph.number(value if axis is not None else graph.reshape(value, (value.size,)))
    lines = np.moveaxis(np.arange(value.size).reshape(value.shape), axis or 0, -1)
    if lines.shape[-1] == 1:
        return value
    flat = value if value.ndim == 1 else graph.lookup(value, lines.ravel())
    is_first = np.arange(value.size) % lines.shape[-1] == 0
    products = graph.recurrence(graph.apply("where", is_first, 0.0, flat), graph.apply("where", is_first, flat, 0.0))
    return products if value.ndim == 1 else graph.lookup(products, np.argsort(lines.ravel()).reshape(value.shape))


def filtered(graph: ModelGraph, b: Value, a: Value, x: Value) -> Symbol:
    """SciPy's `lfilter`, of the first order."""
    x, (b, a) = graph.number(x), (_coefficients(graph, value) for value in (b, a))
    if x.ndim != 1 or x.size < 2 or len(a) > 2:
        raise NotRecordable("lfilter of more than the first order, with fitted coefficients")
    if len(b) > _MOST_SHIFTS:
        terms = convolved(graph, graph.stack(b), x, 0, x.size)
    else:
        earlier = (np.arange(x.size) - i for i in range(1, len(b)))
        shifted = [x, *(graph.apply("where", places < 0, 0.0, graph.lookup(x, places)) for places in earlier)]
        terms = functools.reduce(operator.add, (values * weight for values, weight in zip(shifted, b)))
    return graph.recurrence(-a[1] / a[0], terms / a[0]) if a[1:] else terms / a[0]


def _coefficients(graph: ModelGraph, value: Value) -> list[Value]:
    return [indexed(graph, value, i) for i in range(shape_of(value)[0])] if shape_of(value) else [value]
