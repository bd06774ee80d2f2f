"""The verdict on one run of the iteration: where it ended, whether that is a minimum, and what is determined there."""

from typing import NamedTuple

from ..._backend import Array, backend_of, namespace
from ..._inputs.constraints import Constraints
from ..._linalg.stacks import apply, apply_transposed, count, dot, epsilon, nonzero_or_one, norms
from ..._result.status import Status, first_status, is_minimum
from .. import losses
from ..columns import FAINT_POWER, faint_change, vanished_columns
from ..diagnosis import may_be_saddle
from ..iteration.controller import Controller, last_point
from ..iteration.devices.plateau import FAR, MOST_IDLE_STEPS, is_unbounded, noticeable
from ..iteration.dropped import ended_without_slopes
from ..iteration.state import Reaction, State
from ..iteration.step import pressed
from ..iteration.stopping import LAST_OVER_COST
from ..iteration.systems import Point, Subproblem, unbalanced
from ..linearisation import Linearisation
from ..objective import Objective
from ..problem import Problem
from ..rank import Inverse, inverted, least_rcond, loose_rcond, own_rcond
from ..scatter import Pulls, for_errors
from ..weak import Slope, falls_along
from .garbled import is_garbled
from .shoulders import is_on_shoulder

_MOST_ERROR = 1e-2  # the condition number times the Jacobian's error, beyond which the covariance has no digits
_MOST_COUPLING = 0.03  # that rounding may explain. Beyond it, the null space no longer tells which unknowns are free
_BORDERLINE = 0.1  # the sine of a free direction over a column's, at which another order of the columns may drop it
_CORRELATION_BY_CHANCE = 3.5  # standard errors, which neighbours in white noise exceed once in 4,000 curves


class Reference(NamedTuple):
    """What is known of a problem before any attempt, from a point near its start that has no symmetries."""

    generic_rank: Array
    sizes: Array  # of each unknown there; or the change that would matter as much as the misfit does, if that is more
    known_noise: Array | None


class Outcome(NamedTuple):
    params: Array
    status: Array
    cost: Array
    chi2: Array
    pulls: Pulls | None
    inverse: Inverse
    running_away: Array  # for each unknown
    may_be_saddle: Array
    fits_noise: Array  # a part of the model has degenerated, and the residuals hold no signal for it


def no_outcome(objective: Objective, start: Array, constraints: Constraints | None) -> Outcome:
    backend, (n, batch) = backend_of(start), start.shape
    xp, square = backend.xp, backend.full((n, n, batch), 0.0, start)
    status = backend.full((batch,), int(Status.INVALID_INPUT), start, xp.int8)
    cost, none = backend.full((batch,), xp.inf, start), backend.full((batch,), 0, start, xp.int32)
    forces = None if constraints is None else backend.full((constraints.C.shape[0], batch), 0.0, start)
    inverse = Inverse(square, square, none, none, cost, forces, cost, none > 0)
    pulls = Pulls(*[cost] * len(Pulls._fields)) if objective.has_hubers_errors else None
    return Outcome(start, status, cost, cost, pulls, inverse, square[0, ...] > 0, none > 0, none > 0)


def outcome_of(
    controller: Controller, state: State, feasible: Array, reference: Reference, problem: Problem, start: Array | None
) -> Outcome:
    """`start` is where the run began, if that tells more than the caller's own."""
    assert state.plateau is not None
    objective, system, xp = controller.objective, controller.system, namespace(state.params)
    params = _last_params(objective, state, problem)
    linear, pulls = for_errors(objective, params, problem, reference.known_noise)
    point, cost = system.point(linear), linear.cost()
    vanished, inverse = _inverse_at_end(controller, state, linear, point, params, problem)

    is_deficient, is_exact = inverse.rank < params.shape[0], is_perfect(cost, problem)
    is_stuck = state.stalled & ~_is_at_fold(controller, state, point, inverse, params, problem)
    if objective.loss in losses.LEVELLING:
        hidden = state.trial.rounding.reduction
        is_lost = state.stalled | (state.trial.predicted <= hidden)
        if inverse.multipliers is not None and problem.constraints and problem.constraints.upper is not None:
            is_lost = is_lost & xp.all(inverse.multipliers == 0, axis=0)  # they can hold a minimum, as a bound can
        is_stuck = is_stuck | (is_lost & is_on_shoulder(objective, params, inverse.root, hidden, problem))
    is_flat = (count((point.norms > 0) & ~vanished) == 0) & is_deficient & ~is_exact
    is_flat = is_flat | losses.is_saturated(objective.loss, linear.values, problem)
    has_lost_rank = (inverse.rank < reference.generic_rank) & ~is_exact & ~has_absent_term(objective, params)
    running_away = _running_away(state, params, inverse, has_lost_rank, reference, problem)
    error = objective.rounding(cost).jacobian * (1.0 if state.excess is None else state.excess)
    # A direction that is missing at any point is a symmetry, or else only too weak.
    is_generic = is_deficient & (inverse.rank >= reference.generic_rank) & ~is_exact
    cases = [
        (~feasible, Status.INFEASIBLE),
        (state.point.cost == xp.inf, Status.INVALID_INPUT),
        (~state.converged & ~state.stalled, Status.MAX_ITER),
        (xp.any(running_away, axis=0) | is_flat | ~xp.isfinite(cost), Status.STALLED),
        (_hides_a_slope(controller, state, linear, inverse, vanished, is_generic, problem), Status.ILL_CONDITIONED),
        (is_stuck, Status.STALLED),
        (is_generic & (inverse.condition * least_rcond(objective, params) > _MOST_COUPLING), Status.ILL_CONDITIONED),
        (is_deficient, Status.RANK_DEFICIENT),
        (~(inverse.condition * error < _MOST_ERROR), Status.ILL_CONDITIONED),
    ]
    status = first_status(cases, cost)
    has_wrong_slopes = ended_without_slopes(objective, state, params, is_minimum(status), problem)
    if objective.curve.has_kinks:
        is_rounding = is_garbled(objective, linear, params, inverse.root, is_minimum(status), problem)
        has_wrong_slopes = has_wrong_slopes | is_rounding
    status = xp.where(has_wrong_slopes, xp.full_like(status, int(Status.ILL_CONDITIONED)), status)
    has_faded = state.plateau.degenerates | (xp.any(vanished | (point.norms == 0), axis=0) & inverse.is_sure)
    has_faded = (has_faded & is_deficient) | xp.any(state.plateau.running_away & running_away, axis=0)
    has_faded = has_faded & (inverse.is_sure | _is_lost_in_noise(inverse, point, params, problem))
    return Outcome(
        params=params,
        status=status,
        cost=cost,
        chi2=objective.chi2(params, problem, linear),
        pulls=pulls,
        inverse=inverse,
        running_away=running_away & (status <= int(Status.STALLED)),
        may_be_saddle=may_be_saddle(
            objective, point.norms, params, cost, problem if start is None else problem._replace(p0=start)
        ),
        fits_noise=has_faded & (status != int(Status.MAX_ITER)) & _is_white(linear.terms.residual),
    )


def has_absent_term(objective: Objective, params: Array) -> Array:
    """Whether an amplitude is exactly zero, as on its bound. That explains why its term's other columns are."""
    return namespace(params).any(objective.linear_mask(params) & (params == 0), axis=0)


def is_perfect(cost: Array, problem: Problem) -> Array:
    return problem.size_of(cost) <= epsilon(cost) ** 1.5 * problem.y_squares


def _last_params(objective: Objective, state: State, problem: Problem) -> Array:
    """The answer takes the last, small step, unless that overshoots, as it may at a large residual."""
    params, most = last_point(state)[0], state.point.cost + state.trial.rounding.noise
    return namespace(params).where(objective.cost(params, problem, state.smoothing) <= most, params, state.params)


def _inverse_at_end(
    controller: Controller, state: State, linear: Linearisation, point: Point, params: Array, problem: Problem
) -> tuple[Array, Inverse]:
    """The columns that have vanished, and the pseudo-inverse without them."""
    assert state.plateau is not None
    objective, xp, cost = controller.objective, namespace(params), problem.size_of(linear.cost())
    # A run that stalls has come only as near to its end as the cost can tell, so its Jacobian has fewer digits.
    loose = loose_rcond(objective, cost)
    rcond = xp.where(
        state.stalled & state.plateau.degenerates, loose, xp.zeros_like(cost) + own_rcond(objective, cost, problem)
    )
    change = faint_change(objective, point.norms, params, problem)
    change = xp.maximum(change, xp.where(state.stalled, loose * xp.sqrt(cost), 0.0))
    vanished = vanished_columns(objective, linear, params, point.norms, change, problem)
    return vanished, inverted(objective, controller.system, linear, point, params, vanished, rcond, problem)


def _is_at_fold(
    controller: Controller, state: State, point: Point, inverse: Inverse, params: Array, problem: Problem
) -> Array:
    """At a minimum whose Jacobian is singular, the linear problem promises a gain along that direction for ever."""
    objective, cost = controller.objective, point.cost
    negligible = max(LAST_OVER_COST, epsilon(cost) ** FAINT_POWER) * objective.misfit(cost, problem)
    has_ceased = ~(state.trial.predicted > negligible)
    if controller.policy.hands_on:  # it may have stopped for want of digits, in its factorisation or in the model
        assert state.plateau is not None
        has_ceased = has_ceased & (inverse.rank < params.shape[0]) & (state.plateau.crawled < MOST_IDLE_STEPS)
    gain = _determined_gain(controller, state.trial.reaction, point, inverse, params, problem)
    return has_ceased & (gain <= negligible)


def _hides_a_slope(
    controller: Controller,
    state: State,
    linear: Linearisation,
    inverse: Inverse,
    vanished: Array,
    is_wanted: Array,
    problem: Problem,
) -> Array:
    """Whether the cost falls within the null space; or along a direction that the steps may have taken for null."""
    xp, rcond = namespace(vanished), own_rcond(controller.objective, state.params, problem)
    descent = xp.where(vanished, 0.0, controller.system.descent(state.point.matrix))
    basis = inverse.null_space / nonzero_or_one(norms(inverse.null_space * state.point.norms[:, None, :]))
    basis = xp.where(inverse.condition * rcond > _BORDERLINE, inverse.root, basis)
    direction = apply(basis, apply_transposed(basis, descent))
    change = sum(dot(rows, rows) for rows in (part.change(direction) for part in linear.parts))
    return falls_along(controller.objective, state, Slope(direction, descent, change), is_wanted, problem)


def _running_away(
    state: State, params: Array, inverse: Inverse, has_lost_rank: Array, reference: Reference, problem: Problem
) -> Array:
    """The unknowns that grew while the Jacobian degenerated."""
    assert state.plateau is not None
    xp = namespace(params)
    # The growth may have come before the last plateau: in an earlier stage, or while data without noise still gained.
    has_run = xp.any(inverse.null_space != 0, axis=1) & (xp.abs(params) > FAR * reference.sizes)
    has_run = has_run & is_unbounded(params, problem.bounds) & has_lost_rank
    return has_run | (state.plateau.running_away & (~state.converged | has_lost_rank))


def _determined_gain(
    controller: Controller, reaction: Reaction | None, point: Point, inverse: Inverse, params: Array, problem: Problem
) -> Array:
    """An upper limit on what the directions that are determined have left to gain, within the bounds."""
    objective, system, xp = controller.objective, controller.system, namespace(params)
    descent = unbalanced(system.descent(point.matrix), reaction and reaction.before)
    held = pressed(system, Subproblem(point.matrix, None, None, objective.held(problem)), params, problem.bounds)
    step = apply_transposed(inverse.root, descent if held is None else xp.where(held, 0.0, descent))
    return dot(step, step)


def _is_lost_in_noise(inverse: Inverse, point: Point, params: Array, problem: Problem) -> Array:
    """Whether the directions that were dropped are as good as free: a move along them, as large as the unknowns
    themselves, would not be noticed. Otherwise they are only too weak for this factorisation."""
    xp = namespace(params)
    terms = xp.where(xp.any(inverse.null_space != 0, axis=1), point.norms * xp.abs(params), 0.0)
    return (inverse.sine * xp.max(terms, axis=0)) ** 2 <= noticeable(point.cost, problem)


def _is_white(residual: Array) -> Array:
    """Whether neighbouring residuals are as independent as noise is, and as a peak that was missed is not."""
    correlation = dot(residual, backend_of(residual).previous_row(residual)) / dot(residual, residual)
    # Among a few points that is no test, so what neighbours share must also be less than half.
    return correlation < min(_CORRELATION_BY_CHANCE / int(residual.shape[0]) ** 0.5, 0.5)
