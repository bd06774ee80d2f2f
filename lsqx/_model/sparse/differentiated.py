"""A sparse Jacobian by JAX's derivatives, with differences where those fail.

Where an exponential overflows, every slope of its row is NaN. And the slope of a quotient holds the divisor's square,
which leaves float32's range long before the value does, and gives a slope of zero.
"""

import numpy as np

from ..._inputs.constraints import Bounds
from ..._linalg.sparse.matrices import Matrix, lengths, row_of_each, with_entries
from ..curve import Accuracy
from .curves import Coloured, Residual
from .differences import Differenced
from .steps import SLACK

_MOST_DEPARTURE = 0.03  # of a column, from its differences, beyond their own error


class Differentiated(Coloured):
    def __init__(self, residual: Residual, bounds: Bounds, pattern: Matrix, start: np.ndarray) -> None:
        super().__init__(residual, bounds, pattern)
        self._differenced = Differenced(residual, bounds, pattern, start, self._colours)
        self._is_distrusted = np.zeros(len(start), bool)
        self._is_exact = np.ones(pattern.nnz, bool)  # each entry of the last slopes

    def _slopes(self, params: np.ndarray, values: np.ndarray) -> Matrix:
        assert self.residual.along is not None
        entries = np.zeros(self._pattern.nnz)
        for colour in self._colours:
            seed = np.zeros(len(params))
            seed[colour.columns] = 1
            entries[colour.entries] = self.residual.along(params, seed)[colour.rows]
        self._is_exact = np.isfinite(entries) & ~self._is_distrusted[self._pattern.indices]
        self.accuracy = Accuracy(self.residual.eps, self.residual.eps)
        if not self._is_exact.all():
            entries = np.where(self._is_exact, entries, self._differenced.jacobian(params, values).data)
            self.accuracy = self._differenced.accuracy
        return with_entries(self._pattern, entries)

    def check(self, params: np.ndarray) -> bool:
        values = self.residual.values(params)
        jacobian, rough = self.jacobian(params, values), self._differenced.jacobian(params, values)
        self._check_pattern(params, jacobian)
        error, departure = SLACK * self._differenced.errors, abs(jacobian - rough).sum(axis=0)
        is_wrong = (error < 1) & (departure > (_MOST_DEPARTURE + error) * abs(rough).sum(axis=0))
        if is_wrong.any():
            self._is_distrusted, self._last = self._is_distrusted | is_wrong, None
        return bool(is_wrong.any())

    def _check_pattern(self, params: np.ndarray, jacobian: Matrix) -> None:
        assert self.residual.along is not None
        sizes = lengths(jacobian)
        direction = self._uneven() / np.where(sizes > 0, sizes, 1)
        terms = abs(jacobian) @ direction
        # What cancels inside the residual leaves rounding that its own row does not show.
        allowed = self.residual.eps**0.5 * (terms + np.mean(terms))
        allowed[row_of_each(self._pattern)[~self._is_exact]] = np.inf
        missed = np.abs(self.residual.along(params, direction) - jacobian @ direction)
        self._require((missed > allowed) & np.isfinite(missed))
