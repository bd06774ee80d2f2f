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
from ..cusps import Search, after_trying, no_search, point_to_try, search_from
from ..iteration.controller import Controller, last_point
from ..iteration.damping import Method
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


class _Round(NamedTuple):
    """It is a probe if the search or the trial wants one, and otherwise a run from the search's point."""

    active: Array
    search: Search
    trial: Trial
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
    blank = Ending(xp.astype(zero, xp.int8), xp.astype(zero, xp.int32), diagonal_matrix(start), start)
    first = _Round(zero == 0, no_search(start), Trial(zero > 0, start, zero), start, blank)
    last = backend.iterate(partial(_next_round, Controller(objective, system, setting.method), run), first, ())
    return last.params, last.ending


def _next_round(controller: Controller, run: Run, before: _Round, _: tuple[()]) -> _Round:
    """A probe is a run that takes no step, and only reads the cost. So the batch's solver is compiled once for all."""
    (_, search, trial, _, ending), xp, problem = before, namespace(before.params), run.problem
    is_probe = search.active | trial.is_wanted
    start = xp.where(trial.is_wanted & ~search.active, trial.params, point_to_try(search, problem))
    run = run._replace(limit=xp.where(is_probe, xp.zeros_like(run.limit), run.limit))
    state = controller.minimise(start, ending.iterations, before.active, run)
    ran, probed = (
        _after_a_run(controller, state, ending.start, problem),
        _after_a_probe(before, start, state.point.cost),
    )
    return tree_map(partial(xp.where, is_probe), probed, ran)


def _after_a_run(controller: Controller, state: State, start: Array, problem: Problem) -> _Round:
    upper, search = state.point.matrix[:, :-1, :], search_from(controller, state, problem)
    status = first_status([(state.stalled, Status.STALLED), (~state.converged, Status.MAX_ITER)], state.point.cost)
    ending = Ending(status, state.iterations, basis_for(times(transpose(upper), upper)), start)
    trial = _along_what_is_free(controller.system, state, problem)
    return _Round(search.active | trial.is_wanted, search, trial, last_point(state)[0], ending)


def _after_a_probe(before: _Round, params: Array, cost: Array) -> _Round:
    xp, trial, status = namespace(cost), before.trial, before.ending.status
    search, was_trial = after_trying(before.search, params, cost), ~before.search.active
    status = xp.where(was_trial & (cost < trial.most), xp.full_like(status, int(Status.ILL_CONDITIONED)), status)
    trial = trial._replace(is_wanted=trial.is_wanted & ~was_trial & ~search.has_left)
    active = search.active | search.has_left | trial.is_wanted
    return _Round(active, search, trial, before.params, before.ending._replace(status=status))


def inverse_of(factor: Array, lengths: Array, rcond: float, held: Array) -> PseudoInverse:
    """The rank is judged by the `lengths` that the columns had before the elimination."""
    xp, least = namespace(factor), namespace(factor).full_like(lengths[0, :], rcond)
    factor = xp.where(held, 0.0, factor)
    kept = basic_inverse(factor, least, lengths=lengths)
    rows = times(transpose(kept.q), factor)
    # Beside what is left of its column, rounding would look like a part that the column has in these directions.
    rounding = xp.where(~kept.independent & (xp.abs(rows) <= rcond * lengths), rows, 0.0)
    return pseudo_inverse(rows - backend_of(rows).stop_gradient(rounding), least, held=held)


def _along_what_is_free(system: System, state: State, problem: Problem) -> Trial:
    """From the answer, down whatever slope the cost has in the directions that the steps took for free."""
    assert problem.bounds is not None
    (params, cost), point = last_point(state), state.point
    rcond, held = system.least_sine(params), problem.bounds.touches(params)
    null_space = inverse_of(point.matrix[:, :-1, :], point.norms, rcond, held).null_space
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
