"""Which columns of the last Jacobian mean nothing, as a rate's does when its amplitude fits to zero."""

from functools import partial
from typing import NamedTuple

from .._backend import Array, backend_of, namespace
from .._inputs.constraints import within
from .._linalg.stacks import epsilon, nonzero_or_one
from .iteration.rounding import squared_size
from .objective import Objective
from .problem import Problem

_FAINT_POWER = 0.75  # of the precision: a change in the model that is small, yet well clear of rounding
_MOST_DEPARTURE = 0.5  # of the predicted change, for a model that follows its Jacobian
_PULLED_BACK = 1e-3  # of a parameter's size: back among the values at which it mattered, if there were any
_CLEARLY = 2  # times a faint change


class Columns(NamedTuple):
    vanished: Array
    escaped: Array  # the parameter has grown until it no longer matters


class _Sweep(NamedTuple):
    active: Array
    waiting: Array
    found: Columns


class _Place(NamedTuple):
    params: Array
    norms: Array
    problem: Problem


def faint_change(norms: Array, params: Array, problem: Problem) -> Array:
    return epsilon(norms) ** _FAINT_POWER * namespace(norms).sqrt(squared_size(norms, params, problem))


def is_faint(norms: Array, params: Array, problem: Problem) -> Array:
    """The parameters that could be doubled with no effect. Either they are zero, or their columns have vanished."""
    return norms * namespace(norms).abs(params) <= faint_change(norms, params, problem)


def examined(objective: Objective, params: Array, norms: Array, problem: Problem) -> Columns:
    """A faint parameter counts only if the model follows its column far enough to be told from rounding."""
    backend, waiting, held = backend_of(params), is_faint(norms, params, problem), objective.held(problem)
    waiting = waiting if held is None else waiting & ~held
    none = backend.xp.zeros_like(waiting)
    first = _Sweep(backend.xp.any(waiting, axis=0), waiting, Columns(none, none))
    return backend.iterate(partial(_examine_one, objective), first, _Place(params, norms, problem), brief=True).found


def _examine_one(objective: Objective, sweep: _Sweep, place: _Place) -> _Sweep:
    (params, norms, problem), xp = place, namespace(place.params)
    chosen = sweep.waiting & (xp.cumulative_sum(xp.astype(sweep.waiting, params.dtype), axis=0) == 1)
    linear, change = objective.linearise(params, problem), faint_change(norms, params, problem)
    step = xp.where(norms > 0, change / nonzero_or_one(norms), 0.0)
    away = within(problem.bounds, params + xp.where(params < 0, -step, step))
    away = xp.where(away == params, within(problem.bounds, params - xp.where(params < 0, -step, step)), away)
    outward, inward = (
        objective.departure(linear, params, xp.where(chosen, to, params), problem)
        for to in (away, within(problem.bounds, _PULLED_BACK * params))
    )
    vanished = chosen & ((norms == 0) | (~(outward.share < _MOST_DEPARTURE) & (change > 0)))
    escaped = vanished & ~(inward.size <= _CLEARLY * change)
    waiting = sweep.waiting & ~chosen
    return _Sweep(
        xp.any(waiting, axis=0), waiting, Columns(sweep.found.vanished | vanished, sweep.found.escaped | escaped)
    )
