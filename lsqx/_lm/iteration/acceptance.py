"""Whether a trial point replaces the best one."""

from typing import NamedTuple

from ..._backend import Array, backend_of, namespace
from ..._linalg.stacks import dot, held_like
from ..problem import Problem
from .state import State
from .systems import Point, System, unbalanced

_LEAST_GAIN_RATIO = 1e-4  # as in MINPACK: nearly any true reduction is kept
_SIMILAR = 0.1  # the most that a settled Jacobian's columns change in norm, in one step


class Judgement(NamedTuple):
    accepted: Array
    gain_ratio: Array  # the actual reduction in cost over the predicted one
    curvature: Array  # of the cost along the step, over the linear problem's
    was_undamped: Array
    is_similar: Array  # the Jacobian is nearly as it was


def judge(system: System, state: State, new: Point, problem: Problem) -> Judgement:
    xp, old, trial = namespace(new.cost), state.point, state.trial
    step = trial.params - state.params
    # Half the rate at which the cost falls along the step, at its two ends.
    before, after = (
        held_like(dot(unbalanced(system.descent(point.matrix), reaction), step), new.cost)
        for point, reaction in zip((old, new), (None, None) if trial.reaction is None else trial.reaction[1:])
    )
    # A loss's parabola may dip below zero, but most costs cannot.
    predicted = xp.minimum(trial.predicted, old.cost) if problem.usual_cost is None else trial.predicted
    actual = old.cost - new.cost
    # The slopes still show a reduction that the cost's rounding hides, by the trapezoid rule.
    actual = xp.where(xp.maximum(xp.abs(actual), predicted) > trial.rounding.noise, actual, before + after)
    is_finite = xp.isfinite(new.cost + held_like(xp.sum(new.norms, axis=0), new.cost))
    accepted = is_finite & (actual >= _LEAST_GAIN_RATIO * predicted)
    is_similar = xp.all(xp.abs(new.norms - old.norms) <= _SIMILAR * old.norms, axis=0)
    return Judgement(
        accepted=backend_of(accepted).materialised(accepted & state.active),
        gain_ratio=xp.where(predicted > 0, actual / predicted, 1.0),
        curvature=(before - after) / held_like(system.squared_change(old.matrix, step), new.cost),
        was_undamped=state.damping.is_slight(trial.pivot, system.least_damping(step)),
        is_similar=held_like(is_similar, new.cost) & (old.cost < xp.inf),
    )
