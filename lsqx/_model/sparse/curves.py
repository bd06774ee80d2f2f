"""A residual with a sparse Jacobian: the caller's own, or one that is found for a colour of columns at a time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._backend import Array, Tile
from ..._inputs.constraints import Bounds
from ..._linalg.sparse.matrices import Matrix
from ..curve import Accuracy, Curve
from .colouring import Colour, colours_of


class Residual(NamedTuple):
    values: Callable[[np.ndarray], np.ndarray]
    eps: float
    along: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None  # its exact slope in a direction


class SparseCurve(Curve):
    """Its vectors are flat, as are the bounds, except in `values`."""

    hidden: np.ndarray | None = None  # the size of any terms in each residual that only their rounding shows

    def __init__(self, residual: Residual, bounds: Bounds) -> None:
        self.residual, self.bounds, self.accuracy = residual, bounds, Accuracy(residual.eps, residual.eps)
        self._last: tuple[np.ndarray, Matrix] | None = None

    def values(self, params: Array, tile: Tile) -> Array:
        return self.residual.values(params[:, 0])[:, None]

    def jacobian(self, params: np.ndarray, values: np.ndarray) -> Matrix:
        if self._last is None or not np.array_equal(self._last[0], params):
            self._last = params.copy(), self._slopes(params, values)
        return self._last[1]

    def _slopes(self, params: np.ndarray, values: np.ndarray) -> Matrix:
        raise NotImplementedError

    def check(self, params: np.ndarray) -> bool:
        """Raises if the pattern leaves out an entry near this point. Says whether that test has changed the slopes."""
        return False


class Given(SparseCurve):
    def __init__(self, residual: Residual, bounds: Bounds, jac: Callable[[np.ndarray], Matrix]) -> None:
        super().__init__(residual, bounds)
        self._jac = jac

    def _slopes(self, params: np.ndarray, values: np.ndarray) -> Matrix:
        return self._jac(params)


class Coloured(SparseCurve):
    def __init__(
        self, residual: Residual, bounds: Bounds, pattern: Matrix, colours: list[Colour] | None = None
    ) -> None:
        super().__init__(residual, bounds)
        self._pattern, self._is_free = pattern, bounds.lower < bounds.upper
        self._colours = colours_of(pattern, self._is_free) if colours is None else colours

    def _require(self, disagreement: np.ndarray) -> None:
        if len(rows := np.flatnonzero(disagreement)):
            raise ValueError(
                f"jac_sparsity leaves out an entry: real residual {rows[0]} depends on a parameter that its row does "
                f"not mark. {len(rows):,} of the rows lack one"
            )

    def _uneven(self) -> np.ndarray:
        """So that a column cannot stand in for another of its colour."""
        return np.random.default_rng(0).uniform(0.5, 1.5, len(self._is_free)) * self._is_free
