"""Calls with two readings. Each keeps the literal one, and a warning shows how to spell the other."""

import math
from collections.abc import Mapping

import numpy as np

from ..._backend import backend_of
from ..arrays import ArrayLike, as_array, shape_of, to_numpy
from ..calls import FitCall
from ..containers.kinds import is_dask
from ..observations import Weighting
from ..predictors import is_several
from ..warn import warn

Shape = tuple[int, ...]


def warn_of_readings_of_fit(call: FitCall, n: int | None, axis_is_known: bool) -> None:
    """`n` counts the parameters, if that is known."""
    shape = shape_of(call.y, "y")
    doubts = [] if axis_is_known or call.x is None else [_column(call.x, shape), _image(call.x, shape)]
    doubts += [_every_pair(call.p0, shape), _pairs(call.options.bounds, call.p0, n), _mask(call.options.fixed, n)]
    for doubt in filter(None, doubts):
        warn(doubt)
    warn_of_readings_of_weighting(call.weighting, shape)


def warn_of_readings_of_weighting(weighting: Weighting, shape: Shape) -> None:
    for doubt in filter(None, [_positions(weighting.where, shape), _covariance(weighting.sigma, shape)]):
        warn(doubt)


def _values(value: ArrayLike, name: str) -> np.ndarray | None:
    """On the host, if they are known."""
    array = None if is_dask(value) else as_array(value, name)
    return None if array is None or backend_of(array).is_traced(array) else to_numpy(array)


def _column(x: ArrayLike, y: Shape) -> str | None:
    shapes = {shape_of(part, "x") for part in (x if is_several(x) else [x])}
    if len(y) not in (1, 2) or y[0] < 2 or y[1:] not in ((), (1,)) or shapes != {(y[0], 1)}:
        return None
    return (
        f"x is a column, of shape {(y[0], 1)}, so it is read as {y[0]} problems with one x each. For one curve, pass "
        "x.ravel() and y.ravel()"
    )


def _image(x: ArrayLike, y: Shape) -> str | None:
    is_stack = not is_several(x) and shape_of(x, "x") == (2, *y[-2:])
    parts = list(x) if is_several(x) else [as_array(x, "x")[i, ...] for i in range(2)] if is_stack else []
    if len(y) < 2 or min(y[-2:]) < 2 or len(parts) != 2 or any(shape_of(part, "x") != y[-2:] for part in parts):
        return None
    grids = [grid for part in parts if (grid := _values(part, "x")) is not None]
    constant = {tuple(bool(np.all(np.diff(grid, axis=axis) == 0)) for axis in (0, 1)) for grid in grids}
    if constant != {(True, False), (False, True)}:
        return None
    return (
        "x is a meshgrid, but each row of y is fitted by itself. To fit an image as one problem, pass axis=(-2, -1) "
        "to lsqx.fit; axis=-1 says that rows are meant"
    )


def _every_pair(p0: ArrayLike, y: Shape) -> str | None:
    if math.prod(kept := (*y[:-1], 1)) < 2:
        return None
    entries = p0.values() if isinstance(p0, Mapping) else p0 if isinstance(p0, list | tuple) else []
    if not any(tuple(getattr(entry, "shape", ())) == kept for entry in entries):
        return None
    return (
        f"a start in p0 has shape {kept}, which pairs every start with every curve of the batch {y[:-1]}. For one "
        "start for each curve, leave out keepdims, or pass start[..., 0]"
    )


def _pairs(bounds: ArrayLike, p0: ArrayLike, n: int | None) -> str | None:
    """The start tells which is meant, and if it does not, a list of tuples is how SciPy's `minimize` takes pairs."""
    if not (n == 2 and isinstance(sides := bounds, list | tuple) and len(sides) == 2):
        return None
    if not all(isinstance(side, list | tuple) and len(side) == 2 and all(map(_is_number, side)) for side in sides):
        return None
    (a, b), (c, d) = table = np.array(sides, float)
    if a >= b or c >= d or b == c:
        return None
    is_plain = isinstance(p0, list | tuple) and all(map(_is_number, p0))
    start = np.array(p0, float) if is_plain else np.full(2, np.nan)
    fits_sides, fits_pairs = (not np.any((start < low) | (start > high)) for low, high in (table, table.T))
    looks_like_pairs = isinstance(bounds, list) and all(isinstance(side, tuple) for side in sides)
    if not (fits_pairs if fits_pairs != fits_sides else looks_like_pairs):
        return None
    return (
        f"bounds={bounds} is read as (lower, upper). If it holds a pair for each parameter, pass "
        f"bounds={tuple(map(list, zip(*sides)))}; a dict by name leaves no doubt"
    )


def _is_number(value: object) -> bool:
    return value is None or isinstance(value, int | float | np.integer | np.floating)


def _mask(fixed: ArrayLike, n: int | None) -> str | None:
    items = fixed.tolist() if isinstance(fixed, np.ndarray) else fixed
    if not isinstance(items, list | tuple) or len(items) != n or len(items) < 2:
        return None
    if not all(type(item) is int and item in (0, 1) for item in items) or items == [0, 1]:
        return None
    return f"fixed={list(items)} is read as positions. For a mask, pass fixed={[bool(item) for item in items]}"


def _positions(where: ArrayLike, y: Shape) -> str | None:
    values = _values(where, "where") if where is not None and shape_of(where, "where") == y[-1:] else None
    if values is None or values.dtype.kind not in "iu" or not values.size or values.max() < 2:
        return None
    if values.max() >= y[-1] or len(np.unique(values)) < len(values):
        return None
    return (
        "where holds integers, which are read as true unless 0. If they are positions, pass "
        f"where=np.isin(np.arange({y[-1]}), positions)"
    )


def _covariance(sigma: ArrayLike, y: Shape) -> str | None:
    is_square = sigma is not None and len(y) == 1 and y[0] > 1 and shape_of(sigma, "sigma") == y * 2
    values = _values(sigma, "sigma") if is_square else None
    if values is None or not np.allclose(values, values.T, rtol=1e-5, atol=0):
        return None
    return (
        f"sigma has shape {y * 2}, so it is read as standard deviations for {y[0]} fits of one curve. If it is a "
        "covariance, pass it to lsqx.fit or lsqx.lstsq as noise_cov"
    )
