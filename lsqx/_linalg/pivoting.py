"""Finding the rank by diagonal pivoting, with a test that is free of units.

A column is dependent when the sine of its angle to the span of those already chosen is at most `rcond`.
"""

from .._backend import Array, backend_of, namespace
from .cholesky import cholesky_upper, invert_upper
from .qr import triangular_factor
from .stacks import apply, apply_transposed, as_number, diagonal, nonzero_or_one, norms, outer


def independent_columns(matrix: Array, rcond: Array, lengths: Array | None = None) -> Array:
    """A mask (n, B) of columns that span all the others. They may be what is left of columns with these `lengths`."""
    backend = backend_of(matrix)
    xp, (rows, n, batch) = backend.xp, matrix.shape
    matrix = backend.stop_gradient(matrix)
    work = matrix / nonzero_or_one(norms(matrix) if lengths is None else lengths)
    if rows >= n:
        work = triangular_factor(work)
        if _clearly_independent(work, rcond):
            return backend.full((n, batch), True, matrix, xp.bool)

    def choose(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        work, chosen = state
        pick, length = _pivot(xp.sum(work * work, axis=0), chosen, rcond)
        direction = apply(work, as_number(pick, work)) / length
        return (work - outer(direction, apply_transposed(work, direction)), chosen | pick), None

    nothing = backend.full((n, batch), False, matrix, xp.bool)
    return backend.scan(choose, (work, nothing), None, min(rows, n))[0][1] if rows else nothing


def square_root(gram: Array, rcond: Array) -> Array:
    """R with RᵀR = gram, whose rows beyond the rank are exactly zero. It need not be triangular."""
    backend = backend_of(gram)
    xp, (n, _, batch) = backend.xp, gram.shape
    scale = xp.sqrt(nonzero_or_one(backend.stop_gradient(diagonal(gram))))
    work = gram / scale[:, None, :] / scale[None, ...]
    if not backend.compiles and _clearly_independent(upper := cholesky_upper(work), rcond):
        return upper * scale

    def eliminate(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        work, chosen = state
        pick, length = _pivot(diagonal(work), chosen, rcond)
        row = apply(work, as_number(pick, work)) / length
        return (work - outer(row, row), chosen | pick), row

    nothing = backend.full((n, batch), False, gram, xp.bool)
    return backend.scan(eliminate, (work, nothing), None, n)[1] * scale


def _pivot(squares: Array, chosen: Array, rcond: Array) -> tuple[Array, Array]:
    """A mask of the longest column left (none if that is dependent), and its length."""
    backend = backend_of(squares)
    xp = backend.xp
    squares = xp.where(chosen, 0.0, squares)
    longest = xp.astype(xp.argmax(squares, axis=0), xp.int32)
    pick = (backend.arange(squares.shape[0], squares)[:, None] == longest) & (squares > rcond * rcond)
    return pick, xp.sqrt(nonzero_or_one(xp.sum(xp.where(pick, squares, 0.0), axis=0)))


def _clearly_independent(upper: Array, rcond: Array) -> bool:
    """Whether every unit column stands well clear of all the others, so that no order could reject one."""
    backend = backend_of(upper)
    if backend.compiles:
        return False
    inverse = invert_upper(upper)
    return backend.surely_all(namespace(upper).sum(inverse * inverse, axis=1) * (rcond * rcond) < 0.25)
