"""Observations less predictions, whatever holds the observations."""

import numpy as np

from ..._backend import NUMPY, Array, backend_of, namespace
from ..arrays import ArrayLike, as_array, beside
from ..containers.kinds import is_dask, is_labelled
from ..containers.masks import masked_as_nan
from .given import Given


def _numbers(values: ArrayLike, name: str, like: Array) -> Array:
    values = values.data if is_labelled(values) else values
    if is_dask(values):
        return values.map_blocks(masked_as_nan)
    values = masked_as_nan(as_array(values, name))
    return values if is_dask(like) else beside(values, like)


def difference(y: ArrayLike, predicted: Array, where: ArrayLike, given: Given) -> Array:
    backend = NUMPY if is_dask(predicted) else backend_of(predicted)
    with backend.working_on(None if backend is NUMPY else backend.device_of(predicted)):
        return _difference(y, predicted, where, given)


def _difference(y: ArrayLike, predicted: Array, where: ArrayLike, given: Given) -> Array:
    y = _numbers(y, "y", predicted)
    try:
        np.broadcast_shapes(tuple(y.shape), tuple(predicted.shape))
    except ValueError:
        raise ValueError(f"y has shape {tuple(y.shape)}, but the fitted curves have {tuple(predicted.shape)}") from None
    xp = np if is_dask(y) or is_dask(predicted) else namespace(predicted)
    if xp is not np and not xp.isdtype(y.dtype, ("real floating", "complex floating")):
        y = xp.astype(y, predicted.dtype)
    if where is None:
        return y - predicted
    kept, layout = _numbers(given.numbers("where", where), "where", predicted), given.layout
    if layout is not None and tuple(kept.shape) == layout.of_observations:
        kept = kept[tuple(slice(None) if axis in layout.axes else None for axis in range(len(layout.shape)))]
    kept = kept if kept.dtype in (bool, xp.bool) else kept > 0
    return xp.where(kept, y - predicted, xp.nan)
