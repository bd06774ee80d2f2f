"""Curves of unequal length, padded with missing observations."""

import numpy as np

from ..._backend import Foreign
from ..arrays import ArrayLike, as_array, to_numpy
from ..calls import Axes, Call, arrays_in
from ..containers.kinds import as_nest
from ..containers.masks import masked_as_nan
from ..containers.quantities import quantity, stripped, unit_of

Lengths = tuple[int, ...]


def with_equal_lengths(call: Call) -> Call:
    found = [(name, lengths) for name, value, axes in arrays_in(call) if (lengths := _lengths(value, axes))]
    for name, lengths in found[1:]:
        if lengths != found[0][1]:
            curve = next((i for i, (a, b) in enumerate(zip(lengths, found[0][1])) if a != b), None)
            differ = "in their number of curves" if curve is None else f"in the length of curve {curve}"
            raise ValueError(f"{found[0][0]} and {name} differ {differ}")
    return call.map_arrays(padded) if found else call


def padded(name: str, value: ArrayLike, axes: Axes) -> ArrayLike:
    if not _lengths(value, axes):
        return value
    array, unit = _stacked(stripped(value, name), name, axes), unit_of(value)
    return array if unit is None else quantity(masked_as_nan(array), unit)


def _curves(value: Foreign, core: int) -> list[Foreign] | None:
    """Those in a nest, in order. None if it holds numbers."""
    nest = as_nest(value)
    if not nest or not _depth(nest[0]) >= core:
        return None
    return [curve for item in nest for curve in (_curves(item, core) or [item])]


def _depth(value: Foreign) -> int:
    nest = as_nest(value)
    return getattr(value, "ndim", 0) if nest is None else 1 + (_depth(nest[0]) if nest else 0)


def _lengths(value: ArrayLike, axes: Axes) -> Lengths:
    """Empty unless they differ."""
    curves = (_curves(value, len(axes)) if axes[:1] == ("row",) else None) or []
    lengths = tuple(len(curve) if _depth(curve) == len(axes) else -1 for curve in curves if hasattr(curve, "__len__"))
    return lengths if len(set(lengths)) > 1 and min(lengths) >= 0 and len(lengths) == len(curves) else ()


def _stacked(value: ArrayLike, name: str, axes: Axes) -> np.ma.MaskedArray:
    curves = [to_numpy(as_array(curve, name)) for curve in _curves(value, len(axes)) or []]
    core = tuple(np.max([curve.shape for curve in curves], axis=0))
    if axes[-1] == "param" and any(curve.shape[1:] != core[1:] for curve in curves):
        raise ValueError(f"the matrices in {name} differ in their number of columns")
    dtype = np.result_type(*{curve.dtype for curve in curves if curve.size})
    whole = np.ma.MaskedArray(np.zeros((len(curves), *core), dtype), mask=True, shrink=False)
    for place, curve in enumerate(curves):
        whole[place][tuple(slice(length) for length in curve.shape)] = curve
    return whole.reshape(_batch(value, name, len(axes)) + core)


def _batch(value: Foreign, name: str, core: int) -> tuple[int, ...]:
    if _depth(value) == core:
        return ()
    inner = {_batch(item, name, core) for item in value}
    if len(inner) > 1:
        raise ValueError(f"{name} is ragged in its batch axes; only the number of observations may differ")
    return len(value), *inner.pop()
