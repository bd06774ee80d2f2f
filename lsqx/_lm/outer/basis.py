"""All the digits of QR from normal equations, which blocks can add up.

Where the sums are ill conditioned, they are taken again of the columns times a triangle that the first sums gave. Those
columns are nearly orthogonal, so their normal matrix loses nothing. It is the shifted Cholesky QR of Fukaya and others.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from ..._backend import Array, backend_of, namespace
from ..._linalg.cholesky import cholesky_upper, invert_upper
from ..._linalg.normal import most_inflation
from ..._linalg.stacks import (
    as_number,
    diagonal,
    epsilon,
    finite_or_zero,
    identity,
    spread,
    times,
    with_column,
)
from ..iteration.systems import Point
from .elimination import Sums

LEAST_SINE_POWER = 0.4  # of the precision, for a normal matrix that is a sum of many


def _upper(matrix: Array) -> Array:
    """Cholesky's factor, with any right-hand sides. A column of zeros gets a 1."""
    xp, squares = namespace(matrix), diagonal(matrix)
    ridge = matrix.shape[0] * epsilon(matrix) ** (2 * LEAST_SINE_POWER) * squares
    return cholesky_upper(matrix, xp.where(squares > 0, ridge, 1.0))


def basis_for(gram: Array) -> Array:
    """The identity, unless normal equations need a better one."""
    xp, basis = namespace(gram), invert_upper(_upper(gram))
    inflation = xp.max(xp.sum(basis * basis, axis=1) * diagonal(gram), axis=0)
    is_needed = (inflation > most_inflation(epsilon(gram))) & (inflation < xp.inf)
    return xp.where(is_needed, basis, identity(gram.shape[0], gram))


class _Reading(NamedTuple):
    active: Array
    is_first: Array
    basis: Array
    point: Point


def point_of(sums_in: Callable[[Array], Sums], blank: Point) -> Point:
    """With [R | Qᵀr] for its matrix. `sums_in` takes a basis, and stands only once in a compiled loop."""
    backend, yes = backend_of(blank.norms), blank.cost > 0
    first = _Reading(yes, yes, spread(identity(blank.norms.shape[0], blank.norms), 1), blank)
    return backend.iterate(partial(_read, sums_in), first, (), brief=True).point


def _read(sums_in: Callable[[Array], Sums], reading: _Reading, _: tuple[()]) -> _Reading:
    xp, sums, k = namespace(reading.basis), sums_in(reading.basis), reading.basis.shape[0]
    rows = finite_or_zero(_upper(with_column(sums.matrix, sums.descent)))
    rows = rows * as_number(diagonal(sums.matrix) > 0, rows)[:, None, :]
    matrix = with_column(times(rows[:, :k, :], invert_upper(reading.basis)), rows[:, k, :])
    basis = basis_for(sums.matrix)
    again = reading.is_first & xp.any(basis != reading.basis, axis=(0, 1)) & xp.isfinite(sums.cost)
    point = Point(sums.cost, matrix, xp.sqrt(sums.squares), hidden_size=sums.y_squares + sums.own_terms)
    return _Reading(again, xp.zeros_like(again), basis, point)
