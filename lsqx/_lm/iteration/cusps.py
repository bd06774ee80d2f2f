"""Leaving a bound on which the slope misleads. At 0, that of `s**2` vanishes, and that of `sqrt(D)` is infinite and is
left out of its column.

So the cost itself is asked, at ever shorter distances from the bound, until it falls or rises as the slope says. A run
that goes on from a lower cost cannot come back to that point.
"""

from functools import partial
from typing import NamedTuple

from ..._backend import Array, backend_of, namespace
from ..._inputs.constraints import Bounds, within
from ..._linalg.stacks import epsilon, first_of, nonzero_or_one
from ..known.feasibility import cost_if_feasible
from ..objective import Objective
from ..problem import Problem
from .controller import Controller
from .state import State

_SHORTER = 1 / 30  # each distance over the last. Under a root, one of them then gains at least half of what there is
_SLIGHT = 1e-6  # of the noise's variance: the rise that is looked for first. A cusp outweighs any slope so near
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
    alone: Array  # the unknowns that are to be tried again, from there
    is_again: Array


def no_search(params: Array) -> Search:
    blank = namespace(params).zeros_like(params)
    zeros = blank[0, :]
    return Search(
        zeros > 0, blank > 0, blank, blank, zeros + 1, params, zeros, zeros, zeros > 0, params, blank > 0, zeros > 0
    )


def _inward(params: Array, start: Array, bounds: Bounds) -> Array:
    """From a bound to as far as the start was; or, if that was on it too, by the unknown's own size. It is zero for an
    unknown that is clear of its bounds."""
    xp, is_low = namespace(params), params - bounds.lower <= bounds.upper - params
    edge = xp.where(is_low, bounds.lower, bounds.upper)
    distance, sizes = xp.abs(within(bounds, start) - edge), xp.abs(edge)
    distance = xp.where(distance > 0, distance, xp.where(sizes > 1, sizes, 1.0))
    distance = xp.minimum(distance, (bounds.upper - bounds.lower) / 2)
    is_there = xp.abs(params - edge) < epsilon(params) ** 0.5 * distance
    return xp.where(is_there, xp.where(is_low, distance, -distance), 0.0)


def search_from(controller: Controller, state: State, problem: Problem) -> Search:
    """For the unknowns that a run has left on a bound. A linear one's slope tells the truth."""
    objective, params, cost, xp = controller.objective, state.params, state.point.cost, namespace(state.params)
    if problem.bounds is None:
        return no_search(params)
    noise = state.trial.rounding.clear_change
    inward = _inward(params, problem.p0, problem.bounds)
    waiting = (inward != 0) & ~(objective.linear_mask(params) | objective.held(problem))
    waiting = waiting & ((state.converged | state.stalled) & (problem.size_of(cost) > noise))
    rise = -2 * controller.system.descent(state.point.matrix) * inward
    wanted = _SLIGHT * objective.misfit(cost, problem) / int(problem.y.shape[0]) + _MEASURABLE * noise
    share = xp.where(rise > wanted, wanted / nonzero_or_one(rise), 1.0)
    first = no_search(params)._replace(inward=inward * share, rise=xp.where(rise > 0, rise * share, 0.0))
    return among(first, waiting)._replace(cost=cost, noise=noise)


def among(search: Search, waiting: Array) -> Search:
    return search._replace(active=namespace(waiting).any(waiting, axis=0), waiting=waiting)


def point_to_try(search: Search) -> Array:
    return search.params + namespace(search.params).where(first_of(search.waiting), search.inward * search.share, 0.0)


def after_trying(search: Search, params: Array, cost: Array) -> Search:
    xp, chosen, change = namespace(cost), first_of(search.waiting), cost - search.cost
    falls = search.active & (change < -search.noise)
    predicted = xp.sum(xp.where(chosen, search.rise, 0.0), axis=0) * search.share
    is_followed = xp.abs(change - predicted) <= search.noise + predicted / 2
    is_done = falls | is_followed | (search.share < epsilon(cost) ** 2)
    is_spoilt = search.active & (change > search.noise) & xp.any((search.params != search.origin) & ~chosen, axis=0)
    waiting, alone = search.waiting & ~(chosen & is_done), search.alone | (chosen & is_spoilt & ~search.is_again)
    has_left, is_kept = search.has_left | falls, falls | (search.active & (change <= search.noise) & ~search.is_again)
    goes_back = ~has_left & ~xp.any(waiting, axis=0) & xp.any(alone, axis=0)
    return among(search, waiting | (alone & goes_back))._replace(
        share=xp.where(is_done, 1.0, search.share * _SHORTER),
        params=xp.where(goes_back, search.origin, xp.where(is_kept, params, search.params)),
        cost=xp.where(falls, cost, search.cost),
        has_left=has_left,
        alone=alone & ~goes_back,
        is_again=search.is_again | goes_back,
    )


def searched(objective: Objective, first: Search, smoothing: Array | None, problem: Problem) -> Search:
    if problem.bounds is None or objective.linear == objective.free:
        return first
    return backend_of(first.params).iterate(partial(_tried, objective), first, (smoothing, problem), brief=True)


def _tried(objective: Objective, search: Search, given: tuple[Array | None, Problem]) -> Search:
    smoothing, problem = given
    params = point_to_try(search)
    return after_trying(search, params, cost_if_feasible(objective, params, smoothing, problem))
