"""Constraints about a point, as linear ones on the step from it; and the way back to them after a step."""

from functools import partial
from typing import NamedTuple

from ..._backend import Array, backend_of, namespace
from ..._inputs.constraints import Constraints
from ..._linalg.pseudo_inverse import constraint_normals, constraint_rcond
from ..._linalg.stacks import apply, dot, epsilon, finite_or_zero, join, norms, spread, times
from ..._model.curve import Curve, with_slopes
from ..iteration.step import moved
from ..objective import Objective
from ..problem import Problem

_ULPS = 10  # for each unknown, of the terms of a constraint, by which rounding may miss it
_LEAST_COSINE = 0.1  # between a step and the change that it makes. At less, the secant may be far too steep
_MOST_CORRECTIONS = 8  # Newton's, after a step. One that needs more was too long


def constraint_values(objective: Objective, params: Array, problem: Problem) -> Array:
    """(k, B)."""
    assert problem.constraints is not None
    C, backend = problem.constraints.C, backend_of(params)
    if objective.relations is None:
        return apply(C, params)
    found = backend.spelt_out(objective.relations.values(params, problem.model), C.shape[1] - params.shape[0])
    return apply(C, join([params, found]))


def on_step(relations: Curve | None, params: Array, problem: Problem, sizes: Array | float = 0.0) -> Constraints | None:
    """The step must also make up for what `params` misses them by, so rounding does not build up. Where a relation
    has no value, the limits are NaN. `sizes` are those of larger numbers, whose rounding `params` may carry."""
    if problem.constraints is None:
        return None
    xp, n, (C, lower, upper, _) = namespace(params), params.shape[0], problem.constraints
    slopes, eps, sizes = C[:, :n, :], epsilon(params), xp.abs(params) + sizes
    values, size = apply(slopes, params), apply(xp.abs(slopes), sizes)
    if relations is not None:
        rest, eps = C[:, n:, :], max(eps, relations.accuracy.values)
        found, inner = with_slopes(relations, rest.shape[1], params, problem.model, problem.bounds)
        inner = finite_or_zero(inner)
        values, slopes = values + apply(rest, found), slopes + times(rest, inner)
        size = size + apply(xp.abs(rest), xp.abs(found) + apply(xp.abs(inner), sizes))
    return Constraints(slopes, lower - values, None if upper is None else upper - values, _ULPS * n * eps * size)


def normals_for_errors(objective: Objective, params: Array, problem: Problem) -> Array | None:
    """Those of the equalities. An inequality, like a bound, leaves the errors as they are."""
    if (rows := on_step(objective.relations, params, problem)) is None or (given := problem.constraints) is None:
        return None
    return rows.C if given.upper is None else rows.equalities(given.d == given.upper, given.d).C


def secant_row(change: Array, step: Array, scale: Array) -> Array:
    """The row whose square gives the constraints' reaction this change over this step, as BFGS has it; or zeros, unless
    they clearly bend against the step. Without it, steps along a tight curve overshoot."""
    xp, turn = namespace(step), dot(change, step)
    is_clear = turn > _LEAST_COSINE * norms(change / scale) * norms(step * scale)
    return xp.where(is_clear, change / xp.sqrt(xp.where(is_clear, turn, 1.0)), 0.0)


class _Restoring(NamedTuple):
    active: Array
    params: Array
    miss: Array  # of the rows that are to be corrected
    slopes: Array
    is_chosen: Array
    is_met: Array
    turns: Array


def restored(
    objective: Objective, params: Array, is_held: Array, scale: Array, problem: Problem
) -> tuple[Array, Array, Array]:
    """A point close by that meets the constraints, and is on a limit of each that `is_held`; whether one was found;
    and their slopes there. A step needs this where they curve, or where it was bent past one."""
    first = _looked_at(objective, params, is_held, namespace(params).zeros_like(params[0, :]), problem)
    found = backend_of(params).iterate(partial(_correct, objective), first, (scale, problem), brief=True)
    return found.params, found.is_met, found.slopes


def _looked_at(objective: Objective, params: Array, is_chosen: Array, turns: Array, problem: Problem) -> _Restoring:
    xp, rows = namespace(params), on_step(objective.relations, params, problem)
    assert rows is not None
    is_chosen = is_chosen | (xp.abs(rows.shortfall()) > rows.slack)
    # To chase one row's rounding would disturb another whose terms are far smaller.
    miss = xp.where(is_chosen & (xp.abs(rows.resting()[1]) > rows.slack), rows.resting()[1], 0.0)
    active = xp.any(miss != 0, axis=0) & (turns < _MOST_CORRECTIONS)
    return _Restoring(active, params, miss, spread(rows.C, params.shape[-1]), is_chosen, rows.are_met(), turns)


def _correct(objective: Objective, state: _Restoring, given: tuple[Array, Problem]) -> _Restoring:
    (scale, problem), params, xp = given, state.params, namespace(state.params)
    slopes, held = xp.where(state.is_chosen[:, None, :], state.slopes, 0.0), objective.held(problem)
    held = held if problem.bounds is None else held | problem.bounds.touches(params)
    slopes = slopes if held is None else xp.where(held, 0.0, slopes)
    lift = constraint_normals(slopes / scale, xp.full_like(scale[0, :], constraint_rcond(scale)))[1]
    change = finite_or_zero(apply(lift, state.miss) / scale)
    params = moved(params, change if held is None else xp.where(held, 0.0, change), problem.bounds)
    return _looked_at(objective, params, state.is_chosen, state.turns + 1, problem)
