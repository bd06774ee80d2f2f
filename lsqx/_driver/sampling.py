"""A few telling problems of a batch, brought to the host."""

import math
from collections.abc import Sequence

import numpy as np

from .._backend import NUMPY, Array, Tile, backend_of, batch_last
from .plan import Operand
from .tiles import flattened, read

_SPREAD = 8  # problems from all over the batch
_WHOLE = 16  # a batch no larger would give about as many with its extremes


def telling_rows(columns: Sequence[Array], status: Array) -> np.ndarray:
    """Places in the flattened batch: a spread, the extremes of each column among the successes and among the rest, and
    the first and the last of each kind of failure. Each array of `columns` is (..., k), or has the batch's shape."""
    backend, count = backend_of(status), math.prod(status.shape)
    if count <= _WHOLE:
        return np.arange(count)
    flat = backend.xp.reshape(status, (count,))
    found = [part for array in columns for part in backend.extremes(backend.xp.reshape(array, (count, -1)), flat)]
    codes, *found = on_host([flat, *found])
    # The golden ratio spreads them over every axis of a cube, where equal steps could stay in its first column.
    rows = [(np.arange(_SPREAD) * (math.sqrt(5) - 1) / 2 % 1 * count).astype(int)]
    for values, places in zip(found[::2], found[1::2]):
        for sign in (1, -1):
            best = np.argmin(np.where(np.isnan(values), np.inf, sign * values), axis=1, keepdims=True)
            rows.append(np.take_along_axis(places, best, 1).ravel())
    for code in range(1, int(codes.max()) + 1):
        if (has_it := codes == code).any():
            rows.append(np.array([np.argmax(has_it), count - 1 - np.argmax(has_it[::-1])]))
    return np.unique(np.concatenate(rows))


def sample(operands: dict[str, Operand], batch: tuple[int, ...], rows: np.ndarray) -> Tile:
    """The problems at `rows`, with the batch last. What they all share has a batch of one."""
    parts, whole = {}, {}
    for key, operand in operands.items():
        view = backend_of(operand.array).as_host_view(operand.array)
        if view is not None:
            parts[key] = read(operand._replace(array=view), batch, rows)
        elif not operand.shared and (flat := flattened(operand, batch)) is not None:
            whole[key] = flat
        else:  # it is converted on the host, where that costs no launch
            own = backend_of(operand.array).numpy_dtype(operand.array.dtype)
            parts[key] = read(operand._replace(dtype=own), batch, rows)
    if whole:
        parts |= dict(zip(whole, backend_of(next(iter(whole.values()))).rows_of_each(list(whole.values()), rows)))
    found = zip(parts, on_host(list(parts.values())))
    return {key: batch_last(NUMPY.cast(part, operands[key].dtype)) for key, part in found}


def on_host(arrays: list[Array]) -> list[np.ndarray]:
    """With one wait for their device."""
    away = [array for array in arrays if backend_of(array) is not NUMPY]
    brought = iter(backend_of(away[0]).all_to_host(away) if away else ())
    return [array if backend_of(array) is NUMPY else next(brought) for array in arrays]
