"""The QR factorisation of stacks of tall matrices."""

from .._backend import Array, backend_of, batch_first, batch_last, namespace
from .stacks import apply, apply_transposed, dot, epsilon, join, limits, nonzero_or_one, norms


def qr(matrix: Array) -> tuple[Array, Array]:
    """Q (m, n, B) and R (n, n, B), for full column rank."""
    native = backend_of(matrix).native_qr(batch_first(matrix), with_q=True)
    if native is not None:
        return batch_last(native[0]), batch_last(native[1])
    # One pass leaves Q orthogonal only to eps times the condition number; a second mends that.
    rough, first = _gram_schmidt(matrix)
    q, second = _gram_schmidt(rough)
    return q, backend_of(matrix).product(second, first)


def triangular_factor(matrix: Array) -> Array:
    """R (n, n, B) alone, for any shape and rank."""
    backend = backend_of(matrix)
    rows, n, _ = matrix.shape
    if rows < n:
        matrix = join([matrix, backend.full((n - rows, n, 1), 0.0, matrix)])
    native = backend.native_qr(batch_first(matrix), with_q=False)
    return _factor_alone(matrix) if native is None else backend.contiguous(batch_last(native[1]))


def project_rows(matrix: Array, rhs: Array) -> tuple[Array, Array, Array]:
    """Q, R and c such that |A x − b|² and |R x − c|² differ by a constant. A has any shape and rank."""
    backend = backend_of(matrix)
    rows, n, _ = matrix.shape
    if rows < n:
        padded = (join([a, backend.full((n - rows, *a.shape[1:-1], 1), 0.0, a)]) for a in (matrix, rhs))
        q, upper, along = project_rows(*padded)
        return q[:rows, ...], upper, along
    native = backend.native_qr(batch_first(matrix), with_q=True)
    if native is not None:
        q = batch_last(native[0])
        return q, backend.contiguous(batch_last(native[1])), apply_transposed(q, rhs)
    # Taken one after another, the directions need not be orthogonal.
    q, upper = _gram_schmidt(matrix)
    parts = []
    for j in range(n):
        parts.append(dot(q[:, j, :], rhs))
        rhs = rhs - q[:, j, :] * parts[-1]
    return q, upper, backend.xp.stack(parts)


def reduce_rows(matrix: Array, rhs: Array) -> tuple[Array, Array, Array]:
    """R, c and s with |A x − b|² = |R x − c|² + s for every x."""
    q, upper, along = project_rows(matrix, rhs)
    rest = rhs - apply(q, along)
    return upper, along, dot(rest, rest)


def _factor_alone(matrix: Array) -> Array:
    """The modified Gram–Schmidt process without Q, in one pass over the rows for each column."""
    xp, n, tiny = namespace(matrix), matrix.shape[1], float(limits(matrix).tiny)
    # With no entry above 1, no square overflows, and one that underflows was lost in rounding anyway.
    scale = xp.max(xp.abs(backend_of(matrix).stop_gradient(matrix)), axis=0)
    scale = xp.where(scale < tiny, tiny, scale)
    matrix, zeros, rows = matrix * (1 / scale), xp.zeros_like(scale), []
    for j in range(n):
        products = xp.sum(matrix[:, :1, :] * matrix, axis=0)
        is_lost = products[0, :] < tiny / epsilon(matrix)
        inverse = xp.where(is_lost, 0.0, 1 / xp.sqrt(xp.where(is_lost, 1.0, products[0, :])))
        rows.append(xp.concat([zeros[:j, :], products * inverse]))
        if j < n - 1:
            matrix = matrix[:, 1:, :] - matrix[:, :1, :] * (rows[-1][j + 1 :, :] * inverse)
    return xp.stack(rows) * scale


def _gram_schmidt(matrix: Array) -> tuple[Array, Array]:
    """The modified process, whose R is as accurate as Householder's."""
    xp, n = namespace(matrix), matrix.shape[1]
    zeros = backend_of(matrix).full(matrix.shape[1:], 0.0, matrix)
    directions, rows = [], []
    for j in range(n):
        column = matrix[:, 0, :]
        direction = column / nonzero_or_one(norms(column))
        row = xp.sum(direction[:, None, :] * matrix, axis=0)
        directions.append(direction)
        rows.append(xp.concat([zeros[:j, :], row]))
        if j < n - 1:
            matrix = matrix[:, 1:, :] - direction[:, None, :] * row[None, 1:, :]
    return xp.stack(directions, axis=1), xp.stack(rows)
