"""Which columns of the last Jacobian mean nothing, as a rate's does when its amplitude fits to zero."""

from functools import partial
from typing import NamedTuple

from .._backend import Array, backend_of, namespace
from .._inputs.constraints import within
from .._linalg.stacks import epsilon, first_of
from .iteration.rounding import squared_size
from .objective import Objective
from .problem import Problem

FAINT_POWER = 0.75  # of the precision: a change in the model that is small, yet well clear of rounding
_MOST_DEPARTURE = 0.5  # of the predicted change, for a model that follows its Jacobian


class _Sweep(NamedTuple):
    active: Array
    waiting: Array
    vanished: Array


def faint_change(norms: Array, params: Array, problem: Problem) -> Array:
    return epsilon(norms) ** FAINT_POWER * namespace(norms).sqrt(squared_size(norms, params, problem))


def is_faint(objective: Objective, norms: Array, params: Array, change: Array, problem: Problem) -> Array:
    """The parameters whose doubling changes the model by less than this. Either they are zero, or their columns have
    vanished. The column of a linear one holds for a step of any length."""
    faint, held = (norms * namespace(norms).abs(params) <= change) & (norms > 0), objective.held(problem)
    faint = faint & ~objective.linear_mask(params)
    return faint if held is None else faint & ~held


def vanished_columns(objective: Objective, params: Array, norms: Array, change: Array, problem: Problem) -> Array:
    """The faint ones that the model does not follow, even as far as this change."""
    backend, waiting = backend_of(params), is_faint(objective, norms, params, change, problem)
    first = _Sweep(backend.xp.any(waiting, axis=0), waiting, backend.xp.zeros_like(waiting))
    return backend.iterate(partial(_try_one, objective), first, (params, change / norms, problem), brief=True).vanished


def _try_one(objective: Objective, sweep: _Sweep, given: tuple[Array, Array, Problem]) -> _Sweep:
    (params, steps, problem), xp, chosen = given, namespace(sweep.waiting), first_of(sweep.waiting)
    outward = xp.where(chosen, xp.where(params < 0, -steps, steps), 0.0)
    away = within(problem.bounds, params + outward)
    away = xp.where(away == params, within(problem.bounds, params - outward), away)
    departure = objective.departure(objective.linearise(params, problem), params, away, problem)
    waiting = sweep.waiting & ~chosen
    return _Sweep(xp.any(waiting, axis=0), waiting, sweep.vanished | (chosen & ~(departure.share < _MOST_DEPARTURE)))
