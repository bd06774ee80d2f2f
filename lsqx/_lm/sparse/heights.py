"""Solving for the unknowns in which a sparse residual is linear, while the others stay.

While an amplitude is far too small, a step makes up for it with the rate or the width, and leaves that on a plateau.
"""

import numpy as np

from ..._backend import Array
from ..._inputs.constraints import within
from ..._linalg.sparse.matrices import lengths, pattern_of
from ..._linalg.stacks import finite_or_zero, nonzero_or_one
from ..._model.sparse.colouring import colours_of
from ..._model.sparse.curves import SparseCurve
from ..careful.nudges import turned_inward
from ..objective import Objective
from ..problem import Problem
from .system import Sparse, rows_in

_STRAIGHT = 1e-2  # of the change, over a move that matters as much as the misfit: the most that a height departs
_LONGEST_ROW = 200  # entries. Each costs a call, which a caller with its own `jac` has not bargained for
_STILL, _FREE = 1e12, 1e-9  # the damping of the others, and of the heights


def with_heights_solved(objective: Objective, system: Sparse, params: Array, problem: Problem) -> Array:
    point = system.evaluate(objective, params, problem, None)
    rows = rows_in(point.matrix)
    if rows is None or not np.isfinite(point.norms).all() or np.max(np.diff(rows.jacobian.indptr)) > _LONGEST_ROW:
        return params
    is_height = _is_straight(system.curve, params[:, 0])
    damping = np.where(is_height, _FREE, _STILL) * nonzero_or_one(point.norms[:, 0]) ** 2
    solved = within(problem.bounds, params + (is_height * system.face(rows, params[:, 0], damping).step)[:, None])
    return solved if objective.cost(solved, problem) < point.cost else params


def _is_straight(curve: SparseCurve, params: np.ndarray) -> np.ndarray:
    values = curve.residual.values(params)
    jacobian, found = curve.jacobian(params, values), np.zeros(len(params), bool)
    moves = finite_or_zero(np.sqrt(np.sum(finite_or_zero(values) ** 2) / len(params)) / lengths(jacobian))
    ends = within(curve.bounds, params + turned_inward(moves, params, curve.bounds))
    for columns, _, rows, owners in colours_of(pattern_of(jacobian), ends != params):
        end = params.copy()
        end[columns] = ends[columns]
        change = jacobian @ (end - params)
        missed = np.where(np.isfinite(values), curve.residual.values(end) - values - change, 0.0)
        departure, whole = (np.bincount(owners, np.abs(part[rows]), len(columns)) for part in (missed, change))
        found[columns] = departure < _STRAIGHT * whole
    return found
