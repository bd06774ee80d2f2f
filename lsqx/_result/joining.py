"""Putting the fits of a grid of blocks together, and taking one problem out of a batch."""

from typing import Any

import numpy as np

from .._backend import Array, namespace
from .._driver import Patched
from .storage import Stored, spelt_out, stored


def one_problem(data: Stored, index: tuple[int, ...]) -> Stored:
    flat = np.ravel_multi_index(index, tuple(data["status"].shape)) if index else 0

    def pick(key: str, array: Array) -> Array:
        if not isinstance(array, Patched):
            return stored(data, key)[(*index, ...)]
        found = np.flatnonzero(array.places == flat)
        return array.values[int(found[0]), ...] if len(found) else array.base

    return {key: pick(key, array) for key, array in data.items()}


def join_fits(grid: np.ndarray) -> Any:
    """`grid` holds a `Fit` for each block, and has an axis for each of their batch axes."""
    first = grid.flat[0]
    blocks = [spelt_out(fit._data) for fit in grid.flat]
    xp = namespace(blocks[0]["status"])
    for block in blocks:
        if "cov" in block and any("null_space" in other for other in blocks):
            block.setdefault("null_space", xp.zeros_like(block["cov"]))

    def concatenate(key: str, numbers: np.ndarray, axis: int) -> Array:
        if numbers.ndim == 0:
            return blocks[int(numbers)][key]
        return xp.concat([concatenate(key, part, axis + 1) for part in numbers], axis=axis)

    numbers = np.arange(grid.size).reshape(grid.shape)
    route = next((fit._route for fit in grid.flat if fit.route == "fused"), first._route)
    return type(first)(first._reader, {key: concatenate(key, numbers, 0) for key in blocks[0]}, route)
