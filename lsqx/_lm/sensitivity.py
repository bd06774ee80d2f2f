"""How a solution varies with the inputs, by the implicit function theorem, for backends that differentiate."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._backend import Array, Tile, backend_of, named, namespace
from .._driver import Rule
from .._inputs.constraints import within
from .._linalg.cholesky import cholesky_upper, invert_upper
from .._linalg.pseudo_inverse import constraint_normals, constraint_rcond
from .._linalg.stacks import (
    apply,
    apply_transposed,
    as_number,
    diagonal,
    diagonal_matrix,
    dot,
    epsilon,
    finite_or_zero,
    identity,
    limits,
    nonzero_or_one,
    norms,
    outer,
    spread,
    times,
    transpose,
)
from .._model.curve import Curve
from .._result.outputs import factored_from_root
from .._result.status import Status
from .hessian import half_cost
from .iteration.rounding import squared_size
from .known.constraints import constraint_values, on_step
from .objective import Objective
from .problem import Inputs, Problem
from .rank import inverse_of_rows, multipliers, rcond_of
from .scatter import for_errors, known_noise, scatter

_MOST_ERROR = 1e-2  # the Hessian's condition number times the precision, beyond which its inverse has few digits
_MOST_SKEW = 1e-3  # of a Hessian whose diagonal is 1. Rounding leaves a hundredth of this in float32
_CLEAR_OF_ZERO = 100  # times the least number that XLA does not flush
_GAIN_MARGIN = 1e3  # on what the solver's tolerance and rounding may leave of a smooth minimum's cost


class _Found(NamedTuple):
    """The solver's outputs that the derivatives need."""

    params: Array
    status: Array
    dof: Array
    null_space: Array | None
    hessian: Array | None  # if a kernel has found it
    multipliers: Array | None
    rank: Array


def solution_rules(objective: Objective, result: np.dtype) -> tuple[Rule, ...]:
    """Three rules, so that a derivative pays only for the outputs that it uses."""
    objective = objective.reversible()
    return (
        Rule(("params",), _ParamsRule(objective, float(np.finfo(result).eps))),
        Rule(("chi2", "weight_sum"), _MisfitRule(objective), needs=("params",)),
        Rule(("cov", "cov_units", "scatter", "multipliers"), _ErrorsRule(objective), needs=("params",)),
    )


@dataclass(frozen=True)
class _ParamsRule:
    """One Newton step, with the full Hessian, from the solution at `anchor` toward the one at `tile`."""

    objective: Objective
    result_eps: float  # to which the solution has been rounded

    def __call__(self, solved: Tile, anchor: Tile, tile: Tile) -> Tile:
        objective, (params, status, _, null_space, hessian, found, _) = self.objective, named(_Found, solved)
        backend = backend_of(params)
        xp, (before, after) = backend.xp, (objective.prepare(Inputs.of(inputs))[0] for inputs in (anchor, tile))

        held, shift = self._held(params, before, after)
        hessian = backend.hessian(half_cost(objective, before), params) if hessian is None else hessian
        scale = xp.sqrt(nonzero_or_one(xp.abs(backend.stop_gradient(diagonal(hessian)))))
        force = -backend.gradient(half_cost(_as_tangent(objective, params), after), params)
        normals = None
        if (rows := on_step(objective.relations, params, before)) is not None and after.constraints is not None:
            is_active = (found != 0) | (rows.d == rows.top)
            slopes = xp.where(held | ~is_active[:, None, :], 0.0, rows.C)
            normals, lift, _ = constraint_normals(slopes / scale, xp.full_like(scale[0], constraint_rcond(scale)))
            lift, balanced = lift / scale[:, None, :], -backend.gradient(half_cost(objective, before), params)
            forces = apply_transposed(lift, xp.where(held, 0.0, balanced))

            def work(problem: Problem) -> Callable[[Array], Array]:
                return lambda point: dot(forces, constraint_values(objective, point, problem))

            force = force - backend.gradient(work(after), params)
            hessian = hessian if objective.relations is None else hessian + backend.hessian(work(before), params)
            limit = xp.where(rows.d > -rows.top, after.constraints.d, after.constraints.top)
            miss = xp.where(is_active, limit, 0.0) - constraint_values(objective, params + shift, after)
            shift = shift + apply(lift, xp.where(is_active, miss, 0.0))
        if normals is not None or objective.held(before) is not None:
            force = force - apply(xp.where(held[:, None, :], 0.0, hessian), shift)
        free = ~held[:, None, :] & ~held[None, ...]
        matrix = xp.where(free, hessian, 0.0) / outer(scale, scale) + diagonal_matrix(as_number(held, params))
        if null_space is not None:
            # Any curvature will do along what the data leave free, since no force acts there.
            vectors = backend.stop_gradient(xp.where(held[:, None, :], 0.0, null_space)) * scale[:, None, :]
            vectors = vectors / nonzero_or_one(norms(vectors))
            matrix = matrix + times(vectors, transpose(vectors))
        force, is_promised = xp.where(held, 0.0, force) / scale, status == int(Status.SUCCESS)
        step, is_definite = _solve_along(matrix, force, normals, is_promised)
        # On a kink the cost still slopes, and Newton's step is not how the minimum moves.
        gain = backend.stop_gradient(dot(force, step))
        is_known = is_definite & (gain <= self._negligible_gain(params, scale, before, Inputs.of(anchor).tol))
        is_known = is_known & ~xp.any(~held & _underflows(objective, params, scale), axis=0)
        # Each triangle is found by another path through the model, so they differ where either has underflowed.
        is_known = is_known & xp.all(xp.abs(matrix - transpose(matrix)) < _MOST_SKEW, axis=(0, 1))
        # Only a success gets NaN, so that a dead pixel does not spoil the gradient of a whole batch.
        return {"params": shift + step / scale * xp.where(is_promised & ~is_known, xp.nan, xp.ones_like(scale))}

    def _negligible_gain(self, params: Array, scale: Array, problem: Problem, tol: Array) -> Array:
        xp, eps = namespace(params), max(self.objective.rounding(params).values, self.result_eps)
        size = squared_size(scale, params, self.objective.with_y_squares(problem))
        share = xp.maximum(_GAIN_MARGIN * tol, xp.full_like(tol, self.objective.rounding(params).jacobian ** 0.5))
        return share * problem.size_of(self.objective.cost(params, problem)) + _GAIN_MARGIN * eps * (eps * size)

    def _held(self, params: Array, before: Problem, after: Problem) -> tuple[Array, Array]:
        """The unknowns that are fixed or on a bound, and how far they move with what holds them."""
        xp, fixed = namespace(params), self.objective.fixed(params)
        held, target = xp.zeros_like(params, dtype=xp.bool), params
        if before.bounds is not None and after.bounds is not None:
            held, (lower, upper) = before.bounds.touches(params), after.bounds
            target = xp.where(params <= before.bounds.lower, lower, xp.where(held, upper, params))
        if fixed is not None:
            inside = within(before.bounds, before.p0) == before.p0
            held, target = held | fixed, xp.where(fixed & inside, after.p0, target)
        return held, target - params


@dataclass(frozen=True)
class _Tangent(Curve):
    """The curve to first order about a point. It is read only for its values."""

    curve: Curve
    about: Array

    def values(self, params: Array, tile: Tile) -> Array:
        values, columns, factors, _ = self.curve.linearise(self.about, tile, None).dense(params.shape[0])
        slopes = (finite_or_zero(own if factors is None else own * factors[i, :]) for i, own in enumerate(columns))
        return values + sum(slope * (params - self.about)[i, :] for i, slope in enumerate(slopes))


def _as_tangent(objective: Objective, params: Array) -> Objective:
    """Reverse mode would hand the model a change as small as a variance, which underflows on its way through a power.
    The fit's own columns were found for changes of 1."""
    is_needed = objective.curve.has_few_columns and limits(params).bits <= 32
    return replace(objective, curve=_Tangent(objective.curve, params)) if is_needed else objective


def _underflows(objective: Objective, params: Array, scale: Array) -> Array:
    """In reverse mode the model is handed an unknown's variance as its change, and a square multiplies the two."""
    xp, size = namespace(params), namespace(params).abs(params) * scale
    is_tiny = xp.abs(params) / scale / scale < _CLEAR_OF_ZERO * xp.finfo(params.dtype).smallest_normal
    return is_tiny & (size > 1) & ~objective.linear_mask(params)


def _solve_along(matrix: Array, force: Array, normals: Array | None, is_wanted: Array) -> tuple[Array, Array]:
    """matrix⁻¹ force, within the directions that are orthogonal to `normals`; and whether the matrix is positive
    definite there, and clear of its rounding. If it is not definite, the step is zero, except that one which
    `is_wanted` still depends on the force."""
    xp, n = namespace(matrix), matrix.shape[0]
    if normals is not None:
        across = times(normals, transpose(normals))
        along = identity(n, matrix) - across
        matrix, force = times(along, times(matrix, along)) + across, apply(along, force)
    definite = xp.all(diagonal(cholesky_upper(backend_of(matrix).stop_gradient(matrix))) > 0, axis=0)
    root = invert_upper(cholesky_upper(xp.where(definite, matrix, identity(n, matrix))))
    has_digits = xp.max(xp.sum(root * root, axis=1), axis=0) * epsilon(root) < _MOST_ERROR
    return apply(root, apply_transposed(root, xp.where(definite | is_wanted, force, 0.0))), definite & has_digits


@dataclass(frozen=True)
class _MisfitRule:
    objective: Objective

    def __call__(self, solved: Tile, anchor: Tile, tile: Tile) -> Tile:
        problem, weights = self.objective.prepare(Inputs.of(tile))
        chi2 = self.objective.chi2(named(_Found, tile).params, problem)
        return {"chi2": chi2, "weight_sum": weights.total(chi2)}


@dataclass(frozen=True)
class _ErrorsRule:
    objective: Objective

    def __call__(self, solved: Tile, anchor: Tile, tile: Tile) -> Tile:
        objective, inputs, (*_, dof, _, _, forces, rank) = self.objective, Inputs.of(tile), named(_Found, solved)
        params, problem = spread(named(_Found, tile).params, dof.shape[0]), objective.prepare(inputs)[0]
        known = known_noise(objective, inputs.weighting.is_absolute, params[0, :])
        linear, pulls = for_errors(objective, params, problem, known)
        # From the rows themselves, since a triangular factor has no derivative where the rank is deficient.
        rows = linear.rows()
        inverse = inverse_of_rows(objective, rows[:, :-1, :], params, rcond_of(objective, params, rank), problem)
        return factored_from_root(inverse.w) | {
            "scatter": scatter(pulls, linear.cost(), dof, known),
            "multipliers": multipliers(
                objective, rows, inverse, params, problem, None if forces is None else forces != 0
            ),
        }
