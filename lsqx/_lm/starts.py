"""Starting points for the careful stage: one that meets the constraints, and others for a second attempt."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._backend import Array, backend_of
from .._inputs.constraints import within
from .._linalg.pseudo_inverse import is_feasible
from .._linalg.qr import triangular_factor
from .._linalg.stacks import apply, epsilon, finite_or_zero, nonzero_or_one, norms, spread, transpose, with_column
from .iteration.step import bounded_step, moved
from .iteration.systems import Orthogonal, Subproblem
from .objective import Objective
from .problem import Problem

_NUDGE = 1e-2  # of each parameter: far beyond rounding, and too little to reach another minimum
_UNKNOWN_SIZE = 0.1  # for a parameter at zero that has no effect there
_APPROACHES = 4  # steps toward the constraints; each is damped a little, and removes what the last one left
_LINEAR = 100  # times the Jacobian's error: the most that a linear unknown's column changes when it is nudged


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
    backend = backend_of(params)
    xp, n = backend.xp, params.shape[0]
    uneven = backend.constant((0.5 + np.sqrt(np.arange(2.5, n + 2)) * 7 % 1)[:, None], params)
    # A change that matters as much as the residuals do. A peak's position may be far larger than that.
    natural = xp.where(lengths > 0, xp.sqrt(cost) / nonzero_or_one(lengths), xp.inf)
    size = xp.where((params == 0) | (natural < xp.abs(params)), natural, params)
    change = _NUDGE * uneven * xp.where(xp.isfinite(size), size, _UNKNOWN_SIZE)
    if problem.bounds is not None:
        change = xp.where(within(problem.bounds, params + change) == params, -change, change)
    held = objective.held(problem)
    return within(problem.bounds, params + (change if held is None else xp.where(held, 0.0, change)))


class _Sweep(NamedTuple):
    active: Array
    place: Array  # of the unknown that is next
    params: Array


def with_heights_at_zero(objective: Objective, params: Array, origin: Array, active: Array, problem: Problem) -> Array:
    """`params`, with zero for the unknowns in which the model is linear. `origin` is a point close by.

    The first step from there solves for those alone, so it no longer matters how far off they were.
    """
    backend = backend_of(params)
    first = _Sweep(active, backend.xp.zeros_like(active, dtype=backend.xp.int32), params)
    return backend.iterate(partial(_zero_one, objective), first, (origin, problem)).params


def _zero_one(objective: Objective, sweep: _Sweep, given: tuple[Array, Problem]) -> _Sweep:
    backend, params, (origin, problem) = backend_of(sweep.params), sweep.params, given
    xp, n, held = backend.xp, params.shape[0], objective.held(problem)
    chosen = backend.arange(n, params)[:, None] == sweep.place
    here, there = (
        xp.sum(xp.where(chosen, replace(objective, loss="linear").linearise(point, problem).jacobian(), 0.0), axis=1)
        for point in (params, xp.where(chosen, origin, params))
    )
    is_linear = norms(here - there) < _LINEAR * objective.rounding(params).jacobian * norms(here)
    chosen = chosen & is_linear if held is None else chosen & is_linear & ~held
    return _Sweep(sweep.place < n - 1, sweep.place + 1, within(problem.bounds, xp.where(chosen, 0.0, params)))
