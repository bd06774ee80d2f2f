"""Splines on grids of several axes. Each point takes a few coefficients along each axis, with their weights."""

import functools
import math
import operator
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._backend import Foreign
from ..symbols import ModelGraph, NotRecordable, Symbol, Value
from .reductions import along
from .shaping import shape_of
from .tables import beside_entries, entries_at, piece_of

_EDGE = 12  # the entries by which ndimage extends an array before it filters, in the modes that its filter lacks
_PADDING = {"constant": "reflect", "mirror": "reflect", "reflect": "symmetric", "grid-wrap": "wrap", "nearest": "edge"}


class Stencil(NamedTuple):
    """Along one axis: the first coefficient that counts, and the weights from there on."""

    first: Symbol
    weights: list[Symbol]


def _tensor_product(graph: ModelGraph, coefficients: np.ndarray, stencils: Sequence[Stencil]) -> Symbol:
    """One axis is summed at a time, so that a slope along an outer one reuses the inner sums."""
    lengths, inner = coefficients.shape[: len(stencils)], coefficients.shape[len(stencils) :]
    strides = [math.prod(lengths[axis + 1 :]) for axis in range(len(lengths))]
    corner = functools.reduce(operator.add, (stencil.first * stride for stencil, stride in zip(stencils, strides)))
    table = graph.symbol(coefficients.reshape(-1, *inner))

    def summed(axis: int, offset: int) -> Symbol:
        if axis == len(stencils):
            return entries_at(graph, table, corner + offset)
        weights = (beside_entries(graph, weight, len(inner)) for weight in stencils[axis].weights)
        return functools.reduce(
            operator.add, (w * summed(axis + 1, offset + i * strides[axis]) for i, w in enumerate(weights))
        )

    return summed(0, 0)


def _horner(coefficients: Sequence[Value], x: Symbol) -> Symbol:
    return functools.reduce(
        lambda total, term: total * x + term,
        coefficients[1:],
        coefficients[0] + 0 * x if len(coefficients) == 1 else coefficients[0],
    )


def _on_knots(graph: ModelGraph, knots: np.ndarray, degree: int, x: Value) -> Stencil:
    """Each B-spline is a polynomial on each piece, and those at the ends go on."""
    x, breaks = graph.number(x), np.unique(knots[degree : len(knots) - degree])
    firsts = np.searchsorted(knots, breaks[:-1], "right") - 1 - degree
    # B-splines whose numbers differ by more than the degree never overlap, so one spline shows many.
    count, library = len(knots) - degree - 1, sys.modules["scipy.interpolate"]
    combs = library.BSpline(knots, np.eye(degree + 1)[np.arange(count) % (degree + 1)], degree)
    taylor = [combs(breaks[:-1], order) / math.factorial(order) for order in range(degree, -1, -1)]
    piece, pieces = piece_of(graph, breaks, x), np.arange(len(firsts))
    distance = x - graph.lookup(breaks, piece)
    weights = [
        _horner([graph.lookup(terms[pieces, (firsts + i) % (degree + 1)], piece) for terms in taylor], distance)
        for i in range(degree + 1)
    ]
    return Stencil(piece if np.array_equal(firsts, pieces) else graph.lookup(firsts, piece), weights)


def _straight(graph: ModelGraph, grid: np.ndarray, x: Symbol) -> Stencil:
    piece = piece_of(graph, grid, x)
    share = (x - graph.lookup(grid, piece)) / graph.lookup(np.diff(grid), piece)
    return Stencil(piece, [1 - share, share])


def _coordinates(graph: ModelGraph, xi: Value, count: int) -> list[Symbol]:
    """Of points that come as a tuple of arrays, or as one array whose last axis holds them."""
    if isinstance(xi, tuple):
        return [graph.number(part) for part in xi]
    if len(shape_of(xi)) == 1:
        xi = graph.reshape(xi, (xi.size // count, count))
    return [graph.number(along(graph, xi, -1, i)) for i in range(count)]


def regular_grid(graph: ModelGraph, table: Foreign, xi: Value, method: str | None = None) -> Symbol:
    points, spline = _coordinates(graph, xi, len(table.grid)), getattr(table, "_spline", None)
    if (method or table.method) == "linear":
        result = _tensor_product(
            graph, np.asarray(table.values), [_straight(graph, *pair) for pair in zip(table.grid, points)]
        )
    elif spline is not None and method in (None, table.method):
        result = _tensor_product(graph, spline.c, [_on_knots(graph, *axis) for axis in zip(spline.t, spline.k, points)])
    else:
        raise NotRecordable(f"RegularGridInterpolator with method={method or table.method!r}")
    outside = np.nan if table.bounds_error else table.fill_value
    if outside is None:
        return result
    is_out = functools.reduce(operator.or_, ((p < axis[0]) | (p > axis[-1]) for axis, p in zip(table.grid, points)))
    return graph.apply("where", beside_entries(graph, is_out, np.ndim(table.values) - len(points)), outside, result)


def bivariate_spline(
    graph: ModelGraph, spline: Foreign, x: Value, y: Value, dx: int = 0, dy: int = 0, grid: bool = True
) -> Symbol:
    """FITPACK holds its arguments within the knots."""
    if dx or dy:
        raise NotRecordable("a derivative of a spline of two axes")
    x, y = graph.number(x), graph.number(y)
    if grid:
        x, y = graph.reshape(x, (x.size, 1)), graph.reshape(y, (1, y.size))
    axes = list(zip(spline.get_knots(), spline.degrees, (x, y)))
    stencils = [_on_knots(graph, t, k, graph.apply("clip", at, t[k], t[-k - 1])) for t, k, at in axes]
    return _tensor_product(graph, spline.get_coeffs().reshape([len(t) - k - 1 for t, k, _ in axes]), stencils)


def map_coordinates(
    graph: ModelGraph,
    input: Value,
    coordinates: Value,
    *,
    order: int = 3,
    mode: str = "constant",
    cval: float = 0.0,
    prefilter: bool = True,
) -> Symbol:
    if isinstance(input, Symbol) or np.asarray(input).dtype.kind != "f" or mode not in _PADDING or not 1 <= order <= 5:
        raise NotRecordable("map_coordinates, other than of order 1 to 5 in a fixed table of floats, in a usual mode")
    table, margin = np.asarray(input, float), 0
    if prefilter and order > 1:
        margin = _EDGE * (mode == "nearest")
        table = sys.modules["scipy.ndimage"].spline_filter(np.pad(table, margin, "edge"), order, mode=mode)
    parts = (
        coordinates if isinstance(coordinates, tuple) else [along(graph, coordinates, 0, i) for i in range(table.ndim)]
    )
    points, reach = [graph.number(part) + margin for part in parts], order + 2
    stencils = [_cardinal(graph, _folded(graph, x, n, mode, order) + reach, order) for x, n in zip(points, table.shape)]
    result = _tensor_product(graph, np.pad(table, reach, _PADDING[mode]), stencils)  # type: ignore[call-overload]
    if mode == "constant":
        is_out = functools.reduce(operator.or_, ((x < 0) | (x > n - 1) for x, n in zip(points, table.shape)))
        result = graph.apply("where", is_out, cval, result)
    return graph.cast(result, np.asarray(input).dtype)


def _folded(graph: ModelGraph, x: Symbol, length: int, mode: str, order: int) -> Symbol:
    """Back into the table, or near enough for its padding."""
    if mode in ("constant", "nearest"):
        beyond = (order + 1) / 2 * (mode == "nearest")
        return graph.apply("clip", x, -beyond, length - 1 + beyond)
    if mode == "grid-wrap":
        return x % length
    shift = 0.5 * (mode == "reflect")
    span = max(length - 1 + 2 * shift, 1)
    return span - abs((x + shift) % (2 * span) - span) - shift


def _cardinal(graph: ModelGraph, x: Symbol, order: int) -> Stencil:
    """B-splines on the whole numbers, by de Boor's recursion on their polynomials."""
    shifted = x - (order - 1) / 2
    first, t = graph.apply("floor", shifted), np.polynomial.Polynomial([0, 1])
    weights: list[Any] = [t**0]
    for k in range(1, order + 1):
        padded = [0, *weights, 0]
        weights = [((t + k - i) * padded[i] + (1 - t + i) * padded[i + 1]) / k for i in range(k + 1)]
    return Stencil(first, [_horner(weight.coef[::-1].tolist(), shifted - first) for weight in weights])
