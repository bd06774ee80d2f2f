"""When a run has converged or stalled. Neither depends on where it began.

A small predicted reduction means a minimum only if the step was not damped and the Jacobian has settled. When damped
steps gain nothing, an undamped one is tried: a *probe*. After a few probes that lead nowhere, the run has stalled.
"""

from typing import NamedTuple

from ..._backend import Array, namespace

# The last step is taken without a look at the model, and leaves a reduction that is smaller by the same rate.
_RATE_MARGIN = 10
# It must be short in itself too, since the covariance is that of the point before it.
_LAST_OVER_GOAL, LAST_OVER_COST = 1e3, 1e-7
_PROBE_FALL, _LAST_PROBE = 0.01, 1e-9  # each probe waits for this much less progress, and the fifth is the last


class Probes(NamedTuple):
    is_steady: Array  # a nearly undamped step has left the Jacobian as it was
    probe_level: Array  # the share of the goal that a damped step must still gain

    def after_step(self, is_similar: Array, was_undamped: Array) -> "Probes":
        return self._replace(is_steady=is_similar & (was_undamped | self.is_steady))

    def after_probe(self, is_probe: Array) -> "Probes":
        level = namespace(is_probe).where(is_probe, _PROBE_FALL * self.probe_level, self.probe_level)
        return self._replace(probe_level=level)

    def needs_probe(self, predicted: Array, goal: Array, rounding: Array) -> Array:
        return predicted <= namespace(goal).maximum(goal * self.probe_level, rounding)

    @property
    def is_exhausted(self) -> Array:
        return self.probe_level < _LAST_PROBE


class Pace(NamedTuple):
    """What the last trial showed of the rate of convergence."""

    previous: Array  # its predicted reduction, if it was undamped and accepted, and otherwise 0
    curvature: Array  # of the cost along it, over the linear problem's


def is_last_step(predicted: Array, pace: Pace, tol: Array, cost: Array) -> Array:
    """Whether the squared distance to the minimum will be within `tol * cost` after this step.

    Where the cost is flatter than the linear problem, the minimum is further off than the step says, in proportion.
    On a shoulder the curvature falls to zero, and no step is the last.
    """
    xp, goal = namespace(predicted), tol * cost
    flatness = xp.where(pace.curvature < 1, pace.curvature, 1.0)
    allowed = flatness * flatness * goal
    is_short = predicted <= xp.minimum(_LAST_OVER_GOAL * goal, LAST_OVER_COST * cost)
    rate_allows = (_RATE_MARGIN * predicted / pace.previous * predicted <= allowed) & is_short
    return (pace.curvature > 0) & ((predicted <= allowed) | rate_allows)
