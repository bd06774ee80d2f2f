"""A `Fit` as an xarray Dataset or a pandas DataFrame."""

import json
from collections.abc import Collection, Hashable, Iterable, Sequence

import numpy as np

from .._backend import NUMPY, Array, Foreign, backend_of, require
from .fields import FIELDS
from .reader import Readable
from .status import Status

_NOT_EXPORTED = ("message", "null_space")  # the first repeats `status`; the second follows from `cov`
DESCRIPTION = "lsqx"  # the attribute that holds, as JSON, what `from_xarray` needs beside the fields
CAUSES = {"fault": (), "running_away": ("cov_i",)}
_COLUMNS = ("chi2", "dof", "n_obs", "sigma_obs", "rank", "iterations", "status", "success")


def is_numbered(names: Sequence[str]) -> bool:
    """Whether they are the names that lsqx makes up, in their order."""
    return names[0][:1] in "pxc" and all(name == f"{names[0][0]}{i}" for i, name in enumerate(names))


def axis_labels(fit: Readable) -> dict[str, list[str]]:
    parts = []
    for name, is_complex in zip(fit.names, fit._reader.complex_params):
        parts += [f"{name}.real", f"{name}.imag"] if is_complex else [name]
    return {"param": list(fit.names), "cov_i": parts, "cov_j": parts, "limit": ["lower", "upper"]}


def label(fit: Readable, name: str, values: Array, dims: tuple[Hashable, ...], coords: Foreign) -> Foreign:
    """One field as a DataArray, given the names and coordinates of the batch axes."""
    axes = FIELDS[name].axes
    _check_free([*dims, *(coords or ())], axes, f"an axis of {name}")
    array = require("xarray", "xarray").DataArray(values, dims=(*dims, *axes), coords=coords, name=name)
    return array.assign_coords({k: np.array(v, dtype=object) for k, v in axis_labels(fit).items() if k in axes})


def _check_free(own: Iterable[Hashable], needed: Collection[str], what: str) -> None:
    for name in (name for name in own if name in needed):
        raise ValueError(
            f"the data have a dimension or coordinate called {name!r}, which is also the name of {what}. Rename it "
            f"before the fit, as in y.rename({name}='{name}_')"
        )


def _labelled(fit: Readable, name: str) -> Foreign:
    values = fit._field(name)
    if hasattr(values, "dims"):
        return values
    if backend_of(values) is not NUMPY:
        values = backend_of(values).to_host(values)
    return label(fit, name, values, tuple(f"dim_{i}" for i in range(values.ndim - len(FIELDS[name].axes))), None)


def to_xarray(fit: Readable) -> Foreign:
    xarray = require("xarray", "xarray")
    arrays = {name: _labelled(fit, name) for name in FIELDS if name not in _NOT_EXPORTED and fit._has(name)}
    if arrays["multipliers"].shape[-1] == 0:
        del arrays["multipliers"]
    for name in [name for name, array in arrays.items() if array.dtype.kind == "c"]:
        # netCDF has no complex numbers.
        values = arrays.pop(name)
        arrays |= {f"{name}_real": values.real, f"{name}_imag": values.imag}
    _check_free([*arrays["status"].dims, *arrays["status"].coords], arrays, "a field that to_xarray gives")
    meanings = {"flag_values": [int(s) for s in Status], "flag_meanings": " ".join(s.name for s in Status)}
    # xarray may reorder the parameters, and a model may take them by position.
    order = {} if is_numbered(fit.names) else {"names": fit.names}
    description = {DESCRIPTION: json.dumps(fit._facts() | order, default=str)}
    return xarray.Dataset(arrays | {"status": arrays["status"].assign_attrs(meanings)}, attrs=description)


def to_pandas(fit: Readable) -> Foreign:
    pandas = require("pandas", "xarray")
    plain, status = getattr(fit, "_inner", fit), fit._field("status")  # a table has no use for the fields' own axes
    wanted = {name: plain._field(name) for name in ("params", "stderr", "intervals", *_COLUMNS) if fit._has(name)}
    if getattr(status, "chunks", None) is not None:
        wanted = require("dask", "dask").compute(wanted)[0]
    values = {name: backend_of(array).to_host(array) for name, array in wanted.items()}
    columns: dict[str, Array] = {}

    def put(name: str, column: Array) -> None:
        """The parameters come first, and keep their names. Whatever clashes with an earlier column gives way."""
        while name in columns:
            name = f"fit_{name}"
        columns[name] = column

    parts = {"": values["params"], "_stderr": values.get("stderr")}
    if "intervals" in values:
        parts |= {"_lower": values["intervals"][..., 0], "_upper": values["intervals"][..., 1]}
    for suffix, part in ((suffix, part) for suffix, part in parts.items() if part is not None):
        for position, (name, is_complex) in enumerate(zip(fit.names, fit._reader.complex_params)):
            column = part[..., position].ravel()
            put(name + suffix, column if is_complex else column.real)
    for name in _COLUMNS:
        put(name, values[name].ravel())
    if hasattr(status, "dims"):
        axes = [status.get_index(dim) for dim in status.dims]
    else:
        axes = [pandas.RangeIndex(length, name=f"dim_{i}") for i, length in enumerate(status.shape)]
    flat = all(axis.nlevels == 1 for axis in axes)
    index = pandas.MultiIndex.from_product(axes if flat else [a.to_flat_index() for a in axes]) if axes[1:] else None
    return pandas.DataFrame(columns, index=axes[0] if len(axes) == 1 else index)
