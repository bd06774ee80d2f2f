"""Bounds, and other arguments with an entry for each parameter, as arrays (..., real unknowns)."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ..._backend import NUMPY, Array, backend_of
from ..arrays import (
    ArrayLike,
    as_array,
    beside,
    broadcast_batch,
    dtype_of,
    first_device_array,
    is_complex,
)
from ..constraints import PAIRS_HINT, bounds_as_pair
from ..containers.kinds import is_list_of_reals
from ..containers.masks import masked_as_nan


def as_mapping(value: ArrayLike) -> Mapping[str, ArrayLike] | None:
    """A dict, or a pandas object labelled with names."""
    if isinstance(value, Mapping):
        return value
    labelled = hasattr(value, "keys") and all(isinstance(key, str) for key in value.keys())  # noqa: SIM118
    return {key: value[key] for key in value.keys()} if labelled else None  # noqa: SIM118


def check_bounds(bounds: ArrayLike, names: tuple[str, ...], flags: tuple[bool, ...]) -> dict[str, Array]:
    if bounds is None:
        return {}
    lower, upper = (
        real_form(_one_side(side, names, absent), flags, "bounds")
        for side, absent in zip(bounds_as_pair(bounds), (-math.inf, math.inf))
    )
    broadcast_batch({"the lower bounds": tuple(lower.shape[:-1]), "the upper bounds": tuple(upper.shape[:-1])})
    if not any(backend_of(side).is_traced(side) for side in (lower, upper)):
        low, high = (backend_of(side).to_host(side) for side in (lower, upper))
        if np.count_nonzero(low > high):
            place = tuple(np.argwhere(low > high)[0])
            name = [name for name, flag in zip(names, flags) for _ in range(1 + flag)][place[-1]]
            low, high = np.broadcast_arrays(low, high)
            crossed = f"bounds are crossed: {name!r} has lower {low[place]:g} above upper {high[place]:g}"
            raise ValueError(crossed + PAIRS_HINT * (len(names) == 2))
        if low.ndim == high.ndim == 1 and not np.count_nonzero((low != -np.inf) | (high != np.inf)):
            return {}
    return {"lower": lower, "upper": upper}


def _one_side(side: ArrayLike, names: tuple[str, ...], absent: float) -> Array | list[Array]:
    named = as_mapping(side)
    if named is not None:
        for name in named:
            if name not in names:
                raise ValueError(f"bounds names {name!r}, but the parameters are {', '.join(names)}")
        side = [named.get(name) for name in names]
    if is_list_of_reals(side) and len(side) == len(names):
        return np.array(side, float)
    if isinstance(side, list | tuple) and len(side) == len(names):
        return [as_array(absent if entry is None else entry, "bounds") for entry in side]
    array = as_array(absent if side is None else side, "bounds")
    if array.ndim and array.shape[-1] not in (1, len(names)):
        raise ValueError(
            f"bounds has a side of shape {tuple(array.shape)}, but the last axis must hold the {len(names)} "
            f"parameters ({', '.join(names)})"
        )
    array, shape = masked_as_nan(array), (*array.shape[:-1], len(names))
    return array if tuple(array.shape) == shape else backend_of(array).xp.broadcast_to(array, shape)


def real_form(values: Array | list[Array], flags: Sequence[bool], what: str) -> Array:
    """A real bound on a complex parameter holds for both its parts."""
    if not isinstance(values, list):
        if not any(flags) and not is_complex(values):
            return values
        values = [values[..., i] for i in range(len(flags))]
    parts = []
    for entry, flag in zip(values, flags):
        xp = backend_of(entry).xp
        if is_complex(entry) and not flag:
            raise TypeError(f"{what} is complex for a parameter whose start is real")
        parts += [xp.real(entry), xp.imag(entry)] if is_complex(entry) else [entry] * (1 + flag)
    broadcast_batch({f"{what}[{i}]": tuple(entry.shape) for i, entry in enumerate(values)})
    like = first_device_array(parts)
    backend = NUMPY if like is None else backend_of(like)
    parts = parts if like is None else [beside(part, like) for part in parts]
    dtype = np.result_type(np.float32, *map(dtype_of, parts))
    dtype = dtype if like is None else min(dtype, backend.widest_float(backend.device_of(like)))
    with backend.working_on(None if like is None else backend.device_of(like)):
        return backend.xp.stack(backend.xp.broadcast_arrays(*(backend.cast(part, dtype) for part in parts)), axis=-1)
