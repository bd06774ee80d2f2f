"""xarray in, xarray out: arguments are aligned by the names of their dimensions, and the fields keep them."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from .._backend import Foreign, require
from .._inputs.calls import Axes, FitCall, arrays_in, map_predictors
from .._inputs.containers.kinds import is_labelled
from .._inputs.intake.axis import check_axis
from .._inputs.intake.labels import check_aligned
from .._inputs.predictors import like
from .._result import tables
from .._result.fit import Fit
from .._stored import stored_as


@stored_as("Frame")
class _Frame(NamedTuple):
    batch: tuple[Hashable, ...]
    rows: dict[Hashable, int]  # the dimensions along which the observations lie, with their sizes
    order: tuple[Hashable, ...] = ()  # of y's dimensions, if `axis` asks for predictions in it

    def plain(self, name: str, value: Foreign, axes: Axes) -> Foreign:
        """The data of a DataArray, with the batch first and the observations on one axis."""
        if not is_labelled(value):
            shape, sizes = tuple(getattr(value, "shape", ())), tuple(self.rows.values())
            flattens = axes == ("row",) and len(sizes) > 1 and shape[-len(sizes) :] == sizes
            return value.reshape(*shape[: -len(sizes)], -1) if flattens else value
        if name == "noise_cov":
            return self._matrices(value)
        along = [dim for dim in self.rows if dim in value.dims]
        if along and axes != ("row",):
            raise ValueError(f"{name} has the dimension {along[0]!r}, along which the observations lie")
        if along:
            value = value.expand_dims({dim: size for dim, size in self.rows.items() if dim not in along})
        own = list(self.rows) if along else [dim for dim in value.dims if dim not in self.batch]
        data = value.transpose(*(dim for dim in self.batch if dim in value.dims), *own).data
        lead = tuple(value.sizes.get(dim, 1) for dim in self.batch) if set(self.batch) & set(value.dims) else ()
        if axes != ("row",):
            return data.reshape(lead + (tuple(value.sizes[dim] for dim in own) or (1,) * (len(axes) if lead else 0)))
        if len(own) > 1 and hasattr(data, "dask"):
            data = data.rechunk(dict.fromkeys(range(-len(own), 0), -1))
        return data.reshape((*lead, math.prod(self.rows.values()) if along else 1))

    def _matrices(self, value: Foreign) -> Foreign:
        lead = self.batch if set(self.batch) & set(value.dims) else ()
        return value.expand_dims([dim for dim in lead if dim not in value.dims]).transpose(*lead, ...).data


def _observation_dims(y: Foreign, dim: Foreign) -> list[Hashable]:
    if dim is None and y.ndim == 1:
        return list(y.dims)
    dims = list(dim) if isinstance(dim, list | tuple) else [dim]
    if not dims or len(set(dims)) < len(dims) or any(name not in y.dims for name in dims):
        came = "it is missing" if dim is None else f"not {dim!r}"
        raise ValueError(f"dim must name the dimensions along which the observations lie, among y's {y.dims}; {came}")
    return dims


def _by_name(value: Foreign) -> Foreign:
    """A Dataset of parameters, or a DataArray such as an earlier fit's, as a dict."""
    if isinstance(value, require("xarray", "xarray").Dataset):
        return dict(value.data_vars)
    if is_labelled(value) and "param" in value.indexes:
        return {str(name): value.sel(param=name, drop=True) for name in value.indexes["param"]}
    return value


def _named_as_y(y: Foreign, name: str, value: Foreign, axes: Axes) -> Foreign:
    """With `axis`, a plain array that has y's axes has its dimensions."""
    if axes != ("row",) or is_labelled(value) or getattr(value, "ndim", 0) != y.ndim:
        return value
    named = require("xarray", "xarray").DataArray(value, dims=y.dims)
    return named.squeeze([dim for dim in y.dims if named.sizes[dim] == 1 < y.sizes[dim]])


def fit_labelled(
    solve: Callable[[FitCall], Fit], call: FitCall, dim: Hashable | Sequence[Hashable], axis: object
) -> "LabelledFit":
    y = call.y
    if not is_labelled(y):
        raise TypeError(f"y must be an xarray.DataArray when dim is given, not {type(y).__name__}")
    if axis is not None:
        if dim is not None:
            raise ValueError("give dim or axis, not both")
        dim, call = [y.dims[i] for i in check_axis(axis, y.ndim)], call.map_arrays(partial(_named_as_y, y))
    dims = _observation_dims(y, dim)
    bounds = call.options.bounds
    options = replace(call.options, bounds=tuple(map(_by_name, bounds)) if isinstance(bounds, tuple | list) else bounds)
    call = replace(call, x=_coordinates(call.x, y, dims), p0=_by_name(call.p0), options=options)
    found = [("y", y, ("row",)), *(entry for entry in arrays_in(call) if is_labelled(entry[1]))]
    batch: dict[Hashable, None] = {}
    coords: dict[Hashable, Foreign] = {}
    for name, value, axes in found:
        check_aligned(name, value, "y", y)
        others = [d for d in value.dims if d not in dims and d not in batch]
        own = sum(role != "row" for role in axes)
        batch |= dict.fromkeys(others[: max(len(others) - own, 0)])
        coords = {
            key: c.variable for key, c in value.coords.items() if set(c.dims) <= set(batch) and key != "param"
        } | coords
    frame = _Frame(tuple(batch), {name: y.sizes[name] for name in dims}, () if axis is None else y.dims)
    return LabelledFit(solve(call.map_arrays(frame.plain)), frame, coords)


def _coordinates(x: Foreign, y: Foreign, dims: list[Hashable]) -> Foreign:
    """`x` may name coordinates of y, and by default they are those of `dim`."""
    if x is None:
        x = dims[0] if len(dims) == 1 else tuple(dims)
    if isinstance(x, tuple | list) and any(isinstance(part, str) or is_labelled(part) for part in x):
        return like(x, [_coordinates(part, y, dims) for part in x])
    if isinstance(x, str) and x not in y.coords and x not in y.dims:
        raise ValueError(f"x names {x!r}, but y's coordinates are {tuple(y.coords)}")
    return y[x] if isinstance(x, str) else x


@stored_as("LabelledFit")
class LabelledFit(Fit):
    """A `Fit` whose arrays are DataArrays."""

    _inner: Fit
    _frame: _Frame
    _coords: dict[Hashable, Foreign]

    def __init__(self, inner: Fit, frame: _Frame, coords: dict[Hashable, Foreign]) -> None:
        vars(self).update(_reader=inner._reader, _inner=inner, _frame=frame, _coords=coords)

    @property
    def route(self) -> str:
        return self._inner.route

    def _field(self, name: str) -> Foreign:
        values = self._inner._field(name)
        return values if isinstance(values, str) else tables.label(self, name, values, self._frame.batch, self._coords)

    def __getitem__(self, name: str) -> Foreign:
        return tables.label(self, "chi2", self._inner[name], self._frame.batch, self._coords).rename(name)

    def _predicted(self, method: str, x: Foreign) -> Foreign:
        xarray, batch, x = require("xarray", "xarray"), self._frame.batch, self._reader.given.columns_of(x)
        parts = [part for part in (x if isinstance(x, tuple | list) else [x]) if is_labelled(part)]
        rows = {dim: size for part in parts for dim, size in part.sizes.items() if dim not in batch}
        rows = {dim: rows[dim] for dim in self._frame.rows if dim in rows} | rows
        plain = map_predictors(_Frame(batch, rows).plain, tuple(x) if parts and isinstance(x, list) else x)
        values = self._inner._predicted(method, plain)
        if not rows and values.ndim > len(batch):
            rows = {next(iter(self._frame.rows)) if len(self._frame.rows) == 1 else "observation": values.shape[-1]}
        coords = {
            k: c.variable for part in parts for k, c in part.coords.items() if c.dims and set(c.dims) <= set(rows)
        }
        values = values.reshape(values.shape[: len(batch)] + tuple(rows.values()))
        result = xarray.DataArray(values, dims=(*batch, *rows), coords=coords | self._coords)
        return result.transpose(*(dim for dim in self._frame.order if dim in result.dims), ...)

    def _one(self, index: tuple[int, ...]) -> Fit:
        return self._inner._one(index)

    def _plain_arguments(self, x: Foreign, y: Foreign) -> tuple[Foreign, Foreign]:
        x = _coordinates(x, y, list(self._frame.rows)) if is_labelled(y) else x
        x = map_predictors(self._frame.plain, self._reader.given.columns_of(x))
        return self._inner._plain_arguments(x, self._frame.plain("y", y, ("row",)))

    def compute(self, **options: object) -> Fit:
        return LabelledFit(self._inner.compute(**options), self._frame, self._coords)

    def __repr__(self) -> str:
        return repr(self._inner) + (f"\n  dimensions {self._frame.batch}" if self._frame.batch else "")

    def __reduce__(self) -> tuple[object, ...]:
        return LabelledFit, (self._inner, self._frame, self._coords)
