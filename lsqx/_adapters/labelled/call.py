"""A call of `fit` whose `y` is a DataArray."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial

from ..._backend import Foreign, require
from ..._inputs.calls import Axes, FitCall, arrays_in
from ..._inputs.containers.kinds import is_labelled
from ..._inputs.intake.axis import check_axis
from ..._inputs.intake.labels import check_aligned
from ..._result.fit import Result
from .frame import Frame, named_predictors
from .result import Labelled


def _observation_dims(y: Foreign, dim: Foreign) -> list[Hashable]:
    if dim is None and y.ndim == 1:
        return list(y.dims)
    dims = list(dim) if isinstance(dim, list | tuple) else [dim]
    if not dims or len(set(dims)) < len(dims) or any(name not in y.dims for name in dims):
        came = "it is missing" if dim is None else f"not {dim!r}"
        raise ValueError(f"dim must name the dimensions along which the observations lie, among y's {y.dims}; {came}")
    return dims


def by_name(value: Foreign) -> Foreign:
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
    solve: Callable[[FitCall, tuple[int, ...]], Result], call: FitCall, dim: Hashable | Sequence[Hashable], axis: object
) -> Labelled:
    y = call.y
    if not is_labelled(y):
        raise TypeError(f"y must be an xarray.DataArray when dim is given, not {type(y).__name__}")
    if axis is not None:
        if dim is not None:
            raise ValueError("give dim or axis, not both")
        dim, call = [y.dims[i] for i in check_axis(axis, y.ndim)], call.map_arrays(partial(_named_as_y, y))
    dims = _observation_dims(y, dim)
    bounds = call.options.bounds
    options = replace(call.options, bounds=tuple(map(by_name, bounds)) if isinstance(bounds, tuple | list) else bounds)
    call = replace(call, x=named_predictors(call.x, y, dims), p0=by_name(call.p0), options=options)
    found = [("y", y, ("row",)), *(entry for entry in arrays_in(call) if is_labelled(entry[1]))]
    batch: dict[Hashable, None] = {}
    coords: dict[Hashable, Foreign] = {}
    for name, value, axes in found:
        check_aligned(name, value, "y", y)
        others = [d for d in value.dims if d not in dims and d not in batch]
        own = sum(role != "row" for role in axes)
        batch |= dict.fromkeys(others[: max(len(others) - own, 0)])
        coords = {
            key: c.variable
            for key, c in value.coords.items()
            if set(c.dims) <= set(batch) and (key != "param" or c.dims)
        } | coords
    frame = Frame(tuple(batch), {name: y.sizes[name] for name in dims}, () if axis is None else y.dims)
    return Labelled(solve(call.map_arrays(frame.plain), tuple(frame.rows.values())), frame, coords)
