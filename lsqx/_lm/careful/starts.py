"""Starting points for the careful stage: one that meets the constraints, and one for the restart."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

from ..._backend import Array, backend_of, namespace
from ..._inputs.constraints import Bounds, Constraints, within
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
    uneven,
    with_column,
)
from ..iteration.step import bounded_step, moved
from ..iteration.systems import Orthogonal, Subproblem, System
from ..known.constraints import on_step
from ..linearisation import Linearisation
from ..objective import Objective
from ..problem import Problem

_NUDGE = 1e-2  # of each parameter: far beyond rounding, and too little to reach another minimum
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
    return nearest_feasible(objective, start, finite_or_zero(norms(plain.jacobian())), problem)


def nearest_feasible(objective: Objective, start: Array, lengths: Array, problem: Problem) -> tuple[Array, Array]:
    backend, rows = backend_of(start), on_step(objective, start, problem)
    assert rows is not None
    no = backend.xp.zeros_like(start[0, :]) > 0
    first = _Search(~no, start, spread(column_scales(lengths, rows.C), start.shape[-1]), no, no)
    # Rounding is that of the start, which may be far larger than the point.
    given = start, rows.C, objective.held(problem), problem._replace(p0=start)
    found = backend.iterate(partial(_searched, objective), first, given, brief=True)
    return found.point, found.is_feasible


def _searched(objective: Objective, search: _Search, given: tuple[Array, Array, Array | None, Problem]) -> _Search:
    (start, slopes, held, problem), backend = given, backend_of(search.point)
    xp, zero = backend.xp, backend.xp.zeros_like(start[0, :])
    own, lengths = spread(nonzero_or_one(norms(slopes)), start.shape[-1]), norms(transpose(slopes / search.scale))
    first = _Approach(search.active, start, start, zero + xp.inf, xp.zeros_like(start), zero > 0, zero)
    measures = search.scale, own, nonzero_or_one(lengths)
    found = backend.iterate(partial(_approach, objective), first, (*measures, held, problem), brief=True)
    return _Search(~found.is_met & ~search.is_last, found.best, own, found.is_met, xp.ones_like(found.is_met))


def _approach(
    objective: Objective, state: _Approach, given: tuple[Array, Array, Array, Array | None, Problem]
) -> _Approach:
    """Gauss–Newton on what the constraints are missed by, with a step that is halved until that falls."""
    (scale, own, lengths, held, problem), point, xp = given, state.point, namespace(state.point)
    rows = on_step(objective, point, problem)
    assert rows is not None
    if objective.relations is None and rows.upper is None:  # a solve spreads the rounding of each unknown over them all
        size = norms(transpose(rows.C / own)) * norms((xp.abs(point) + xp.abs(problem.p0)) * own)
        rows = rows._replace(slack=_SOLVED_ULPS * point.shape[0] * epsilon(point) * size)
    miss, is_met = norms(rows.shortfall() / lengths), rows.are_met()
    is_better = (miss < state.miss) | is_met
    step = xp.where(is_better, _toward(rows, point, scale, held, problem.bounds), state.step / 2)
    best, most = (
        xp.where(is_better, point, state.best),
        _APPROACHES if objective.relations is None else _CURVED_APPROACHES,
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


def restart_from(
    objective: Objective, system: System, linear: Linearisation, params: Array, problem: Problem
) -> tuple[Array, Array, Array]:
    """A start near `params`, at which `linear` is the plain weighted problem; a size for each unknown; and the
    lengths of the columns at `params`.

    The curve's heights are scaled to the data's. By Euler's identity, the Gauss–Newton step that would double the curve
    doubles each height and moves nothing else. So that needs no record, and finds those of `abs(a - b * exp(-t))` too.
    """
    xp = namespace(params)
    curve, data = (finite_or_zero(values) * problem.root for values in (linear.values, problem.y))
    size = nonzero_or_one(norms(curve))
    point = system.point(linear._replace(terms=linear.terms._replace(residual=curve / size), prior=None))
    lengths, least = finite_or_zero(point.norms), xp.full_like(size, system.least_damping(size))
    step = system.solve(Subproblem(point.matrix, nonzero_or_one(lengths), least, objective.held(problem))).step
    is_height, ratio = xp.abs(step * size - params) < xp.abs(params) / 2, norms(data) / size
    ratio = xp.where(xp.any(is_height, axis=0) & (ratio > 0) & (ratio < xp.inf), ratio, 1.0)
    scaled = within(problem.bounds, xp.where(is_height, params * ratio, params))
    # A change that matters as much as the residuals do. A peak's position may be far larger than that.
    misfit = xp.sqrt(objective.misfit(norms(data - ratio * curve) ** 2, problem))
    natural = xp.where(lengths > 0, misfit / nonzero_or_one(xp.where(is_height, lengths, lengths * ratio)), xp.inf)
    restart = _nudged(objective, scaled, natural, problem)
    return restart, xp.maximum(xp.abs(restart), finite_or_zero(natural)), lengths


def _nudged(objective: Objective, params: Array, natural: Array, problem: Problem) -> Array:
    """`params`, each moved by its own small amount, which breaks any symmetry between them."""
    xp, held = namespace(params), objective.held(problem)
    size = xp.where((params == 0) | (natural < xp.abs(params)), natural, params)
    if problem.bounds is not None:  # of a zero that has no effect, only its range can tell the size
        size = xp.where(xp.isfinite(size), size, problem.bounds.upper - problem.bounds.lower)
    change = _NUDGE * uneven(params) * xp.where(xp.isfinite(size), size, _NUDGE)
    if problem.bounds is not None:
        change = xp.where(within(problem.bounds, params + change) == params, -change, change)
    return within(problem.bounds, params + (change if held is None else xp.where(held, 0.0, change)))
