"""The rank-revealing pseudo-inverse of a design matrix, under equality constraints.

It is plain arithmetic on a fixed choice of independent columns, so its derivative is the right one at
constant rank.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from .._backend import Array, backend_of, batch_first, batch_last, namespace
from .cholesky import invert_upper
from .pivoting import independent_columns
from .qr import qr
from .stacks import (
    apply,
    as_number,
    count,
    diagonal_matrix,
    epsilon,
    finite_or_zero,
    join,
    nonzero_or_one,
    norms,
    power_of_two,
    times,
    transpose,
)

_CONSTRAINT_ULPS = 30  # a few times what forming and factorising a row leaves in each entry
_ROUNDING_ULPS = 8  # of a null vector's length, that its product with the columns may keep
_MOST_HARM = 0.01  # to the image of a solution, which refinement then mends
_FOLLOWINGS = 4  # each gains the digits that the condition number leaves, which are three or more

# For A of full column rank, gives Q with orthonormal columns and W with A W = Q.
Orthogonalise = Callable[[Array], tuple[Array, Array]]


def by_qr(matrix: Array) -> tuple[Array, Array]:
    q, upper = qr(matrix)
    return q, invert_upper(upper)


def by_svd(matrix: Array) -> tuple[Array, Array]:
    # LAPACK's SVD may never return from an infinite entry.
    u, values, vt = namespace(matrix).linalg.svd(batch_first(finite_or_zero(matrix)), full_matrices=False)
    return batch_last(u), transpose(batch_last(vt)) / batch_last(values)


def default_rcond(rows: int, n: int, given_eps: float, working_eps: float) -> float:
    """The sine that rounding, of the matrix as it was given and in its factorisation, can explain."""
    return math.sqrt(n) * (2 * given_eps + (4 + math.sqrt(rows)) * working_eps)


def constraint_rcond(unknowns: Array) -> float:
    """The sine below which a constraint on these (n, B) only repeats the others, but for rounding."""
    return _CONSTRAINT_ULPS * math.sqrt(unknowns.shape[0]) * epsilon(unknowns)


class Basic(NamedTuple):
    """The inverse on independent columns alone. Other columns of `q` and `w` are zero."""

    q: Array
    w: Array
    independent: Array


class PseudoInverse(NamedTuple):
    """The solution is `lift d + w qᵀ (b − A lift d)`, and its covariance `w wᵀ`."""

    q: Array
    w: Array
    lift: Array | None  # (n, k, B): the least change that meets the constraints
    null_space: Array
    rank: Array
    constraint_rank: Array
    scale: Array  # of each column
    condition: Array  # one over the least sine between a column and the others, dependent ones aside


def basic_inverse(
    matrix: Array, rcond: Array, orthogonalise: Orthogonalise = by_qr, lengths: Array | None = None
) -> Basic:
    independent = independent_columns(matrix, rcond, lengths)
    if not backend_of(matrix).compiles and backend_of(matrix).surely_all(independent):
        return Basic(*orthogonalise(matrix), independent)
    kept = as_number(independent, matrix)
    # Each dependent column gives way to a unit vector in a row of its own.
    q, w = orthogonalise(join([matrix * kept, diagonal_matrix(1 - kept)]))
    return Basic(q[: matrix.shape[0], ...], w * kept[:, None, :], independent)


def constraint_normals(constraints: Array, rcond: Array) -> tuple[Array, Array, Array]:
    """An orthonormal basis (n, k, B) of the rows of C, a right inverse of C, and its rank."""
    lengths = power_of_two(norms(transpose(constraints)))
    basic = basic_inverse(transpose(constraints) / lengths, rcond)
    # Rounding in the row of an unknown that no constraint has would give it a column, even if it has no data either.
    backend, is_absent = backend_of(constraints), norms(constraints) == 0
    q = basic.q - backend.stop_gradient(backend.xp.where(is_absent[:, None, :], basic.q, 0.0))
    return q, times(q, transpose(basic.w)) / lengths, count(basic.independent)


def pseudo_inverse(
    design: Array,
    rcond: Array,
    constraints: Array | None = None,
    held: Array | None = None,
    orthogonalise: Orthogonalise = by_qr,
    noise: Array | None = None,
    lengths: Array | None = None,
) -> PseudoInverse:
    """`constraints` is C (k, n, B). `held` masks unknowns that do not move; they count as constraints. `noise` is the
    sine by which the dependent columns stand out, where that is known to be less than `rcond`. `lengths` stand in for
    the columns' own, as the unknowns' units."""
    xp, rows = namespace(design), design.shape[0]
    blocks, normals, lift = [], None, None
    known = count(backend_of(design).full((1, design.shape[-1]), False, design, xp.bool) if held is None else held)
    if held is not None:
        design = xp.where(held, 0.0, design)
        constraints = None if constraints is None else xp.where(held, 0.0, constraints)
        blocks.append(diagonal_matrix(as_number(held, design)))
    own = norms(design)
    scale = column_scales(own if lengths is None else xp.where(own > 0, lengths, 0.0), constraints)
    design = design / scale
    if constraints is not None:
        # The data speak along the constraints and the normals across them: one plain problem of both.
        normals, lift, independent_constraints = constraint_normals(constraints / scale, rcond)
        design = design - times(times(design, normals), transpose(normals))
        blocks.append(transpose(normals))
        known = known + independent_constraints
    whole = join([design, *blocks]) if blocks else design
    basic = basic_inverse(whole, rcond, orthogonalise)
    sensitivity = norms(transpose(basic.w))
    w = basic.w if normals is None else basic.w - times(normals, times(transpose(normals), basic.w))
    w = (w if held is None else xp.where(held[:, None, :], 0.0, w)) / scale[:, None, :]
    null_space = _null_space(whole, basic, (rcond if noise is None else noise) * sensitivity, scale)
    lift = None if lift is None else lift / scale[:, None, :]
    if backend_of(whole).compiles or not backend_of(whole).surely_all(basic.independent):
        moves = _without_effect(null_space, whole, basic, scale)
        moves = moves if held is None else xp.where(held[:, None, :], 0.0, moves)

        def least(root: Array, sizes: Array | float) -> Array:
            return _if_as_good(without_null_part(root, null_space, moves), root, sizes, whole, scale, rcond)

        w, lift = least(w, 1.0), None if lift is None else least(lift, norms(lift * scale[:, None, :]))
    return PseudoInverse(
        q=basic.q[:rows, ...],
        w=w,
        lift=lift,
        null_space=null_space,
        rank=count(basic.independent),
        constraint_rank=known,
        scale=scale,
        condition=xp.max(sensitivity * norms(whole), axis=0),
    )


def column_scales(lengths: Array, constraints: Array | None) -> Array:
    """Powers of two near the columns' lengths. A column without data takes its unit from the constraints."""
    xp = namespace(lengths)
    if constraints is not None:
        rows = norms(transpose(xp.where(lengths > 0, constraints / nonzero_or_one(lengths), 0.0)))
        shares = xp.where(rows[:, None, :] > 0, constraints / nonzero_or_one(rows)[:, None, :], 0.0)
        beside = xp.where(lengths > 0, 0.0, norms(shares))
        # Deep in a gap, no row leads to a column with data. Those at the gap's edge then set the unit.
        usual = xp.where(xp.any(beside > 0, axis=0), xp.max(beside, axis=0), xp.max(lengths, axis=0))
        deep = usual * norms(constraints / nonzero_or_one(norms(transpose(constraints)))[:, None, :])
        lengths = xp.where(lengths > 0, lengths, xp.where(beside > 0, beside, deep))
    return power_of_two(lengths)


def is_feasible(constraints: Array, targets: Array, point: Array, scale: Array, rcond: Array) -> Array:
    """Whether C point = d, but for rounding."""
    xp = namespace(point)
    size = norms(transpose(constraints / scale)) * norms(point * scale) + xp.abs(targets)
    return xp.all(xp.abs(apply(constraints, point) - targets) <= 30 * rcond * size, axis=0)


def _null_space(matrix: Array, basic: Basic, noise: Array, scale: Array) -> Array:
    """An orthonormal basis in the first columns, in the unknowns' own units."""
    backend = backend_of(matrix)
    xp = backend.xp
    if not backend.compiles and backend.surely_all(basic.independent):
        return xp.zeros_like(basic.w)
    dependent = as_number(~basic.independent, matrix)
    coupling = times(basic.w, times(transpose(basic.q), matrix * dependent))
    # An SVD spreads more rounding than `noise` allows for, and one round of refinement takes it out.
    coupling = coupling + times(basic.w, times(transpose(basic.q), matrix * dependent - times(matrix, coupling)))
    # A coupling that the dependence would survive without is rounding. Left in, it would make a determined
    # unknown look free, and a change of units could magnify it without limit.
    negligible = xp.abs(coupling) <= noise[:, None, :]
    coupling = coupling - backend.stop_gradient(xp.where(negligible, coupling, 0.0))
    vectors = (diagonal_matrix(dependent) - coupling) / scale[:, None, :]
    basis = orthonormalised(times(vectors / power_of_two(norms(vectors)), to_front(dependent)))[0]
    # Units that are hundreds of decades apart can leave a vector far too long, and a product with it would overflow.
    return basis / xp.maximum(backend.stop_gradient(norms(basis)), xp.ones_like(scale[:1, :]))


def _without_effect(null_space: Array, matrix: Array, basic: Basic, scale: Array) -> Array:
    """The null vectors, with the independent unknowns following exactly. Where those are ill-conditioned, the couplings
    that were dropped add up, and a move along the tidy vectors would spoil the fit."""
    backend, units = backend_of(matrix), scale[:, None, :]
    matrix, q, w, tidy = map(backend.stop_gradient, (matrix, basic.q, basic.w, null_space * units))
    rounding = _ROUNDING_ULPS * epsilon(tidy) * norms(tidy)

    def refine(change: Array, _: None) -> tuple[Array, None]:
        effect = times(transpose(q), times(matrix, tidy - change))
        # To follow mere rounding would bring back the couplings that units can magnify.
        return change + times(w, backend.xp.where(norms(effect) > rounding, effect, 0.0)), None

    change = backend.scan(refine, backend.xp.zeros_like(tidy), None, _FOLLOWINGS)[0]
    return null_space - change / backend.stop_gradient(units)


def _if_as_good(least: Array, root: Array, sizes: Array | float, matrix: Array, scale: Array, rcond: Array) -> Array:
    """`least`, unless it fits worse than `root`, whose images have these `sizes`. Where the columns' lengths are many
    decades apart, the rounding of a vast unknown lands on the others, and only the basic solution is sound."""
    backend, units = backend_of(matrix), scale[:, None, :]
    change, before = (backend.stop_gradient(own * units) for own in (least - root, root))
    allowed = _MOST_HARM * sizes
    # The root of a normal matrix does not show what the rows make of a long move.
    is_short = (rcond * norms(change) <= allowed) | (norms(change) <= 2 * norms(before))
    return backend.xp.where(backend.xp.all((norms(times(matrix, change)) <= allowed) & is_short, axis=0), least, root)


def to_front(chosen: Array) -> Array:
    """The matrix that moves the columns marked 1 in `chosen` (n, B) to the front, and drops the others."""
    backend = backend_of(chosen)
    place = backend.xp.cumulative_sum(chosen, axis=0) - 1
    columns = as_number(backend.arange(chosen.shape[0], chosen), chosen)
    return as_number(place[:, None, :] == columns[None, :, None], chosen) * chosen[:, None, :]


def orthonormalised(vectors: Array) -> tuple[Array, Array]:
    """`vectors` times a triangle, and that triangle. Rows and columns of zeros stay exactly zero."""
    unused = diagonal_matrix(as_number(norms(vectors) == 0, vectors))
    rough = by_qr(join([vectors, unused]))[1]
    vectors = times(vectors, rough)
    # A second pass mends what the first left of the conditioning.
    fine = by_qr(join([vectors, unused]))[1]
    return times(vectors, fine), times(rough, fine)


def without_null_part(matrix: Array, null_space: Array, moves: Array | None = None) -> Array:
    """Baarda's S-transform, which turns any solution into the one of least norm. It may go along `moves` instead."""
    return matrix - times(null_space if moves is None else moves, times(transpose(null_space), matrix))
