"""Interpolation: `np.interp`, and SciPy's interpolators and splines, all as piecewise polynomials."""

import functools
import sys
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._backend import Foreign
from ..symbols import ModelGraph, NotRecordable, Symbol, Value
from .linear import is_small, linearly
from .reductions import differences
from .shaping import indexed, shape_of

_EVEN_ULPS = 16  # within which a grid counts as evenly spaced


def piece_of(graph: ModelGraph, breaks: Value, x: Symbol, is_continuous: bool = True) -> Symbol:
    """The number of the last break at or below x, short of the very last."""
    last = shape_of(breaks)[0] - 2
    if is_continuous and not isinstance(breaks, Symbol):  # a neighbouring piece will do within rounding of a break
        even = np.linspace(breaks[0], breaks[-1], last + 2)
        if np.all(np.abs(breaks - even) <= _EVEN_ULPS * np.finfo(float).eps * np.max(np.abs(breaks))):
            return graph.apply("clip", graph.apply("floor", (x - even[0]) * ((last + 1) / np.ptp(even))), 0, last)
    found = graph.number(0.0)
    for power in reversed(range(last.bit_length())):
        further = graph.apply("minimum", found + 2**power, last)
        found = graph.apply("where", graph.lookup(breaks, further) <= x, further, found)
    return found


def entries_at(graph: ModelGraph, table: Value, place: Symbol) -> Symbol:
    """`table[place]`, where each entry may be an array."""
    inner = shape_of(table)[1:]
    if inner:
        place = graph.reshape(place, place.shape + (1,) * len(inner)) if place.ndim else place
        place = place * int(np.prod(inner)) + np.arange(np.prod(inner)).reshape(inner)
    return graph.lookup(table if isinstance(table, Symbol) else np.ravel(table), place)


def beside_entries(graph: ModelGraph, value: Symbol, inner: int) -> Symbol:
    return graph.reshape(graph.number(value), value.shape + (1,) * inner) if inner and value.ndim else value


class Pieces(NamedTuple):
    """Polynomials in the distance from each break, highest power first."""

    breaks: Value
    coefficients: Sequence[Value]
    below: Value = None  # what lies beyond the ends, if not the end pieces
    above: Value = None
    is_continuous: bool = True

    def at(self, graph: ModelGraph, x: Value) -> Symbol:
        x, inner = graph.number(x), len(shape_of(self.coefficients[0])) - 1
        piece = piece_of(graph, self.breaks, x, self.is_continuous)
        distance = beside_entries(graph, x - graph.lookup(self.breaks, piece), inner)
        first, *others = (entries_at(graph, table, piece) for table in self.coefficients)
        value = functools.reduce(
            lambda total, term: total * distance + term, others, first if others else first + 0 * distance
        )
        for outside, test, end in ((self.below, "less", 0), (self.above, "greater", -1)):
            if outside is not None:
                is_out = graph.apply(test, x, indexed(graph, self.breaks, end))
                value = graph.apply("where", beside_entries(graph, is_out, inner), outside, value)
        return value


def _straight(graph: ModelGraph, breaks: Value, values: Value) -> Pieces:
    widths = indexed(graph, differences(graph, breaks), (slice(None), *[None] * (len(shape_of(values)) - 1)))
    return Pieces(breaks, [differences(graph, values, axis=0) / widths, values])


def interp(
    graph: ModelGraph, x: Value, xp: Value, fp: Value, left: Value = None, right: Value = None, period: Value = None
) -> Symbol:
    xp, fp = (value if isinstance(value, Symbol) else np.asarray(value) * 1.0 for value in (xp, fp))
    if not any(isinstance(value, Symbol) for value in (x, xp, left, right, period)) and is_small(fp.size, np.size(x)):
        return linearly(graph, lambda values: np.interp(x, xp, values, left, right, period), fp)
    if period is not None:
        if any(isinstance(value, Symbol) for value in (xp, period)):
            raise NotRecordable("interp with a period, on a grid that varies")
        order = np.argsort(xp % abs(period))
        order, turns = np.r_[order[-1], order, order[0]], np.r_[-1, 0 * order, 1]
        x, xp, fp = x % abs(period), xp[order] % abs(period) + turns * abs(period), indexed(graph, fp, order)
        left = right = None
    if shape_of(xp) != shape_of(fp) or len(shape_of(xp)) != 1 or xp.size < 2:
        raise NotRecordable("interp on a table that is not a row of points")
    below, above = (indexed(graph, fp, end) if given is None else given for given, end in ((left, 0), (right, -1)))
    return _straight(graph, xp, fp)._replace(below=below, above=above).at(graph, x)


def _interpolate() -> Foreign:
    return sys.modules["scipy.interpolate"]


def _moved(graph: ModelGraph, result: Symbol, x: Value, axis: int) -> Symbol:
    if axis and shape_of(x):
        raise NotRecordable("a table of arrays along a later axis, at several points")
    return result


def _continued(graph: ModelGraph, pieces: Pieces, x: Value, extrapolate: object) -> Symbol:
    if extrapolate == "periodic":
        return pieces.at(graph, pieces.breaks[0] + (graph.number(x) - pieces.breaks[0]) % np.ptp(pieces.breaks))
    return (pieces if extrapolate else pieces._replace(below=np.nan, above=np.nan)).at(graph, x)


def piecewise_polynomial(
    graph: ModelGraph, table: Foreign, x: Value, nu: int = 0, extrapolate: object = None
) -> Symbol:
    """`PPoly`, from which `CubicSpline` and its kin derive; or `BPoly`."""
    if isinstance(table, _interpolate().BPoly):
        table = _interpolate().PPoly.from_bernstein_basis(table)
    if table.x[0] > table.x[-1]:
        raise NotRecordable("a spline whose breaks descend")
    pieces = Pieces(table.x, list(table.derivative(nu).c), is_continuous=False)
    pieces = pieces._replace(
        is_continuous=np.allclose(table(np.nextafter(table.x, -np.inf)[1:], nu), table(table.x[1:], nu))
    )
    result = _continued(graph, pieces, x, table.extrapolate if extrapolate is None else extrapolate)
    return _moved(graph, result, x, table.axis)


def _pieces_of_spline(t: np.ndarray, c: np.ndarray, k: int, nu: int) -> Pieces:
    spline, breaks = _interpolate().BSpline(t, c, k), np.unique(t[k : len(t) - k])
    taylor = [spline(breaks[:-1], nu + order) / np.prod(np.arange(1.0, order + 1)) for order in range(k - nu + 1)]
    inner = t[k + 1 : len(t) - k - 1]
    return Pieces(
        breaks, taylor[::-1], is_continuous=k - nu >= int(np.max(np.unique(inner, return_counts=True)[1], initial=0))
    )


def b_spline(graph: ModelGraph, spline: Foreign, x: Value, nu: int = 0, extrapolate: object = None) -> Symbol:
    pieces = _pieces_of_spline(spline.t, spline.c, spline.k, nu)
    return _moved(
        graph, _continued(graph, pieces, x, spline.extrapolate if extrapolate is None else extrapolate), x, spline.axis
    )


def splev(graph: ModelGraph, x: Value, tck: Foreign, der: int = 0, ext: int = 0) -> Symbol:
    """Where FITPACK would raise, the value is NaN, so that a trial there is rejected."""
    t, c, k = tck
    pieces = _pieces_of_spline(np.asarray(t), np.asarray(c), k, der)
    x = graph.apply("clip", x, pieces.breaks[0], pieces.breaks[-1]) if ext == 3 else x
    outside = {1: 0.0, 2: np.nan}.get(ext)
    return pieces._replace(below=outside, above=outside).at(graph, x)


def univariate_spline(
    graph: ModelGraph, spline: Foreign, x: Value, nu: int = 0, ext: int | str | None = None
) -> Symbol:
    knots, c = spline.get_knots(), spline.get_coeffs()
    k, modes = len(c) - len(knots) + 1, ["extrapolate", "zeros", "raise", "const"]
    ext = spline.ext if ext is None else modes.index(ext) if isinstance(ext, str) else ext
    return splev(graph, x, (np.pad(knots, k, "edge"), c, k), nu, ext)


def interp1d(graph: ModelGraph, table: Foreign, x: Value) -> Symbol:
    kind, breaks, values = table._kind, table.x * 1.0, np.moveaxis(table.y, table.axis, 0) * 1.0
    if kind == "linear":
        pieces = _straight(graph, breaks, values)
    elif kind == "spline":
        t, c, k = table._spline.tck
        pieces = _pieces_of_spline(t, c.reshape(-1, *values.shape[1:]), k, 0)
    else:
        raise NotRecordable(f"interp1d of kind {kind!r}")
    if not isinstance(table.fill_value, str):
        fills = table.fill_value if isinstance(table.fill_value, tuple) else (table.fill_value,) * 2
        below, above = (np.nan, np.nan) if table.bounds_error else fills
        pieces = pieces._replace(below=below, above=above)
    return _moved(graph, pieces.at(graph, x), x, table.axis)


class Unbuilt(NamedTuple):
    """An interpolator that the model makes of values that vary."""

    build: Callable[..., Foreign]
    knots: Value
    values: Value
    options: dict[str, Foreign]

    def at(self, graph: ModelGraph, x: Value, is_straight: bool) -> Symbol:
        if not isinstance(self.knots, Symbol) and not isinstance(x, Symbol):
            return linearly(graph, lambda values: self.build(self.knots, values, **self.options)(x), self.values)
        fill = self.options.get("fill_value", np.nan)
        if is_straight and not self.options.get("bounds_error"):
            below, above = (None, None) if isinstance(fill, str) else fill if isinstance(fill, tuple) else (fill, fill)
            return _straight(graph, self.knots, self.values)._replace(below=below, above=above).at(graph, x)
        raise NotRecordable("a spline that is both made and read at points that vary")
