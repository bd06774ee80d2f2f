"""xarray in, xarray out: arguments are aligned by the names of their dimensions, and the fields keep them."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._backend import Foreign, require
from .._inputs.calls import Axes, FitCall, arrays_in, map_predictors
from .._inputs.containers.kinds import is_labelled
from .._inputs.intake.axis import check_axis
from .._inputs.intake.labels import check_aligned
from .._inputs.predictors import like
from .._result import tables
from .._result.fit import Fit
from .._result.report import Report
from .._result.selection import Index, coordinates, on_host
from .._stored import stored_as


@stored_as("Frame")
class Frame(NamedTuple):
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
    frame = Frame(tuple(batch), {name: y.sizes[name] for name in dims}, () if axis is None else y.dims)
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


def _labels_at(whole: Foreign, index: tuple[Index, ...]) -> Foreign:
    """Slices keep their dimensions. Where NumPy's rules mix several, the new ones are called `problem`."""
    arrays = [entry for entry in index if np.ndim(entry)]
    others = [entry for entry in index if not (np.ndim(entry) or isinstance(entry, slice) or entry is ...)]
    is_basic = not arrays and all(entry is not None and np.asarray(entry).dtype != bool for entry in others)
    if is_basic or (len(arrays) == 1 and np.ndim(arrays[0]) == 1 and not others):
        return whole[tuple(entry.item() if getattr(entry, "ndim", 1) == 0 else entry for entry in index)]
    xarray, shape = require("xarray", "xarray"), np.shape(whole.data[index])
    dims = ["problem"] if len(shape) == 1 else [f"problem_{i}" for i in range(len(shape))]
    along = {dim: xarray.Variable(dims, chosen) for dim, chosen in zip(whole.dims, coordinates(whole.shape, index))}
    return whole.isel(along) if along else whole.expand_dims(dict(zip(dims, shape)))


@stored_as("LabelledFit")
class LabelledFit(Fit):
    """A `Fit` whose arrays are DataArrays."""

    _inner: Fit
    _frame: Frame
    _coords: dict[Hashable, Foreign]

    def __init__(self, inner: Fit, frame: Frame, coords: dict[Hashable, Foreign]) -> None:
        vars(self).update(_reader=inner._reader, _inner=inner, _frame=frame, _coords=coords)

    @property
    def route(self) -> str:
        return self._inner.route

    def _field(self, name: str) -> Foreign:
        values = self._inner._field(name)
        return values if isinstance(values, str) else tables.label(self, name, values, self._frame.batch, self._coords)

    def _over_batch(self, values: Foreign) -> Foreign:
        return require("xarray", "xarray").DataArray(values, dims=self._frame.batch, coords=self._coords)

    def _parameter(self, field: str, name: str) -> Foreign:
        return self._over_batch(self._inner._parameter(field, name)).rename(name)

    def derive(self, function: Callable[..., Foreign]) -> tuple[Foreign, Foreign]:
        value, error = self._inner.derive(function)
        return self._over_batch(value), self._over_batch(error)

    def _has(self, name: str) -> bool:
        return self._inner._has(name)

    def _facts(self) -> dict[str, object]:
        return self._inner._facts() | {"rows": list(self._frame.rows.items()), "order": self._frame.order}

    def _part(self, index: Index) -> Fit:
        whole = self._over_batch(np.broadcast_to(0, self._inner.status.shape))
        if is_labelled(index) and index.dtype == bool:
            check_aligned("the mask", index, "the fit", whole)
            index = index.broadcast_like(whole).transpose(*whole.dims)
        index = on_host(index)
        inner, part = self._inner._part(index), _labels_at(whole, index)
        frame = self._frame._replace(batch=part.dims, order=self._frame.order * (part.dims == whole.dims))
        return LabelledFit(inner, frame, {key: c.variable for key, c in part.coords.items()})

    def residuals(self, x: Foreign, y: Foreign, *, where: Foreign = None) -> Foreign:
        if not is_labelled(y):
            raise TypeError(f"y must be an xarray.DataArray, as it was for the fit, not {type(y).__name__}")
        fit = self._knowing_rows_of(y)
        frame, status = fit._frame, self._over_batch(np.broadcast_to(0, self._inner.status.shape))
        check_aligned("y", y, "the fit", status)
        x = map_predictors(frame.plain, self._reader.given.columns_of(_coordinates(x, y, list(frame.rows))))
        y_plain, kept = (None if a is None else frame.plain("y", a, ("row",)) for a in (y, where))
        values = self._inner.residuals(x, y_plain, where=kept)
        values = values.reshape(values.shape[:-1] + tuple(frame.rows.values()))
        coords = self._coords | {key: c.variable for key, c in y.coords.items()}
        result = require("xarray", "xarray").DataArray(values, dims=(*frame.batch, *frame.rows), coords=coords)
        return result.transpose(*y.dims, ...)

    def _knowing_rows_of(self, y: Foreign) -> "LabelledFit":
        """A restored fit may not know the dimensions of its observations, and new data may have other sizes."""
        dims = self._frame.rows or [dim for dim in y.dims if dim not in self._frame.batch]
        return LabelledFit(self._inner, self._frame._replace(rows={dim: y.sizes[dim] for dim in dims}), self._coords)

    def _predicted(self, method: str, x: Foreign) -> Foreign:
        xarray, batch, x = require("xarray", "xarray"), self._frame.batch, self._reader.given.columns_of(x)
        parts = [part for part in (x if isinstance(x, tuple | list) else [x]) if is_labelled(part)]
        rows = {dim: size for part in parts for dim, size in part.sizes.items() if dim not in batch}
        rows = {dim: rows[dim] for dim in self._frame.rows if dim in rows} | rows
        plain = map_predictors(Frame(batch, rows).plain, tuple(x) if parts and isinstance(x, list) else x)
        values = self._inner._predicted(method, plain)
        if not rows and values.ndim > len(batch):
            rows = {next(iter(self._frame.rows)) if len(self._frame.rows) == 1 else "observation": values.shape[-1]}
        coords = {
            k: c.variable for part in parts for k, c in part.coords.items() if c.dims and set(c.dims) <= set(rows)
        }
        values = values.reshape(values.shape[: len(batch)] + tuple(rows.values()))
        result = xarray.DataArray(values, dims=(*batch, *rows), coords=coords | self._coords)
        return result.transpose(*(dim for dim in self._frame.order if dim in result.dims), ...)

    def _plain_points(self, x: Foreign, y: Foreign) -> Foreign:
        frame = self._knowing_rows_of(y)._frame if is_labelled(y) else self._frame
        x = _coordinates(x, y, list(frame.rows)) if is_labelled(y) else x
        return self._inner._plain_points(map_predictors(frame.plain, self._reader.given.columns_of(x)), None)

    def _plain_observations(self, name: str, values: Foreign) -> Foreign:
        frame = self._frame if self._frame.rows or not is_labelled(values) else self._knowing_rows_of(values)._frame
        return self._inner._plain_observations(name, frame.plain(name, values, ("row",)))

    def compute(self, **options: object) -> Fit:
        return LabelledFit(self._inner.compute(**options), self._frame, self._coords)

    def _report(self) -> Report:
        report, batch = self._inner._report(), self._frame.batch
        return report._replace(notes=report.notes + (f"dimensions {batch}",) * bool(batch))

    def __reduce__(self) -> tuple[object, ...]:
        return LabelledFit, (self._inner, self._frame, self._coords)
