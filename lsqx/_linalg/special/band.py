"""Symmetric band matrices, stored by rows: `band[i, k]` is the entry (i, i + k), and zero beyond the edge."""

from ..._backend import Array, backend_of, namespace
from ..stacks import apply, dot, join, outer, spread


def band_cholesky(band: Array, rcond: float | None = None) -> Array:
    """R, stored likewise, with RᵀR = matrix. A member that is not positive definite gets NaN.

    With `rcond`, a column whose sine to the span of those before it is no larger gets a row of zeros instead.
    """
    backend = backend_of(band)
    xp, (n, width, batch) = backend.xp, band.shape
    if width == 1:
        return xp.sqrt(band) if rcond is not None else xp.where(band > 0, xp.sqrt(band), xp.nan)

    def eliminate(update: Array, row: Array) -> tuple[Array, Array]:
        """`update` is what earlier rows take from the square that begins at this one."""
        rest = row - update[0, ...]
        if rcond is None:
            factor = rest / xp.sqrt(rest[0, :])
        else:
            kept = rest[0, :] > rcond * rcond * row[0, :]
            factor = xp.where(kept, rest / xp.sqrt(xp.where(kept, rest[0, :], 1.0)), 0.0)
        tail = factor[1:, :]
        update = xp.concat([update[1:, 1:, :] + outer(tail, tail), zeros[1:, :1, :]], axis=1)
        return xp.concat([update, zeros[:1, ...]]), factor

    zeros = backend.full((width, width, batch), 0.0, band)
    return backend.scan(eliminate, zeros, band, n)[1]


def _reciprocal_pivots(factor: Array) -> Array:
    xp, pivots = namespace(factor), factor[:, 0, :]
    return xp.where(pivots == 0, 0.0, 1 / xp.where(pivots == 0, 1.0, pivots))


def band_forward(factor: Array, rhs: Array) -> Array:
    """R⁻ᵀ rhs, for rhs (n, B). A dropped unknown is zero."""
    backend = backend_of(rhs)
    xp, (n, width, _) = backend.xp, factor.shape
    zeros = backend.full((width, max(factor.shape[-1], rhs.shape[-1])), 0.0, rhs)

    def step(owed: Array, item: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        row, reciprocal, value = item
        solved = (value - owed[0, :]) * reciprocal
        return xp.concat([owed[1:, :] + row[1:, :] * solved, zeros[:1, :]]), solved

    return backend.scan(step, zeros, (factor, _reciprocal_pivots(factor), rhs), n)[1]


def band_backward(factor: Array, rhs: Array, free: Array | None = None) -> Array:
    """R⁻¹ rhs. A dropped unknown takes its value from `free`, or is zero."""
    backend = backend_of(rhs)
    xp, (n, width, _) = backend.xp, factor.shape
    reciprocals = _reciprocal_pivots(factor)
    alone = rhs * reciprocals if free is None else xp.where(reciprocals == 0, free, rhs * reciprocals)
    if width == 1:
        return alone

    def step(later: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        solved = item[1] - dot(item[0], later)
        return xp.concat([solved[None, :], later[:-1, :]]), solved

    items = tuple(xp.flip(a, axis=0) for a in (factor[:, 1:, :] * reciprocals[:, None, :], alone))
    return xp.flip(backend.scan(step, backend.full((width - 1, alone.shape[-1]), 0.0, rhs), items, n)[1], axis=0)


def band_solve(factor: Array, rhs: Array) -> Array:
    return band_backward(factor, band_forward(factor, rhs))


def band_of_inverse(factor: Array) -> Array:
    """The entries of (RᵀR)⁻¹ that lie within the band, by Takahashi's recurrence, without the others."""
    backend = backend_of(factor)
    xp, (n, width, batch) = backend.xp, factor.shape
    reciprocals = _reciprocal_pivots(factor)
    if width == 1:
        return (reciprocals * reciprocals)[:, None, :]

    def step(later: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        """`later` is the square of the inverse that begins at the next row."""
        coupling, reciprocal = item
        off = -apply(later, coupling)
        row = xp.concat([(reciprocal * reciprocal - dot(coupling, off))[None, :], off])
        square = xp.concat([row[None, ...], xp.concat([off[:, None, :], later], axis=1)])
        return square[:-1, :-1, :], row

    items = tuple(xp.flip(a, axis=0) for a in (factor[:, 1:, :] * reciprocals[:, None, :], reciprocals))
    return xp.flip(backend.scan(step, backend.full((width - 1, width - 1, batch), 0.0, factor), items, n)[1], axis=0)


def shifted(vector: Array, by: int) -> Array:
    """`vector` (n, B) moved toward its end, or its start if `by` is negative, with zeros coming in."""
    n = vector.shape[0]
    count = min(abs(by), n)
    zeros = spread(backend_of(vector).full((count, 1), 0.0, vector), vector.shape[-1])
    return join([zeros, vector[: n - count, :]] if by > 0 else [vector[count:, :], zeros]) if by else vector
