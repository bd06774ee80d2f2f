"""The Cholesky factorisation and triangular solves, one column at a time across the whole batch."""

from .._backend import Array, backend_of, batch_first, batch_last, namespace
from .stacks import diagonal_mask, identity, spread, transpose


def cholesky_upper(matrix: Array, ridge: Array | None = None) -> Array:
    """R with RᵀR = matrix + diag(ridge). A member that is not positive definite gets NaN on its diagonal.

    Columns beyond the square part are right-hand sides b, and come back as R⁻ᵀb.
    """
    backend = backend_of(matrix)
    xp, n = backend.xp, matrix.shape[0]
    if ridge is not None:
        matrix = matrix + xp.where(diagonal_mask(matrix.shape[1], matrix)[:n, ...], ridge[:, None, :], 0.0)
    lower = backend.native_cholesky(batch_first(matrix[:, :n, :]))
    if lower is not None:
        upper = transpose(batch_last(lower))
        return (
            upper
            if matrix.shape[1] == n
            else xp.concat([upper, solve_lower(upper, matrix[:, n:, :])], axis=1)
        )
    zeros = xp.zeros_like(matrix[0, ...])
    rows = []
    for j in range(n):
        row = matrix[0, ...] / xp.sqrt(matrix[0, 0, :])
        rows.append(xp.concat([zeros[:j, :], row]) if j else row)
        if j < n - 1:
            matrix = matrix[1:, 1:, :] - row[1 : n - j, None, :] * row[None, 1:, :]
    return xp.stack(rows)


def solve_upper(upper: Array, rhs: Array) -> Array:
    """R⁻¹ rhs, for rhs of shape (n, k, B)."""
    return _substitute(upper, rhs, lower=False)


def solve_lower(upper: Array, rhs: Array) -> Array:
    """R⁻ᵀ rhs, for rhs of shape (n, k, B)."""
    return _substitute(transpose(upper), rhs, lower=True)


def invert_upper(upper: Array) -> Array:
    return solve_upper(upper, identity(upper.shape[0], upper))


def _substitute(triangle: Array, rhs: Array, lower: bool) -> Array:
    backend = backend_of(triangle)
    n, k = rhs.shape[:2]
    if triangle.shape[-1] == 1 and rhs.shape[-1] > 1:
        as_columns = backend.xp.reshape(rhs, (n, k * rhs.shape[-1], 1))
        return backend.xp.reshape(_substitute(triangle, as_columns, lower), rhs.shape)
    rhs = spread(rhs, triangle.shape[-1])
    native = backend.native_solve_triangular(batch_first(triangle), batch_first(rhs), lower)
    if native is not None:
        return batch_last(native)
    solved = []
    for j in range(n) if lower else reversed(range(n)):
        solved.append(rhs[0 if lower else j, ...] / triangle[j, j, :])
        if len(solved) < n:
            rest, others = (rhs[1:, ...], slice(j + 1, n)) if lower else (rhs[:j, ...], slice(0, j))
            rhs = rest - triangle[others, j, None, :] * solved[-1]
    return namespace(rhs).stack(solved if lower else solved[::-1])
