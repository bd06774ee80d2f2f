"""The shared unknowns of a joint fit: the usual iteration on their small system. Arrays have a batch of 1."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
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
from ..careful.nudges import Nudge, after_nudging, nudge_from, point_of_nudge, turned_inward
from ..iteration.controller import Controller, last_point
from ..iteration.cusps import Rise, Search, after_trying, no_search, point_to_try, rise_to, search_from
from ..iteration.damping import Method
from ..iteration.devices.plateau import FAR, is_unbounded, noticeable
from ..iteration.policy import PLAIN
from ..iteration.state import Run, State
from ..iteration.step import Step, bounded_step
from ..iteration.systems import Orthogonal, Point, Subproblem, System, no_point
from ..known.densities import Density
from ..losses import ROBUST, Loss
from ..objective import Objective
from ..problem import Prior, Problem
from ..rank import surely_free
from ..weak import Slope, Trial, trial_along
from .basis import basis_for, point_of
from .elimination import Sums

_APART = 0.8  # a factor between starts that were equal
_FOLDED = 0.1  # of an unknown's start, and of the longest that its column has been
_TIMID = 1e-12  # of a nudge's usual first guess. After too long a one, the problems may find minima that are as good
_UNFINISHED = 1e-8  # of the cost: what a run that has converged slowly may leave to gain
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
        inside_squares=sums.inside_squares + (factor * prior.root) ** 2,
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
    nudged: Array  # the start, or where a nudge has led, which gives a unit to one that started at zero
    cost: Array


class _Answer(NamedTuple):
    params: Array
    cost: Array
    ending: Ending


class _Round(NamedTuple):
    """It answers the first question that the last run has left open, in this order. With none, it is a run."""

    active: Array
    search: Search
    trial: Trial
    is_far: Array  # for each unknown that is free and has grown. It has run away if the start has a higher rank
    nudge: Nudge  # of those that have no slope. The one restart is from there
    rank: Array
    answer: _Answer
    to_beat: _Answer  # the one before the restart, whose cost is infinite until then

    @property
    def is_probe(self) -> Array:
        is_far = namespace(self.is_far).any(self.is_far, axis=0)
        return self.search.active | self.trial.is_wanted | is_far | self.nudge.active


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
    blank = Ending(xp.astype(zero, xp.int8), none, diagonal_matrix(start), start, search.waiting, start, zero)
    answer, nudge = _Answer(start, zero + xp.inf, blank), nudge_from(start, search.waiting, start)
    first = _Round(zero == 0, search, Trial(zero > 0, start, zero), search.waiting, nudge, none, answer, answer)
    controller = Controller(objective, system, setting.method, PLAIN._replace(doubts_slopes=True))
    last = backend.iterate(partial(_next_round, controller, run), first, ())
    is_beaten = (last.answer.cost < last.to_beat.cost) | (last.to_beat.cost == xp.inf)
    params, _, ending = tree_map(partial(xp.where, is_beaten), last.answer, last.to_beat)
    return params, ending._replace(iterations=last.answer.ending.iterations)


def _next_round(controller: Controller, run: Run, before: _Round, _: tuple[()]) -> _Round:
    """A probe is a run that takes no step, and only reads its point. So the batch's solver is compiled once for all."""
    xp, ending, problem = namespace(before.rank), before.answer.ending, run.problem
    start = xp.where(xp.any(before.is_far, axis=0), ending.nudged, point_of_nudge(before.nudge, problem.bounds))
    start = xp.where(before.trial.is_wanted, before.trial.params, start)
    start = xp.where(before.is_probe & ~before.search.active, start, point_to_try(before.search))
    run = run._replace(limit=xp.where(before.is_probe, xp.zeros_like(run.limit), run.limit))
    controller = replace(controller, stepper=partial(_stopping_at_folds, start))
    state = controller.minimise(start, ending.iterations, before.active, run)
    ran = _after_a_run(controller, state, before, problem)
    descent = controller.system.descent(state.point.matrix)
    rise = rise_to(start, state.point, descent, before.search, controller.objective, problem)
    probed = _after_a_probe(before, state, start, rise, ran.rank, problem)
    return tree_map(partial(xp.where, before.is_probe), probed, ran)


def _stopping_at_folds(start: Array, system: System, subproblem: Subproblem, params: Array, bounds: Bounds) -> Step:
    """Where the least `s**2` is zero, the steps would hop across it for ever, and then probe so far that each problem's
    own fit is lost. So zero is a bound for the step of an unknown that has all but vanished, along with its column;
    or, since the start may itself be tiny, for a step that follows many failures."""
    xp, lengths = namespace(params), norms(subproblem.matrix[:, :-1, :])
    folds = (xp.abs(params) < _FOLDED * xp.abs(start)) & (lengths < _FOLDED * subproblem.scale)
    folds = folds | (subproblem.damping > 1)
    lower = xp.where(folds & (params > 0) & (bounds.lower < 0), 0.0, bounds.lower)
    upper = xp.where(folds & (params < 0) & (bounds.upper > 0), 0.0, bounds.upper)
    found = bounded_step(system, subproblem, params, Bounds(lower, upper))
    is_stopped = xp.any((params != 0) & (found.step == -params) & ~bounds.touches(xp.zeros_like(params)), axis=0)
    return found._replace(optimal=found.optimal & ~is_stopped)


def _after_a_run(controller: Controller, state: State, before: _Round, problem: Problem) -> _Round:
    assert problem.bounds is not None
    xp, (params, cost), upper = namespace(state.params), last_point(state), state.point.matrix[:, :-1, :]
    start, nudged, has_ended = before.answer.ending.start, before.answer.ending.nudged, state.converged | state.stalled
    is_bound, rcond = problem.bounds.touches(params), BORDERLINE[1] * controller.system.least_sine(params)
    inverse = inverse_of(upper, state.point.norms, rcond, is_bound)
    is_free = xp.any(inverse.null_space != 0, axis=1)
    is_far = is_free & (xp.abs(params) > FAR * xp.abs(nudged)) & (nudged != 0)
    is_far = is_far & is_unbounded(params, problem.bounds) & has_ended
    # One that has never moved may be on a saddle of symmetry, or the edge of a plateau, so it too is tried.
    is_unmoved = ((state.params - start) * state.point.norms) ** 2 < state.trial.rounding.clear_change
    is_still = ((state.params == start) | (is_unmoved & is_free)) & ~is_bound
    is_loose = is_still | ((state.params == 0) & is_free & ~is_bound)
    search = search_from(controller, state, problem._replace(p0=xp.where(is_still, state.params, problem.p0)), is_loose)
    # Where it has no slope, the cost may fall only if the others follow, which takes a run.
    is_level = xp.where(is_bound, _is_level(controller.system, state, problem), is_free)
    waiting, guess = search.waiting & is_level, search.inward
    # From zero, rounding in one factor may throw another to where it has no effect. Then all begin again.
    is_unsized = (start == 0) & (problem.bounds.lower < problem.bounds.upper)
    is_astray = xp.any(is_unsized & is_free & (params != 0), axis=0)
    waiting = xp.where(is_astray, is_unsized, waiting) & (before.to_beat.cost == xp.inf)
    guess = xp.where(is_astray, turned_inward(xp.ones_like(start), start, problem.bounds), guess)
    nudge = nudge_from(xp.where(is_astray, start, params), waiting, _TIMID * guess)
    trial = _along_what_is_free(controller.system, state, inverse.null_space, problem)
    status = first_status([(state.stalled, Status.STALLED), (~state.converged, Status.MAX_ITER)], state.point.cost)
    basis = basis_for(times(transpose(upper), upper))
    ending = Ending(status, state.iterations, basis, start, xp.zeros_like(is_far), nudged, cost)
    after = _Round(has_ended, search, trial, is_far, nudge, inverse.rank, _Answer(params, cost, ending), before.to_beat)
    return after._replace(active=after.is_probe)


def _is_level(system: System, state: State, problem: Problem) -> Array:
    """The unknowns whose slope is no more than an unfinished step of the others, or an error in their column, gives."""
    descent, point = system.descent(state.point.matrix, last_point(state)[0] - state.params), state.point
    least = _UNFINISHED * problem.size_of(point.cost) + noticeable(point.cost, problem)
    return descent * descent <= point.norms * point.norms * least


def _after_a_probe(before: _Round, state: State, params: Array, rise: Rise, rank: Array, problem: Problem) -> _Round:
    xp, cost, trial, answer = namespace(params), state.point.cost, before.trial, before.answer
    was_trial, was_later = ~before.search.active & trial.is_wanted, ~before.search.active & ~trial.is_wanted
    was_nudge = was_later & ~xp.any(before.is_far, axis=0)
    search, status = after_trying(before.search, params, cost, rise), answer.ending.status
    status = xp.where(was_trial & (cost < trial.most), xp.full_like(status, int(Status.ILL_CONDITIONED)), status)
    running_away = answer.ending.running_away | (before.is_far & was_later & (rank > before.rank))
    answer = answer._replace(ending=answer.ending._replace(status=status, running_away=running_away))
    # A move that the problems' own unknowns make up for changes the cost in the end, by the rounding of their terms.
    is_rounding = (xp.abs(cost - before.nudge.cost) <= state.trial.rounding.noise) & (before.nudge.share > 0)
    felt = xp.where(is_rounding & (cost < xp.inf), before.nudge.cost, cost)
    nudge = after_nudging(before.nudge, params, felt, problem.size_of(answer.cost), 1 / _TIMID)
    nudge = tree_map(partial(xp.where, was_nudge), nudge, before.nudge)
    restarts = was_nudge & ~nudge.active
    nudged = xp.where(restarts & (answer.ending.start == 0), nudge.params, answer.ending.nudged)
    answer = answer._replace(ending=answer.ending._replace(nudged=nudged))
    to_beat = answer._replace(cost=answer.cost - search.noise)
    after = before._replace(
        search=search._replace(params=xp.where(restarts, nudge.params, search.params)),
        trial=trial._replace(is_wanted=trial.is_wanted & ~was_trial & ~search.has_left),
        is_far=before.is_far & ~was_later & ~search.has_left,
        nudge=nudge._replace(active=nudge.active & ~search.has_left),
        answer=answer,
        to_beat=tree_map(partial(xp.where, restarts), to_beat, before.to_beat),
    )
    return after._replace(active=after.is_probe | search.has_left | restarts)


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
