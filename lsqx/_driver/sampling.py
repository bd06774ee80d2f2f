"""A few telling problems of a batch, brought to the host."""

import math
from collections.abc import Sequence

import numpy as np

from .._backend import NUMPY, Array, Tile, backend_of, batch_last
from .plan import Operand
from .tiles import read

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
    codes, *found = _on_host([flat, *found])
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

    def taken(operand: Operand) -> Array:
        backend = backend_of(operand.array)
        view = backend.as_host_view(operand.array)
        array = operand.array if view is None else view
        # It is converted on the host, where that costs no launch.
        own = operand.dtype if view is not None else backend.numpy_dtype(array.dtype)
        return read(Operand(array, operand.core, own), batch, rows)

    parts = _on_host([taken(operand) for operand in operands.values()])
    return {key: batch_last(NUMPY.cast(part, o.dtype)) for (key, o), part in zip(operands.items(), parts)}


def _on_host(arrays: list[Array]) -> list[np.ndarray]:
    away = [array for array in arrays if backend_of(array) is not NUMPY]
    brought = iter(backend_of(away[0]).all_to_host(away) if away else ())
    return [array if backend_of(array) is NUMPY else next(brought) for array in arrays]
