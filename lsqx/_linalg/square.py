"""Square systems that need not be positive definite: any by QR, and Toeplitz's by Levinson's recursion."""

from typing import NamedTuple

import numpy as np

from .._backend import Array, backend_of, namespace
from .cholesky import invert_upper
from .qr import qr
from .stacks import (
    apply,
    apply_transposed,
    dot,
    epsilon,
    finite_or_zero,
    join,
    norms,
    outer,
    power_of_two,
    spread,
    transpose,
)

_SWEEPS = 4  # of Ruiz's scaling, each of which halves the digits between the rows' sizes
_ULPS = 10  # of a row's terms, times the root of their number, that a residual may be


def solve_square(matrix: Array, rhs: Array) -> Array:
    """For real ones. It is NaN where the matrix is singular but for rounding."""
    xp, n = namespace(matrix), matrix.shape[0]
    is_finite, matrix = xp.all(xp.isfinite(matrix), axis=(0, 1)), finite_or_zero(matrix)
    rows = columns = xp.ones_like(matrix[0, ...])
    for _ in range(_SWEEPS):
        by_row, by_column = (1 / power_of_two(xp.sqrt(norms(own))) for own in (transpose(matrix), matrix))
        matrix, rows, columns = matrix * outer(by_row, by_column), rows * by_row, columns * by_column
    q, upper = qr(matrix)
    inverse, rhs = invert_upper(upper), rhs * rows
    solution = apply(inverse, apply_transposed(q, rhs))
    solution = solution + apply(inverse, apply_transposed(q, rhs - apply(matrix, solution)))
    is_regular = xp.all(norms(transpose(inverse)) * norms(matrix) * (n**0.5 * _ULPS * epsilon(matrix)) < 1, axis=0)
    return xp.where(is_finite & is_regular & xp.all(xp.isfinite(inverse), axis=(0, 1)), solution * columns, xp.nan)


class _Section(NamedTuple):
    """Of the first k rows and columns, with zeros beyond."""

    row: Array  # the k-th, whole
    forward: Array  # the first and the last column of its inverse
    backward: Array
    solution: Array


def _shifted(vector: Array, first: Array) -> Array:
    return join([first[None, :], vector[:-1, :]])


def first_row(column: Array, row: Array) -> Array:
    return join([column[:1, :], row[1:, :]])


def by_levinson(column: Array, row: Array, rhs: Array) -> tuple[Array, Array]:
    """The solution, and the length of the inverse's first column. It fails where a leading section is singular."""
    backend, n, row = backend_of(rhs), rhs.shape[0], first_row(column, row)
    xp, zero = backend.xp, backend.xp.zeros_like(row[0, :])

    def grow(section: _Section, given: tuple[Array, Array]) -> tuple[_Section, None]:
        own, backward = _shifted(section.row, given[0]), _shifted(section.backward, zero)
        below, above = dot(own, section.forward), dot(row, backward)
        scale = 1 / (1 - below * above)
        forward, backward = (section.forward - below * backward) * scale, (backward - above * section.forward) * scale
        return _Section(
            own, forward, backward, section.solution + (given[1] - dot(own, section.solution)) * backward
        ), None

    first = _shifted(xp.zeros_like(row), 1 / row[0, :])
    start = _Section(row, first, first, first * rhs[0, :])
    found = backend.scan(grow, start, (column[1:, :], rhs[1:, :]), n - 1)[0] if n > 1 else start
    return found.solution, norms(xp.abs(found.forward))


def toeplitz_times(column: Array, row: Array, vector: Array) -> Array:
    def next_row(own: Array, entry: Array) -> tuple[Array, Array]:
        own = _shifted(own, entry)
        return own, dot(own, vector)

    row = first_row(column, row)
    before = join([row[1:, :], row[:1, :]])
    return backend_of(vector).scan(next_row, before, column, column.shape[0])[1]


def is_solved(column: Array, row: Array, rhs: Array, solution: Array, inverse_size: Array) -> Array:
    """Whether the residual is rounding, and the matrix clear of singular."""
    xp, n = namespace(rhs), rhs.shape[0]
    size = norms(xp.abs(join([column, row[1:, :]])))
    allowed, residual = _ULPS * n**0.5 * epsilon(size), rhs - toeplitz_times(column, row, solution)
    is_small = xp.max(xp.abs(residual), axis=0) <= allowed * size * norms(xp.abs(solution))
    return is_small & (inverse_size * size * allowed**0.5 < 1) & xp.all(xp.isfinite(solution), axis=0)


def toeplitz_matrix(column: Array, row: Array) -> Array:
    xp, n, batch = namespace(column), column.shape[0], max(column.shape[-1], row.shape[-1])
    line = join([xp.flip(row[1:, :], axis=0), spread(column, batch)])
    places = n - 1 + np.subtract.outer(np.arange(n), np.arange(n))
    return xp.reshape(backend_of(line).take(line, places.ravel(), 0), (n, n, batch))
