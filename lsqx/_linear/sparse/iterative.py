"""One sparse problem without limits, by the LSMR of its own library."""

from typing import NamedTuple

import numpy as np

from ..._backend import Array, Foreign, backend_of
from ..._linalg.stacks import nonzero_or_one
from ..._result.status import Status
from .probe import is_easy, probed
from .refinement import refined

_SAFE = 1e140  # entries within this factor of 1 can be squared


class Iterated(NamedTuple):
    params: Array
    status: Status
    rank: int  # an upper limit, if it is deficient
    steps: int


def solve_iteratively(rows: Foreign, rhs: Array, only_if_easy: bool) -> Iterated | None:
    """They are weighted already. A graph that fills a factor in is mostly one on which LSMR needs few steps."""
    matrix, lengths = _scaled(rows)
    if only_if_easy and not is_easy(matrix, lengths):
        return None
    hidden, is_well_conditioned = (Status.SUCCESS, True) if only_if_easy else probed(matrix, lengths)
    (solution, status, steps), xp = refined(matrix, rhs, is_well_conditioned), backend_of(rhs).xp
    rank = int(xp.count_nonzero(lengths)) - (hidden == Status.RANK_DEFICIENT)
    return Iterated(solution / xp.where(lengths > 0, lengths, 1.0), max(status, hidden), rank, steps)


def _scaled(rows: Foreign) -> tuple[Foreign, Array]:
    """With columns of length 1 or 0; and their lengths."""
    backend, n, column_of = backend_of(rows.data), rows.shape[1], rows.indices
    xp, sizes = backend.xp, backend.xp.astype(backend.xp.abs(rows.data), backend.xp.float64, copy=False)
    first = xp.ones(n)
    if sizes.size and not _SAFE**-1 < float(xp.min(sizes + (sizes == 0))) <= float(xp.max(sizes) + 1) < _SAFE:
        first = nonzero_or_one(xp.bincount(column_of, sizes, n))
        sizes = sizes / first[column_of]
    lengths = first * xp.sqrt(xp.bincount(column_of, sizes * sizes, n))
    values = backend.cast(rows.data / nonzero_or_one(lengths)[column_of], rows.dtype)
    narrow = np.dtype(np.int32 if max(*rows.shape, rows.nnz) < 2**31 else np.int64)  # it is read at every step
    structure = (backend.cast(array, narrow) for array in (rows.indices, rows.indptr))
    return type(rows)((values, *structure), shape=rows.shape), lengths
