"""Starting points for the careful stage: one that meets the constraints, and others for a second attempt."""

from dataclasses import replace

from ..._backend import Array, backend_of, namespace
from ..._inputs.constraints import within
from ..._linalg.pseudo_inverse import is_feasible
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
from ..iteration.systems import Orthogonal, Point, Subproblem, System
from ..objective import Objective
from ..problem import Problem

_NUDGE = 1e-2  # of each parameter: far beyond rounding, and too little to reach another minimum
_UNKNOWN_SIZE = 0.1  # for a parameter at zero that has no effect there
_APPROACHES = 4  # steps toward the constraints; each is damped a little, and removes what the last one left


def made_feasible(start: Array, held: Array | None, problem: Problem) -> tuple[Array, Array | bool]:
    """The nearest point that meets the bounds and the constraints, and whether there is one."""
    if problem.constraints is None:
        return start, True
    backend, n, eps, (C, d) = backend_of(start), start.shape[0], epsilon(start), problem.constraints
    xp, scale = backend.xp, spread(nonzero_or_one(norms(C)), start.shape[-1])
    lengths = nonzero_or_one(norms(transpose(C / scale)))
    matrix, targets = C / lengths[:, None, :], d / lengths

    def approach(point: Array, _: None) -> tuple[Array, None]:
        rows = triangular_factor(with_column(matrix, finite_or_zero(targets - apply(matrix, point))))[:n, ...]
        subproblem = Subproblem(rows, nonzero_or_one(norms(rows[:, :n, :])), xp.full_like(point[0, :], eps**0.75), held)
        return moved(point, bounded_step(Orthogonal(eps), subproblem, point, problem.bounds).step, problem.bounds), None

    point = backend.scan(approach, start, None, _APPROACHES)[0]
    # Rounding is that of the start, which may be far larger than the point.
    size = xp.abs(point) + xp.abs(start)
    return point, is_feasible(C, d - apply(C, point - size), size, scale, 10 * n * eps)


def nudged(objective: Objective, params: Array, lengths: Array, cost: Array, problem: Problem) -> Array:
    """`params`, each moved by its own small amount, which breaks any symmetry between them."""
    xp = namespace(params)
    # A change that matters as much as the residuals do. A peak's position may be far larger than that.
    natural = xp.where(lengths > 0, xp.sqrt(cost) / nonzero_or_one(lengths), xp.inf)
    size = xp.where((params == 0) | (natural < xp.abs(params)), natural, params)
    change = _NUDGE * uneven(params) * xp.where(xp.isfinite(size), size, _UNKNOWN_SIZE)
    if problem.bounds is not None:
        change = xp.where(within(problem.bounds, params + change) == params, -change, change)
    held = objective.held(problem)
    return within(problem.bounds, params + (change if held is None else xp.where(held, 0.0, change)))


def at_the_datas_height(objective: Objective, system: System, params: Array, problem: Problem) -> tuple[Array, Point]:
    """`params` with the curve's heights scaled to the size of the data, and the linear problem before that.

    By Euler's identity, the Gauss–Newton step that would double the curve doubles each height and moves nothing else.
    So this needs no record, and finds the heights of `abs(a - b * exp(-k * t))` too.
    """
    xp, linear = namespace(params), replace(objective, loss="linear").linearise(params, problem)
    curve, data = (finite_or_zero(values) * problem.root for values in (linear.values, problem.y))
    size = nonzero_or_one(norms(curve))
    point = system.point(linear._replace(terms=linear.terms._replace(residual=curve / size)))
    least = xp.full_like(size, system.least_damping(size))
    step = system.solve(Subproblem(point.matrix, nonzero_or_one(point.norms), least, objective.held(problem))).step
    is_height = xp.abs(step * size - params) < xp.abs(params) / 2
    scaled = xp.where(is_height & (norms(data) > 0), params * (norms(data) / size), params)
    return within(problem.bounds, xp.where(xp.isfinite(scaled), scaled, params)), point
