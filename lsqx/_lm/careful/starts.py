"""The starting point for the careful stage's restart."""

from dataclasses import replace

from ..._backend import Array, namespace
from ..._inputs.constraints import within
from ..._linalg.stacks import (
    finite_or_zero,
    nonzero_or_one,
    norms,
    uneven,
)
from ..iteration.damping import Sizes
from ..iteration.systems import Subproblem, System
from ..linearisation import Linearisation
from ..objective import Objective
from ..problem import Problem
from .nudges import nudge_from, nudged, turned_inward

_NUDGE = 1e-2  # of each parameter: far beyond rounding, and too little to reach another minimum
_LEAST_SIZE = 1e-2  # of a parameter's start


def restart_from(
    objective: Objective, system: System, linear: Linearisation, params: Array, problem: Problem
) -> tuple[Array, Array, Array]:
    """A start near `params`, at which `linear` is the plain weighted problem; a size for each unknown; and the
    lengths of the columns at `params`.

    The curve's heights are scaled to the data's. By Euler's identity, the Gauss–Newton step that would double the curve
    doubles each height and moves nothing else. So that needs no record, and finds those of `abs(a - b * exp(-t))` too.
    """
    xp = namespace(params)
    curve, data = (finite_or_zero(values) * problem.root for values in (linear.values, problem.y))
    size = nonzero_or_one(norms(curve))
    point = system.point(linear._replace(terms=linear.terms._replace(residual=curve / size), prior=None))
    lengths, least = finite_or_zero(point.norms), xp.zeros_like(size) + system.least_damping(size)
    step = system.solve(Subproblem(point.matrix, nonzero_or_one(lengths), least, objective.held(problem))).step
    is_height, ratio = xp.abs(step * size - params) < xp.abs(params) / 2, norms(data) / size
    ratio = xp.where(xp.any(is_height, axis=0) & (ratio > 0) & (ratio < xp.inf), ratio, 1.0)
    scaled = within(problem.bounds, xp.where(is_height, params * ratio, params))
    # A change that matters as much as the residuals do. A peak's position may be far larger than that.
    misfit = xp.sqrt(objective.misfit(norms(data - ratio * curve) ** 2, problem))
    natural = xp.where(lengths > 0, misfit / nonzero_or_one(xp.where(is_height, lengths, lengths * ratio)), xp.inf)
    restart = _nudged(objective, scaled, natural, problem)
    return restart, xp.maximum(xp.abs(restart), finite_or_zero(natural)), lengths


def sizes_at(restart: Array, first: Array, cost: Array, problem: Problem) -> Sizes:
    """For the damping. An unknown that was nudged off zero must not be held to the size of that nudge."""
    xp = namespace(restart)
    least = xp.where(_tells_no_size(first, problem), xp.abs(restart - first) / _NUDGE, _LEAST_SIZE * xp.abs(restart))
    return Sizes(least, xp.sqrt(problem.y_squares + problem.size_of(cost)))


def is_unsized(objective: Objective, start: Array, problem: Problem) -> Array:
    """The unknowns whose start tells nothing of their size, and whose slope there may not either."""
    return _tells_no_size(start, problem) & ~objective.linear_mask(start)


def _tells_no_size(start: Array, problem: Problem) -> Array:
    start = within(problem.bounds, start)
    return start == 0 if problem.bounds is None else (start == 0) | problem.bounds.touches(start)


def _nudged(objective: Objective, params: Array, natural: Array, problem: Problem) -> Array:
    """`params`, each moved by its own small amount, which breaks any symmetry between them."""
    xp, held = namespace(params), objective.held(problem)
    size = xp.where((params == 0) | (natural < xp.abs(params)), natural, params)
    if problem.bounds is not None:  # of a zero that has no effect, only its range can tell the size
        size = xp.where(xp.isfinite(size), size, problem.bounds.upper - problem.bounds.lower)
    change = _NUDGE * uneven(params) * xp.where(xp.isfinite(size), size, _NUDGE)
    if problem.bounds is not None:
        change = turned_inward(change, params, problem.bounds)
    change = change if held is None else xp.where(held, 0.0, change)
    waiting = is_unsized(objective, params, problem)
    others = within(problem.bounds, params + xp.where(waiting, 0.0, change))
    return nudged(replace(objective, loss="linear"), nudge_from(others, waiting, change), problem)
