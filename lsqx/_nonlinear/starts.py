"""Starting points for the careful stage: one that meets the constraints, and others for a second attempt."""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._backend import Array, Tile, backend_of
from .._linalg.pseudo_inverse import is_feasible
from .._linalg.qr import triangular_factor
from .._linalg.stacks import apply, dot, epsilon, finite_or_zero, nonzero_or_one, norms, spread, transpose
from .objective import Objective, total_cost, with_column, within_bounds
from .step import bounded_step, moved
from .systems import Orthogonal, Request

_NUDGE = 1e-2


def made_feasible(start: Array, pinned: Array | None, data: Tile) -> tuple[Array, Array | bool]:
    """The nearest point that meets the bounds and the constraints, and whether there is one."""
    if "C" not in data:
        return start, True
    backend, n, eps = backend_of(start), start.shape[0], epsilon(start)
    xp, scale = backend.xp, spread(nonzero_or_one(norms(data["C"])), start.shape[-1])
    lengths = nonzero_or_one(norms(transpose(data["C"] / scale)))
    matrix, targets = data["C"] / lengths[:, None, :], data["d"] / lengths

    def approach(point: Array, _: None) -> tuple[Array, None]:
        rows = triangular_factor(with_column(matrix, finite_or_zero(targets - apply(matrix, point))))[:n, ...]
        request = Request(rows, nonzero_or_one(norms(rows[:, :n, :])), xp.full_like(point[0, :], eps**0.75), pinned)
        return moved(point, bounded_step(Orthogonal(eps), request, point, data).step, data), None

    point = backend.scan(approach, start, None, 4)[0]
    # Rounding is that of the start, which may be far larger than the point.
    size = xp.abs(point) + xp.abs(start)
    return point, is_feasible(data["C"], data["d"] - apply(data["C"], point - size), size, scale, 10 * n * eps)


def nudged(objective: Objective, params: Array, lengths: Array, cost: Array, data: Tile) -> Array:
    """`params`, each moved by its own small amount, which breaks any symmetry between them."""
    backend = backend_of(params)
    xp, n = backend.xp, params.shape[0]
    uneven = backend.constant((0.5 + np.sqrt(np.arange(2.5, n + 2)) * 7 % 1)[:, None], params)
    natural = xp.where(lengths > 0, xp.sqrt(cost) / nonzero_or_one(lengths), 0.1)
    change = finite_or_zero(_NUDGE * uneven * xp.where(params == 0, natural, params))
    if "lower" in data:
        change = xp.where(within_bounds(params + change, data) == params, -change, change)
    pinned = objective.pinned(data)
    return within_bounds(params + (change if pinned is None else xp.where(pinned, 0.0, change)), data)


class _Sweep(NamedTuple):
    active: Array
    place: Array  # of the unknown that is next
    params: Array


def with_linear_unknowns_solved(objective: Objective, params: Array, active: Array, data: Tile) -> Array:
    """A Gauss–Newton step in each unknown alone, kept where it gains what it should. It mends an amplitude that
    is so far off that the other columns mean nothing."""
    backend = backend_of(params)
    first = _Sweep(active, backend.xp.zeros_like(active, dtype=backend.xp.int32), params)
    return backend.iterate(partial(_solve_one, objective), first, data).params


def _solve_one(objective: Objective, sweep: _Sweep, data: Tile) -> _Sweep:
    backend, params = backend_of(sweep.params), sweep.params
    xp, n, local = backend.xp, params.shape[0], objective.linearise(params, data, 1.0)
    chosen = backend.arange(n, params)[:, None] == sweep.place
    column = xp.sum(xp.where(chosen, local.design(), 0.0), axis=1)
    length = nonzero_or_one(norms(column))
    along = dot(column / length, local.terms.residual)
    trial = within_bounds(xp.where(chosen, params + finite_or_zero(along / length), params), data)
    is_linear = xp.abs(local.cost() - total_cost(objective.terms(trial, data)) - along * along) < 0.01 * along * along
    return _Sweep(sweep.place < n - 1, sweep.place + 1, xp.where(is_linear, trial, params))
