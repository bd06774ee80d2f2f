"""The shared unknowns of a joint fit: the usual iteration on their small system. Arrays have a batch of 1."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._backend import Array, backend_of, namespace, tree_map
from ..._inputs.constraints import Bounds, within
from ..._linalg.pseudo_inverse import PseudoInverse, basic_inverse, pseudo_inverse
from ..._linalg.stacks import (
    apply,
    apply_transposed,
    as_number,
    count,
    diagonal_matrix,
    dot,
    nonzero_or_one,
    norms,
    times,
    transpose,
)
from ..._model.curve import Accuracy, Curve
from ..._result.status import Status, first_status
from ..iteration.controller import Controller, last_point
from ..iteration.cusps import Search, after_trying, no_search, point_to_try, search_from
from ..iteration.damping import Method
from ..iteration.devices.plateau import FAR, is_unbounded
from ..iteration.state import Run, State
from ..iteration.systems import Orthogonal, Point, System, no_point
from ..known.densities import Density
from ..losses import ROBUST, Loss
from ..objective import Objective
from ..problem import Prior, Problem
from ..rank import surely_free
from ..weak import Slope, Trial, trial_along
from .basis import basis_for, point_of
from .elimination import Sums

_APART = 0.8  # a factor between starts that were equal
_SOLVED_TO = 1e-11  # of its cost, which is as well as each problem's is known
# Times rcond. The steps may stop at such a sine, by their own scales, though the unknowns were still running away.
BORDERLINE = (0.25, 10)

# The sums over all the problems, for values of the shared unknowns, a smoothing of the loss and a basis.
Evaluate = Callable[[Array, Array, Array | None], Sums]


class JointOptions(NamedTuple):
    loss: Loss
    loss_scale: Array
    method: Method
    tol: Array
    max_iter: Array
    rows: int  # of all the problems
    is_absolute: bool  # the noise is known
    has_twins: bool  # among the starts
    accuracy: Accuracy  # of the model
    prior: Prior | None = None  # with a row for each shared unknown


def with_prior(
    sums: Sums, common: Array, basis: Array | None, prior: Prior | None, factor: Array | float = 1.0
) -> Sums:
    """A prior on a shared unknown counts once, and not in each problem. `factor` is on its information alone."""
    if prior is None:
        return sums
    rows, residual = diagonal_matrix(prior.root), (prior.mean - common) * prior.root
    rows = rows if basis is None else times(rows, basis)
    return sums._replace(
        matrix=sums.matrix + factor * factor * times(transpose(rows), rows),
        descent=sums.descent + apply_transposed(rows, residual),
        squares=sums.squares + (factor * prior.root) ** 2,
        cost=sums.cost + dot(residual, residual),
        dof=sums.dof + as_number(count(prior.root > 0), sums.dof),
    )


@dataclass(frozen=True)
class _Eliminated(Orthogonal):
    sums: Evaluate = field(kw_only=True)
    hides = True

    def evaluate(self, objective: Objective, params: Array, problem: Problem, smoothing: Array | None) -> Point:
        smoothing = namespace(params).ones_like(params[0, :]) if smoothing is None else smoothing
        point = point_of(partial(self.sums, params, smoothing), no_point(self, params, "linear"))
        # Terms of this size would round the cost as much as the problems' own tolerance blurs it.
        blur = (_SOLVED_TO / objective.rounding(params).values) ** 2 * objective.misfit(point.cost, problem)
        return point._replace(hidden_size=point.hidden_size + blur)

    def _factor(self, rows: Array, lengths: Array) -> tuple[Array, Array]:
        """A column is judged by the length that it had before the elimination, which is the unit of these rows."""
        return super()._factor(rows, namespace(rows).ones_like(lengths))


class _EliminatedCurve(Curve):
    def __init__(self, accuracy: Accuracy) -> None:
        self.accuracy = accuracy


class Ending(NamedTuple):
    status: Array
    iterations: Array
    basis: Array  # for the sums at the answer
    start: Array
    running_away: Array


class _Round(NamedTuple):
    """It answers the first question that the last run has left open, in this order. With none, it is a run."""

    active: Array
    search: Search
    trial: Trial
    is_far: Array  # for each unknown that is free and has grown. It has run away if the start has a higher rank
    rank: Array
    params: Array
    ending: Ending


def minimised(of_data: Evaluate, start: Array, bounds: Bounds, setting: JointOptions) -> tuple[Array, Ending]:
    def sums(common: Array, smoothing: Array, basis: Array | None) -> Sums:
        return with_prior(of_data(common, smoothing, basis), common, basis, setting.prior)

    backend, k = backend_of(start), start.shape[0]
    xp, zero = backend.xp, backend.xp.zeros_like(start[0, :])
    objective = Objective(
        _EliminatedCurve(setting.accuracy),
        setting.loss if setting.loss in ROBUST else "linear",
        (),
        False,
        (False,) * k,
        (True,) * k,
        True,
    )
    # Of the data, the iteration needs only their number.
    problem = Problem(np.empty((setting.rows, 0)), None, setting.loss_scale, start, bounds, None, {}, y_squares=zero)
    problem = problem._replace(usual_cost=zero + setting.rows) if isinstance(setting.loss, Density) else problem
    run = Run(problem, setting.tol, setting.max_iter, is_resumed=zero == 0)
    system, start = _Eliminated(surely_free(setting.accuracy.jacobian), sums=sums), within(bounds, start)
    start = _apart_if_better(sums, start, bounds) if setting.has_twins else start
    search, none = no_search(start), xp.astype(zero, xp.int32)
    blank = Ending(xp.astype(zero, xp.int8), none, diagonal_matrix(start), start, search.waiting)
    first = _Round(zero == 0, search, Trial(zero > 0, start, zero), search.waiting, none, start, blank)
    last = backend.iterate(partial(_next_round, Controller(objective, system, setting.method), run), first, ())
    return last.params, last.ending


def _next_round(controller: Controller, run: Run, before: _Round, _: tuple[()]) -> _Round:
    """A probe is a run that takes no step, and only reads its point. So the batch's solver is compiled once for all."""
    xp, search, trial, ending = namespace(before.params), before.search, before.trial, before.ending
    is_question = trial.is_wanted | xp.any(before.is_far, axis=0)
    start = xp.where(trial.is_wanted, trial.params, ending.start)
    start = xp.where(is_question & ~search.active, start, point_to_try(search))
    is_probe = search.active | is_question
    run = run._replace(limit=xp.where(is_probe, xp.zeros_like(run.limit), run.limit))
    state = controller.minimise(start, ending.iterations, before.active, run)
    ran = _after_a_run(controller, state, ending.start, run.problem)
    return tree_map(partial(xp.where, is_probe), _after_a_probe(before, start, state.point.cost, ran.rank), ran)


def _after_a_run(controller: Controller, state: State, start: Array, problem: Problem) -> _Round:
    assert problem.bounds is not None
    xp, params, upper = namespace(start), last_point(state)[0], state.point.matrix[:, :-1, :]
    is_bound, has_ended = problem.bounds.touches(params), state.converged | state.stalled
    inverse = inverse_of(upper, state.point.norms, BORDERLINE[1] * controller.system.least_sine(params), is_bound)
    is_far = xp.any(inverse.null_space != 0, axis=1) & (xp.abs(params) > FAR * xp.abs(start)) & (start != 0)
    is_far = is_far & is_unbounded(params, problem.bounds) & has_ended
    # One that has never moved may be on a saddle of symmetry, so it too is tried, as if it were on a lower bound.
    lower = xp.where((state.params == start) & ~is_bound, start, problem.bounds.lower)
    search = search_from(controller, state, problem._replace(bounds=Bounds(lower, problem.bounds.upper)))
    trial = _along_what_is_free(controller.system, state, inverse.null_space, problem)
    status = first_status([(state.stalled, Status.STALLED), (~state.converged, Status.MAX_ITER)], state.point.cost)
    ending = Ending(status, state.iterations, basis_for(times(transpose(upper), upper)), start, xp.zeros_like(is_far))
    active = search.active | trial.is_wanted | xp.any(is_far, axis=0)
    return _Round(active, search, trial, is_far, inverse.rank, params, ending)


def _after_a_probe(before: _Round, params: Array, cost: Array, rank: Array) -> _Round:
    xp, trial, ending = namespace(cost), before.trial, before.ending
    was_trial, was_start = ~before.search.active & trial.is_wanted, ~before.search.active & ~trial.is_wanted
    search, hides_a_slope = after_trying(before.search, params, cost), was_trial & (cost < trial.most)
    ending = ending._replace(
        status=xp.where(hides_a_slope, xp.full_like(ending.status, int(Status.ILL_CONDITIONED)), ending.status),
        running_away=before.is_far & was_start & (rank > before.rank),
    )
    trial = trial._replace(is_wanted=trial.is_wanted & ~was_trial & ~search.has_left)
    is_far = before.is_far & ~was_start & ~search.has_left
    active = search.active | search.has_left | trial.is_wanted | xp.any(is_far, axis=0)
    return before._replace(active=active, search=search, trial=trial, is_far=is_far, ending=ending)


def inverse_of(factor: Array, lengths: Array, rcond: float, held: Array) -> PseudoInverse:
    """The rank is judged by the `lengths` that the columns had before the elimination."""
    xp, least = namespace(factor), namespace(factor).full_like(lengths[0, :], rcond)
    factor = xp.where(held, 0.0, factor)
    kept = basic_inverse(factor, least, lengths=lengths)
    rows = times(transpose(kept.q), factor)
    # Beside what is left of its column, rounding would look like a part that the column has in these directions.
    rounding = xp.where(~kept.independent & (xp.abs(rows) <= rcond * lengths), rows, 0.0)
    return pseudo_inverse(rows - backend_of(rows).stop_gradient(rounding), least, held=held)


def _along_what_is_free(system: System, state: State, null_space: Array, problem: Problem) -> Trial:
    """From the answer, down whatever slope the cost has in the directions that the steps may have taken for free."""
    (params, cost), point = last_point(state), state.point
    basis = null_space / nonzero_or_one(norms(null_space * point.norms[:, None, :]))
    descent = system.descent(point.matrix, params - state.params)
    end = state._replace(params=params, point=point._replace(cost=cost))
    direction = apply(basis, apply_transposed(basis, descent))
    along = Slope(direction, descent, system.squared_change(point.matrix, direction))
    return trial_along(end, along, state.converged | state.stalled, problem)


def _apart_if_better(sums: Evaluate, start: Array, bounds: Bounds) -> Array:
    """Two equal rates make their terms one, on a saddle of symmetry. But two lines' centres may well be equal."""
    backend, k = backend_of(start), start.shape[0]
    xp, is_earlier = backend.xp, backend.constant(np.tri(k, k, -1)[..., None], start)
    twins = xp.sum(as_number(start[:, None, :] == start[None, :, :], start) * is_earlier, axis=1)
    apart = within(bounds, start * _APART**twins)
    together, parted = (sums(values, xp.ones_like(start[0, :]), None).cost for values in (start, apart))
    return xp.where(parted < together, apart, start)
