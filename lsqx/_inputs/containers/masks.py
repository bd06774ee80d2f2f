"""The numbers in a container, as a NumPy masked array if it has a mask."""

import numpy as np

from ..._backend import Foreign
from .deferred import Deferred
from .kinds import derives_from, is_file, is_labelled, library_of


def unwrapped(value: Foreign) -> Foreign:
    """Without its unit, which the caller has dealt with. A file is read whole. Other values are left alone."""
    if is_file(value) or isinstance(value, Deferred):
        return unwrapped(value[()] if isinstance(value, Deferred) else value[...])
    if is_labelled(value):
        return unwrapped(value.data)
    if library_of(value) == "pint":
        return unwrapped(value.magnitude)
    if derives_from(value, "NDDataBase"):
        return _with_mask(unwrapped(value.data), value.mask)
    if derives_from(value, "NDUncertainty"):
        return unwrapped(value.array)
    if not isinstance(value, np.ndarray) or type(value) in (np.ndarray, np.memmap):
        return value
    if isinstance(value, np.ma.MaskedArray):
        return _with_mask(np.asarray(value.data), np.ma.getmask(value))
    return _with_mask(np.asarray(getattr(value, "unmasked", value)), getattr(value, "mask", None))  # astropy's Masked


def _with_mask(values: Foreign, mask: Foreign) -> Foreign:
    if mask is None or mask is np.ma.nomask:
        return values
    return np.ma.MaskedArray(values, np.broadcast_to(mask, np.shape(values)), copy=False)


def masked_as_nan(array: Foreign) -> Foreign:
    """For an operation that would drop the mask."""
    if not isinstance(array, np.ma.MaskedArray):
        return array
    return np.ma.filled(array.astype(np.result_type(array.dtype, np.float32)), np.nan)
