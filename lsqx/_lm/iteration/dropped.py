"""Whether the slopes that were dropped, as not finite, did matter.

Where `1 / (1 + exp(k * x))` overflows, it is level, and zero is its slope. But `(n / alpha)**n` may be just near the
end of its range, with a small factor to follow: its slope overflows first, and is not zero. Only the model can tell.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

from ..._backend import Array, backend_of, namespace
from ..._inputs.constraints import within
from ..._linalg.stacks import epsilon, finite_or_zero, first_of, nonzero_or_one, norms, uneven
from ..linearisation import Linearisation
from ..objective import Objective
from ..problem import Problem
from .rounding import squared_size
from .state import State
from .systems import Normal

_ULPS = 100  # by which a power near overflow is off
_CHANGE_POWER = 0.6  # of the precision, which is 600 ulps in float32
_LONGEST = 1e-2  # of an unknown: the step of one that has next to no slope
_MOST_DEPARTURE = 0.1  # of what the slopes that were kept predict
_NEGLIGIBLE = 1e-3  # of the change. Even one row's slope may be all that a weak direction has


class _Probe(NamedTuple):
    active: Array
    matters: Array


class _Round(NamedTuple):
    active: Array
    waiting: Array  # for each point
    matters: Array


def lacks_slopes(objective: Objective, params: Array, is_wanted: Array, problem: Problem) -> Array:
    backend, xp = backend_of(params), namespace(params)
    if not (objective.guarded and objective.curve.may_drop_slopes) or backend.surely_all(~is_wanted):
        return xp.zeros_like(is_wanted)
    raw = _unguarded(objective, params, problem)
    is_dropped = ~xp.isfinite(raw.descent(xp.ones_like(raw.terms.residual)))
    is_dropped = is_dropped if (held := objective.held(problem)) is None else is_dropped & ~held
    first = _Probe(is_wanted & xp.any(is_dropped, axis=0), xp.zeros_like(is_wanted))
    return backend.iterate(partial(_probed, objective), first, (params, is_dropped, problem), brief=True).matters


def ended_without_slopes(
    objective: Objective, state: State, answer: Array, is_wanted: Array, problem: Problem
) -> Array:
    """Where a slope begins to be dropped, the cuts see a kink. So the points that proved a minimum are asked too."""
    if state.bundle is None:
        return lacks_slopes(objective, answer, is_wanted, problem)
    xp, is_used = namespace(answer), (state.bundle.weights > 0) & is_wanted
    points = xp.concat([xp.stack([answer, state.params], axis=1), state.bundle.params], axis=1)
    waiting = xp.concat([xp.stack([is_wanted, xp.any(is_used, axis=0)]), is_used], axis=0)
    first = _Round(is_wanted, waiting, xp.zeros_like(is_wanted))
    return backend_of(answer).iterate(partial(_asked, objective), first, (points, problem), brief=True).matters


def _asked(objective: Objective, before: _Round, given: tuple[Array, Problem]) -> _Round:
    (points, problem), xp, chosen = given, namespace(before.waiting), first_of(before.waiting)
    matters = lacks_slopes(objective, xp.sum(xp.where(chosen, points, 0.0), axis=1), before.active, problem)
    waiting = before.waiting & ~chosen & ~matters
    return _Round(xp.any(waiting, axis=0), waiting, matters)


def _unguarded(objective: Objective, params: Array, problem: Problem) -> Linearisation:
    raw = replace(objective, curve=objective.curve.unguarded(), guarded=False, loss="linear", prior=None)
    return raw.linearise(params, problem)


def _probed(objective: Objective, _: _Probe, given: tuple[Array, Array, Problem]) -> _Probe:
    """Only the rows that lost a slope are compared, so that no kink or bend elsewhere is taken for a fault."""
    (params, is_dropped, problem), xp = given, namespace(given[0])
    linear = objective.linearise(params, problem)
    lengths, longest = finite_or_zero(Normal().point(linear).norms), _LONGEST * xp.abs(params)
    change = epsilon(params) ** _CHANGE_POWER * xp.sqrt(squared_size(lengths, params, problem))
    step = uneven(params) * xp.where(lengths * longest > change, change / nonzero_or_one(lengths), longest)
    ahead, behind = (within(problem.bounds, params + xp.where(is_dropped, way, 0.0)) for way in (step, -step))
    root, predicted = 1.0 if linear.terms.root is None else linear.terms.root, linear.change(ahead - behind)
    missed = (objective.values(ahead, problem) - objective.values(behind, problem)) * root - predicted
    is_whole = xp.isfinite(_unguarded(objective, params, problem).change(xp.ones_like(params)))
    missed, predicted, values = (norms(xp.where(is_whole, 0.0, a)) for a in (missed, predicted, linear.values * root))
    matters = ~(missed <= _MOST_DEPARTURE * predicted + _NEGLIGIBLE * change + _ULPS * epsilon(params) * values)
    return _Probe(xp.zeros_like(matters), matters)
