"""Variable projection: the unknowns in which the model is linear are solved for, and not stepped toward.

That straightens the curved valleys of power laws and Arrhenius plots, and makes a starting amplitude's size irrelevant.
"""

import numpy as np

from ...._backend import Array, backend_of, namespace, replace, tree_map
from ...._inputs.constraints import Bounds, within
from ...._linalg.stacks import finite_or_zero, join, limits, nonzero_or_one
from ...known.densities import Density
from ...losses import ROBUST
from ...objective import Objective
from ...problem import Problem
from ..smoothing import first_smoothing
from ..step import bounded_step, moved
from ..systems import Normal, Point, Subproblem, System

_TELLING = 0.25  # of its share of the misfit that remains: a term that explains less has not found its place yet


def can_project(objective: Objective, problem: Problem) -> bool:
    """A model that is linear throughout has nothing to gain, and constraints may tie the two kinds together."""
    return 0 < sum(objective.linear) < sum(objective.free) and problem.constraints is None


def projected(objective: Objective, system: System, params: Array, problem: Problem, smoothing: Array | None) -> Array:
    """`params` with the best linear unknowns within their bounds. Under a loss, that is one reweighted step."""
    _, subproblem, own, bounds = _linear_part(objective, system, params, problem, smoothing)
    step = bounded_step(system, subproblem, own, bounds).step
    return _put_back(objective, params, moved(own, finite_or_zero(step), bounds))


def with_heights_solved(objective: Objective, start: Array, problem: Problem) -> Array:
    """The start with the linear unknowns at their best sizes.

    A peak that the start misses is solved for as next to nothing, or as a shallow dip, and would then wander far. So
    such a term keeps the sign that the caller gave it, and gets a size like that of the misfit.
    """
    # Far from the data, a loss that levels off would weigh only the few points that happen to be nearest.
    objective = replace(objective, loss="soft_l1") if objective.loss in ROBUST else objective
    xp, system, smoothing = namespace(start), Normal(), first_smoothing(objective.loss, start[0, :])
    point, subproblem, own, bounds = _linear_part(objective, system, start, problem, smoothing)
    step = finite_or_zero(system.solve(subproblem).step)
    solved, left = moved(own, step, None), point.cost - system.predicted_reduction(point.matrix, step)
    least = xp.sqrt(_TELLING / own.shape[0] * objective.misfit(xp.abs(left), problem)) / point.norms
    is_telling = (xp.abs(solved) >= least) & (within(bounds, solved) == solved)
    size = xp.maximum(xp.abs(solved), least)
    solved = xp.where(is_telling | (own == 0), solved, xp.where(own < 0, -size, size))
    solved = xp.where(xp.isfinite(solved), solved, own)
    found = _put_back(objective, start, within(bounds, solved))
    if isinstance(objective.loss, Density):  # it may have no value there
        return xp.where(objective.cost(found, problem, smoothing) < point.cost, found, start)
    return found


def _linear_part(
    objective: Objective, system: System, params: Array, problem: Problem, smoothing: Array | None
) -> tuple[Point, Subproblem, Array, Bounds | None]:
    """The undamped problem in the linear unknowns alone, with their values and their bounds."""
    backend, places = backend_of(params), np.flatnonzero(objective.linear)
    linear = replace(objective, free=objective.linear).linearise(params, problem, smoothing)
    point = system.point(linear.of_unknowns(places))
    own, bounds = tree_map(lambda array: backend.take(array, places, 0), (params, problem.bounds))
    least = backend.xp.zeros_like(point.cost) + system.least_damping(params)
    # A term that has all but left the data could be brought back only by an amplitude near the end of the range.
    held = point.norms < float(limits(params).tiny) ** 0.5
    held = held if bounds is None else held | (bounds.lower == bounds.upper)
    return point, Subproblem(point.matrix, nonzero_or_one(point.norms), least, held, rcond=problem.rcond), own, bounds


def _put_back(objective: Objective, params: Array, linear: Array) -> Array:
    order = np.arange(params.shape[0])
    order[np.flatnonzero(objective.linear)] = params.shape[0] + np.arange(linear.shape[0])
    return backend_of(params).take(join([params, linear]), order, 0)
