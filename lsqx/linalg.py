"""Batched factorisations. Matrices lie on the last two axes and vectors on the last, and batches broadcast.

A member that cannot be factorised gets NaN, and disturbs no other. Nothing raises or hangs on bad numbers.
"""

import numpy as np

from ._backend import Array, Tile, backend_of, namespace, on_its_device
from ._driver import find_placement
from ._inputs.arrays import (
    ArrayLike,
    as_array,
    as_real,
    check_number,
    choose_precision,
    is_complex,
    like_kind,
    own_precision,
)
from ._inputs.constraints import real_columns, real_pairs
from ._inputs.limits import check_unknown_count
from ._linalg.cholesky import cholesky_upper, solve_lower, solve_upper
from ._linalg.pseudo_inverse import default_rcond, pseudo_inverse
from ._linalg.special import band, square, tridiagonal
from ._linalg.stacks import diagonal, diagonal_mask, epsilon, finite_or_zero, join, spread, times, transpose
from ._linear.batched import run_batched
from ._result.reader import complex_from

__all__ = [
    "cho_solve",
    "cho_solve_banded",
    "cholesky",
    "cholesky_banded",
    "gershgorin",
    "pinv",
    "solve_symmetric",
    "solve_toeplitz",
    "solve_tridiagonal",
]
_MOST_DENSE_TOEPLITZ = 4000  # unknowns: its factors then take half a gigabyte


@on_its_device
def cholesky(A: ArrayLike) -> Array:
    """The lower factor `L` with `L Lᴴ = A`, read from the lower triangle of `A`, `(..., n, n)`.

    It is all NaN for a member that is not positive definite.
    """
    return run_batched((_cholesky,), {"A": (_square(A, "A"), 2)})["result"]


@on_its_device
def cho_solve(L: ArrayLike, b: ArrayLike) -> Array:
    """The solution of `A x = b`, given `L = cholesky(A)` and `b`, `(..., n)`."""
    factor = _square(L, "L")
    return run_batched((_cho_solve,), {"L": (factor, 2), "b": (_vector(as_array(b, "b"), "b", factor.shape[-1]), 1)})[
        "result"
    ]


@on_its_device
def pinv(A: ArrayLike, *, rcond: ArrayLike = None, return_rank: bool = False) -> ArrayLike:
    """The Moore–Penrose inverse of `A`, `(..., m, n)`, and its rank if that is asked for.

    A column is dependent when the sine of its angle to the others is at most `rcond`, whatever its units. By
    default that is the level of rounding. A member that is not finite gives NaN, and rank 0.
    """
    matrix = as_array(A, "A")
    if matrix.ndim < 2 or 0 in matrix.shape[-2:]:
        raise ValueError(f"A has shape {tuple(matrix.shape)}, but (..., m, n) was expected")
    widest = find_placement([matrix]).widest_float
    epsilons = (float(np.finfo(dtype).eps) for dtype in (own_precision(matrix) or widest, widest))
    level = np.asarray(default_rcond(*matrix.shape[-2:], *epsilons)) if rcond is None else check_number("rcond", rcond)
    outputs = run_batched(
        (_pinv,), {"A": (matrix, 2), "rcond": (backend_of(level).cast(level, np.dtype("float32")), 0)}, 16
    )
    return (outputs["result"], outputs["rank"]) if return_rank else outputs["result"]


@on_its_device
def cholesky_banded(ab: ArrayLike, *, lower: bool = False) -> Array:
    """The Cholesky factor of a real symmetric band matrix. Both are stored as SciPy does, `(..., bands, n)`.

    By default `ab[u + i - j, j] == A[i, j]`, for `u` diagonals above the main one; with `lower`,
    `ab[i - j, j] == A[i, j]`. The factor is all NaN for a member that is not positive definite.
    """
    return run_batched((_factor_lower if lower else _factor_upper,), {"ab": (_bands(ab, "ab"), 2)}, 4)["result"]


@on_its_device
def cho_solve_banded(factor: ArrayLike, b: ArrayLike, *, lower: bool = False) -> Array:
    """The solution of `A x = b`, given `factor = cholesky_banded(ab, lower=lower)` and `b`, `(..., n)`."""
    bands = _bands(factor, "factor")
    arrays = {"factor": (bands, 2), "b": (_vector(as_real(b, "b"), "b", bands.shape[-1]), 1)}
    return run_batched((_solve_lower if lower else _solve_upper,), arrays, 4)["result"]


@on_its_device
def solve_tridiagonal(below: ArrayLike, diagonal: ArrayLike, above: ArrayLike, b: ArrayLike) -> Array:
    """The solution of a real tridiagonal system. `diagonal` and `b` are `(..., n)`; the others, `(..., n - 1)`.

    The fast method exchanges no rows, and a member whose residual shows that it had to is solved again, more
    slowly. A singular member gives NaN.
    """
    middle = as_real(diagonal, "diagonal")
    if middle.ndim == 0 or middle.shape[-1] == 0:
        raise ValueError(f"diagonal has shape {tuple(middle.shape)}, but (..., n) was expected")
    n = middle.shape[-1]
    others = {"below": (below, n - 1), "above": (above, n - 1), "b": (b, n)}
    arrays = {name: (_vector(as_real(value, name), name, length), 1) for name, (value, length) in others.items()}
    return run_batched((_reduce, _pivot), {"diagonal": (middle, 1)} | arrays, 4)["result"]


@on_its_device
def solve_symmetric(A: ArrayLike, b: ArrayLike) -> Array:
    """The solution of `A x = b`, for a symmetric or Hermitian `A`, `(..., n, n)`, that may be indefinite.

    Both triangles are read. A member that is singular, but for rounding, gives NaN.
    """
    matrix = _square(A, "A")
    check_unknown_count(n := matrix.shape[-1])
    arrays = {"A": (matrix, 2), "b": (_vector(as_array(b, "b"), "b", n), 1)}
    # One matrix is factorised once for each tile, which may then hold many vectors.
    return run_batched((_solve, _solve_in_any_units), arrays, 8 if matrix.ndim > 2 else 2 / n)["result"]


@on_its_device
def solve_toeplitz(c: ArrayLike, b: ArrayLike) -> Array:
    """The solution of `T x = b`, where `T` is constant along its diagonals. `c`, `(..., n)`, is its first column.

    Its first row is `conj(c)`, unless `c` is a tuple `(column, row)`, as for SciPy. Levinson's recursion takes n²
    steps. A member on which that fails, as where `c[0]` is zero, is solved as a dense matrix if n is at most 4,000.
    One that is singular, or too large for that, gives NaN.
    """
    is_pair = isinstance(c, tuple) and len(c) == 2 and all(np.ndim(part) for part in c)
    column = as_array(c[0] if is_pair else c, "c")
    if column.ndim == 0 or (n := column.shape[-1]) == 0:
        raise ValueError(f"c has shape {tuple(column.shape)}, but (..., n) was expected")
    arrays = {"c": (column, 1), "b": (_vector(as_array(b, "b"), "b", n), 1)}
    arrays |= {"r": (_vector(as_array(c[1], "c's row"), "c's row", n), 1)} if is_pair else {}
    if n > _MOST_DENSE_TOEPLITZ:
        return run_batched((_toeplitz, _toeplitz_refined), arrays)["result"]
    is_one = all(array.ndim == 1 for key, (array, _) in arrays.items() if key != "b")
    stages = _toeplitz, _toeplitz_refined, _toeplitz_as_dense
    return run_batched(stages, arrays, (8, 8, 8 if is_one else 8 * n))["result"]


@on_its_device
def gershgorin(A: ArrayLike) -> tuple[Array, Array]:
    """`(centers, radii)`, each `(..., n)`: every eigenvalue of `A` lies in one of these discs, one for each row."""
    matrix = _square(A, "A")
    placement = find_placement([matrix])
    with placement.entered():
        matrix = placement.place(matrix, like_kind(choose_precision(placement, None, matrix, []).result, matrix))
        xp = namespace(matrix)
        off_diagonal = xp.where(diagonal_mask(matrix.shape[-1], matrix)[..., 0], 0.0, xp.abs(matrix))
        return xp.linalg.diagonal(matrix) + 0, xp.sum(off_diagonal, axis=-1)


def _square(value: ArrayLike, name: str) -> Array:
    matrix = as_array(value, name)
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2] or matrix.shape[-1] == 0:
        raise ValueError(f"{name} has shape {tuple(matrix.shape)}, but (..., n, n) was expected")
    return matrix


def _bands(value: ArrayLike, name: str) -> Array:
    bands = as_real(value, name)
    if bands.ndim < 2 or 0 in bands.shape[-2:]:
        raise ValueError(f"{name} has shape {tuple(bands.shape)}, but (..., bands, n) was expected")
    return bands


def _vector(array: Array, name: str, length: int) -> Array:
    if array.ndim == 0 or array.shape[-1] != length:
        raise ValueError(f"{name} has shape {tuple(array.shape)}, but (..., {length}) was expected")
    return array


def _real_form(matrix: Array) -> Array:
    return real_pairs(real_columns(matrix))


def _from_pairs(values: Array) -> Array:
    return complex_from(values[::2, ...], values[1::2, ...])


def _cholesky(A: Array) -> Tile:
    xp, index = namespace(A), backend_of(A).arange(A.shape[0], A)
    mirrored = xp.conj(transpose(A)) if is_complex(A) else transpose(A)
    matrix = xp.where((index[:, None] >= index[None, :])[..., None], A, mirrored)
    lower = transpose(cholesky_upper(_real_form(matrix) if is_complex(A) else matrix))
    lower = xp.where(xp.all((diagonal(lower) > 0) & xp.isfinite(diagonal(lower)), axis=0), lower, xp.nan)
    return {"result": _from_pairs(lower[:, ::2, :]) if is_complex(A) else lower}


def _cho_solve(L: Array, b: Array) -> Tile:
    as_complex = is_complex(L) or is_complex(b)
    lower, rhs = (_real_form(L), real_pairs(b)) if as_complex else (L, b)
    solution = solve_upper(transpose(lower), solve_lower(transpose(lower), rhs[:, None, :]))[:, 0, :]
    return {"result": _from_pairs(solution) if as_complex else solution}


def _square_solution(A: Array, b: Array, balances: bool) -> tuple[Array, Array]:
    if not (is_complex(A) or is_complex(b)):
        return square.solve_square(A, b, balances)
    solution, loss = square.solve_square(_real_form(A), real_pairs(b), balances)
    return _from_pairs(solution), loss


def _solve(A: Array, b: Array) -> Tile:
    xp, (solution, loss) = namespace(b), _square_solution(A, b, False)
    return {"result": solution, "pending": spread(xp.astype(loss > epsilon(loss) ** 0.5, xp.int8), solution.shape[-1])}


def _solve_in_any_units(A: Array, b: Array) -> Tile:
    xp, (plain, loss), (balanced, other) = namespace(b), *(_square_solution(A, b, own) for own in (False, True))
    solution = xp.where(other < loss, balanced, plain)
    return {"result": solution, "pending": xp.zeros_like(solution[0, :], dtype=xp.int8)}


def _diagonals(c: Array, r: Array | None, b: Array) -> list[Array]:
    """The column, the row and `b`, in one type."""
    backend, arrays = backend_of(b), [c, r if r is not None else namespace(c).conj(c) if is_complex(c) else c, b]
    dtype = np.result_type(*(backend.numpy_dtype(array.dtype) for array in arrays))
    return [backend.cast(array, dtype) for array in arrays]


def _toeplitz(c: Array, b: Array, r: Array | None = None) -> Tile:
    xp, (column, row, rhs) = namespace(b), _diagonals(c, r, b)
    solution, size = square.by_levinson(column, row, rhs)
    is_solved = square.is_solved(column, row, rhs, solution, size)
    return {"result": solution, "pending": xp.astype(~is_solved, xp.int8)}


def _toeplitz_refined(c: Array, b: Array, r: Array | None = None) -> Tile:
    """The recursion loses digits on an indefinite matrix, and refinement mostly wins them back."""
    xp, (column, row, rhs) = namespace(b), _diagonals(c, r, b)
    solution, size = square.by_levinson(column, row, rhs)
    solution = solution + square.by_levinson(column, row, rhs - square.toeplitz_times(column, row, solution))[0]
    is_solved = square.is_solved(column, row, rhs, solution, size * epsilon(size) ** 0.5)
    is_open = ~is_solved & (rhs.shape[0] <= _MOST_DENSE_TOEPLITZ)
    return {"result": xp.where(is_solved, solution, xp.nan), "pending": xp.astype(is_open, xp.int8)}


def _toeplitz_as_dense(c: Array, b: Array, r: Array | None = None) -> Tile:
    xp, (column, row, rhs) = namespace(b), _diagonals(c, r, b)
    solution = _square_solution(square.toeplitz_matrix(column, row), rhs, False)[0]
    return {"result": solution, "pending": xp.zeros_like(solution[0, :], dtype=xp.int8)}


def _pinv(A: Array, rcond: Array) -> Tile:
    xp, as_complex = namespace(A), is_complex(A)
    finite, matrix = xp.all(xp.isfinite(A), axis=(0, 1)), finite_or_zero(A)
    inverse = pseudo_inverse(_real_form(matrix) if as_complex else matrix, rcond)
    result = xp.where(finite, times(inverse.w, transpose(inverse.q)), xp.nan)
    rank = xp.where(finite, inverse.rank // (1 + as_complex), xp.zeros_like(inverse.rank))
    return {"result": _from_pairs(result[:, ::2, :]) if as_complex else result, "rank": rank}


def _by_rows(bands: Array, lower: bool) -> Array:
    """SciPy's storage as ours, without whatever stood in its unused corner."""
    width = bands.shape[0]
    diagonals = (band.shifted(bands[k, ...], k) if lower else bands[width - 1 - k, ...] for k in range(width))
    return namespace(bands).stack([band.shifted(d, -k) for k, d in enumerate(diagonals)], axis=1)


def _factor(bands: Array, lower: bool) -> Tile:
    xp, factor = namespace(bands), band.band_cholesky(_by_rows(bands, lower))
    diagonals = [band.shifted(factor[:, k, :], 0 if lower else k) for k in range(factor.shape[1])]
    definite = xp.all((diagonals[0] > 0) & xp.isfinite(diagonals[0]), axis=0)
    return {"result": xp.where(definite, xp.stack(diagonals if lower else diagonals[::-1]), xp.nan)}


def _factor_lower(ab: Array) -> Tile:
    return _factor(ab, lower=True)


def _factor_upper(ab: Array) -> Tile:
    return _factor(ab, lower=False)


def _solve_lower(factor: Array, b: Array) -> Tile:
    return {"result": band.band_solve(_by_rows(factor, lower=True), b)}


def _solve_upper(factor: Array, b: Array) -> Tile:
    return {"result": band.band_solve(_by_rows(factor, lower=False), b)}


def _padded(below: Array, above: Array, like: Array) -> tuple[Array, Array]:
    zero = namespace(like).zeros_like(like[:1, :1])
    return join([zero, below]), join([above, zero])


def _reduce(below: Array, diagonal: Array, above: Array, b: Array) -> Tile:
    xp, (below, above) = namespace(b), _padded(below, above, b)
    solution = tridiagonal.by_reduction(below, diagonal, above, b)
    is_accurate = tridiagonal.is_accurate(below, diagonal, above, b, solution)
    return {"result": solution, "pending": xp.astype(~is_accurate, xp.int8)}


def _pivot(below: Array, diagonal: Array, above: Array, b: Array) -> Tile:
    xp, (below, above) = namespace(b), _padded(below, above, b)
    solution = tridiagonal.by_pivoting(below, diagonal, above, b)
    return {"result": solution, "pending": xp.zeros_like(solution[0, :], dtype=xp.int8)}
