"""Starting points for the careful stage: one that meets the constraints, and one for the restart."""

from dataclasses import replace
from typing import NamedTuple

from ..._backend import Array, backend_of, namespace
from ..._inputs.constraints import within
from ..._linalg.pseudo_inverse import column_scales, is_feasible
from ..._linalg.qr import triangular_factor
from ..._linalg.stacks import (
    apply,
    epsilon,
    finite_or_zero,
    nonzero_or_one,
    norms,
    spread,
    transpose,
    uneven,
    with_column,
)
from ..iteration.step import bounded_step, moved
from ..iteration.systems import Orthogonal, Subproblem, System
from ..linearisation import Linearisation
from ..objective import Objective
from ..problem import Problem

_NUDGE = 1e-2  # of each parameter: far beyond rounding, and too little to reach another minimum
_APPROACHES = 4  # steps toward the constraints; each is damped a little, and removes what the last one left


class _Search(NamedTuple):
    active: Array
    point: Array
    scale: Array  # in which the next search measures a move
    is_feasible: Array
    is_last: Array


def made_feasible(objective: Objective, start: Array, problem: Problem) -> tuple[Array, Array | bool]:
    """A near point that meets the bounds and the constraints, and whether there is one.

    It is the one that changes the curve least, by the lengths of the Jacobian's columns. Where that search fails, as
    it may if only a very small coefficient can meet a constraint, the constraints' own columns are the measure.
    """
    if problem.constraints is None:
        return start, True
    backend, normals = backend_of(start), problem.constraints.C
    columns = norms(replace(objective, loss="linear").linearise(start, problem).jacobian())
    by_curve = spread(column_scales(finite_or_zero(columns), normals), start.shape[-1])
    no = backend.xp.zeros_like(start[0, :]) > 0
    first = _Search(~no, start, by_curve, no, no)
    found = backend.iterate(_searched, first, (start, objective.held(problem), problem), brief=True)
    return found.point, found.is_feasible


def _searched(search: _Search, given: tuple[Array, Array | None, Problem]) -> _Search:
    (start, held, problem), scale = given, search.scale
    assert problem.constraints is not None
    backend, n, eps, (C, d) = backend_of(start), start.shape[0], epsilon(start), problem.constraints
    xp, own = backend.xp, spread(nonzero_or_one(norms(C)), start.shape[-1])
    lengths = nonzero_or_one(norms(transpose(C / scale)))
    matrix, targets = C / lengths[:, None, :], d / lengths

    def approach(point: Array, _: None) -> tuple[Array, None]:
        rows = triangular_factor(with_column(matrix, finite_or_zero(targets - apply(matrix, point))))[:n, ...]
        subproblem = Subproblem(rows, scale, xp.full_like(point[0, :], eps**0.75), held)
        return moved(point, bounded_step(Orthogonal(eps), subproblem, point, problem.bounds).step, problem.bounds), None

    point = backend.scan(approach, start, None, _APPROACHES)[0]
    # Rounding is that of the start, which may be far larger than the point.
    size = xp.abs(point) + xp.abs(start)
    is_met = is_feasible(C, d - apply(C, point - size), size, own, 10 * n * eps)
    return _Search(~is_met & ~search.is_last, point, own, is_met, xp.ones_like(is_met))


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
    point = system.point(linear._replace(terms=linear.terms._replace(residual=curve / size)))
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
