"""Which columns of the last Jacobian mean nothing, as a rate's does when its amplitude fits to zero."""

from functools import partial
from typing import NamedTuple

from .._backend import Array, backend_of, namespace
from .._inputs.constraints import within
from .._linalg.stacks import dot, first_of
from .iteration.rounding import squared_size
from .linearisation import Linearisation
from .objective import Objective
from .problem import Problem

FAINT_POWER = 0.75  # of the precision: a change in the model that is small, yet well clear of rounding
MOST_DEPARTURE = 0.5  # of the predicted change, for a model that follows its Jacobian


class _Probing(NamedTuple):
    active: Array
    waiting: Array
    vanished: Array


class _Probed(NamedTuple):
    params: Array
    rows: tuple[tuple[Array, Array | None], ...]  # the values and the roots of the weights, of the data and any prior
    norms: Array
    change: Array
    problem: Problem


def faint_change(objective: Objective, norms: Array, params: Array, problem: Problem) -> Array:
    return objective.rounding(norms).values ** FAINT_POWER * namespace(norms).sqrt(squared_size(norms, params, problem))


def is_faint(objective: Objective, norms: Array, params: Array, change: Array, problem: Problem) -> Array:
    """The parameters whose doubling changes the model by less than this. Either they are zero, or their columns have
    vanished. The column of a linear one holds for a step of any length."""
    faint, held = (norms * namespace(norms).abs(params) <= change) & (norms > 0), objective.held(problem)
    faint = faint & ~objective.linear_mask(params)
    return faint if held is None else faint & ~held


def vanished_columns(
    objective: Objective, linear: Linearisation, params: Array, norms: Array, change: Array, problem: Problem
) -> Array:
    """The faint ones that the model does not follow, even as far as this change."""
    backend, waiting = backend_of(params), is_faint(objective, norms, params, change, problem)
    first = _Probing(backend.xp.any(waiting, axis=0), waiting, backend.xp.zeros_like(waiting))
    given = _Probed(params, tuple((part.values, part.terms.root) for part in linear.parts), norms, change, problem)
    return backend.iterate(partial(_probe_one, objective), first, given, brief=True).vanished


def _probe_one(objective: Objective, state: _Probing, given: _Probed) -> _Probing:
    (params, rows, norms, change, problem), xp = given, namespace(state.waiting)
    chosen = first_of(state.waiting)
    outward = xp.where(chosen, xp.where(params < 0, -change, change) / norms, 0.0)
    away = within(problem.bounds, params + outward)
    away = xp.where(away == params, within(problem.bounds, params - outward), away)
    there = (own.values(away, data) for own, data in filter(None, [(objective, problem), objective.of_prior(problem)]))
    moves = [(new - old) * (1.0 if root is None else root) for new, (old, root) in zip(there, rows)]
    share = xp.sqrt(sum(dot(part, part) for part in moves)) / xp.sum(xp.abs(away - params) * norms, axis=0)
    waiting, is_followed = state.waiting & ~chosen, xp.abs(share - 1) < MOST_DEPARTURE
    return _Probing(xp.any(waiting, axis=0), waiting, state.vanished | (chosen & ~is_followed))
