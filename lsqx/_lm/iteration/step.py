"""One damped step that respects bounds and constraints, and its geodesic correction."""

from functools import partial
from typing import NamedTuple

from ..._backend import Array, backend_of, namespace
from ..._inputs.constraints import Bounds, Constraints, within
from ..._linalg.stacks import apply, dot, epsilon, nonzero_or_one, with_column
from ..objective import Objective
from ..problem import Problem
from .state import State
from .systems import Subproblem, System, unbalanced

_BEND_FRACTION = 0.1  # of the step, at which the model's bend is measured
_MOST_BEND = 0.75  # Transtrum and Sethna's limit on acceleration over velocity
_CANCELLED_POWER = 0.5  # of the precision: a step is seldom more accurate
_LEAST_PULL = 1e-6  # of the step: one at the level of rounding would free and hold the same unknown for ever


class Step(NamedTuple):
    step: Array
    pivot: Array
    held: Array | None
    optimal: Array | bool  # false if the search among the bounds was cut short
    reaction: Array | None


class _ActiveSet(NamedTuple):
    active: Array
    step: Array
    held: Array
    pivot: Array
    optimal: Array
    passes: Array
    reaction: Array | None


class _Box(NamedTuple):
    subproblem: Subproblem
    fixed: Array
    low: Array  # the bounds on the step
    high: Array


def bounded_step(system: System, subproblem: Subproblem, params: Array, bounds: Bounds | None) -> Step:
    """The minimum of the damped linear problem within the bounds, by the primal active-set method."""
    if bounds is None:
        direction = system.solve(subproblem)
        return Step(direction.step, direction.pivot, subproblem.held, True, direction.reaction)
    backend = backend_of(params)
    xp, low, high = backend.xp, bounds.lower - params, bounds.upper - params
    held = subproblem.held if subproblem.constraints is not None else pressed(system, subproblem, params, bounds)
    held = held | xp.zeros_like(params, dtype=xp.bool)
    zeros = xp.zeros_like(params)
    yes = zeros[0, :] == 0
    search = _ActiveSet(
        yes, zeros, held, zeros[0, :], ~yes, zeros[0, :], None if subproblem.constraints is None else zeros
    )
    search = backend.iterate(partial(_search, system), search, _Box(subproblem, subproblem.held, low, high), brief=True)
    return Step(search.step, search.pivot, search.held, search.optimal, search.reaction)


def pressed(system: System, subproblem: Subproblem, params: Array, bounds: Bounds | None) -> Array | None:
    """The unknowns that are held, or that the slope presses against a bound."""
    if bounds is None:
        return subproblem.held
    descent = system.descent(subproblem.matrix)
    return subproblem.held | ((params == bounds.lower) & (descent <= 0)) | ((params == bounds.upper) & (descent >= 0))


def _search(system: System, state: _ActiveSet, box: _Box) -> _ActiveSet:
    """Go toward the minimum with these unknowns held. Hold the first to meet a bound, or free one that pulls away."""
    (subproblem, _, low, high), xp = box, namespace(state.step)
    direction = system.solve(subproblem._replace(held=state.held, shift=xp.where(state.held, state.step, 0.0)))
    target = xp.minimum(xp.maximum(direction.step, low), high)
    outside = ~state.held & (target != direction.step)
    reach = xp.where(outside, (target - state.step) / xp.where(outside, direction.step - state.step, 1.0), 1.0)
    fraction, blocked = xp.min(reach, axis=0), xp.any(outside, axis=0)
    met = outside & (reach <= fraction)
    step = xp.where(met | ~blocked, target, state.step + fraction * (direction.step - state.step))

    pull = unbalanced(system.descent(subproblem.matrix, step), direction.reaction) / subproblem.scale
    pull = pull - subproblem.damping * (subproblem.scale * step)
    inward = xp.where(state.held & ~box.fixed & ~blocked, xp.where(step <= low, pull, -pull), 0.0)
    strongest = xp.max(inward, axis=0)
    noise = _LEAST_PULL * xp.max(xp.abs(subproblem.scale * step), axis=0) * direction.pivot
    freed = (inward >= strongest) & (strongest > noise)
    optimal = ~blocked & ~(strongest > noise)
    active = ~optimal & xp.isfinite(fraction) & (state.passes < 2 * step.shape[0] + 2)
    held = (state.held | met) & ~freed
    return _ActiveSet(active, step, held, direction.pivot, optimal, state.passes + 1, direction.reaction)


def moved(params: Array, step: Array, bounds: Bounds | None) -> Array:
    """`params + step`, exactly on each bound that the step reaches, and exactly zero where the two cancel.

    What is left of a sum that cancels is the step's error. From zero, the next step finds an answer of any size.
    """
    xp, target = namespace(params), params + step
    target = xp.where(xp.abs(target) < epsilon(params) ** _CANCELLED_POWER * xp.abs(params), 0.0, target)
    if bounds is None:
        return target
    lower, upper = bounds
    inside = xp.where(step >= upper - params, upper, within(bounds, target))
    return xp.where(step <= lower - params, lower, inside)


def constraints_on_step(params: Array, constraints: Constraints | None) -> Constraints | None:
    """The step must also make up for what `params` misses the constraints by, so rounding does not build up."""
    return None if constraints is None else constraints._replace(d=constraints.d - apply(constraints.C, params))


def accelerate(
    system: System, objective: Objective, subproblem: Subproblem, state: State, step: Array, problem: Problem
) -> tuple[Array, Array]:
    """The step bent along the valley's floor, and whether the model bends too much to try it."""
    xp, h, params, bounds = namespace(step), _BEND_FRACTION, state.params, problem.bounds
    linear = objective.linearise(params, problem, state.smoothing)
    unexplained, _ = objective.unexplained(linear, h * step, within(bounds, params + h * step), problem)
    bend = (2 / (h * h)) * linear.descent(unexplained)
    level = (
        None if problem.constraints is None else problem.constraints._replace(d=xp.zeros_like(problem.constraints.d))
    )
    matrix = with_column(state.point.matrix[:, :-1, :], system.right_side(state.point, -bend))
    correction = system.solve(subproblem._replace(matrix=matrix, constraints=level)).step
    speed, acceleration = (dot(subproblem.scale * v, subproblem.scale * v) for v in (step, correction))
    too_bent = ~(xp.sqrt(acceleration / nonzero_or_one(speed)) <= _MOST_BEND) | ~xp.all(xp.isfinite(bend), axis=0)
    bent = step + correction / 2
    if bounds is not None:
        inside = xp.all((bent >= bounds.lower - params) & (bent <= bounds.upper - params), axis=0)
        bent = xp.where(inside, bent, step)
    return xp.where(too_bent, step, bent), too_bent
