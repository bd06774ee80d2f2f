"""Giving up on a plateau, where hundreds of steps would gain next to nothing.

Either the data hold no signal, as in the background of an image, or parameters are running away. Data count as noise
only if the fit is no better than a constant, and they scatter about that constant as noise does. A peak that a poor
start has missed fails the second test.
"""

from typing import NamedTuple

from ..._backend import Array, backend_of, namespace
from ..._linalg.stacks import dot, nonzero_or_one
from ..losses import terms
from ..objective import Objective
from ..problem import Problem
from .systems import Point

# In variances of the noise, for each unknown. Chance gives 1 to a linear one, and more to one that searches, as a
# peak's position does.
_GAIN_BY_CHANCE = 4
# Neighbours in noise are correlated by less than this many standard errors, 99 times in 100. Among a few
# points that is no test, so there is a plain limit too.
_CORRELATION_BY_CHANCE, _MOST_CORRELATION = 2.4, 0.33
_NOTICEABLE = 0.01  # a fall in cost, in variances: that of moving a parameter by a tenth of its error
_MOST_IDLE_STEPS = 8  # enough for a run of rejections to end
_FLAT = 1e-3  # the squared pivot of a direction that the data hardly see
_DRIFT = 0.1  # of a parameter's size
# Of the data's variance: exact data would make a runaway's every step noticeable. With more, runaways end sooner, but
# precise data whose minimum lies far down the same valley are taken for them.
_LEAST_NOISE = 1e-4
_GROWTH = 2  # of a parameter that is running away, on one plateau
_CANCELLATION = 100  # terms that are this many times their sum
_SAME_COST = (1e-3, 1e-6)  # of the cost and of the data's squares, within which two runaways have one limit


class Plateau(NamedTuple):
    """The point at which the cost last fell noticeably, and the steps since."""

    params: Array
    cost: Array
    largest_term: Array
    idle: Array


class Runaway(NamedTuple):
    """Where an earlier run was given up."""

    params: Array  # zero for those that did not run away
    cost: Array


class Baseline(NamedTuple):
    """The data's mean, as a fit to compare with."""

    cost: Array
    is_white: Array  # the data scatter about it as noise does
    dof: Array  # of the model's fit
    gain_by_chance: Array  # that the model's unknowns may have over it, in variances of the noise


def baseline_of(objective: Objective, n_obs: Array, problem: Problem) -> Baseline:
    backend, y, unknowns = backend_of(problem.y), problem.y, sum(objective.free)
    xp, count = backend.xp, backend.xp.astype(n_obs, y.dtype)
    root = xp.ones_like(y) if problem.root is None else problem.root
    mean = dot(root * root, y) / nonzero_or_one(dot(root, root))
    scatter = (y - mean) * root
    correlation = dot(scatter, backend.previous_row(scatter)) / dot(scatter, scatter)
    return Baseline(
        cost=terms(objective.loss, mean[None, :], problem).cost(),
        is_white=(correlation * xp.sqrt(count) < _CORRELATION_BY_CHANCE) & (correlation < _MOST_CORRELATION),
        dof=nonzero_or_one(count - unknowns),
        gain_by_chance=backend.full((1,), _GAIN_BY_CHANCE * unknowns, y),
    )


def is_noise(cost: Array, baseline: Baseline) -> Array:
    """The F-test of a fit with this cost against the mean, on data that look like noise."""
    xp = namespace(cost)
    by_chance = baseline.gain_by_chance * xp.minimum(cost, baseline.cost) / baseline.dof
    return baseline.is_white & (xp.abs(baseline.cost - cost) < by_chance)


def largest_term(params: Array, point: Point) -> Array:
    """Of the model, to first order."""
    xp = namespace(params)
    return xp.max(xp.abs(params) * point.norms, axis=0)


def extended(plateau: Plateau, params: Array, point: Point, baseline: Baseline) -> Plateau:
    xp, cost = namespace(params), point.cost
    fell = plateau.cost - cost > _NOTICEABLE * (cost + _LEAST_NOISE * baseline.cost) / baseline.dof
    anew, longer = (params, cost, largest_term(params, point), 0.0), plateau._replace(idle=plateau.idle + 1)
    return Plateau(*(xp.where(fell, *pair) for pair in zip(anew, longer)))


def has_grown(earlier: Array, params: Array) -> Array:
    xp = namespace(params)
    return xp.abs(params) > _GROWTH * xp.abs(earlier)


def is_futile(
    plateau: Plateau, params: Array, point: Point, pivot: Array, baseline: Baseline, problem: Problem
) -> Array:
    """Slow convergence to a proper minimum is also a plateau, but no parameter drifts there along a flat direction.

    Terms that cancel and keep growing, as when an exponential is fitted to a straight line, would do so for ever.
    """
    xp = namespace(params)
    drifts = xp.any(xp.abs(params - plateau.params) > _DRIFT * xp.abs(params), axis=0)
    term = largest_term(params, point)
    runs_away = _cancels(term, point, problem) & has_grown(plateau.largest_term, term)
    return (
        (plateau.idle >= _MOST_IDLE_STEPS) & (pivot < _FLAT) & (runs_away | (drifts & is_noise(plateau.cost, baseline)))
    )


def retraces(earlier: Runaway, params: Array, point: Point, problem: Problem) -> Array:
    """A run that has entered the valley of an earlier runaway, on the same side, would only follow it again."""
    xp, ran = namespace(params), earlier.params != 0
    is_same_side = xp.any(ran, axis=0) & xp.all(~ran | ((params > 0) == (earlier.params > 0)), axis=0)
    is_behind = (point.cost > earlier.cost) & has_same_limit(point.cost, earlier.cost, problem)
    return is_same_side & is_behind & _cancels(largest_term(params, point), point, problem)


def has_same_limit(cost: Array, earlier: Array, problem: Problem) -> Array:
    return namespace(cost).abs(cost - earlier) < _SAME_COST[0] * cost + _SAME_COST[1] * problem.y_squares


def _cancels(term: Array, point: Point, problem: Problem) -> Array:
    return term > _CANCELLATION * namespace(term).sqrt(problem.y_squares + point.cost)
