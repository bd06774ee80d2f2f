"""Some entries of an inverse, from its factor, by Takahashi's recurrence. It costs about what the factor did.

A run of columns and the rows below them are a *front*. The inverse on a front follows from that on its parent's.
"""

from collections import Counter
from itertools import pairwise

import numpy as np

from .factor import Factor
from .matrices import Matrix, scipy, with_entries

_WIDEST = 96  # columns of a front, which keeps a long chain from becoming one dense block


def selected_inverse(factor: Factor) -> Matrix:
    """The inverse of the sparse matrix, where that has its own entries, among the unknowns."""
    lower, pivots, moved = factor.lu.L, factor.lu.U.diagonal(), np.argsort(factor.lu.perm_c)
    wanted = scipy().tril(factor.matrix.tocsr()[moved].tocsc()[:, moved], format="csc")
    edges = _edges(lower)
    fronts, parents = _fronts(lower, wanted, edges)
    entries, waiting, inverses = np.empty(wanted.nnz), Counter(parents), dict[int, np.ndarray]()
    for i, (start, stop) in reversed(list(enumerate(pairwise(edges)))):
        front, width, parent = fronts[i], stop - start, parents[i]
        block, inverse = np.zeros((len(front), width)), np.empty((len(front), len(front)))
        span, places = _placed(lower, front, start, stop)
        block[places] = lower.data[span]
        back = scipy("linalg.lapack").dtrtri(block[:width], lower=1)[0]
        inverse[:width, :width] = back.T @ (back / pivots[start:stop, None])
        if parent >= 0:
            among, coupling = np.searchsorted(fronts[parent], front[width:]), block[width:] @ back
            inverse[width:, width:] = inverses[parent][among[:, None], among]
            inverse[width:, :width] = -inverse[width:, width:] @ coupling
            inverse[:width, width:] = inverse[width:, :width].T
            inverse[:width, :width] -= coupling.T @ inverse[width:, :width]
            waiting[parent] -= 1
            if not waiting[parent]:
                del inverses[parent]
        span, places = _placed(wanted, front, start, stop)
        entries[span] = inverse[places]
        if waiting[i]:
            inverses[i] = inverse
    return _symmetric(with_entries(wanted, entries).tocoo(), factor.order[moved], len(factor.held))


def _edges(lower: Matrix) -> list[int]:
    """A column joins the one before it if that has an entry in its row."""
    n = lower.shape[0]
    is_joined, places = np.r_[False, lower.diagonal(-1) != 0], np.arange(n)
    along = places - np.maximum.accumulate(np.where(is_joined, 0, places))
    return [*np.flatnonzero(along % _WIDEST == 0).tolist(), n]


def _fronts(lower: Matrix, wanted: Matrix, edges: list[int]) -> tuple[list[np.ndarray], list[int]]:
    """Each holds all that its children need, since SciPy leaves out an entry of the factor that happens to be zero."""
    owner = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
    fronts, parents, inherited = [], [], dict[int, list[np.ndarray]]()
    for i, (start, stop) in enumerate(pairwise(edges)):
        own = (matrix.indices[matrix.indptr[start] : matrix.indptr[stop]] for matrix in (lower, wanted))
        fronts.append(np.unique(np.concatenate([*own, *inherited.pop(i, [])])))
        below = fronts[-1][stop - start :]
        parents.append(int(owner[below[0]]) if len(below) else -1)
        inherited.setdefault(parents[-1], []).append(below)
    return fronts, parents


def _placed(matrix: Matrix, front: np.ndarray, start: int, stop: int) -> tuple[slice, tuple[np.ndarray, np.ndarray]]:
    """The entries of these columns, and their places in the front."""
    ends = matrix.indptr[start : stop + 1]
    span = slice(ends[0], ends[-1])
    return span, (
        np.searchsorted(front, matrix.indices[span]),
        np.repeat(np.arange(stop - start), ends[1:] - ends[:-1]),
    )


def _symmetric(lower: Matrix, order: np.ndarray, n: int) -> Matrix:
    rows, columns = order[lower.row], order[lower.col]
    kept = (rows < n) & (columns < n)
    mirrored = kept & (rows != columns)
    places = np.r_[rows[kept], columns[mirrored]], np.r_[columns[kept], rows[mirrored]]
    return scipy().csr_array((np.r_[lower.data[kept], lower.data[mirrored]], places), shape=(n, n))
