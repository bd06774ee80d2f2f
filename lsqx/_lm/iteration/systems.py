"""The step's linear solve, in two interchangeable forms. Each reduces the rows at a point to an (n, n + 1) matrix."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from ..._backend import Array, namespace
from ..._inputs.constraints import Constraints
from ..._linalg.cholesky import cholesky_upper, invert_upper, solve_lower, solve_symmetric, solve_upper
from ..._linalg.normal import most_inflation
from ..._linalg.pivoting import independent_columns
from ..._linalg.pseudo_inverse import constraint_normals, constraint_rcond
from ..._linalg.qr import triangular_factor
from ..._linalg.semidefinite import cosines_of, least_ridge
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
    nonzero_or_one,
    norms,
    outer,
    times,
    transpose,
    upper_triangle,
    with_column,
)
from ..linearisation import Linearisation
from ..losses import Loss
from ..objective import Objective
from ..problem import Problem

# The least sine at which a column counts as independent, as a power of the Jacobian's error: 1e-9 in float64. It is a
# little below the square root, at which a column's effect on the cost would be lost in rounding.
RCOND_POWER = 0.575
_LEAST_RIDGE, _RIDGE_ULPS = 1e-12, 4  # that keep Cholesky alive on a singular matrix, in float64 and in float32


class Point(NamedTuple):
    cost: Array
    matrix: Array
    norms: Array  # of the Jacobian's columns
    is_walled: Array | None = None  # Poisson's wall holds some expected counts up
    hidden_size: Array | None = None  # squared, of the data and the terms that the matrix does not show


def no_point(system: "System", params: Array, loss: Loss) -> Point:
    """What any start is better than."""
    xp = namespace(params)
    zeros = xp.zeros_like(params)
    is_walled = zeros[0, :] > 0 if loss == "poisson" else None
    return Point(zeros[0, :] + xp.inf, system.blank(zeros), zeros, is_walled, zeros[0, :] if system.hides else None)


class Subproblem(NamedTuple):
    """Minimise |J step − r|² + damping · |scale · step|², with `step = shift` where `held`, and C step = d."""

    matrix: Array
    scale: Array
    damping: Array  # one for each problem, or for each unknown too
    held: Array | None = None
    shift: Array | None = None  # zero where not held
    constraints: Constraints | None = None
    rcond: Array | None = None  # the problem's, for a loop that may drop some problems of the batch


def unbalanced(descent: Array, reaction: Array | None) -> Array:
    """What the constraints leave of a slope. A step crosses them only by rounding, and gains nothing by that."""
    return descent if reaction is None else descent - reaction


class Direction(NamedTuple):
    step: Array
    pivot: Array  # the least squared pivot, in units of `scale`: the damping that would begin to matter
    forces: Array | None = None  # of the constraints: Cᵀ times these is the part of the descent that they balance


@dataclass(frozen=True)
class Normal:
    """[JᵀJ | Jᵀr] and Cholesky: fast, for problems that are well conditioned and unconstrained."""

    hides = False  # its points have a `hidden_size`

    def at(self, rcond: Array | None) -> "Normal":
        """The system for problems that may each have an rcond of their own."""
        return self

    def blank(self, zeros: Array) -> Array:
        """The matrix of no rows at all."""
        return with_column(diagonal_matrix(zeros), zeros)

    def least_damping(self, like: Array) -> float:
        return max(_LEAST_RIDGE, _RIDGE_ULPS * epsilon(like))

    def least_sine(self, norms: Array) -> float:
        """The least at which a column counts as independent: in digits, midway from rounding to what is inverted. The
        pivot of a dependent column gathers the ridges of all those that it depends on."""
        return float((int(norms.shape[0]) * least_ridge(norms) / most_inflation(epsilon(norms))) ** 0.25)

    def evaluate(self, objective: Objective, params: Array, problem: Problem, smoothing: Array | None) -> Point:
        return self.point(objective.linearise(params, problem, smoothing))

    def point(self, linear: Linearisation) -> Point:
        gram = linear.gram()
        xp, matrix = namespace(gram), gram[:-1, ...]
        if linear.factors is not None:
            matrix = matrix * outer(linear.factors, join([linear.factors, xp.ones_like(linear.factors[:1, :1])]))
        cost = gram[-1, -1, :] if linear.terms.costs is None else linear.terms.cost()
        if linear.prior is not None:
            own = self.point(linear.prior)
            cost, matrix = cost + own.cost, matrix + own.matrix
        return Point(cost, matrix, xp.sqrt(diagonal(matrix)), linear.terms.is_walled())

    def with_row(self, matrix: Array, row: Array) -> Array:
        """With one more row of the Jacobian, whose residual is zero."""
        return matrix + outer(row, join([row, namespace(row).zeros_like(row[:1, :])]))

    def sines(self, point: Point) -> Array:
        """The sine of the angle between each column and those before it."""
        cosines = cosines_of(point.matrix[:, :-1, :], point.norms, point.norms > 0)
        return diagonal(cholesky_upper(cosines, namespace(cosines).full_like(point.norms, least_ridge(cosines))))

    def right_side(self, point: Point, descent: Array) -> Array:
        """The matrix's last column for other residuals, of which only Jᵀr is known."""
        return descent

    def squared_change(self, matrix: Array, step: Array) -> Array:
        """The squared change in the residuals that the step is predicted to make, |J step|²."""
        return dot(step, apply(matrix[:, :-1, :], step))

    def descent(self, matrix: Array, step: Array | None = None) -> Array:
        """The linear problem's direction of descent after the step, Jᵀ(r − J step)."""
        return matrix[:, -1, :] if step is None else matrix[:, -1, :] - apply(matrix[:, :-1, :], step)

    def predicted_reduction(self, matrix: Array, step: Array) -> Array:
        """The fall in cost that the linear problem predicts."""
        return dot(step, matrix[:, -1, :] + self.descent(matrix, step))

    def solve(self, subproblem: Subproblem) -> Direction:
        matrix, scale, damping, held, shift, *_ = subproblem
        xp, n = namespace(matrix), scale.shape[0]
        if held is not None:
            free = as_number(~held, matrix)
            matrix = with_column(matrix[:, :n, :] * outer(free, free), self.descent(matrix, shift) * free)
            damping = xp.where(held, 1.0, damping)
        step, reciprocals = solve_symmetric(matrix, damping * scale * scale)
        return Direction(step if shift is None else step + shift, 1 / xp.max(reciprocals * scale, axis=0) ** 2)

    def inverse_root(self, subproblem: Subproblem) -> Array:
        """W such that W Wᵀ Jᵀr is the step, for any residuals."""
        matrix, scale, damping, held, *_ = subproblem
        free = namespace(scale).ones_like(scale) if held is None else as_number(~held, matrix)
        upper = cholesky_upper(matrix[:, :-1, :] * outer(free, free), (damping * free + (1 - free)) * scale * scale)
        return invert_upper(upper) * free[:, None, :]


@dataclass(frozen=True)
class Orthogonal:
    """[R | Qᵀr] and QR: for any conditioning, rank and range, and for constraints."""

    rcond: Array
    pivots: bool = False  # which a step without damping needs, if its columns may be dependent
    hides = False

    def at(self, rcond: Array | None) -> "Orthogonal":
        return self if rcond is None else replace(self, rcond=rcond)

    def blank(self, zeros: Array) -> Array:
        return with_column(diagonal_matrix(zeros), zeros)

    def least_damping(self, like: Array) -> Array | float:
        """rcond times the Jacobian's error: far below the squared pivot of any column that counts as independent."""
        return self.rcond ** (1 + 1 / RCOND_POWER)

    def least_sine(self, norms: Array) -> Array | float:
        return self.rcond

    def evaluate(self, objective: Objective, params: Array, problem: Problem, smoothing: Array | None) -> Point:
        return self.point(objective.linearise(params, problem, smoothing))

    def point(self, linear: Linearisation) -> Point:
        reduced = triangular_factor(with_column(linear.fields(), linear.terms.residual))[:-1, ...]
        xp, upper = namespace(reduced), linear.scaled(reduced[:, :-1, :])
        matrix = with_column(upper, reduced[:, -1, :])
        if linear.prior is not None:
            matrix = triangular_factor(join([matrix, self.point(linear.prior).matrix]))[:-1, ...]
        lengths = norms(matrix[:, :-1, :])
        cost = xp.where(xp.all(xp.isfinite(lengths), axis=0), linear.cost(), xp.nan)
        return Point(cost, matrix, lengths, linear.terms.is_walled())

    def with_row(self, matrix: Array, row: Array) -> Array:
        whole = join([row, namespace(row).zeros_like(row[:1, :])])[None, ...]
        return triangular_factor(join([matrix, whole]))[:-1, ...]

    def sines(self, point: Point) -> Array:
        return namespace(point.norms).abs(diagonal(point.matrix)) / nonzero_or_one(point.norms)

    def right_side(self, point: Point, descent: Array) -> Array:
        """R⁻ᵀJᵀr, on the independent columns."""
        xp, upper = namespace(descent), upper_triangle(point.matrix[:, :-1, :])
        dependent = xp.abs(diagonal(upper)) <= self.rcond * point.norms
        independent = xp.where(dependent, identity(descent.shape[0], upper), upper)
        return solve_lower(independent, xp.where(dependent, 0.0, descent)[:, None, :])[:, 0, :]

    def squared_change(self, matrix: Array, step: Array) -> Array:
        change = apply(matrix[:, :-1, :], step)
        return dot(change, change)

    def descent(self, matrix: Array, step: Array | None = None) -> Array:
        upper, along = matrix[:, :-1, :], matrix[:, -1, :]
        return apply_transposed(upper, along if step is None else along - apply(upper, step))

    def predicted_reduction(self, matrix: Array, step: Array) -> Array:
        change = apply(matrix[:, :-1, :], step)
        return dot(change, 2 * matrix[:, -1, :] - change)

    def solve(self, subproblem: Subproblem) -> Direction:
        (matrix, scale, _, held, shift, constraints, _), reduced = subproblem, _reduced(subproblem)
        xp, n, (rows, moving, blocks, _, lift) = namespace(matrix), scale.shape[0], reduced
        rhs = join([matrix[:, n, :], xp.zeros_like(scale)])
        start = xp.zeros_like(scale) if shift is None else shift * scale
        if constraints is not None:
            start = start + apply(lift, constraints.d - apply(constraints.C / scale, start))
        stacked = [with_column(moving, rhs - apply(rows, start))]
        stacked += [with_column(block, xp.zeros_like(block[:, 0, :])) for block in blocks]
        upper, _ = self._factor(join(stacked), norms(moving[:n, ...]))
        step, forces = start + solve_upper(upper[:, :n, :], upper[:, n:, :])[:, 0, :], None
        if constraints is not None:
            forces = apply_transposed(lift, apply_transposed(rows, rhs - apply(rows, step)))
        step = step / scale if held is None else xp.where(held, 0.0 if shift is None else shift, step / scale)
        return Direction(step, xp.min(xp.abs(diagonal(upper)), axis=0) ** 2, forces)

    def inverse_root(self, subproblem: Subproblem) -> Array:
        """W such that W Wᵀ Jᵀr is the step, for any residuals."""
        _, moving, blocks, normals, _ = _reduced(subproblem)
        xp, scale, held = namespace(moving), subproblem.scale, subproblem.held
        upper, dependent = self._factor(join([moving, *blocks]), norms(moving[: scale.shape[0], ...]))
        root = xp.where(dependent, 0.0, invert_upper(upper))
        root = root if normals is None else root - times(normals, times(transpose(normals), root))
        return (root if held is None else xp.where(held[:, None, :], 0.0, root)) / scale[:, None, :]

    def _factor(self, rows: Array, lengths: Array) -> tuple[Array, Array]:
        """An unknown whose column depends on earlier ones stays still: rounding alone would say where it goes."""
        xp, n = namespace(rows), lengths.shape[0]
        if self.pivots:
            dependent = ~independent_columns(rows[:, :n, :], self.rcond)
            is_dropped = join([dependent, xp.zeros_like(dependent[: rows.shape[1] - n, :])])
            units = xp.where(dependent[:, None, :], identity(rows.shape[1], rows)[:n, ...], 0.0)
            return triangular_factor(join([xp.where(is_dropped, 0.0, rows), units]))[:n, ...], dependent
        upper = triangular_factor(finite_or_zero(rows))[:n, ...]
        dependent = xp.abs(diagonal(upper)) <= self.rcond * xp.where(lengths > 0, lengths, 1.0)
        return xp.where(dependent[:, None, :], identity(rows.shape[1], rows)[:n, ...], upper), dependent


class _Reduced(NamedTuple):
    """A subproblem's rows, in units of its scale."""

    rows: Array  # R above the damping
    moving: Array  # the same, along the directions that are neither held nor constrained
    blocks: list[Array]  # rows that pin the other directions
    normals: Array | None  # of the constraints
    lift: Array | None


def _reduced(subproblem: Subproblem) -> _Reduced:
    matrix, scale, damping, held, _, constraints, _ = subproblem
    xp, n = namespace(matrix), scale.shape[0]
    rows = join([upper_triangle(matrix[:, :n, :]) / scale, identity(n, matrix) * xp.sqrt(damping)])
    moving = rows if held is None else xp.where(held, 0.0, rows)
    blocks = [] if held is None else [diagonal_matrix(as_number(held, rows))]
    if constraints is None:
        return _Reduced(rows, moving, blocks, None, None)
    whole, tolerance = constraints.C / scale, xp.full_like(scale[0, :], constraint_rcond(scale))
    normals, lift, _ = constraint_normals(whole if held is None else xp.where(held, 0.0, whole), tolerance)
    moving = moving - times(times(moving, normals), transpose(normals))
    return _Reduced(rows, moving, [*blocks, transpose(normals)], normals, lift)


System = Normal | Orthogonal
