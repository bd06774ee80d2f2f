"""Telling a direction that is free from one that is only weak, as a line's slope is against the seconds since 1970.

The Jacobian's error makes a free direction look weak, so the model itself is asked. A weak direction is followed if the
start shows it. If the rank leaves one out at the end, and the cost still falls along it, that point is no minimum.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

from .._backend import Array, backend_of, namespace
from .._inputs.constraints import within
from .._linalg.stacks import apply, apply_transposed, dot, finite_or_zero, nonzero_or_one, norms, transpose, uneven
from .iteration.rounding import size_at
from .iteration.state import State
from .iteration.systems import Orthogonal, Point, Subproblem
from .known.feasibility import cost_if_feasible
from .objective import Objective
from .problem import Problem
from .rank import CLEAR_OF_ERROR, least_rcond, rcond_for

_TELLING = 16  # variances: the gain of four standard errors, which a free direction seldom promises by chance
_VISIBLE, _MOST_MISSED = 100, 0.5  # times the rounding of the curve: a change that is looked for; and of that change


class _Probe(NamedTuple):
    active: Array
    holds: Array


class Trial(NamedTuple):
    is_wanted: Array
    params: Array
    most: Array  # the cost that it must stay below


class _Line(NamedTuple):
    params: Array
    step: Array
    problem: Problem


def rcond_at(objective: Objective, params: Array, point: Point, problem: Problem) -> Array:
    """The usual rcond, or one well below the least sine of a problem that is ill conditioned by nature. `point` is
    QR's, at `params`, which are to have no symmetries."""
    backend, usual, least = backend_of(params), rcond_for(objective, params), least_rcond(objective, params)
    xp, system, lengths = backend.xp, Orthogonal(least), nonzero_or_one(finite_or_zero(point.norms))
    damping = xp.full_like(point.cost, system.least_damping(params))
    root = finite_or_zero(system.inverse_root(Subproblem(point.matrix, lengths, damping, objective.held(problem))))
    sine = 1 / xp.max(norms(transpose(root)) * lengths, axis=0)
    # One round of inverse iteration, scaled to change the curve by what rounding cannot hide.
    along = apply_transposed(root, lengths * uneven(params))
    change = _VISIBLE * objective.rounding(params).values * xp.sqrt(size_at(point, params, problem))
    line = _Line(params, apply(root, along) * (change / nonzero_or_one(norms(along))), problem)
    is_real = backend.iterate(
        partial(_comes_true, objective), _Probe(sine <= usual, sine > usual), line, brief=True
    ).holds
    own = xp.where(sine > CLEAR_OF_ERROR * least, sine / CLEAR_OF_ERROR, least)
    return xp.where(is_real & (own < usual), own, usual)


def _comes_true(objective: Objective, probe: _Probe, line: _Line) -> _Probe:
    """Whether the curve changes as the Jacobian predicts. Its bend cancels between the two sides."""
    (params, step, problem), plain = line, replace(objective, loss="linear")
    linear, ends = (
        plain.linearise(params, problem, None),
        [within(problem.bounds, params + own) for own in (step, -step)],
    )
    (ahead, predicted), (behind, _) = (plain.unexplained(linear, end - params, end, problem) for end in ends)
    is_real = norms(ahead - behind) < _MOST_MISSED * norms(predicted)
    return _Probe(namespace(step).zeros_like(is_real), probe.holds | (probe.active & is_real))


class Slope(NamedTuple):
    """The linear problem along a direction."""

    direction: Array
    descent: Array
    squared_change: Array


def trial_along(state: State, along: Slope, is_wanted: Array, problem: Problem) -> Trial:
    """The shortest step whose gain the cost could show, if that is no longer than the unknowns themselves. Or else the
    whole step, however long, if it promises more than the noise could. Half of the gain must come true."""
    xp, params, point, rounding = namespace(along.direction), state.params, state.point, state.trial.rounding
    least, slope = rounding.clear_change, dot(along.descent, along.direction)
    short, whole = least / nonzero_or_one(2 * slope), slope / nonzero_or_one(along.squared_change)
    is_near = short * norms(along.direction * point.norms) <= xp.sqrt(size_at(point, params, problem))
    is_telling = whole * slope > least + _TELLING * problem.size_of(point.cost) / int(problem.y.shape[0])
    is_wanted = is_wanted & (is_near | is_telling) & (slope > 0) & (least > 0)
    step = xp.where(is_wanted, xp.where(is_near, short, whole) * along.direction, 0.0)
    fall = xp.where(is_near, least, whole * slope)
    return Trial(is_wanted, within(problem.bounds, params + step), point.cost - fall / 2)


def falls_along(objective: Objective, state: State, along: Slope, is_wanted: Array, problem: Problem) -> Array:
    backend, trial = backend_of(is_wanted), trial_along(state, along, is_wanted, problem)
    first = _Probe(trial.is_wanted, backend.xp.zeros_like(trial.is_wanted))
    return backend.iterate(partial(_tried, objective), first, (trial, state.smoothing, problem), brief=True).holds


def _tried(objective: Objective, probe: _Probe, given: tuple[Trial, Array | None, Problem]) -> _Probe:
    trial, smoothing, problem = given
    falls = cost_if_feasible(objective, trial.params, smoothing, problem) < trial.most
    return _Probe(namespace(falls).zeros_like(probe.active), probe.active & falls)
