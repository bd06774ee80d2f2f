"""The extremes of a tall array's few columns, at the speed of memory. `argmin` along its rows is ten times slower."""

import numpy as np

_GROUPS = 256  # rows that are taken as one, so that NumPy's inner loop is long
_BLOCK = 1 << 16  # entries, which stay in the cache between the two passes over them


def candidates(values: np.ndarray, status: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `Backend.extremes`: the group that holds each extreme is found first, and then its place in the group."""
    count, k = values.shape
    whole, size = count - count % _GROUPS, _GROUPS * max(_BLOCK // (_GROUPS * k), 1)

    def kept(rows: slice) -> np.ndarray:
        return np.where(status[rows, None] == 0, values[rows], np.nan) if status[rows].any() else values[rows]

    low, high = np.full(_GROUPS * k, np.inf), np.full(_GROUPS * k, -np.inf)
    for start in range(0, whole, size):
        block = kept(slice(start, min(start + size, whole))).reshape(-1, _GROUPS * k)
        low, high = np.fmin(low, np.fmin.reduce(block)), np.fmax(high, np.fmax.reduce(block))
    rest = kept(slice(whole, count))
    places = np.broadcast_to(np.arange(whole, count)[:, None], rest.shape)
    if not whole:
        return rest, places
    found, rows = np.full((2, k), np.nan), np.zeros((2, k), int)
    for side, (ends, choose) in enumerate(((low, np.argmin), (high, np.argmax))):
        for column, group in enumerate(choose(ends.reshape(_GROUPS, k), axis=0)):
            members, extreme = slice(group, whole, _GROUPS), ends[group * k + column]
            row = group + _GROUPS * np.argmax((values[members, column] == extreme) & (status[members] == 0))
            found[side, column], rows[side, column] = values[row, column] if status[row] == 0 else np.nan, row
    return np.concatenate([found, rest]), np.concatenate([rows, places])
