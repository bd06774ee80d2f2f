"""The search for a point that meets the bounds and the constraints."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

from ..._backend import Array, backend_of, namespace
from ..._inputs.constraints import Bounds, Constraints
from ..._linalg.pseudo_inverse import column_scales
from ..._linalg.qr import triangular_factor
from ..._linalg.stacks import (
    epsilon,
    finite_or_zero,
    identity,
    join,
    nonzero_or_one,
    norms,
    spread,
    transpose,
    with_column,
)
from ..._model.curve import Curve
from ..iteration.step import bounded_step, moved
from ..iteration.systems import Orthogonal, Subproblem
from ..objective import Objective
from ..problem import Problem
from .constraints import on_step

_APPROACHES = 4  # steps toward linear constraints; each is damped a little, and removes what the last one left
_CURVED_APPROACHES = 60  # toward others, with the halvings of those that overshoot
_SOLVED_ULPS = 600  # for each unknown, by which linear equalities may be missed. The fit's first step mends that


class _Search(NamedTuple):
    active: Array
    point: Array
    scale: Array  # in which the next search measures a move
    is_feasible: Array
    is_last: Array


class _Approach(NamedTuple):
    active: Array
    point: Array  # to try next
    best: Array
    miss: Array  # there
    step: Array  # from there
    is_met: Array
    turns: Array


def made_feasible(objective: Objective, start: Array, problem: Problem) -> tuple[Array, Array | bool]:
    """A near point that meets the bounds and the constraints, and whether one was found.

    It is the one that changes the curve least, by the lengths of the Jacobian's columns. Where that search fails, as
    it may if only a very small coefficient can meet a constraint, the constraints' own columns are the measure.
    """
    if problem.constraints is None:
        return start, True
    plain = replace(objective, loss="linear").linearise(start, problem)
    return nearest_feasible(
        objective.relations, start, finite_or_zero(norms(plain.jacobian())), objective.held(problem), problem
    )


def nearest_feasible(
    relations: Curve | None, start: Array, lengths: Array, held: Array | None, problem: Problem
) -> tuple[Array, Array]:
    backend, rows = backend_of(start), on_step(relations, start, problem)
    assert rows is not None
    no = backend.xp.zeros_like(start[0, :]) > 0
    first = _Search(~no, start, spread(column_scales(lengths, rows.C), start.shape[-1]), no, no)
    # Rounding is that of the start, which may be far larger than the point.
    given = start, rows.C, held, problem._replace(p0=start)
    found = backend.iterate(partial(_searched, relations), first, given, brief=True)
    return found.point, found.is_feasible


def _searched(relations: Curve | None, search: _Search, given: tuple[Array, Array, Array | None, Problem]) -> _Search:
    (start, slopes, held, problem), backend = given, backend_of(search.point)
    xp, zero = backend.xp, backend.xp.zeros_like(start[0, :])
    own, lengths = spread(nonzero_or_one(norms(slopes)), start.shape[-1]), norms(transpose(slopes / search.scale))
    first = _Approach(search.active, start, start, zero + xp.inf, xp.zeros_like(start), zero > 0, zero)
    measures = search.scale, own, nonzero_or_one(lengths)
    found = backend.iterate(partial(_approach, relations), first, (*measures, held, problem), brief=True)
    return _Search(~found.is_met & ~search.is_last, found.best, own, found.is_met, xp.ones_like(found.is_met))


def _approach(
    relations: Curve | None, state: _Approach, given: tuple[Array, Array, Array, Array | None, Problem]
) -> _Approach:
    """Gauss–Newton on what the constraints are missed by, with a step that is halved until that falls."""
    (scale, own, lengths, held, problem), point, xp = given, state.point, namespace(state.point)
    rows = on_step(relations, point, problem, xp.abs(problem.p0))
    assert rows is not None
    if relations is None and rows.upper is None:  # a solve spreads the rounding of each unknown over them all
        size = norms(transpose(rows.C / own)) * norms((xp.abs(point) + xp.abs(problem.p0)) * own)
        rows = rows._replace(slack=_SOLVED_ULPS * point.shape[0] * epsilon(point) * size)
    miss, is_met = norms(rows.shortfall() / lengths), rows.are_met()
    is_better = (miss < state.miss) | is_met
    step = xp.where(is_better, _toward(rows, point, scale, held, problem.bounds), state.step / 2)
    best, most = (
        xp.where(is_better, point, state.best),
        _APPROACHES if relations is None else _CURVED_APPROACHES,
    )
    ahead = moved(best, step, problem.bounds)
    active = ~is_met & (state.turns < most) & xp.any(ahead != best, axis=0)
    return _Approach(active, ahead, best, xp.where(is_better, miss, state.miss), step, is_met, state.turns + 1)


def _toward(rows: Constraints, point: Array, scale: Array, held: Array | None, bounds: Bounds | None) -> Array:
    """The shortest step of those that miss the linear constraints least."""
    xp, n, eps = namespace(point), point.shape[0], epsilon(point)
    lengths = nonzero_or_one(norms(transpose(rows.C / scale)))
    matrix, targets = rows.C / lengths[:, None, :], finite_or_zero(rows.shortfall() / lengths)
    damping = xp.full_like(point, eps**0.75)
    if rows.upper is not None:
        # The value at which each row is aimed is one more unknown, which is free between the row's limits.
        zeros, infinite = xp.zeros_like(targets), xp.full_like(point, xp.inf)
        lower, upper = bounds or (-infinite, infinite)
        limits = (xp.where(xp.isnan(side), 0.0, side / lengths) - targets for side in (rows.d, rows.upper))
        bounds = Bounds(*(join([own, side]) for own, side in zip((lower, upper), limits)))
        held = join([infinite < 0 if held is None else held, rows.d >= rows.upper])
        matrix = join([matrix, -identity(targets.shape[0], matrix)], axis=1)
        point, scale, damping = join([point, zeros]), join([scale, zeros + 1]), join([damping, zeros + eps**1.5])
    upper = triangular_factor(with_column(matrix, targets))[: point.shape[0], ...]
    return bounded_step(Orthogonal(eps), Subproblem(upper, scale, damping, held), point, bounds).step[:n, :]


def cost_if_feasible(objective: Objective, params: Array, smoothing: Array | None, problem: Problem) -> Array:
    """Or else infinity."""
    cost, limits = objective.cost(params, problem, smoothing), on_step(objective.relations, params, problem)
    return cost if limits is None else namespace(cost).where(limits.are_met(), cost, float("inf"))
