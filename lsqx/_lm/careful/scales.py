"""The careful stage's units, in which a cost neither overflows nor underflows."""

from ..._backend import Array, namespace
from ..._linalg.stacks import epsilon, finite_or_zero, limits, norms, power_of_two
from ..losses import ROBUST, is_likelihood
from ..objective import Objective
from ..problem import Prior, Problem

_WIDEST_MISS = 0.35  # the power of the largest number, by which a start may miss the data and its square stay in range


def unit_of_data(objective: Objective, values: Array, problem: Problem) -> Array:
    """Data that are all zero have no size, so that of the model's `values` stands in."""
    size = norms(problem.y if problem.root is None else problem.y * problem.root)
    return _allowed(objective, namespace(size).where(size > 0, size, _size(values, problem, 1.0)), problem)


def unit_of_start(objective: Objective, values: Array, problem: Problem) -> Array:
    """The unit to work in, relative to the data's: 1, unless the cost of the model's `values` would overflow."""
    xp, least = namespace(values), _size(values, problem, float(limits(values).max) ** -_WIDEST_MISS)
    return xp.where(least > 1, _allowed(objective, least, problem), 1.0)


def in_unit(problem: Problem, unit: Array) -> Problem:
    root = namespace(unit).ones_like(problem.y[:, :1]) if problem.root is None else problem.root
    squares = None if problem.y_squares is None else problem.y_squares / unit / unit
    prior = problem.prior and Prior(problem.prior.mean, problem.prior.root / unit)
    return problem._replace(root=root / unit, loss_scale=problem.loss_scale / unit, y_squares=squares, prior=prior)


def _size(values: Array, problem: Problem, factor: float) -> Array:
    values = finite_or_zero(values) * factor
    return norms(values if problem.root is None else values * problem.root)


def _allowed(objective: Objective, size: Array, problem: Problem) -> Array:
    xp = namespace(size)
    if is_likelihood(objective.loss):
        return xp.ones_like(size)
    if objective.loss in ROBUST:  # the size may be that of one outlier
        size = xp.minimum(size, problem.loss_scale / epsilon(size))
    return power_of_two(size)
