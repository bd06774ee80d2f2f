"""One damped step that respects bounds and constraints, and its geodesic correction."""

from functools import partial
from typing import NamedTuple

from .._backend import Array, Tile, backend_of, namespace
from .._linalg.stacks import apply, apply_transposed, dot, nonzero_or_one
from .objective import Objective, within_bounds
from .systems import Orthogonal, Point, Request, System

_PROBE_FRACTION = 0.1  # of the step, at which the model's bend is measured
_MOST_BEND = 0.75  # Transtrum and Sethna's limit on acceleration over velocity


class Step(NamedTuple):
    step: Array
    pivot: Array
    held: Array | None
    optimal: Array | bool  # false if the search among the bounds was cut short


class _Search(NamedTuple):
    active: Array
    step: Array
    held: Array
    pivot: Array
    optimal: Array
    passes: Array


class _Box(NamedTuple):
    request: Request
    pinned: Array
    low: Array  # the bounds on the step
    high: Array


def bounded_step(system: System, request: Request, params: Array, data: Tile) -> Step:
    """The minimum of the damped linear problem within the bounds, by the primal active-set method."""
    if "lower" not in data:
        answer = system.solve(request)
        return Step(answer.step, answer.pivot, request.held, True)
    backend = backend_of(params)
    xp, low, high = backend.xp, data["lower"] - params, data["upper"] - params
    held = request.held | xp.zeros_like(params, dtype=xp.bool)
    if request.constraints is None:
        descent = system.descent(request.matrix)
        held = held | ((low == 0) & (descent <= 0)) | ((high == 0) & (descent >= 0))
    zeros = xp.zeros_like(params)
    yes = zeros[0, :] == 0
    search = _Search(yes, zeros, held, zeros[0, :], ~yes, zeros[0, :])
    search = backend.iterate(partial(_search, system), search, _Box(request, request.held, low, high), brief=True)
    return Step(search.step, search.pivot, search.held, search.optimal)


def _search(system: System, state: _Search, box: _Box) -> _Search:
    """Go toward the minimum with these unknowns held. Hold the first to meet a bound, or free one that pulls away."""
    (request, _, low, high), xp = box, namespace(state.step)
    answer = system.solve(request._replace(held=state.held, shift=xp.where(state.held, state.step, 0.0)))
    target = xp.minimum(xp.maximum(answer.step, low), high)
    outside = ~state.held & (target != answer.step)
    reach = xp.where(outside, (target - state.step) / xp.where(outside, answer.step - state.step, 1.0), 1.0)
    fraction, blocked = xp.min(reach, axis=0), xp.any(outside, axis=0)
    met = outside & (reach <= fraction)
    step = xp.where(met | ~blocked, target, state.step + fraction * (answer.step - state.step))

    pull = (system.descent(request.matrix, step) - answer.reaction) / request.scale
    pull = pull - request.damping * (request.scale * step)
    inward = xp.where(state.held & ~box.pinned & ~blocked, xp.where(step <= low, pull, -pull), 0.0)
    strongest = xp.max(inward, axis=0)
    # A pull at the level of rounding would free and hold the same unknown for ever.
    noise = 1e-6 * xp.max(xp.abs(request.scale * step), axis=0) * answer.pivot
    freed = (inward >= strongest) & (strongest > noise)
    optimal = ~blocked & ~(strongest > noise)
    active = ~optimal & xp.isfinite(fraction) & (state.passes < 2 * step.shape[0] + 2)
    return _Search(active, step, (state.held | met) & ~freed, answer.pivot, optimal, state.passes + 1)


def moved(params: Array, step: Array, data: Tile) -> Array:
    """`params + step`, exactly on each bound that the step reaches."""
    if "lower" not in data:
        return params + step
    xp, lower, upper = namespace(params), data["lower"], data["upper"]
    inside = xp.where(step >= upper - params, upper, within_bounds(params + step, data))
    return xp.where(step <= lower - params, lower, inside)


def constraints_on_step(params: Array, data: Tile) -> tuple[Array, Array] | None:
    """With what `params` lacks as the right-hand side, so that rounding does not build up."""
    return (data["C"], data["d"] - apply(data["C"], params)) if "C" in data else None


def accelerate(
    system: Orthogonal,
    objective: Objective,
    request: Request,
    point: Point,
    params: Array,
    step: Array,
    data: Tile,
    caution: Array | None,
) -> tuple[Array, Array]:
    """The step bent along the valley's floor, and whether the model bends too much to try it."""
    xp, h = namespace(params), _PROBE_FRACTION
    local = objective.linearise(params, data, 1.0 if caution is None else caution)
    change = objective.values(within_bounds(params + h * step, data), data) - local.values
    change = change if local.terms.root is None else change * local.terms.root
    fields = local.fields()
    bend = (2 / h) * local.scaled(apply_transposed(fields, change * (1 / h) - apply(fields, local.scaled(step))))
    level = None if request.constraints is None else (data["C"], xp.zeros_like(data["d"]))
    correction = system.solve(request._replace(matrix=system.with_gradient(point, -bend), constraints=level)).step
    speed, acceleration = (dot(request.scale * v, request.scale * v) for v in (step, correction))
    too_bent = ~(xp.sqrt(acceleration / nonzero_or_one(speed)) <= _MOST_BEND) | ~xp.all(xp.isfinite(bend), axis=0)
    bent = step + correction / 2
    if "lower" in data:
        inside = xp.all((bent >= data["lower"] - params) & (bent <= data["upper"] - params), axis=0)
        bent = xp.where(inside, bent, step)
    return xp.where(too_bent, step, bent), too_bent
