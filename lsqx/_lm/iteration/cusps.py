"""Leaving a bound on which the slope tells nothing: it is infinite for `sqrt(D)` at 0, and zero for `s**2`.

No step can leave it, so the cost itself is asked, at ever shorter distances from the bound. A run that goes on
from a lower cost cannot come back to that point.
"""

from functools import partial
from typing import NamedTuple

from ..._backend import Array, backend_of, namespace
from ..._inputs.constraints import Bounds, within
from ..._linalg.stacks import epsilon, first_of
from ..known.constraints import on_step
from ..objective import Objective
from ..problem import Problem
from .controller import Controller
from .state import State

_SHORTER = 1 / 30  # each distance over the last. Under a root, one of them then gains at least half of what there is
_SLIGHT = 1e-6  # of the noise's variance: the gain from a thousandth of a standard error, which ordinary slopes exceed
_CLEAR = 10  # times the rounding of the cost: the least change that counts


class Search(NamedTuple):
    """The unknowns are tried one at a time, and each that lowers the cost keeps its new value."""

    active: Array
    waiting: Array  # the first of these is being tried
    inward: Array  # the first step of each
    share: Array  # of that step
    params: Array
    cost: Array
    noise: Array
    has_left: Array


def no_search(params: Array) -> Search:
    blank = namespace(params).zeros_like(params)
    zeros = blank[0, :]
    return Search(zeros > 0, blank > 0, blank, zeros + 1, params, zeros, zeros, zeros > 0)


def _inward(params: Array, start: Array, bounds: Bounds) -> Array:
    """From a bound to as far as the start was; or, if that was on it too, by the unknown's own size. It is zero for an
    unknown that is not on a bound, or as good as on it."""
    xp, is_low = namespace(params), params - bounds.lower <= bounds.upper - params
    edge = xp.where(is_low, bounds.lower, bounds.upper)
    distance, sizes = xp.abs(within(bounds, start) - edge), xp.abs(edge)
    distance = xp.where(distance > 0, distance, xp.where(sizes > 1, sizes, 1.0))
    distance = xp.minimum(distance, (bounds.upper - bounds.lower) / 2)
    is_there = xp.abs(params - edge) < epsilon(params) ** 2 * distance
    return xp.where(is_there, xp.where(is_low, distance, -distance), 0.0)


def _is_misleading(descent: Array, norms: Array, inward: Array, variance: Array, has_prior: bool) -> Array:
    """Whether a column shows no effect over all that way, or a gain that no step has been able to take."""
    xp, slight = namespace(norms), _SLIGHT * variance
    if has_prior:  # its rows fill the column, so only the force tells
        return -descent * inward <= slight
    least, distance = xp.sqrt(slight), xp.abs(inward)
    return (norms * distance <= least) | (descent * inward > norms * distance * least)


def search_from(controller: Controller, state: State, problem: Problem) -> Search:
    """For the unknowns that a run has left on a bound with a misleading slope. A linear one's tells the truth."""
    objective, params, (cost, matrix, norms, *_) = controller.objective, state.params, state.point
    if problem.bounds is None:
        return no_search(params)
    noise = _CLEAR * (state.trial.rounding.noise - state.trial.rounding.reduction)
    inward = _inward(params, problem.p0, problem.bounds)
    variance = objective.misfit(cost, problem) / int(problem.y.shape[0])
    waiting = _is_misleading(controller.system.descent(matrix), norms, inward, variance, problem.prior is not None)
    waiting = waiting & (inward != 0) & ~(objective.linear_mask(params) | objective.held(problem))
    waiting = waiting & ((state.converged | state.stalled) & (problem.size_of(cost) > noise))
    active = namespace(params).any(waiting, axis=0)
    return no_search(params)._replace(active=active, waiting=waiting, inward=inward, cost=cost, noise=noise)


def point_to_try(search: Search) -> Array:
    return search.params + namespace(search.params).where(first_of(search.waiting), search.inward * search.share, 0.0)


def after_trying(search: Search, params: Array, cost: Array) -> Search:
    xp = namespace(cost)
    falls = search.active & (cost < search.cost - search.noise)
    is_done = falls | (xp.abs(cost - search.cost) <= search.noise) | (search.share < epsilon(cost) ** 2)
    waiting = search.waiting & ~(first_of(search.waiting) & is_done)
    return search._replace(
        active=xp.any(waiting, axis=0),
        waiting=waiting,
        share=xp.where(is_done, 1.0, search.share * _SHORTER),
        params=xp.where(falls, params, search.params),
        cost=xp.where(falls, cost, search.cost),
        has_left=search.has_left | falls,
    )


def searched(controller: Controller, state: State, problem: Problem) -> Search:
    first, given = search_from(controller, state, problem), (state.smoothing, problem)
    if problem.bounds is None:
        return first
    return backend_of(state.params).iterate(partial(_tried, controller.objective), first, given, brief=True)


def _tried(objective: Objective, search: Search, given: tuple[Array | None, Problem]) -> Search:
    smoothing, problem = given
    params = point_to_try(search)
    cost, limits = objective.cost(params, problem, smoothing), on_step(objective.relations, params, problem)
    cost = cost if limits is None else namespace(cost).where(limits.are_met(), cost, float("inf"))
    return after_trying(search, params, cost)
