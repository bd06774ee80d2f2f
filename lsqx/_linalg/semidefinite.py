"""The pseudo-inverse of a normal matrix whose columns are either clearly independent or not at all.

It costs three Cholesky inverses, and then n² for each dependent column. A normal matrix cannot tell a small sine from
zero, so the caller asks the rows themselves, by `sine_of`, before it trusts the rank.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from .._backend import Array, backend_of, namespace
from .cholesky import cholesky_upper, invert_upper
from .normal import in_safe_range
from .stacks import (
    apply,
    apply_transposed,
    as_number,
    diagonal,
    dot,
    epsilon,
    first_of,
    nonzero_or_one,
    norms,
    outer,
    times,
    transpose,
    uneven,
)

_RIDGE_ULPS = 32  # more than the rounding of a matrix of cosines, so that Cholesky gets through a singular one


class Semidefinite(NamedTuple):
    """In units of the columns' lengths. Columns that are left out have zeros in `cosines` and `root`."""

    cosines: Array
    lengths: Array  # 1 for a column of zeros
    is_zero: Array
    independent: Array
    root: Array  # times its transpose, the inverse on the independent columns

    @property
    def inflations(self) -> Array:
        """Of each variance, by collinearity."""
        return namespace(self.root).sum(self.root * self.root, axis=1)

    def coupling(self, weights: Array) -> Array:
        """The combination of independent columns that is nearest to this one of the others."""
        return apply(self.root, apply_transposed(self.root, apply(self.cosines, weights)))

    def sine_of(self, dependent: Array, blocks: Sequence[Callable[[Array], Array]]) -> Array:
        """How far these columns stand out from the independent ones, by the rows themselves, of which each block
        multiplies a vector. It is that of one uneven combination of them, and infinite if any square has left the range
        in which it is sound."""
        xp, squares, shares = namespace(self.root), self.lengths * self.lengths, uneven(self.lengths)
        weights = as_number(dependent & ~self.is_zero, shares) * shares
        vector = weights - self.coupling(weights)
        images = [rows(vector / nonzero_or_one(norms(vector)) / self.lengths) for rows in blocks]
        # A sum of squares that is zero may only have underflowed.
        is_sound = xp.all(in_safe_range(squares) | ~(self.independent | dependent), axis=0)
        for rows in blocks:
            is_sound = is_sound & xp.all(rows(as_number(dependent & self.is_zero, shares) * shares) == 0, axis=0)
        sine = xp.sqrt(sum(dot(image, image) for image in images))
        return xp.where(is_sound & xp.all(self.inflations < xp.inf, axis=0), sine, xp.inf)


class _Dropping(NamedTuple):
    active: Array
    independent: Array
    inverse: Array


class _Projecting(NamedTuple):
    active: Array
    waiting: Array
    place: Array  # of the next null vector
    null_space: Array
    root: Array


def least_ridge(like: Array) -> float:
    return _RIDGE_ULPS * epsilon(like)


def cosines_of(gram: Array, lengths: Array, kept: Array) -> Array:
    factors = namespace(gram).where(kept, 1 / nonzero_or_one(lengths), 0.0)
    return gram * outer(factors, factors)


def semidefinite(gram: Array, most_inflation: float, left_out: Array | None = None) -> Semidefinite:
    """Columns are dropped, the most collinear first, until no variance is inflated beyond the limit."""
    backend, squares = backend_of(gram), diagonal(gram)
    xp, lengths = backend.xp, backend.xp.sqrt(nonzero_or_one(squares))
    present = squares > 0 if left_out is None else (squares > 0) & ~left_out
    cosines = cosines_of(gram, lengths, present)
    rough = invert_upper(cholesky_upper(cosines, xp.where(present, xp.full_like(lengths, least_ridge(gram)), 1.0)))
    inverse = times(rough, transpose(rough))
    first = _Dropping(xp.any(diagonal(inverse) > most_inflation, axis=0), present, inverse)
    independent = backend.iterate(partial(_drop_worst, most_inflation), first, None, brief=True).independent
    kept = as_number(independent, gram)
    root = invert_upper(cholesky_upper(cosines * outer(kept, kept), 1 - kept)) * kept[:, None, :]
    return Semidefinite(cosines, lengths, squares == 0, independent, root)


def _drop_worst(most_inflation: float, state: _Dropping, _: None) -> _Dropping:
    xp, inflations = namespace(state.inverse), diagonal(state.inverse)
    inflations = xp.where(state.independent, inflations, 0.0)
    worst = xp.max(inflations, axis=0)
    chosen = first_of(inflations >= worst)
    column = apply(state.inverse, as_number(chosen, worst))
    independent, inverse = state.independent & ~chosen, state.inverse - outer(column, column / worst)
    goes_on = xp.any(independent & (diagonal(inverse) > most_inflation), axis=0) & xp.isfinite(worst)
    return _Dropping(goes_on, independent, inverse)


def least_norm(factor: Semidefinite, dependent: Array, rcond: Array) -> tuple[Array, Array]:
    """A root of the Moore–Penrose inverse, and an orthonormal null space in the first columns, in the unknowns' units.

    A coupling that the dependence would survive without, to within the sine `rcond`, is taken for rounding.
    """
    backend, root = backend_of(factor.root), factor.root / factor.lengths[:, None, :]
    xp, noise = backend.xp, rcond * backend.xp.sqrt(factor.inflations)
    is_wanted = xp.any(dependent, axis=0)
    first = _Projecting(is_wanted, dependent, xp.zeros_like(is_wanted, dtype=xp.int32), xp.zeros_like(root), root)
    last = backend.iterate(_project_one, first, (factor, noise), brief=True)
    return last.root, last.null_space


def _project_one(state: _Projecting, given: tuple[Semidefinite, Array]) -> _Projecting:
    """Baarda's S-transform, for one more null vector."""
    (factor, noise), backend, chosen = given, backend_of(state.root), first_of(state.waiting)
    xp, unit = backend.xp, as_number(chosen, noise)
    coupling = factor.coupling(unit)
    vector = (unit - xp.where(xp.abs(coupling) <= noise, 0.0, coupling)) / factor.lengths
    for _ in range(2):  # the second pass mends what cancelled in the first
        vector = vector - apply(state.null_space, apply_transposed(state.null_space, vector))
        vector = vector / nonzero_or_one(norms(vector))
    place = as_number(backend.arange(vector.shape[0], vector)[:, None] == state.place, vector)
    waiting = state.waiting & ~chosen
    return _Projecting(
        xp.any(waiting, axis=0),
        waiting,
        state.place + 1,
        state.null_space + outer(vector, place),
        state.root - outer(vector, apply_transposed(state.root, vector)),
    )
