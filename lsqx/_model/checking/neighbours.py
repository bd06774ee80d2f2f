"""Whether a function that is called for many problems at once keeps them apart.

One that passes at the start may still branch on the largest value of the whole tile once some curve has grown. So a
few of its results are tested all through the fit.
"""

import zlib
from dataclasses import dataclass

import numpy as np

from ..._backend import Array, Tile, backend_of
from ..called import Called, agree
from .mismatch import Mismatch

_PROBLEMS_PER_TEST = 256  # a call for so many takes far longer than the call for one that tests it


@dataclass(frozen=True)
class Watched:
    together: Called
    eps: float

    def __call__(self, params: Array, tile: Tile) -> Array:
        values, count = self.together(params, tile), params.shape[-1]
        # The numbers themselves choose the problem, so that every run of a program tests the same ones.
        chosen = zlib.crc32(backend_of(params).to_host(params[:, :1]).tobytes()) % max(count, _PROBLEMS_PER_TEST)
        if chosen < count > 1:
            alone = _among_copies(self.together, params, tile, chosen, 2)
            is_same = agree(values[..., chosen : chosen + 1], alone[..., :1], self.eps)
            if not is_same and not is_apart(self.together, params, tile, values, chosen):
                raise Mismatch(
                    "broadcast",
                    f"{self.together.what}, called for many problems at once, gives one of them values that depend "
                    "on the others",
                )
        return values


def is_apart(together: Called, params: Array, tile: Tile, values: Array, problem: int) -> bool:
    """Whether it has the same bits in the same place among copies of itself, which no rounding can change."""
    again = _among_copies(together, params, tile, problem, params.shape[-1])
    first, second = (backend_of(array).to_host(array[..., problem]) for array in (values, again))
    return np.array_equal(first, second, equal_nan=True)


def _among_copies(together: Called, params: Array, tile: Tile, problem: int, count: int) -> Array:
    def copies(array: Array) -> Array:
        return array if array.shape[-1] == 1 else backend_of(array).take(array, np.full(count, problem), 1)

    return together(copies(params), {key: copies(tile[key]) for key in together.predictors})
