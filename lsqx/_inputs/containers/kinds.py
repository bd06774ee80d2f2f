"""What sort of container a value is."""

import numbers
import sys

import numpy as np

from ..._backend import Foreign

_FILE_LIBRARIES = ("h5py", "h5netcdf", "netCDF4", "zarr")
_BARE = {float, int, bool, complex, np.ndarray, np.float64, type(None)}
_REALS = {float, int, np.float64}


def library_of(value: object) -> str:
    return type(value).__module__.partition(".")[0]


def attribute(value: object, name: str) -> Foreign:
    """None if there is none to be had. Other libraries' properties raise all kinds of errors to say so."""
    try:
        return getattr(value, name, None)
    except Exception:
        return None


def derives_from(value: object, name: str) -> bool:
    return any(kind.__name__ == name for kind in type(value).__mro__)


def is_file(value: object) -> bool:
    """An array that is read as it is indexed."""
    return type(value) not in _BARE and library_of(value) in _FILE_LIBRARIES and hasattr(value, "shape")


def is_sparse(value: object) -> bool:
    return library_of(value) in ("scipy", "cupyx") and hasattr(value, "tocsr")


def is_dask(value: object) -> bool:
    return type(value) not in _BARE and library_of(value) == "dask"


def is_labelled(value: object) -> bool:
    return isinstance(value, getattr(sys.modules.get("xarray"), "DataArray", ()))


def as_nest(value: Foreign) -> list[Foreign] | tuple[Foreign, ...] | None:
    """The items of a list, a tuple, or a column of objects."""
    if isinstance(value, list | tuple):
        return value
    is_column = isinstance(value, np.ndarray) or derives_from(value, "Series")
    return value.tolist() if is_column and value.dtype == object and value.ndim else None


def is_bare(nest: list[Foreign] | tuple[Foreign, ...]) -> bool:
    """Whether nothing in it, at any depth, can carry a mask or a unit."""
    return set(map(type, nest)) <= _BARE or all(
        is_bare(item)
        if isinstance(item, list | tuple)
        else type(item) in _BARE or isinstance(item, numbers.Number | np.generic | str)
        for item in nest
    )


def is_list_of_reals(value: Foreign) -> bool:
    return type(value) in (list, tuple) and bool(value) and _REALS.issuperset(map(type, value))


def is_bare_array(value: Foreign) -> bool:
    """NumPy's own array of numbers, which carries nothing else."""
    return type(value) is np.ndarray and value.dtype.kind in "biufc"


def is_bare_argument(value: Foreign) -> bool:
    """Nothing, a number or a bare array."""
    return value is None or type(value) in _REALS or is_bare_array(value)
