"""B-splines: the few functions that are not zero at each point."""

import numpy as np

from .._backend import Array, backend_of, namespace
from .._linalg.stacks import spread
from .basis import Basis, with_gaps_of


class SplineBasis(Basis):
    def __init__(self, padded_knots: np.ndarray, degree: int) -> None:
        self._knots, self._degree = padded_knots, degree
        self._key = (degree, padded_knots.tobytes())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SplineBasis) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return f"{type(self).__name__} of degree {self._degree} on {self._size - self._degree + 1} knots"

    @property
    def _size(self) -> int:
        return len(self._knots) - self._degree - 1

    def _local(self, x: Array) -> tuple[Array, list[Array]]:
        """For x (m, B): the first function that reaches each point, and the values of degree + 1 from there on."""
        backend, degree = backend_of(x), self._degree
        xp, knots = backend.xp, backend.constant(self._knots, x)
        flat = xp.reshape(x, (-1,))
        flat = flat if backend.surely_all(xp.isfinite(flat)) else xp.where(xp.isfinite(flat), flat, knots[degree])
        inner = knots[degree + 1 : self._size]
        first = xp.searchsorted(inner, flat, side="right") if inner.shape[0] else xp.zeros_like(flat, dtype=xp.int32)
        # The Cox–de Boor recurrence, on distances to the knots on either side.
        behind = [flat - xp.take(knots[degree - j :], first) for j in range(degree)]
        ahead = [xp.take(knots[degree + 1 + j :], first) - flat for j in range(degree)]
        values = [xp.ones_like(flat)]
        for order in range(degree):
            shares = [value / (ahead[i] + behind[order - i]) for i, value in enumerate(values)]
            falling = [ahead[i] * share for i, share in enumerate(shares)]
            rising = [behind[order - i] * share for i, share in enumerate(shares)]
            values = [falling[0], *(a + b for a, b in zip(rising, falling[1:])), rising[-1]]
        return xp.reshape(first, x.shape), [xp.reshape(value, x.shape) for value in values]

    def _design(self, x: Array) -> Array:
        backend = backend_of(x)
        xp, (first, values) = backend.xp, self._local(x)
        offset = xp.astype(backend.arange(self._size, x), first.dtype)[None, :, None] - first[:, None, :]
        design = sum(xp.where(offset == j, value[:, None, :], 0.0) for j, value in enumerate(values))
        return with_gaps_of(x, design)


def gather(table: Array, index: Array) -> Array:
    """table[index[i, b], b], for a table (n, B) and indices (m, B). Either batch may be 1."""
    xp = namespace(table)
    if index.shape[-1] == 1:
        return xp.take(table, index[:, 0], axis=0)
    return xp.take_along_axis(spread(table, index.shape[-1]), index, axis=0)


def combine(first: Array, values: list[Array], coefficients: Array) -> Array:
    """The spline with these coefficients (n, B)."""
    terms = [value * gather(coefficients[j:, :], first) for j, value in enumerate(values)]
    return sum(terms[1:], terms[0])
