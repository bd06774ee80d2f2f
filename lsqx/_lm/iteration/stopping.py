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
_SLOW, _SLOW_SHARE = (10, 100), 1e-3
# The last step is taken without a look at the model, and leaves a reduction that is smaller by the same rate.
_RATE_MARGIN = 10
# It must be short in itself too, since the covariance is that of the point before it: of the goal, and of the cost.
_LONGEST_LAST = (1e3, 1e-5)
_STAGNANT = 0.98  # of the last reduction: within the cost's rounding, steps that no longer shrink are noise
_EXACT = 100  # times the reduction that rounding predicts: a cost this small is a perfect fit
_PROBE_FALL, _LAST_PROBE = 0.01, 1e-9  # each probe waits for this much less progress, and the fifth is the last
_COST_ULPS = 4  # the rounding of a sum of squares
_MOST_BLUR = 1e4  # the Jacobian's error may explain at most one part in this many of the cost

# A runaway: terms that cancel to one part in this many, a parameter this many times its start, and a damping that is
# tiny yet matters, and has ceased to fall.
_CANCELLATION, _FAR_FROM_START, _TINY_DAMPING, _NO_FALL, _MATTERS = 100, 30, 1e-7, 0.6, 0.1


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
    floor: Array  # the reduction that rounding alone would predict
    noise: Array  # of the cost


def rounding_at(point: Point, params: Array, pivot: Array, problem: Problem, accuracy: Accuracy) -> Rounding:
    xp, cost, eps = namespace(pivot), point.cost, accuracy.values
    # The start's share gives a scale where the data and the answer are both zero.
    effects = (xp.abs(params) + eps * xp.abs(problem.p0)) * point.norms
    size = problem.y_squares + dot(effects, effects)
    blur = accuracy.jacobian**2 / (pivot + _MOST_BLUR * accuracy.jacobian**2)
    floor = eps * eps * size + blur * cost
    return Rounding(floor, _COST_ULPS * eps * (xp.sqrt(cost) * xp.sqrt(size) + cost) + floor)


def goal_for(tol: Array, cost: Array, iterations: Array) -> Array:
    """The reduction in cost that may remain."""
    xp = namespace(cost)
    return tol * cost * xp.where((iterations > _SLOW[0]) & (iterations <= _SLOW[1]), _SLOW_SHARE, xp.ones_like(cost))


def is_last_step(predicted: Array, previous: Array, goal: Array, rounding: Rounding, cost: Array) -> Array:
    """Whether what will remain after this step is within the goal, or the limit of the precision is reached.

    `previous` is the last step's predicted reduction, if that tells the rate of convergence, and otherwise 0.
    """
    xp = namespace(predicted)
    is_short = predicted <= xp.minimum(_LONGEST_LAST[0] * goal, _LONGEST_LAST[1] * cost)
    rate_allows = (_RATE_MARGIN * predicted / previous * predicted <= goal) & is_short
    is_stagnant = (predicted <= rounding.noise) & (predicted >= _STAGNANT * previous) & (previous > 0)
    return (predicted <= xp.maximum(goal, rounding.floor)) | rate_allows | is_stagnant


def is_exact(predicted: Array, cost: Array, rounding: Rounding) -> Array:
    return (cost <= _EXACT * rounding.floor) & (predicted <= rounding.floor) & (cost < namespace(cost).inf)


def is_struggling(damping: Damping, before: Damping, pivot: Array) -> Array:
    """Whether steps are being held to a narrow, curved valley."""
    value = damping.value
    return (value > _NO_FALL * before.value) & (value < _TINY_DAMPING) & (value > _MATTERS * pivot)


def is_running_away(point: Point, params: Array, next_params: Array, problem: Problem) -> Array:
    """Whether terms that cancel keep growing. An exponential that is fitted to a straight line does so for ever."""
    xp, size = namespace(params), namespace(params).abs(params)
    cancels = size * point.norms > _CANCELLATION * xp.sqrt(problem.y_squares + point.cost)
    return xp.any(cancels & (size > _FAR_FROM_START * xp.abs(problem.p0)) & (xp.abs(next_params) > size), axis=0)
