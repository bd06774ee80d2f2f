"""Small tools for SciPy's matrices, which are held by rows."""

import numpy as np

from ..._backend import Foreign, require

Matrix = Foreign
EPS = float(np.finfo(float).eps)


def scipy(module: str = "sparse") -> Foreign:
    return require(f"scipy.{module}", "sparse")


def by_rows(matrix: Foreign) -> Matrix:
    """A copy of any matrix of SciPy's or CuPy's, dense or sparse."""
    rows = scipy().csr_array(matrix.get() if hasattr(matrix, "get") and not isinstance(matrix, dict) else matrix)
    rows = rows.astype(np.result_type(rows.dtype, float))
    rows.sum_duplicates()
    return rows


def with_entries(matrix: Matrix, entries: np.ndarray) -> Matrix:
    return type(matrix)((entries, matrix.indices, matrix.indptr), shape=matrix.shape)


def pattern_of(matrix: Matrix) -> Matrix:
    return with_entries(matrix, np.ones(matrix.nnz))


def row_of_each(matrix: Matrix) -> np.ndarray:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def scaled(matrix: Matrix, rows: np.ndarray | None = None, columns: np.ndarray | None = None) -> Matrix:
    """Times these factors. One of zero clears even an entry that is not finite."""
    entries = matrix.data
    for factors in (
        None if rows is None else rows[row_of_each(matrix)],
        None if columns is None else columns[matrix.indices],
    ):
        entries = entries if factors is None else np.where(factors == 0, 0.0, entries * factors)
    return with_entries(matrix, entries)


def lengths(matrix: Matrix, of_rows: bool = False) -> np.ndarray:
    """Of its columns or its rows, without overflow."""
    owner, count = (row_of_each(matrix), matrix.shape[0]) if of_rows else (matrix.indices, matrix.shape[1])
    sizes = np.abs(matrix.data)
    total = np.bincount(owner, sizes, count).astype(float)
    return total * np.sqrt(np.bincount(owner, (sizes / np.where(total > 0, total, 1)[owner]) ** 2, count))


def inner(one: np.ndarray, other: np.ndarray) -> np.float64:
    """Without NumPy's BLAS, whose threads would spin on and slow those of SciPy's, which SuperLU uses, by a third."""
    return np.float64(np.einsum("i,i", one, other))


def stacked(*blocks: Matrix) -> Matrix:
    return scipy().vstack(blocks, format="csr")


def no_rows(n: int) -> Matrix:
    return scipy().csr_array((0, n))


def real_form(matrix: Matrix, conjugate: Matrix | None = None) -> Matrix:
    """Of `A z + B conj(z)`, with each real part followed by its imaginary part, in the rows and in the columns."""
    parts = [(matrix.real, [[1, 0], [0, 1]]), (matrix.imag, [[0, -1], [1, 0]])]
    parts += [] if conjugate is None else [(conjugate.real, [[1, 0], [0, -1]]), (conjugate.imag, [[0, 1], [1, 0]])]
    return by_rows(sum(scipy().kron(part, block, format="csr") for part, block in parts))
