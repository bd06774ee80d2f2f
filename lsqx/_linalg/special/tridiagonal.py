"""Tridiagonal systems. Row i is `below[i]·x[i−1] + middle[i]·x[i] + above[i]·x[i+1]`; all four arrays are (n, B)."""

from ..._backend import Array, backend_of, namespace
from ..stacks import epsilon, join, spread
from .band import shifted


def by_reduction(below: Array, middle: Array, above: Array, rhs: Array) -> Array:
    """Cyclic reduction: elimination in odd–even order, in log₂ n passes. It exchanges no rows."""
    backend = backend_of(rhs)
    xp, n = backend.xp, rhs.shape[0]
    if n == 1:
        return rhs / middle
    if n % 2 == 0:
        extra = zip((below, middle, above, rhs), (0.0, 1.0, 0.0, 0.0))
        rows = (join([array, backend.full((1, 1), value, rhs)]) for array, value in extra)
        return by_reduction(*rows)[:n, :]
    a, b, c, d = (array[::2, :] for array in (below, middle, above, rhs))
    left, right = -below[1::2, :] / b[:-1, :], -above[1::2, :] / b[1:, :]
    odd = by_reduction(
        left * a[:-1, :],
        middle[1::2, :] + left * c[:-1, :] + right * a[1:, :],
        right * c[1:, :],
        rhs[1::2, :] + left * d[:-1, :] + right * d[1:, :],
    )
    zero = xp.zeros_like(odd[:1, :])
    padded = xp.concat([zero, odd, zero])
    even = (d - a * padded[:-1, :] - c * padded[1:, :]) / b
    return xp.reshape(xp.stack([even, padded[1:, :]], axis=1), (n + 1, even.shape[-1]))[:n, :]


def is_accurate(below: Array, middle: Array, above: Array, rhs: Array, solution: Array) -> Array:
    """Whether the residual is as small as rounding explains."""
    xp = namespace(rhs)
    on_diagonal, before = middle * solution, below * shifted(solution, 1)
    residual = xp.abs(rhs - on_diagonal - before - above * shifted(solution, -1))
    size = xp.max(xp.abs(on_diagonal) + xp.abs(before), axis=0) + xp.max(xp.abs(rhs), axis=0)
    return (xp.max(residual, axis=0) <= 200 * epsilon(rhs) * size) & xp.isfinite(size)


def by_pivoting(below: Array, middle: Array, above: Array, rhs: Array) -> Array:
    """Elimination with row exchanges, one row at a time: for any matrix that is not singular."""
    backend = backend_of(rhs)
    xp, n = backend.xp, rhs.shape[0]
    rows = xp.stack(xp.broadcast_arrays(below, middle, above, rhs), axis=1)
    zero = xp.zeros_like(rows[0, :1, :])

    def advance(row: Array) -> Array:
        return xp.concat([row[1:3, :], zero, row[3:, :]])

    def eliminate(waiting: Array, row: Array) -> tuple[Array, Array]:
        swap = xp.abs(row[0, :]) > xp.abs(waiting[0, :])
        pivot, other = xp.where(swap, row, waiting), xp.where(swap, waiting, row)
        pivot = pivot / pivot[0, :]
        return advance(other - other[0, :] * pivot), pivot

    def substitute(later: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], Array]:
        solved = row[3, :] - row[1, :] * later[0] - row[2, :] * later[1]
        return (solved, later[0]), solved

    following = xp.concat([rows[1:, ...], xp.zeros_like(rows[:1, ...])])
    upper = backend.scan(eliminate, advance(rows[0, ...]), following, n)[1]
    solution = xp.flip(backend.scan(substitute, (zero[0, :], zero[0, :]), xp.flip(upper, axis=0), n)[1], axis=0)
    return xp.where(xp.all(xp.isfinite(solution), axis=0), spread(solution, rows.shape[-1]), xp.nan)
