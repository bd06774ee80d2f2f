"""One damped step that respects bounds and constraints, and its geodesic correction."""

from functools import partial
from typing import NamedTuple

from ..._backend import Array, backend_of, namespace
from ..._inputs.constraints import Bounds, within
from ..._linalg.pseudo_inverse import constraint_rcond
from ..._linalg.stacks import (
    apply,
    apply_transposed,
    dot,
    epsilon,
    join,
    nonzero_or_one,
    norms,
    spread,
    transpose,
    with_column,
)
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
    forces: Array | None  # of the constraints that were at their limits already, and stay there
    resting: Array | None = None  # the constraints that end at their limits, if some are inequalities


class _ActiveSet(NamedTuple):
    """With inequalities, the change in each constraint follows the unknowns' own, and has limits as they do."""

    active: Array
    step: Array
    held: Array
    pivot: Array
    optimal: Array
    passes: Array
    forces: Array | None


class _Box(NamedTuple):
    subproblem: Subproblem
    fixed: Array
    low: Array  # the bounds on the step
    high: Array
    rounding: Array | None


def bounded_step(
    system: System, subproblem: Subproblem, params: Array, bounds: Bounds | None, rounding: Array = None
) -> Step:
    """The minimum of the damped linear problem within the bounds, by the primal active-set method. `params` must meet
    any inequalities, but for their slack. A caller that is near the minimum gives the `rounding` of its residuals.
    The search then starts with its bounds held, and frees none for a smaller pull."""
    backend, n, rows = backend_of(params), params.shape[0], subproblem.constraints
    if bounds is None and (rows is None or rows.upper is None):
        direction = system.solve(subproblem)
        return Step(direction.step, direction.pivot, subproblem.held, True, direction.forces)
    xp, start = backend.xp, backend.xp.zeros_like(params)
    low, high = (start - xp.inf, start + xp.inf) if bounds is None else (bounds.lower - params, bounds.upper - params)
    fixed = start > 0 if subproblem.held is None else subproblem.held
    held = (fixed if rows is not None else pressed(system, subproblem, params, bounds)) | (start > 0)
    held = held | bounds.touches(params) if rounding is not None and bounds is not None else held
    zero, forces = start[0, :], None if rows is None else spread(xp.zeros_like(rows.d), params.shape[-1])
    if rows is not None and rows.upper is not None:
        is_resting, nearer = rows.resting()
        low, high, start = (
            join([low, rows.d]),
            join([high, rows.upper]),
            join([start, xp.where(is_resting, nearer, 0.0)]),
        )
        fixed, held = join([fixed, rows.d == rows.upper]), join([held, is_resting])
    search = _ActiveSet(zero == 0, start, held, zero, zero > 0, zero, forces)
    box = _Box(subproblem, fixed, low, high, rounding)
    search = backend.iterate(partial(_search, system), search, box, brief=True)
    if rows is None or rows.upper is None:
        return Step(search.step, search.pivot, search.held, search.optimal, search.forces)
    forces = xp.where(is_resting & (search.step[n:, :] == nearer), search.forces, 0.0)
    return Step(search.step[:n, :], search.pivot, search.held[:n, :], search.optimal, forces, search.held[n:, :])


def pressed(system: System, subproblem: Subproblem, params: Array, bounds: Bounds | None) -> Array | None:
    """The unknowns that are held, or that the slope presses against a bound."""
    if bounds is None:
        return subproblem.held
    descent = system.descent(subproblem.matrix)
    return subproblem.held | ((params == bounds.lower) & (descent <= 0)) | ((params == bounds.upper) & (descent >= 0))


def _search(system: System, state: _ActiveSet, box: _Box) -> _ActiveSet:
    """Go toward the minimum with these unknowns held. Hold the first to meet a bound, or free one that pulls away."""
    (subproblem, _, low, high, rounding), xp = box, namespace(state.step)
    system = system.at(subproblem.rcond)
    n, scale, rows = subproblem.scale.shape[0], subproblem.scale, subproblem.constraints
    shift = xp.where(state.held, state.step, 0.0)
    if has_rows := rows is not None and rows.upper is not None:
        assert rows is not None
        on_limits = rows.equalities(state.held[n:, :], shift[n:, :])
        direction = system.solve(subproblem._replace(held=state.held[:n, :], shift=shift[:n, :], constraints=on_limits))
        aim = join([direction.step, xp.where(state.held[n:, :], shift[n:, :], apply(rows.C, direction.step))])
        reaches = join([1 / scale, norms(transpose(rows.C / scale))])  # of each, in a step of unit length
    else:
        direction = system.solve(subproblem._replace(held=state.held, shift=shift))
        aim, reaches = direction.step, 1 / scale
    target = xp.minimum(xp.maximum(aim, low), high)
    outside = ~state.held & (target != aim)
    # One that follows from those that are held passes its limit by rounding, even in a step of zero.
    if rows is not None:
        size = norms(scale * direction.step) + norms(system.descent(subproblem.matrix) / scale)
        outside = outside & ~(xp.abs(target - aim) <= constraint_rcond(scale) * reaches * size)
    reach = xp.where(outside, (target - state.step) / xp.where(outside, aim - state.step, 1.0), 1.0)
    fraction, blocked = xp.min(reach, axis=0), xp.any(outside, axis=0)
    met = outside & (reach <= fraction)
    step = xp.where(met | ~blocked, target, state.step + fraction * (aim - state.step))

    own = step[:n, :] if has_rows else step
    pull = unbalanced(system.descent(subproblem.matrix, own), reaction_of(rows and rows.C, direction.forces)) / scale
    pull = pull - subproblem.damping * (scale * own)
    pull = join([pull, direction.forces * reaches[n:, :]]) if has_rows else pull
    inward = xp.where(state.held & ~box.fixed & ~blocked, xp.where(step <= low, pull, -pull), 0.0)
    strongest = xp.max(inward, axis=0)
    noise = _LEAST_PULL * xp.max(xp.abs(scale * own), axis=0) * direction.pivot
    noise = noise if rounding is None else noise + rounding + epsilon(own) * dot(scale, xp.abs(own))
    freed = (inward >= strongest) & (strongest > noise)
    optimal = ~blocked & ~(strongest > noise)
    active = ~optimal & xp.isfinite(fraction) & (state.passes < 2 * step.shape[0] + 2)
    held = (state.held | met) & ~freed
    return _ActiveSet(active, step, held, direction.pivot, optimal, state.passes + 1, direction.forces)


def reaction_of(slopes: Array | None, forces: Array | None) -> Array | None:
    """The part of the descent direction that the constraints balance."""
    return None if forces is None else apply_transposed(slopes, forces)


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


def accelerate(
    system: System, objective: Objective, subproblem: Subproblem, state: State, step: Array, problem: Problem
) -> tuple[Array, Array]:
    """The step bent along the valley's floor, and whether the model bends too much to try it."""
    xp, h, params, bounds = namespace(step), _BEND_FRACTION, state.params, problem.bounds
    linear = objective.linearise(params, problem, state.smoothing)
    unexplained, _ = objective.unexplained(linear, h * step, within(bounds, params + h * step), problem)
    bend = (2 / (h * h)) * linear.descent(unexplained)
    rows = subproblem.constraints
    level = None if rows is None else rows._replace(d=xp.zeros_like(rows.d))
    matrix = with_column(state.point.matrix[:, :-1, :], system.right_side(state.point, -bend))
    correction = system.solve(subproblem._replace(matrix=matrix, constraints=level)).step
    speed, acceleration = (dot(subproblem.scale * v, subproblem.scale * v) for v in (step, correction))
    too_bent = ~(xp.sqrt(acceleration / nonzero_or_one(speed)) <= _MOST_BEND) | ~xp.all(xp.isfinite(bend), axis=0)
    bent = step + correction / 2
    if bounds is not None:
        inside = xp.all((bent >= bounds.lower - params) & (bent <= bounds.upper - params), axis=0)
        bent = xp.where(inside, bent, step)
    return xp.where(too_bent, step, bent), too_bent
