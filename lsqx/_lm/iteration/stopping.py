"""When a run has converged or stalled.

A small predicted reduction means a minimum only if the step was not damped and the Jacobian has settled. When damped
steps gain nothing, an undamped one is tried: a *probe*. After a few probes that lead nowhere, the run has stalled.
"""

from typing import NamedTuple

from ..._backend import Array, namespace
from ..._linalg.stacks import dot
from ..._model.curve import Accuracy
from ..problem import Problem
from .damping import Damping
from .systems import Point

_STEADY = 0.1  # the most that a settled Jacobian's columns change in norm, in one step
# A problem that is still converging after this many steps is further off than its last step says. After very many,
# the cause is a large residual, whose curvature the linear problem lacks, and the step overstates the distance.
_SLOW_STEPS, _VERY_MANY_STEPS = 10, 100
_SLOW_SHARE = 1e-3  # of the goal, between those two
# The last step is taken without a look at the model, and leaves a reduction that is smaller by the same rate.
_RATE_MARGIN = 10
# It must be short in itself too, since the covariance is that of the point before it.
_LAST_OVER_GOAL, _LAST_OVER_COST = 1e3, 1e-5
_STAGNANT = 0.98  # of the last reduction: within the cost's rounding, steps that no longer shrink are noise
_EXACT = 100  # times the reduction that rounding predicts: a cost this small is a perfect fit
_PROBE_FALL, _LAST_PROBE = 0.01, 1e-9  # each probe waits for this much less progress, and the fifth is the last
_COST_ULPS = 4  # the rounding of a sum of squares
_SPURIOUS_PARTS = 1e4  # the Jacobian's error may explain at most one part in this many of the cost

# The signs of a runaway.
_CANCELLATION = 100  # terms that are this many times their sum
_FAR_FROM_START = 30  # times a parameter's start
_TINY_DAMPING = 1e-7  # which only a nearly singular Jacobian would notice
_MATTERS = 0.1  # of the pivot: the damping still shortens the step
_NO_FALL = 0.6  # of the last damping: the steps are no better predicted than they were


class Settling(NamedTuple):
    is_steady: Array  # a nearly undamped step has left the Jacobian as it was
    probe_level: Array  # the share of the goal that a damped step must still gain

    def after_step(self, old_norms: Array, new_norms: Array, was_undamped: Array, is_start: Array) -> "Settling":
        xp = namespace(new_norms)
        is_similar = xp.all(xp.abs(new_norms - old_norms) <= _STEADY * old_norms, axis=0)
        return self._replace(is_steady=is_similar & (was_undamped | self.is_steady) & ~is_start)

    def after_probe(self, is_probe: Array) -> "Settling":
        level = namespace(is_probe).where(is_probe, _PROBE_FALL * self.probe_level, self.probe_level)
        return self._replace(probe_level=level)

    def needs_probe(self, predicted: Array, goal: Array, noise: Array) -> Array:
        return predicted <= namespace(goal).maximum(goal * self.probe_level, noise)

    @property
    def is_exhausted(self) -> Array:
        return self.probe_level < _LAST_PROBE


class Rounding(NamedTuple):
    reduction: Array  # that rounding alone would predict
    noise: Array  # of the cost


def rounding_at(point: Point, params: Array, pivot: Array, problem: Problem, accuracy: Accuracy) -> Rounding:
    xp, cost, eps = namespace(pivot), point.cost, accuracy.values
    # The model's terms, to first order. The start's share gives a scale where the data and the answer are both zero.
    terms = (xp.abs(params) + eps * xp.abs(problem.p0)) * point.norms
    size = problem.y_squares + dot(terms, terms)
    # An error in the Jacobian turns this share of the residuals into a gradient that is not there.
    spurious = accuracy.jacobian**2 / (pivot + _SPURIOUS_PARTS * accuracy.jacobian**2)
    reduction = eps * eps * size + spurious * cost
    return Rounding(reduction, _COST_ULPS * eps * (xp.sqrt(cost) * xp.sqrt(size) + cost) + reduction)


def goal_for(tol: Array, cost: Array, iterations: Array) -> Array:
    """The reduction in cost that may remain."""
    xp = namespace(cost)
    return (
        tol
        * cost
        * xp.where((iterations > _SLOW_STEPS) & (iterations <= _VERY_MANY_STEPS), _SLOW_SHARE, xp.ones_like(cost))
    )


def is_last_step(predicted: Array, previous: Array, goal: Array, rounding: Rounding, cost: Array) -> Array:
    """Whether what will remain after this step is within the goal, or the limit of the precision is reached.

    `previous` is the last step's predicted reduction, if that tells the rate of convergence, and otherwise 0.
    """
    xp = namespace(predicted)
    is_short = predicted <= xp.minimum(_LAST_OVER_GOAL * goal, _LAST_OVER_COST * cost)
    rate_allows = (_RATE_MARGIN * predicted / previous * predicted <= goal) & is_short
    is_stagnant = (predicted <= rounding.noise) & (predicted >= _STAGNANT * previous) & (previous > 0)
    return (predicted <= xp.maximum(goal, rounding.reduction)) | rate_allows | is_stagnant


def is_exact(predicted: Array, cost: Array, rounding: Rounding) -> Array:
    return (cost <= _EXACT * rounding.reduction) & (predicted <= rounding.reduction) & (cost < namespace(cost).inf)


def is_struggling(damping: Damping, before: Damping, pivot: Array) -> Array:
    """Whether steps are being held to a narrow, curved valley."""
    value = damping.value
    return (value > _NO_FALL * before.value) & (value < _TINY_DAMPING) & (value > _MATTERS * pivot)


def is_running_away(point: Point, params: Array, next_params: Array, problem: Problem) -> Array:
    """Whether terms that cancel keep growing. An exponential that is fitted to a straight line does so for ever."""
    xp, size = namespace(params), namespace(params).abs(params)
    cancels = size * point.norms > _CANCELLATION * xp.sqrt(problem.y_squares + point.cost)
    return xp.any(cancels & (size > _FAR_FROM_START * xp.abs(problem.p0)) & (xp.abs(next_params) > size), axis=0)
