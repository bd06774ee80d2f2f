"""The step's linear solve, in two interchangeable forms. Each reduces the rows at a point to an (n, n + 1) matrix."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from ..._backend import Array, backend_of, namespace
from ..._inputs.constraints import Constraints
from ..._linalg.cholesky import solve_lower, solve_symmetric, solve_upper
from ..._linalg.pseudo_inverse import constraint_normals
from ..._linalg.qr import triangular_factor
from ..._linalg.stacks import (
    apply,
    apply_transposed,
    as_number,
    diagonal,
    diagonal_matrix,
    dot,
    epsilon,
    finite_or_zero,
    identity,
    join,
    norms,
    outer,
    times,
    transpose,
    upper_triangle,
    with_column,
)
from ..objective import Objective
from ..problem import Problem

# The least sine at which a column counts as independent, as a power of the Jacobian's error: 1e-9 in float64. It is a
# little below the square root, at which a column's effect on the cost would be lost in rounding.
RCOND_POWER = 0.575
_LEAST_RIDGE, _RIDGE_ULPS = 1e-12, 4  # that keep Cholesky alive on a singular matrix, in float64 and in float32
_CONSTRAINT_ULPS = 30  # the rounding below which a constraint repeats the others


class Point(NamedTuple):
    cost: Array
    matrix: Array
    norms: Array  # of the Jacobian's columns


def no_point(params: Array) -> Point:
    """What any start is better than."""
    xp = namespace(params)
    zeros = xp.zeros_like(params)
    return Point(zeros[0, :] + xp.inf, with_column(diagonal_matrix(zeros), zeros), zeros)


class Subproblem(NamedTuple):
    """Minimise |J step − r|² + damping · |scale · step|², with `step = shift` where `held`, and C step = d."""

    matrix: Array
    scale: Array
    damping: Array
    held: Array | None = None
    shift: Array | None = None  # zero where not held
    constraints: Constraints | None = None


class Direction(NamedTuple):
    step: Array
    pivot: Array  # the least squared pivot, in units of `scale`: the damping that would begin to matter
    reaction: Array | float = 0.0  # the part of the descent direction that the constraints balance


@dataclass(frozen=True)
class Normal:
    """[JᵀJ | Jᵀr] and Cholesky: fast, for problems that are well conditioned and unconstrained."""

    fastest_fall = 0.1  # of the damping: ordinary problems are soon near enough for Gauss–Newton
    accelerates = False  # a second pass over the observations would cost more than it saves

    def least_damping(self, like: Array) -> float:
        return max(_LEAST_RIDGE, _RIDGE_ULPS * epsilon(like))

    def evaluate(self, objective: Objective, params: Array, problem: Problem, curvature_floor: Array | None) -> Point:
        backend, n = backend_of(params), params.shape[0]
        linear = objective.linearise(params, problem, curvature_floor)
        if isinstance(linear.columns, list):
            gram = backend.gram([*linear.columns, linear.terms.residual])
        else:
            rows = with_column(linear.jacobian(), linear.terms.residual)
            gram = times(transpose(rows), rows)
        matrix = gram[:n, ...]
        if linear.factors is not None:
            matrix = matrix * outer(linear.factors, join([linear.factors, backend.xp.ones_like(params[:1, :1])]))
        cost = gram[n, n, :] if linear.terms.costs is None else linear.cost()
        return Point(cost, matrix, backend.xp.sqrt(diagonal(matrix)))

    def with_gradient(self, point: Point, gradient: Array) -> Array:
        """The matrix for other residuals, of which only Jᵀr is known."""
        return with_column(point.matrix[:, :-1, :], gradient)

    def descent(self, matrix: Array, step: Array | None = None) -> Array:
        """Jᵀ(r − J step)."""
        return matrix[:, -1, :] if step is None else matrix[:, -1, :] - apply(matrix[:, :-1, :], step)

    def predicted_reduction(self, matrix: Array, step: Array) -> Array:
        """The fall in cost that the linear problem predicts."""
        return dot(step, matrix[:, -1, :] + self.descent(matrix, step))

    def solve(self, subproblem: Subproblem) -> Direction:
        matrix, scale, damping, held, shift, _ = subproblem
        xp, n = namespace(matrix), scale.shape[0]
        if held is not None:
            free = as_number(~held, matrix)
            matrix = with_column(matrix[:, :n, :] * outer(free, free), self.descent(matrix, shift) * free)
            damping = xp.where(held, 1.0, damping)
        step, reciprocals = solve_symmetric(matrix, damping * scale * scale)
        return Direction(step if shift is None else step + shift, 1 / xp.max(reciprocals * scale, axis=0) ** 2)


@dataclass(frozen=True)
class Orthogonal:
    """[R | Qᵀr] and QR: for any conditioning, rank and range, and for constraints."""

    rcond: float
    fastest_fall = 1 / 3  # Nielsen's: hard problems do better when the damping falls gently
    accelerates = True

    def least_damping(self, like: Array) -> float:
        """rcond times the Jacobian's error: far below the squared pivot of any column that counts as independent."""
        return self.rcond ** (1 + 1 / RCOND_POWER)

    def evaluate(self, objective: Objective, params: Array, problem: Problem, curvature_floor: Array | None) -> Point:
        linear = objective.linearise(params, problem, curvature_floor)
        xp, n = namespace(params), params.shape[0]
        reduced = triangular_factor(with_column(linear.fields(), linear.terms.residual))[:n, ...]
        upper = linear.scaled(reduced[:, :n, :])
        matrix, lengths = with_column(upper, reduced[:, n, :]), norms(upper)
        return Point(xp.where(xp.all(xp.isfinite(lengths), axis=0), linear.cost(), xp.nan), matrix, lengths)

    def with_gradient(self, point: Point, gradient: Array) -> Array:
        """[R | c] for other residuals, of which only Jᵀr is known: c = R⁻ᵀJᵀr, on the independent columns."""
        xp, upper = namespace(gradient), upper_triangle(point.matrix[:, :-1, :])
        dependent = xp.abs(diagonal(upper)) <= self.rcond * point.norms
        independent = xp.where(dependent, identity(gradient.shape[0], upper), upper)
        return join([upper, solve_lower(independent, xp.where(dependent, 0.0, gradient)[:, None, :])], axis=1)

    def descent(self, matrix: Array, step: Array | None = None) -> Array:
        upper, along = matrix[:, :-1, :], matrix[:, -1, :]
        return apply_transposed(upper, along if step is None else along - apply(upper, step))

    def predicted_reduction(self, matrix: Array, step: Array) -> Array:
        change = apply(matrix[:, :-1, :], step)
        return dot(change, 2 * matrix[:, -1, :] - change)

    def solve(self, subproblem: Subproblem) -> Direction:
        matrix, scale, damping, held, shift, constraints = subproblem
        xp, n = namespace(matrix), scale.shape[0]
        rows = join([upper_triangle(matrix[:, :n, :]) / scale, identity(n, matrix) * xp.sqrt(damping)])
        rhs = join([matrix[:, n, :], xp.zeros_like(scale)])
        start = xp.zeros_like(scale) if shift is None else shift * scale
        moving, blocks = rows, []
        if held is not None:
            moving = xp.where(held, 0.0, rows)
            blocks.append(diagonal_matrix(as_number(held, matrix)))
        if constraints is not None:
            whole = constraints.C / scale
            tolerance = xp.full_like(damping, _CONSTRAINT_ULPS * math.sqrt(n) * epsilon(matrix))
            normals, lift, _ = constraint_normals(whole if held is None else xp.where(held, 0.0, whole), tolerance)
            start = start + apply(lift, constraints.d - apply(whole, start))
            moving = moving - times(times(moving, normals), transpose(normals))
            blocks.append(transpose(normals))
        stacked = [with_column(moving, rhs - apply(rows, start))]
        stacked += [with_column(block, xp.zeros_like(block[:, 0, :])) for block in blocks]
        step, pivot = self._solve_rows(join(stacked), norms(moving[:n, ...]))
        step, reaction = step + start, 0.0
        if constraints is not None:
            pull = apply_transposed(rows, rhs - apply(rows, step))
            reaction = apply_transposed(whole, apply_transposed(lift, pull)) * scale
        step = step / scale
        return Direction(
            step if held is None else xp.where(held, 0.0 if shift is None else shift, step), pivot, reaction
        )

    def _solve_rows(self, rows: Array, lengths: Array) -> tuple[Array, Array]:
        """An unknown whose column depends on earlier ones stays still: rounding alone would say where it goes."""
        xp, n = namespace(rows), lengths.shape[0]
        upper = triangular_factor(finite_or_zero(rows))[:n, ...]
        pivots = xp.abs(diagonal(upper))
        dependent = pivots <= self.rcond * xp.where(lengths > 0, lengths, 1.0)
        still = with_column(identity(n, rows), xp.zeros_like(lengths[:, :1]))
        upper = xp.where(dependent[:, None, :], still, upper)
        step = solve_upper(upper[:, :n, :], upper[:, n:, :])[:, 0, :]
        return step, xp.min(xp.where(dependent, 1.0, pivots), axis=0) ** 2


System = Normal | Orthogonal
