"""The result of a fit of DataArrays."""

import math
from collections.abc import Callable, Hashable, Sequence

import numpy as np

from ..._backend import Foreign, require
from ..._inputs.calls import map_predictors
from ..._inputs.containers.kinds import is_labelled
from ..._inputs.intake.labels import check_aligned
from ..._inputs.warn import warn
from ..._result import tables
from ..._result.fit import Derived, Result
from ..._result.report import Report
from ..._result.selection import Index, coordinates, on_host
from ..._stored import stored_as
from .frame import Frame, named_predictors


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


@stored_as("LabelledResult")
class Labelled(Result):
    """A `Fit` whose arrays are DataArrays."""

    _inner: Result
    _frame: Frame
    _coords: dict[Hashable, Foreign]

    def __init__(self, inner: Result, frame: Frame, coords: dict[Hashable, Foreign]) -> None:
        vars(self).update(_reader=inner._reader, _inner=inner, _frame=frame, _coords=coords)

    @property
    def route(self) -> str:
        return self._inner.route

    def _field(self, name: str) -> Foreign:
        values = self._inner._field(name)
        return values if isinstance(values, str) else tables.label(self, name, values, self._frame.batch, self._coords)

    def _over_batch(self, values: Foreign, more: Sequence[str] = ()) -> Foreign:
        return require("xarray", "xarray").DataArray(values, dims=(*self._frame.batch, *more), coords=self._coords)

    def _parameter(self, field: str, name: str) -> Foreign:
        values = self._inner._parameter(field, name)
        own = [f"{name}_dim_{i}" for i in range(values.ndim - len(self._frame.batch))]
        return self._over_batch(values, own).rename(name)

    def _value_and_error(self, derived: Derived, function: Callable[..., Foreign]) -> tuple[Foreign, Foreign]:
        value, error = self._inner._value_and_error(derived, function)
        return self._over_batch(value), self._over_batch(error)

    def _has(self, name: str) -> bool:
        return self._inner._has(name)

    def _facts(self) -> dict[str, object]:
        return self._inner._facts() | {"rows": list(self._frame.rows.items()), "order": self._frame.order}

    def _part(self, index: Index) -> Result:
        whole = self._over_batch(np.broadcast_to(0, self._inner.status.shape))
        if is_labelled(index) and index.dtype == bool:
            check_aligned("the mask", index, "the fit", whole)
            index = index.broadcast_like(whole).transpose(*whole.dims)
        index = on_host(index)
        inner, part = self._inner._part(index), _labels_at(whole, index)
        order = self._frame.order
        keeps_order = set(part.dims) <= set(whole.dims) or set(order[: len(self._frame.rows)]) == set(self._frame.rows)
        frame = self._frame._replace(batch=part.dims, order=order * keeps_order)
        return Labelled(inner, frame, {key: c.variable for key, c in part.coords.items()})

    def residuals(self, x: Foreign, y: Foreign, *, where: Foreign = None) -> Foreign:
        if not is_labelled(y):
            raise TypeError(f"y must be an xarray.DataArray, as it was for the fit, not {type(y).__name__}")
        fit = self._knowing_rows_of(y)
        frame = fit._frame
        self._check_aligned("y", y)
        self._check_aligned("where", where, y)
        y_plain, kept = (None if a is None else frame.plain("y", a, ("row",)) for a in (y, where))
        values = self._inner.residuals(self._plain_x(x, y, frame), y_plain, where=kept)
        values = values.reshape(values.shape[:-1] + tuple(frame.rows.values()))
        coords = self._coords | {key: c.variable for key, c in y.coords.items()}
        result = require("xarray", "xarray").DataArray(values, dims=(*frame.batch, *frame.rows), coords=coords)
        return result.transpose(*y.dims, ...)

    def _check_aligned(self, name: str, value: Foreign, y: Foreign = None) -> Foreign:
        if is_labelled(value):
            check_aligned(name, value, "the fit", self._over_batch(np.broadcast_to(0, self._inner.status.shape)))
            if is_labelled(y):
                check_aligned(name, value, "y", y)
        return value

    def _warn_if_misaligned(self, parts: list[Foreign]) -> None:
        """Programs rely on predicting at an `x` with other labels, so that is no error."""
        try:
            for part in parts:
                self._check_aligned("x", part)
        except ValueError as error:
            warn(f"Problems are paired by position, since {error}")

    def _plain_x(self, x: Foreign, y: Foreign, frame: Frame) -> Foreign:
        x = self._reader.given.columns_of(named_predictors(x, y, list(frame.rows)) if is_labelled(y) else x)
        return map_predictors(lambda name, part, axes: frame.plain(name, self._check_aligned(name, part, y), axes), x)

    def _knowing_rows_of(self, y: Foreign) -> "Labelled":
        """A restored fit may not know the dimensions of its observations, and new data may have other sizes."""
        dims = self._frame.rows or [dim for dim in y.dims if dim not in self._frame.batch]
        return Labelled(self._inner, self._frame._replace(rows={dim: y.sizes[dim] for dim in dims}), self._coords)

    def _predicted(self, method: str, x: Foreign) -> Foreign:
        xarray, batch, x = require("xarray", "xarray"), self._frame.batch, self._reader.given.columns_of(x)
        parts = [part for part in (x if isinstance(x, tuple | list) else [x]) if is_labelled(part)]
        self._warn_if_misaligned(parts)
        rows = {dim: size for part in parts for dim, size in part.sizes.items() if dim not in batch}
        rows = {dim: rows[dim] for dim in self._frame.rows if dim in rows} | rows
        plain = map_predictors(Frame(batch, rows).plain, tuple(x) if parts and isinstance(x, list) else x)
        values = self._inner._predicted(method, plain)
        if not rows and self._reader.given.whole and values.shape[-1] == math.prod(self._frame.rows.values()):
            rows = self._frame.rows
        elif not rows and values.ndim > len(batch):
            rows = {next(iter(self._frame.rows)) if len(self._frame.rows) == 1 else "observation": values.shape[-1]}
        coords = {
            k: c.variable for part in parts for k, c in part.coords.items() if c.dims and set(c.dims) <= set(rows)
        }
        values = values.reshape(values.shape[: len(batch)] + tuple(rows.values()))
        result = xarray.DataArray(values, dims=(*batch, *rows), coords=coords | self._coords)
        return result.transpose(*(dim for dim in self._frame.order if dim in result.dims), ...)

    def _plain_points(self, x: Foreign, y: Foreign) -> Foreign:
        frame = self._knowing_rows_of(y)._frame if is_labelled(y) else self._frame
        return self._inner._plain_points(self._plain_x(x, y, frame), None)

    def _plain_observations(self, name: str, values: Foreign) -> Foreign:
        frame = self._frame if self._frame.rows or not is_labelled(values) else self._knowing_rows_of(values)._frame
        return self._inner._plain_observations(name, frame.plain(name, self._check_aligned(name, values), ("row",)))

    def _computed(self, **options: object) -> Result:
        return Labelled(self._inner._computed(**options), self._frame, self._coords)

    def _report(self) -> Report:
        report, batch = self._inner._report(), self._frame.batch
        return report._replace(notes=report.notes + (f"dimensions {batch}",) * bool(batch))

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self._inner, self._frame, self._coords)
