"""The Cholesky factorisation and triangular solves, one row at a time across the whole batch.

Rows are kept apart until the end: a compiler cannot see through a stack that is taken apart again.
"""

from .._backend import Array, backend_of, batch_first, batch_last, namespace
from .stacks import diagonal, diagonal_mask, identity, spread, transpose


def cholesky_upper(matrix: Array, ridge: Array | None = None) -> Array:
    """R with RᵀR = matrix + diag(ridge). A member that is not positive definite gets NaN on its diagonal.

    Columns beyond the square part are right-hand sides b, and come back as R⁻ᵀb.
    """
    backend = backend_of(matrix)
    xp, n = backend.xp, matrix.shape[0]
    if not backend.prefers_native(n, matrix):
        zeros, rows = xp.zeros_like(matrix[0, ...]), _factor_rows(matrix, ridge)
        return xp.stack([xp.concat([zeros[:j, :], (1 / scale)[None, :], tail]) for j, (scale, tail) in enumerate(rows)])
    square = matrix[:, :n, :]
    if ridge is not None:
        square = square + xp.where(diagonal_mask(n, matrix), ridge[:, None, :], 0.0)
    upper = transpose(batch_last(backend.native_cholesky(batch_first(square))))
    return upper if matrix.shape[1] == n else xp.concat([upper, solve_lower(upper, matrix[:, n:, :])], axis=1)


def _factor_rows(matrix: Array, ridge: Array | None) -> list[tuple[Array, Array]]:
    """For each row of R, one over its diagonal entry, and what lies to the right of that."""
    backend = backend_of(matrix)
    rows: list[tuple[Array, Array]] = []
    for j in range(matrix.shape[0]):
        above = [tail[j - k - 1 :, :] for k, (_, tail) in enumerate(rows)]
        rest = backend.less_products(matrix[j, j:, :], [part[:1, :] for part in above], above)
        scale = 1 / backend.xp.sqrt(rest[0, :] if ridge is None else rest[0, :] + ridge[j, :])
        rows.append((scale, rest[1:, :] * scale))
    return rows


def solve_symmetric(matrix: Array, ridge: Array) -> tuple[Array, Array]:
    """For [H | g], (n, n + 1, B): the solution of (H + diag(ridge)) x = g, and one over the pivots."""
    backend, n = backend_of(matrix), matrix.shape[0]
    if (native := backend.native_solve_symmetric(matrix, ridge)) is not None:
        return native
    if backend.prefers_native(n, matrix):
        upper = cholesky_upper(matrix, ridge)
        return solve_upper(upper[:, :n, :], upper[:, n:, :])[:, 0, :], 1 / diagonal(upper)
    rows = _factor_rows(matrix, ridge)
    solved: list[Array] = []
    for scale, tail in reversed(rows):
        solved.insert(0, backend.less_products(tail[-1, :], [tail[k, :] for k in range(len(solved))], solved) * scale)
    return backend.xp.stack(solved), backend.xp.stack([scale for scale, _ in rows])


def invert_symmetric(matrix: Array) -> Array:
    """R⁻¹R⁻ᵀ."""
    backend, n = backend_of(matrix), matrix.shape[0]
    if (native := backend.native_invert_symmetric(matrix)) is not None:
        return native
    if backend.prefers_native(n, matrix):
        root = invert_upper(cholesky_upper(matrix))
        return backend.product(root, transpose(root))
    rows, unit = _factor_rows(matrix, None), identity(n, matrix)
    inverse: list[Array] = []
    for j, (scale, _) in enumerate(rows):
        column = [tail[j - k - 1 : j - k, :] for k, (_, tail) in enumerate(rows[:j])]
        inverse.append(backend.less_products(unit[j, ...], column, inverse) * scale)
    root = backend.xp.stack(inverse)
    return backend.product(transpose(root), root)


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
    if backend.prefers_native(n, rhs):
        return batch_last(backend.native_solve_triangular(batch_first(triangle), batch_first(rhs), lower))
    solved: dict[int, Array] = {}
    for j in range(n) if lower else reversed(range(n)):
        known = [triangle[j, i : i + 1, :] for i in solved]
        solved[j] = backend.less_products(rhs[j, ...], known, list(solved.values())) / triangle[j, j, :]
    return namespace(rhs).stack([solved[j] for j in range(n)])
