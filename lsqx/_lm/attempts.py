"""The careful stage's attempts at a minimum. Each is one run of the iteration, and the lowest cost is kept.

The first goes on from the earlier stage. The second begins again near the caller's start, with damping on relative
changes. The third solves for the linear unknowns first, or goes on from the best point if that was still improving.
Where the start is far from the data's scale, the second solves for those first too.
"""

from dataclasses import dataclass
from typing import NamedTuple

from .._backend import Array, backend_of, namespace, tree_map
from .._inputs.constraints import Constraints, within
from .._linalg.qr import triangular_factor
from .._linalg.stacks import count, epsilon, norms, spread
from .._result.status import Status, first_status
from . import losses
from .columns import examined
from .diagnosis import may_be_saddle
from .iteration.controller import Controller, last_point
from .iteration.damping import Method
from .iteration.plateau import Baseline, Runaway, has_grown, has_same_limit, is_noise
from .iteration.state import Run, State
from .iteration.systems import Orthogonal
from .objective import Objective
from .problem import Problem
from .rank import Factorised, factorise, multipliers, rcond_for
from .scales import in_unit, unit_of_start
from .starts import made_feasible, with_heights_at_zero

_ATTEMPTS = 3
_SHARED_FROM = 200  # remaining iterations, above which an attempt leaves half of them for those after it
_MOST_ERROR = 1e-2  # the condition number times the Jacobian's error, beyond which the covariance has no digits


class Outcome(NamedTuple):
    params: Array
    status: Array
    cost: Array
    chi2: Array
    rank: Array
    constraint_rank: Array
    root: Array  # times its transpose, the inverse normal matrix
    null_space: Array
    multipliers: Array | None
    running_away: Array  # for each unknown


class Course(NamedTuple):
    """What all the attempts share."""

    problem: Problem
    baseline: Baseline
    tol: Array
    max_iter: Array
    limit: Array  # the stage's last iteration, which may come before `max_iter`
    start: Array
    second_start: Array
    is_out_of_scale: Array  # the caller's start, so its heights are solved for before anything else is tried
    first_norms: Array  # of the Jacobian's columns at the caller's start


class _Tally(NamedTuple):
    active: Array
    number: Array
    iterations: Array
    best: Outcome


@dataclass(frozen=True)
class Attempts:
    objective: Objective
    method: Method

    def best(self, active: Array, iterations: Array, course: Course) -> tuple[Outcome, Array]:
        """With the iterations of them all."""
        backend, blank = backend_of(active), _no_outcome(course.start, course.problem.constraints)
        zeros = backend.xp.zeros_like(blank.rank)
        tally = backend.iterate(self._attempt, _Tally(active, zeros, zeros + iterations, blank), course, brief=True)
        return tally.best, tally.iterations

    def _attempt(self, tally: _Tally, course: Course) -> _Tally:
        objective, xp, problem = self.objective, namespace(tally.number), course.problem
        start, feasible = made_feasible(self._start(tally, course), objective.held(problem), problem)
        feasible = tally.active & feasible
        controller = Controller(objective, Orthogonal(rcond_for(objective, start)), self.method)
        unit = unit_of_start(objective, start, problem)
        run = _run_for(tally, course, start, unit)
        state = controller.minimise(start, tally.iterations, feasible, run)
        # In the unit of a vast start the data may have underflowed, so a later attempt must finish.
        state = state._replace(converged=state.converged & (unit == 1))
        found, final = self._outcome(state, feasible, self._last_params(state, run.problem), problem)
        better = (tally.number == 0) | _is_better(found, tally.best, problem.y_squares)
        best = tree_map(lambda new, old: xp.where(better, new, old), found, tally.best)
        again = self._is_worth_another(tally, found, best, final, course) & (state.iterations < course.limit)
        return _Tally(again, tally.number + 1, state.iterations, best)

    def _start(self, tally: _Tally, course: Course) -> Array:
        xp, is_last = namespace(tally.number), tally.number == _ATTEMPTS - 1
        goes_on = is_last & (tally.best.status == int(Status.MAX_ITER))
        chosen = tally.active & ((course.is_out_of_scale & (tally.number == 1)) | (is_last & ~goes_on))
        origin = within(course.problem.bounds, course.problem.p0)
        again = with_heights_at_zero(self.objective, course.second_start, origin, chosen, course.problem)
        return xp.where(tally.number == 0, course.start, xp.where(goes_on, tally.best.params, again))

    def _last_params(self, state: State, problem: Problem) -> Array:
        """At a large residual even the last, small step may overshoot."""
        params, most = last_point(state)[0], state.point.cost + state.trial.rounding.noise
        return namespace(params).where(self.objective.cost(params, problem, state.easing) <= most, params, state.params)

    def _outcome(self, state: State, feasible: Array, params: Array, problem: Problem) -> tuple[Outcome, Factorised]:
        assert state.care is not None
        objective, xp = self.objective, namespace(params)
        linear = objective.linearise(params, problem)
        rows = triangular_factor(linear.rows())[:-1, ...]
        columns = examined(objective, params, norms(rows[:, :-1, :]), problem)
        # Where cuts alone proved the minimum, the last step may be negligible only because a column was.
        cost = linear.cost()
        is_unsettled = state.converged & ~state.settling.is_steady & ~_is_perfect(cost, problem)
        vanished = columns.vanished | (is_unsettled & has_grown(state.params, params))
        final = factorise(objective, rows, params, problem, vanished, is_unsettled)
        inverse = final.inverse
        deficient = inverse.rank < params.shape[0]
        is_flat = (count(norms(final.jacobian) > 0) == 0) & deficient & ~_is_perfect(cost, problem)
        error = objective.rounding(cost).jacobian * state.care.excess
        cases = [
            (~feasible, Status.INFEASIBLE),
            (state.point.cost == xp.inf, Status.INVALID_INPUT),
            (state.stalled | is_flat | ~xp.isfinite(cost), Status.STALLED),
            (~state.converged, Status.MAX_ITER),
            (deficient, Status.RANK_DEFICIENT),
            (~(inverse.condition * error < _MOST_ERROR), Status.ILL_CONDITIONED),
        ]
        status = first_status(cases, cost)
        grown = has_grown(state.care.plateau.params, params) | (columns.escaped & has_grown(problem.p0, params))
        outcome = Outcome(
            params=params,
            status=status,
            cost=cost,
            chi2=losses.chi2(objective.loss, linear.values, problem, linear.terms),
            rank=inverse.rank,
            constraint_rank=spread(inverse.constraint_rank, cost.shape[0]),
            root=inverse.w,
            null_space=inverse.null_space,
            multipliers=multipliers(objective, params, problem, final),
            running_away=grown & (status != 0) & (status <= int(Status.STALLED)),
        )
        return outcome, final

    def _is_worth_another(
        self, tally: _Tally, found: Outcome, best: Outcome, final: Factorised, course: Course
    ) -> Array:
        xp, number, problem = namespace(found.cost), tally.number, course.problem
        stalled = found.status == int(Status.STALLED)
        deficient = (best.status == int(Status.RANK_DEFICIENT)) & ~_is_perfect(found.cost, problem)
        saddle = may_be_saddle(self.objective, final.norms, found.params, found.cost, problem) & (best.status == 0)
        lost_a_column = xp.any((norms(final.jacobian) == 0) & (course.first_norms > 0), axis=0)
        failed = (best.status == int(Status.STALLED)) | (best.status == int(Status.MAX_ITER))
        failed = failed | (deficient & (lost_a_column | stalled))
        # Two attempts that run off to the same cost will not be bettered by a third.
        repeated = stalled & (found.status == tally.best.status) & has_same_limit(found.cost, tally.best.cost, problem)
        # Nor will two that find nothing in the data.
        repeated = repeated | ((number > 0) & is_noise(best.cost, course.baseline))
        return (failed & ~repeated & (number < _ATTEMPTS - 1)) | ((deficient | saddle) & (number == 0))


def final_status(best: Outcome, problem: Problem) -> Array:
    """A runaway that ends because its steps are lost in rounding has found no minimum, unless it fits perfectly."""
    xp = namespace(best.cost)
    runs = xp.any(best.running_away, axis=0) & ~_is_perfect(best.cost, problem) & (best.status != int(Status.MAX_ITER))
    return xp.where(runs, xp.full_like(best.status, int(Status.STALLED)), best.status)


def _run_for(tally: _Tally, course: Course, start: Array, unit: Array) -> Run:
    xp, number, best = namespace(tally.number), tally.number, tally.best
    is_given_up = best.status == int(Status.STALLED)
    remaining = xp.astype(course.max_iter - tally.iterations, course.start.dtype)
    share = xp.where((number < _ATTEMPTS - 1) & (remaining > _SHARED_FROM), 0.5 * remaining, remaining)
    return Run(
        in_unit(course.problem, unit),
        course.tol,
        limit=xp.minimum(tally.iterations + xp.astype(share, xp.int32), course.limit),
        is_resumed=(number == 0) & (tally.iterations > 0),
        start=start,
        is_relative=number == 1,
        first_scale=xp.where(number == 0, course.first_norms / unit, 0.0),
        baseline=course.baseline._replace(cost=course.baseline.cost / unit / unit),
        runaway=Runaway(xp.where(is_given_up & best.running_away, best.params, 0.0), best.cost / unit / unit),
    )


def _no_outcome(start: Array, constraints: Constraints | None) -> Outcome:
    backend, (n, batch) = backend_of(start), start.shape
    xp, square = backend.xp, backend.full((n, n, batch), 0.0, start)
    status = backend.full((batch,), int(Status.INVALID_INPUT), start, xp.int8)
    cost, none = backend.full((batch,), xp.inf, start), backend.full((batch,), 0, start, xp.int32)
    forces = None if constraints is None else backend.full((constraints.C.shape[0], batch), 0.0, start)
    return Outcome(start, status, cost, cost, none, none, square, square, forces, square[0, ...] > 0)


def _is_perfect(cost: Array, problem: Problem) -> Array:
    return cost <= epsilon(cost) ** 1.5 * problem.y_squares


def _is_better(new: Outcome, old: Outcome, y_squares: Array) -> Array:
    """A clearly lower cost, or the same cost with a better status."""
    margin = epsilon(y_squares) ** 0.5 * old.cost + epsilon(y_squares) ** 1.5 * y_squares
    usable = new.status <= int(Status.STALLED)
    is_as_low = new.cost <= old.cost + margin
    return usable & ((new.cost < old.cost - margin) | (is_as_low & (_standing(new) < _standing(old))))


def _standing(outcome: Outcome) -> Array:
    """The status, except that a runaway comes next after a success, since it explains the others."""
    xp = namespace(outcome.status)
    return xp.where(xp.any(outcome.running_away, axis=0), xp.ones_like(outcome.status), 2 * outcome.status)
