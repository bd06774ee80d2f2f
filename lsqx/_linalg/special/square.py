"""Square systems that need not be positive definite: any by QR, and Toeplitz's by Levinson's recursion."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._backend import Array, backend_of, namespace
from ..cholesky import invert_upper
from ..qr import qr
from ..stacks import (
    apply,
    apply_transposed,
    as_number,
    dot,
    epsilon,
    finite_or_zero,
    join,
    nonzero_or_one,
    norms,
    outer,
    power_of_two,
    spread,
    transpose,
)

_SWEEPS = 4  # of Ruiz's scaling, each of which halves the digits between the rows' sizes
_GEOMETRIC_SWEEPS = 40
_ULPS = 10  # of a row's terms, times the root of their number, that a residual may be


def solve_square(matrix: Array, rhs: Array, balances: bool = False) -> tuple[Array, Array]:
    """For real ones. The solution is NaN where the matrix is singular but for rounding; with it comes the share of its
    digits that rounding may take. If it `balances`, it scales by all the entries, and not only by the largest."""
    xp, n = namespace(matrix), matrix.shape[0]
    is_finite, matrix = xp.all(xp.isfinite(matrix), axis=(0, 1)), finite_or_zero(matrix)
    rows, columns = _geometric_scales(matrix) if balances else (xp.ones_like(matrix[0, ...]),) * 2
    matrix = matrix * outer(rows, columns)
    for _ in range(_SWEEPS):
        by_row, by_column = (1 / power_of_two(xp.sqrt(norms(own))) for own in (transpose(matrix), matrix))
        matrix, rows, columns = matrix * outer(by_row, by_column), rows * by_row, columns * by_column
    q, upper = qr(matrix)
    inverse, rhs = invert_upper(upper), rhs * rows
    loss = xp.max(norms(transpose(inverse)) * norms(matrix), axis=0) * (n**0.5 * _ULPS * epsilon(matrix))
    loss = xp.where(is_finite & (loss < 1) & xp.all(xp.isfinite(inverse), axis=(0, 1)), loss, xp.inf)
    inverse = xp.where(loss < 1, inverse, 0.0)  # or NaN would flow back into the derivative of a shared `rhs`
    solution = apply(inverse, apply_transposed(q, rhs))
    solution = solution + apply(inverse, apply_transposed(q, rhs - apply(matrix, solution)))
    return xp.where(loss < 1, solution * columns, xp.nan), loss


def _geometric_scales(matrix: Array) -> tuple[Array, Array]:
    """Curtis and Reid's, which do not depend on the units. A block that is small beside its border is no longer so."""
    backend = backend_of(matrix)
    xp, sizes = backend.xp, backend.xp.abs(backend.stop_gradient(matrix))
    is_there, logs = as_number(sizes > 0, sizes), xp.log(nonzero_or_one(sizes))

    def sweep(scales: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        rows = (xp.sum(logs, axis=1) - apply(is_there, scales[1])) / nonzero_or_one(xp.sum(is_there, axis=1))
        return (
            rows,
            (xp.sum(logs, axis=0) - apply_transposed(is_there, rows)) / nonzero_or_one(xp.sum(is_there, axis=0)),
        ), None

    rows, columns = backend.scan(sweep, (xp.zeros_like(logs[0, ...]),) * 2, None, _GEOMETRIC_SWEEPS)[0]
    return 1 / power_of_two(xp.exp(rows)), 1 / power_of_two(xp.exp(columns))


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
    if (solution := backend.native_solve_toeplitz(column, row, rhs)) is not None:
        unit = _shifted(xp.zeros_like(row), zero + 1)
        return solution, norms(xp.abs(backend.native_solve_toeplitz(column, row, unit)))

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


def _diagonals(column: Array, row: Array) -> Array:
    """From the top right corner to the bottom left."""
    return join([namespace(row).flip(row[1:, :], axis=0), spread(column, max(column.shape[-1], row.shape[-1]))])


def toeplitz_times(column: Array, row: Array, vector: Array) -> Array:
    backend, n, line = backend_of(vector), vector.shape[0], _diagonals(column, row)
    xp, convolved = backend.xp, partial(backend.convolve, start=n - 1, length=n)
    if backend.numpy_dtype(vector.dtype).kind != "c":
        return convolved(line, vector)
    (ac, ad), (bc, bd) = (
        [backend.cast(convolved(a(line), b(vector)), backend.numpy_dtype(vector.dtype)) for b in (xp.real, xp.imag)]
        for a in (xp.real, xp.imag)
    )
    return ac - bd + 1j * (ad + bc)


def is_solved(column: Array, row: Array, rhs: Array, solution: Array, inverse_size: Array) -> Array:
    """Whether the residual is rounding, and the matrix clear of singular."""
    xp, n = namespace(rhs), rhs.shape[0]
    size = norms(xp.abs(join([column, row[1:, :]])))
    allowed, residual = _ULPS * n**0.5 * epsilon(size), rhs - toeplitz_times(column, row, solution)
    is_small = xp.max(xp.abs(residual), axis=0) <= allowed * size * norms(xp.abs(solution))
    return is_small & (inverse_size * size * allowed**0.5 < 1) & xp.all(xp.isfinite(solution), axis=0)


def toeplitz_matrix(column: Array, row: Array) -> Array:
    xp, n, line = namespace(column), column.shape[0], _diagonals(column, row)
    places = n - 1 + np.subtract.outer(np.arange(n), np.arange(n))
    return xp.reshape(backend_of(line).take(line, places.ravel(), 0), (n, n, line.shape[-1]))
