"""Whether the directions that the rank leaves out are free, or only too weak to be solved for.

The slope of a line against the seconds since 1970 is such a one. Its cost still falls, so that point is no minimum.
"""

from functools import partial
from typing import NamedTuple

from .._backend import Array, backend_of, namespace
from .._inputs.constraints import within
from .._linalg.stacks import dot, nonzero_or_one, norms
from .iteration.rounding import squared_size
from .iteration.state import State
from .known.constraints import on_step
from .objective import Objective
from .problem import Problem

_CLEAR = 10  # times the rounding of the cost: the fall that is looked for. Half of it must come true


class _Probe(NamedTuple):
    active: Array
    falls: Array


class _Trial(NamedTuple):
    params: Array
    smoothing: Array | None
    most: Array  # the cost that it must stay below
    problem: Problem


def falls_along(
    objective: Objective, state: State, descent: Array, direction: Array, is_wanted: Array, problem: Problem
) -> Array:
    """The Jacobian's error gives a free direction a slope too, so the cost itself is asked, by the shortest step that
    it could show. No step is longer than the unknowns themselves."""
    backend, params, point, rounding = backend_of(direction), state.params, state.point, state.trial.rounding
    fall, slope = _CLEAR * (rounding.noise - rounding.reduction), 2 * dot(descent, direction)
    step = direction * (fall / nonzero_or_one(slope))
    is_near = norms(step * point.norms) <= backend.xp.sqrt(squared_size(point.norms, params, problem))
    is_wanted = is_wanted & is_near & (slope > 0) & (fall > 0)
    ahead = within(problem.bounds, params + backend.xp.where(is_wanted, step, 0.0))
    trial = _Trial(ahead, state.smoothing, point.cost - fall / 2, problem)
    first = _Probe(is_wanted, backend.xp.zeros_like(is_wanted))
    return backend.iterate(partial(_tried, objective), first, trial, brief=True).falls


def _tried(objective: Objective, probe: _Probe, trial: _Trial) -> _Probe:
    falls = objective.cost(trial.params, trial.problem, trial.smoothing) < trial.most
    limits = on_step(objective.relations, trial.params, trial.problem)
    falls = falls if limits is None else falls & limits.are_met()
    return _Probe(namespace(falls).zeros_like(probe.active), probe.active & falls)
