"""The extremes of a tall array's few columns, at the speed of memory. `argmin` along its rows is ten times slower."""

import numpy as np

_GROUPS = 256  # rows that are taken as one, so that NumPy's inner loop is long
_BLOCK = 1 << 16  # entries, which stay in the cache between the two passes over them


def candidates(values: np.ndarray, status: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `Backend.extremes`."""
    if not status.any():
        found, rows = _among(values, status, is_zero=True)
        return found[None], rows[None]
    found, rows = map(np.stack, zip(*(_among(values, status, is_zero) for is_zero in (True, False))))
    return found, rows


def _among(values: np.ndarray, status: np.ndarray, is_zero: bool) -> tuple[np.ndarray, np.ndarray]:
    """The group that holds each extreme is found first, and then its place in the group."""
    count, k = values.shape
    whole, size = count - count % _GROUPS, _GROUPS * max(_BLOCK // (_GROUPS * k), 1)

    def kept(rows: slice, columns: slice = slice(None)) -> np.ndarray:
        if is_zero and not status[rows].any():
            return values[rows, columns]
        return np.where((status[rows, None] == 0) == is_zero, values[rows, columns], np.nan)

    rest = kept(slice(whole, count))
    places = np.broadcast_to(np.arange(whole, count)[:, None], rest.shape)
    if not whole:
        return rest, places
    low, high = np.full(_GROUPS * k, np.inf), np.full(_GROUPS * k, -np.inf)
    for start in range(0, whole, size):
        block = kept(slice(start, min(start + size, whole))).reshape(-1, _GROUPS * k)
        low, high = np.fmin(low, np.fmin.reduce(block)), np.fmax(high, np.fmax.reduce(block))
    found, rows = np.full((2, k), np.nan), np.zeros((2, k), int)
    for side, (ends, choose) in enumerate(((low, np.argmin), (high, np.argmax))):
        for column, group in enumerate(choose(ends.reshape(_GROUPS, k), axis=0)):
            members = kept(slice(group, whole, _GROUPS), slice(column, column + 1))[:, 0]
            member = np.argmax(members == ends[group * k + column])
            found[side, column], rows[side, column] = members[member], group + _GROUPS * member
    return np.concatenate([found, rest]), np.concatenate([rows, places])
