"""The verdict on the end of a sparse problem. A status means what it does for a dense one."""

from typing import NamedTuple

import numpy as np

from ..._backend import Array
from ..._inputs.constraints import within
from ..._linalg.sparse.faces import Limits
from ..._linalg.sparse.inverse import Inverse
from ..._linalg.sparse.matrices import EPS, Matrix, lengths, pattern_of, scaled
from ..._linalg.stacks import uneven
from ..._model.sparse.curves import SparseCurve
from ..._result.status import Status
from ..columns import FAINT_POWER, MOST_DEPARTURE, faint_change
from ..iteration.controller import last_point
from ..iteration.devices.plateau import FAR
from ..iteration.rounding import COST_ULPS, size_at
from ..iteration.state import Run, State
from ..iteration.stopping import LAST_OVER_COST
from ..iteration.systems import Point
from ..losses import is_saturated, terms
from ..objective import Objective
from ..problem import Problem
from ..weak import Slope, falls_along
from .system import Rows, Sparse, rows_in

_MOST_ERROR = 1e-2  # the condition number times the Jacobian's error, beyond which the covariance has no digits
_GAIN_OVER_GOAL = 1e3  # the last step may be as long, as `stopping` has it
_COARSE = 1e-3  # of the residuals: hidden rounding that may swallow an effect which the data would show
_GENERIC = 1e-2  # of its way to the answer: the move of a start of zero, which may hide other columns
_CLEAR_OF_ROUNDING = 30  # times that of a column's rows: a change of which the Jacobian should predict the most


class Ending(NamedTuple):
    params: Array
    status: Status
    iterations: Array
    cost: Array = None
    rows: Matrix | None = None  # without the columns that have vanished
    inverse: Inverse | None = None
    forces: Array = None
    running_away: Array = None


def verdict(objective: Objective, system: Sparse, state: State, run: Run) -> Ending:
    """It is reached at the last point that has a Jacobian, which is one negligible step before the answer."""
    problem, params, (_, lower, upper) = run.problem, state.params, system.limits
    system.memory.face = None
    answer = last_point(state)[0]
    if not objective.cost(answer, problem, state.smoothing) <= state.point.cost + state.trial.rounding.noise:
        answer = params
    point = state.point if state.smoothing is None else system.evaluate(objective, params, problem, None)
    rows = rows_in(point.matrix)
    assert rows is not None
    if not np.isfinite(point.norms).all():
        return Ending(params, Status.STALLED, state.iterations, point.cost)
    faded, error = vanished(objective, system.curve, point, params, problem), objective.rounding(params).jacobian
    rows = _without(faded, rows)
    inverse = system.inverse(rows.jacobian, lower == upper)
    # A robust loss has no curvature in its far rows, so what is left to gain is judged with the iteration's weights.
    own = rows_in(state.point.matrix)
    assert own is not None
    own, n = rows if state.smoothing is None else _without(faded, own), len(params)
    on_face = system.inverse(own.jacobian, resting := _resting(system, own, params[:, 0]))
    gain, forces = _left_to_gain(own, on_face, resting[n:])
    share = max(
        LAST_OVER_COST,
        objective.rounding(params).values ** FAINT_POWER,
        _GAIN_OVER_GOAL * float(run.tol[0]),
        (inverse.condition * error) ** 2,
    )
    noise = (COST_ULPS * objective.rounding(params).values) ** 2 * size_at(point, params, problem)
    is_minimum = gain <= share * objective.misfit(point.cost, problem) + noise
    running_away = _running_away(objective, system, params, inverse, problem) & (point.cost > noise)
    is_flat = (not np.any(point.norms > 0) and inverse.nullity and point.cost > 0) or np.any(
        is_saturated(objective.loss, objective.values(params, problem), problem)
    )
    # Differences give no slope to an unknown whose effect is lost among coarse stairs, though it is not free.
    assert point.hidden_size is not None
    is_coarse = objective.rounding(params).values ** 2 * point.hidden_size > _COARSE**2 * point.cost
    is_blind = is_coarse and np.any((lengths(rows.jacobian) == 0) & (lower < upper)[:n])
    cases = [
        (not (state.converged or state.stalled), Status.MAX_ITER),
        (not is_minimum or running_away.any() or is_flat, Status.STALLED),
        (
            not (inverse.is_sure and inverse.condition * error < _MOST_ERROR and inverse.condition < EPS**-0.75),
            Status.ILL_CONDITIONED,
        ),
        (is_blind or system.is_only_weak(inverse), Status.ILL_CONDITIONED),
        (inverse.nullity > 0 and _hides_a_slope(objective, system, state, inverse, problem), Status.ILL_CONDITIONED),
        (inverse.nullity > 0, Status.RANK_DEFICIENT),
    ]
    status = next((status for holds, status in cases if holds), Status.SUCCESS)
    if status <= Status.RANK_DEFICIENT:
        answer = _onto_limits(answer[:, 0], system.limits, on_face, resting[n:])[:, None]
    cost = objective.cost(answer, problem)
    return Ending(answer, status, state.iterations, cost, rows.jacobian, inverse, forces, running_away)


def _running_away(objective: Objective, system: Sparse, params: Array, inverse: Inverse, problem: Problem) -> Array:
    """The unknowns that have grown until they are undetermined, unless as much is near the start, as a datum is."""
    has_grown = (np.abs(params) > FAR * np.abs(problem.p0)) & (problem.p0 != 0)
    if not (inverse.nullity and (has_grown := has_grown & np.any(inverse.probes != 0, axis=1)[:, None]).any()):
        return np.zeros(params.shape, bool)
    start = within(problem.bounds, problem.p0 + _GENERIC * uneven(params) * (params - problem.p0) * (problem.p0 == 0))
    rows = rows_in((first := system.evaluate(objective, start, problem, None)).matrix)
    if rows is None or not np.isfinite(first.norms).all():
        return has_grown
    (C, lower, upper), n = system.limits, len(params)
    is_equal = lower == upper
    generic = Inverse(rows.jacobian, C[is_equal[n:]], is_equal[:n], system.rcond, system.memory.order(rows.jacobian, C))
    return has_grown & (generic.nullity < inverse.nullity)


def _hides_a_slope(objective: Objective, system: Sparse, state: State, inverse: Inverse, problem: Problem) -> bool:
    """Whether the cost falls within the null space."""
    descent = system.descent(state.point.matrix)
    direction = inverse.free_descent(descent)
    along = Slope(direction, descent, system.squared_change(state.point.matrix, direction))
    return bool(falls_along(objective, state, along, np.ones(1, bool), problem)[0])


def _without(columns: np.ndarray, rows: Rows) -> Rows:
    return rows._replace(jacobian=scaled(rows.jacobian, columns=1.0 * ~columns)) if columns.any() else rows


def _resting(system: Sparse, rows: Rows, params: np.ndarray) -> np.ndarray:
    """The limits that hold. One counts only if the fit has reached it, and a search that came to its end kept it."""
    (C, lower, upper), n, values = system.limits, len(params), system.limits.values(params)
    is_equal = lower == upper
    if is_equal[n:].all() and not np.any((~is_equal & ((values <= lower) | (values >= upper)))[:n]):
        return is_equal
    face = system.face(rows, params, system.least_damping(params) * lengths(rows.jacobian) ** 2)
    rounding = EPS**0.5 * np.r_[np.zeros(n), abs(C) @ (np.abs(params) + np.abs(face.step))]
    return is_equal | ((face.sides != 0) & (np.abs(system.limits.values(face.step)) <= rounding) & face.is_minimum)


def _left_to_gain(rows: Rows, on_face: Inverse, resting: np.ndarray) -> tuple[float, np.ndarray]:
    """By an undamped step in every direction that is determined; and the forces of the `resting` constraints."""
    forces = np.zeros(len(resting))
    found = on_face.solve(rows.residual[:, None], np.zeros((np.count_nonzero(resting), 1)), is_least=False)
    forces[resting] = found.forces[:, 0]
    return float(np.sum((rows.jacobian @ found.params) ** 2)), forces


def _onto_limits(params: np.ndarray, limits: Limits, on_face: Inverse, resting: np.ndarray) -> np.ndarray:
    """A step has only one round of refinement, which may leave a constraint missed by far more than rounding."""
    if not resting.any():
        return params
    (_, lower, upper), n = limits.about(params), len(params)
    misses = np.where(np.abs(lower) < np.abs(upper), lower, upper)[n:][resting]
    change = on_face.solve(np.zeros((on_face.rows.A.shape[0], 1)), misses[:, None]).params[:, 0]
    return np.clip(params + change, limits.lower[:n], limits.upper[:n])


def vanished(objective: Objective, curve: SparseCurve, point: Point, params: Array, problem: Problem) -> np.ndarray:
    """As `columns.vanished_columns`, but all are probed at once, and each is judged by its own rows."""
    rows = rows_in(point.matrix)
    assert rows is not None and problem.bounds is not None
    shares = np.bincount(rows.jacobian.indices, minlength=len(params))[:, None] / len(rows.residual)
    change = faint_change(objective, point.norms, params, problem) * np.sqrt(shares)
    if not (faint := (point.norms * np.abs(params) <= change) & (point.norms > 0)).any():
        return faint[:, 0]
    values = objective.values(params, problem)
    root = 1.0 if (own := terms(objective.loss, values, problem).root) is None else own
    if curve.hidden is not None:
        rounding = curve.residual.eps * np.sqrt(pattern_of(rows.jacobian).T @ (root * curve.hidden[:, None]) ** 2)
        change = np.maximum(change, _CLEAR_OF_ROUNDING * rounding)
    outward = np.where(faint, np.where(params < 0, -change, change) / point.norms, 0.0) * uneven(params)
    away = np.clip(params + outward, *problem.bounds)
    away = np.where(away == params, np.clip(params - outward, *problem.bounds), away)
    moves = (objective.values(away, problem) - values) * root
    misses = pattern_of(rows.jacobian).T @ (moves - rows.jacobian @ (away - params)) ** 2
    return (faint & ~(np.sqrt(misses) < MOST_DEPARTURE * np.abs(away - params) * point.norms))[:, 0]
