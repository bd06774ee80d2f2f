"""Where the entries of a constant matrix lie, so that a product can skip its zeros."""

from typing import NamedTuple

import numpy as np


class Band(NamedTuple):
    """Each row's entries are among `width` columns, which follow the diagonal from corner to corner."""

    rows: int
    columns: int
    offset: int
    width: int

    @classmethod
    def of(cls, matrix: np.ndarray) -> "Band":
        rows, columns = matrix.shape
        row, column = np.nonzero(matrix)
        distances = column - row * columns // rows if len(row) else np.zeros(1, int)
        return cls(rows, columns, int(distances.min()), min(int(np.ptp(distances)) + 1, columns))

    def start(self, row: int) -> int:
        return min(max(row * self.columns // self.rows + self.offset, 0), self.columns - self.width)
