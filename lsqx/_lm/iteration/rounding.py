"""How much of a reduction in cost may be rounding.

It is first estimated from the size of the model's terms. Cancellation inside the model, as in `1 - exp(-k * x)`, can
make it far larger, so it is measured when a step that should have worked fails.
"""

from functools import partial
from typing import NamedTuple

from ..._backend import Array, backend_of, namespace
from ..._inputs.constraints import within
from ..._linalg.stacks import dot, held_like, nonzero_or_one
from ..objective import Objective
from ..problem import Problem
from .systems import Point

COST_ULPS = 4  # the rounding of a sum of squares
_SPURIOUS_PARTS = 1e4  # the Jacobian's error may explain at most one part in this many of the cost
_LARGEST_TERMS = 10  # of a user's likelihood, in squared ratios of signal to noise: Poisson's has y log y
_EXACT = 100  # times the reduction that rounding predicts: a cost this small is a perfect fit
_LONGER, _LONGEST = 8, 4096  # times the failed step; the longest must span a stair of a coarsely rounded model
_MARGIN = 2  # on the departure that smoothness may explain, since that is only roughly convex in the step
_CLEAR = 10  # times the rounding of the cost: a change that a probe may trust


class Rounding(NamedTuple):
    reduction: Array  # that rounding alone would predict
    noise: Array  # of the cost

    @property
    def clear_change(self) -> Array:
        return _CLEAR * (self.noise - self.reduction)

    def explains(self, cost: Array) -> Array:
        return cost <= _EXACT * self.reduction


def squared_size(norms: Array, params: Array, problem: Problem) -> Array:
    """The squared size of the data and of the model's terms, to first order."""
    terms = params * norms
    return problem.y_squares + dot(terms, terms)


def size_at(point: Point, params: Array, problem: Problem) -> Array:
    size = squared_size(point.norms, params, problem)
    return size if point.hidden_size is None else size + point.hidden_size


def estimated(
    objective: Objective, point: Point, params: Array, pivot: Array, excess: Array, problem: Problem
) -> Rounding:
    """`excess` is how many times worse than its stated accuracy the model has been measured to be."""
    xp, accuracy, cost = namespace(params), objective.rounding(params), point.cost
    eps, jacobian = accuracy.values * excess, accuracy.jacobian * excess
    misfit, size = objective.misfit(cost, problem), held_like(size_at(point, params, problem), cost)
    # An error in the Jacobian turns this share of the residuals into a gradient that is not there.
    spurious = jacobian * jacobian / (pivot + _SPURIOUS_PARTS * jacobian * jacobian)
    reduction = eps * (eps * size) + spurious * misfit
    terms = cost if problem.usual_cost is None else xp.abs(cost) + misfit
    terms = terms + _LARGEST_TERMS * size if getattr(objective.loss, "cancels", False) else terms
    return Rounding(
        reduction, COST_ULPS * (eps * xp.sqrt(misfit) * xp.sqrt(size) + accuracy.values * terms) + reduction
    )


class _FailedStep(NamedTuple):
    params: Array
    step: Array
    smoothing: Array | None
    problem: Problem


class _Ladder(NamedTuple):
    active: Array
    length: Array  # in steps
    departure: Array  # over one step
    share: Array  # of the predicted change, that this was
    least_share: Array  # over any length


def measured_excess(
    objective: Objective,
    wanted: Array,
    point: Point,
    params: Array,
    step: Array,
    smoothing: Array | None,
    problem: Problem,
) -> Array:
    """The rounding of the model's values along `step`, over what was estimated; 0 where there is none to be seen.

    A bend, a kink and a wrong Jacobian all make the model depart from its linearisation at least in proportion to the
    step. Only rounding is outgrown by a longer one.
    """
    backend, zeros = backend_of(params), namespace(params).zeros_like(point.cost)
    first = _Ladder(wanted, zeros + 1, zeros, zeros + 1, zeros + 1)
    found = backend.iterate(
        partial(_climb, objective), first, _FailedStep(params, step, smoothing, problem), brief=True
    )
    rounding = found.departure * (1 - _MARGIN * found.least_share / found.share)
    expected = objective.rounding(params).values * backend.xp.sqrt(squared_size(point.norms, params, problem))
    # A model that levels off departs by all of the predicted change, however long the step.
    is_seen = (rounding > 0) & (expected > 0) & (_MARGIN * found.least_share < 1)
    return backend.xp.where(is_seen, _MARGIN * rounding / nonzero_or_one(expected), 0.0)


def _climb(objective: Objective, ladder: _Ladder, line: _FailedStep) -> _Ladder:
    (params, step, smoothing, problem), xp = line, namespace(line.step)
    linear = objective.linearise(params, problem, smoothing)
    ahead, behind = (
        objective.departure(linear, params, within(problem.bounds, params + sign * ladder.length * step), problem)
        for sign in (1, -1)
    )
    # A jump in the model lies on one side only.
    departure = xp.minimum(ahead.size, behind.size)
    share, is_first = xp.minimum(ahead.share, behind.share), ladder.length == 1
    first_share = xp.where(is_first, share, ladder.share)
    least = xp.where(is_first | (share < ladder.least_share), share, ladder.least_share)
    goes_on = (share < _MARGIN * least) & (_LONGER * least > first_share) & (ladder.length < _LONGEST)
    return _Ladder(
        goes_on, _LONGER * ladder.length, xp.where(is_first, departure, ladder.departure), first_share, least
    )
