"""Leaving a bound on which the slope misleads. At 0, that of `s**2` vanishes, and that of `sqrt(D)` is infinite and is
left out of its column.

So the cost itself is asked, at ever shorter distances from the bound, until it falls or rises as the slope says. A run
that goes on from a lower cost cannot come back to that point. The edge of a plateau misleads likewise, as it does a
breakpoint on the last observation, but there the way down may be on either side.

A cusp may also hold an unknown that the rest of its column pulls away. Every step then fails until it is kept still.
"""

from functools import partial
from typing import NamedTuple

from ..._backend import Array, backend_of, namespace
from ..._inputs.constraints import Bounds, within
from ..._linalg.stacks import dot, epsilon, first_of, nonzero_or_one
from ..known.feasibility import cost_if_feasible
from ..objective import Objective
from ..problem import Problem
from .controller import Controller
from .rounding import size_at
from .state import State
from .systems import Normal, Point

_SHORTER = 1 / 30  # each distance over the last. Under a root, one of them then gains at least half of what there is
_STEEPER = 1.2  # than a straight rise, over that ratio of distances. A power of 0.9 is 1.4 times as steep
_SLIGHT = 1e-6  # of the noise's variance: the rise that is looked for first. A cusp outweighs any slope so near
_NOTABLE = 1e-6  # of that variance: the least fall that a slope is believed for. The others may multiply it
_LEAST_POWER = 4  # of the precision: the last share. A start of 1 is 1e20 times the dip of a diffusion constant
_COARSE = 1e-10  # a precision in which the cost of a long curve may not show a fall of several variances
_ONE_ULP = 0.6  # of the precision times a number: a step that is rounded to its next neighbour
_MEASURABLE = 10  # times the least change that counts: the least rise that is looked for


class Search(NamedTuple):
    """The unknowns are tried one at a time, and each that does not raise the cost keeps its new value, since `k * l`
    needs both moved. That may spoil a later one's way down, so those are then tried alone."""

    active: Array
    waiting: Array  # the first of these is being tried
    inward: Array  # the first step of each
    rise: Array  # that its slope predicts for that step, or else zero
    share: Array  # of that step
    params: Array
    cost: Array
    noise: Array
    has_left: Array
    origin: Array
    again: Array  # the first step of each that is to be tried alone, from there; or else zero
    is_again: Array
    last: Array  # change in the cost, at the distance before this one
    was_followed: Array  # the slope, at that distance
    holds: Array  # for each unknown: the cost rises more steeply the nearer the bound, so no slope can outweigh it


def no_search(params: Array) -> Search:
    blank = namespace(params).zeros_like(params)
    zeros = blank[0, :]
    no, none = zeros > 0, blank > 0
    return Search(no, none, blank, blank, zeros + 1, params, zeros, zeros, no, params, blank, no, zeros, no, none)


def inward_from(params: Array, start: Array, bounds: Bounds, near: float | None = None) -> Array:
    """From a bound to as far as the start was; or, if that was on it too, by the unknown's own size. It is zero for an
    unknown that is clear of its bounds, by the share `near` of that way."""
    xp, is_low = namespace(params), params - bounds.lower <= bounds.upper - params
    edge = xp.where(is_low, bounds.lower, bounds.upper)
    distance, sizes = xp.abs(within(bounds, start) - edge), xp.abs(edge)
    distance = xp.where(distance > 0, distance, xp.where(sizes > 1, sizes, 1.0))
    distance = xp.minimum(distance, (bounds.upper - bounds.lower) / 2)
    is_there = xp.abs(params - edge) < (near or epsilon(params) ** 0.5) * distance
    return xp.where(is_there, xp.where(is_low, distance, -distance), 0.0)


def search_from(controller: Controller, state: State, problem: Problem, is_loose: Array | None = None) -> Search:
    """For the unknowns that a run has left on a bound. A linear one's slope tells the truth.

    Those that are loose are tried as if on a lower bound, and then on the other side."""
    objective, params, cost, xp = controller.objective, state.params, state.point.cost, namespace(state.params)
    if problem.bounds is None and is_loose is None:
        return no_search(params)
    noise, endless = state.trial.rounding.clear_change, xp.full_like(params, xp.inf)
    bounds = Bounds(-endless, endless) if problem.bounds is None else problem.bounds
    inward, again = inward_from(params, problem.p0, bounds), xp.zeros_like(params)
    if is_loose is not None:
        is_loose, above = is_loose & (inward == 0), params + xp.abs(problem.p0 - params)
        inward = xp.where(is_loose, inward_from(params, above, Bounds(params, bounds.upper)), inward)
        back = xp.minimum(_SHORTER * inward, (params - bounds.lower) / 2)  # a long step might cross all the data
        again = xp.where(is_loose, -back, again)
    waiting = (inward != 0) & ~objective.linear_mask(params)
    waiting = waiting if (held := objective.held(problem)) is None else waiting & ~held
    waiting = waiting & ((state.converged | state.stalled) & (problem.size_of(cost) > noise))
    rise = -2 * controller.system.descent(state.point.matrix) * inward
    wanted = _SLIGHT * objective.misfit(cost, problem) / int(problem.y.shape[0]) + _MEASURABLE * noise
    share = xp.where(rise > wanted, wanted / nonzero_or_one(rise), 1.0)
    first = no_search(params)._replace(inward=inward * share, rise=xp.where(rise > 0, rise * share, 0.0))
    return among(first, waiting)._replace(cost=cost, noise=noise, again=xp.where(waiting, again, 0.0))


def among(search: Search, waiting: Array) -> Search:
    return search._replace(active=namespace(waiting).any(waiting, axis=0), waiting=waiting)


def point_to_try(search: Search) -> Array:
    return search.params + namespace(search.params).where(first_of(search.waiting), search.inward * search.share, 0.0)


class Rise(NamedTuple):
    """Over the way to a point, by the slope there. That still tells where the cost's own rounding hides a change."""

    value: Array
    noise: Array


def rise_to(
    params: Array, point: Point, descent: Array, search: Search, objective: Objective, problem: Problem
) -> Rise:
    xp, step, accuracy = namespace(params), params - search.params, objective.rounding(params)
    size, misfit = size_at(point, params, problem), objective.misfit(point.cost, problem)
    blur = _MEASURABLE * (accuracy.values * xp.sqrt(size) + accuracy.jacobian * xp.sqrt(misfit))
    slight = _NOTABLE * misfit / int(problem.y.shape[0])
    return Rise(-2 * dot(descent, step), slight + blur * dot(point.norms, xp.abs(step)))


def after_trying(search: Search, params: Array, cost: Array, rise: Rise | None = None) -> Search:
    xp, chosen, change = namespace(cost), first_of(search.waiting), cost - search.cost
    falls = search.active & (change < -search.noise)
    predicted = xp.sum(xp.where(chosen, search.rise, 0.0), axis=0) * search.share
    is_followed = xp.abs(change - predicted) <= search.noise + predicted / 2
    if rise is not None:
        is_finer = (rise.noise < search.noise) & (change <= search.noise)
        falls = falls | (search.active & is_finer & (rise.value < -rise.noise))
        is_followed = is_followed & ~(is_finer & (xp.abs(rise.value - predicted) > rise.noise + predicted / 2))
    # Beyond a dip, the cost may come back to the slope's line by chance. So a second distance must bear it out.
    is_in_doubt = is_followed & ~search.was_followed & ((search.share < 1) | (change > search.noise))
    is_done = falls | (is_followed & ~is_in_doubt) | (search.share < epsilon(cost) ** _LEAST_POWER)
    is_spoilt = search.active & (change > search.noise) & xp.any((search.params != search.origin) & ~chosen, axis=0)
    again = xp.where(chosen & is_spoilt & ~search.is_again & (search.again == 0), search.inward, search.again)
    is_harmless = search.active & (change <= search.noise) & ~search.is_again & ~xp.any(chosen & (again != 0), axis=0)
    waiting, has_left = search.waiting & ~(chosen & is_done), search.has_left | falls
    goes_back = ~has_left & ~xp.any(waiting, axis=0) & xp.any(again != 0, axis=0)
    nearest = _share_of_one_ulp(search, chosen)
    is_told = chosen & (_SHORTER * search.last > search.noise) & (params != search.params) & (search.share != nearest)
    # Under a root, the dip may be a few ulps wide, so the ladder must not step over its last rung.
    shorter = xp.maximum(search.share * _SHORTER, xp.where(search.share > nearest, nearest, 0.0))
    return among(search, waiting | ((again != 0) & goes_back))._replace(
        inward=xp.where(goes_back, again, search.inward),
        share=xp.where(is_done, 1.0, shorter),
        params=xp.where(goes_back, search.origin, xp.where(falls | (is_harmless & is_done), params, search.params)),
        cost=xp.where(falls, cost, search.cost),
        has_left=has_left,
        again=xp.where(goes_back, 0.0, again),
        is_again=search.is_again | goes_back,
        last=xp.where(is_done, 0.0, change),
        was_followed=is_followed & ~is_done,
        holds=xp.where(is_told, change > _STEEPER * _SHORTER * search.last, search.holds),
    )


def _share_of_one_ulp(search: Search, chosen: Array) -> Array:
    xp = namespace(chosen)
    shares = xp.abs(search.params) / nonzero_or_one(xp.abs(search.inward))
    return _ONE_ULP * epsilon(shares) * xp.sum(xp.where(chosen, shares, 0.0), axis=0)


def searched(objective: Objective, first: Search, smoothing: Array | None, problem: Problem) -> Search:
    if (problem.bounds is None and not objective.curve.has_kinks) or objective.linear == objective.free:
        return first
    return backend_of(first.params).iterate(partial(_tried, objective), first, (smoothing, problem), brief=True)


def _tried(objective: Objective, search: Search, given: tuple[Array | None, Problem]) -> Search:
    smoothing, problem = given
    params = point_to_try(search)
    cost, rise = cost_if_feasible(objective, params, smoothing, problem), None
    if epsilon(params) > _COARSE:
        point = Normal().evaluate(objective, params, problem, smoothing)
        rise = rise_to(params, point, Normal().descent(point.matrix), search, objective, problem)
    return after_trying(search, params, cost, rise)
