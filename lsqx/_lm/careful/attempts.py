"""A hard problem's attempts at a minimum. Each is one run of the iteration, and the lowest cost is kept.

The first goes on from the earlier stage. Unless that settles the problem there is one restart, near the caller's start
and with damping on relative changes. Any steps that remain go to the better of the two, if that was still improving,
or if it has lost an unknown that started with no size: that one is nudged again, now that the others have settled.
An attempt that ends on a cusp goes on from beside it, if the cost is lower there; or else, if the cusp has stalled
it, with that unknown kept still.
"""

from dataclasses import dataclass
from typing import NamedTuple

from ..._backend import Array, backend_of, namespace, tree_map
from ..._inputs.constraints import Bounds
from ..._linalg.stacks import epsilon
from ..._result.status import Status, is_minimum
from ..iteration.controller import Controller
from ..iteration.cusps import Search, search_from, searched
from ..iteration.damping import Sizes
from ..iteration.devices.plateau import is_smothered, noticeable
from ..iteration.state import Run, State
from ..known.feasibility import made_feasible
from ..objective import Objective
from ..problem import Problem
from ..rank import rcond_for
from .outcome import Outcome, Reference, is_perfect, no_outcome, outcome_of
from .scales import in_unit, unit_of_start
from .starts import is_unsized

_MOST_STEPS = 200  # of each attempt, before the better one goes on. A slow first one must leave steps for the restart


class Origin(NamedTuple):
    """What all the attempts share."""

    problem: Problem
    tol: Array
    limit: Array  # the stage's last iteration, which may come before `max_iter`
    start: Array
    restart: Array
    first_norms: Array  # of the Jacobian's columns at the caller's start
    sizes: Sizes  # for the restart's damping
    reference: Reference


class _Tally(NamedTuple):
    active: Array
    number: Array
    iterations: Array
    start: Array
    is_kept: Array  # for each unknown: on its bound, by a cusp
    best: Outcome


@dataclass(frozen=True)
class Attempts:
    controller: Controller

    def best(self, active: Array, iterations: Array, origin: Origin) -> tuple[Outcome, Array]:
        """The best outcome, and the iterations of all the attempts."""
        backend = backend_of(active)
        blank = no_outcome(self.controller.objective, origin.start, origin.problem.constraints)
        zeros = backend.xp.zeros_like(blank.inverse.rank)
        first = _Tally(active, zeros, zeros + iterations, origin.start, blank.running_away, blank)
        tally = backend.iterate(self._attempt, first, origin, brief=True)
        return tally.best, tally.iterations

    def _attempt(self, tally: _Tally, origin: Origin) -> _Tally:
        objective, problem, number = self.controller.objective, origin.problem, tally.number
        xp = namespace(number)
        start, feasible = made_feasible(objective, tally.start, problem)
        feasible, unit = tally.active & feasible, unit_of_start(objective, objective.values(start, problem), problem)
        run = _run_for(objective, tally, origin, start, unit)
        state = self.controller.minimise(start, tally.iterations, feasible, _keeping(tally.is_kept, start, run))
        is_level = state.point.norms == 0 if objective.curve.has_kinks else None
        elsewhere = xp.where(state.params == origin.restart, problem.p0, origin.restart)  # it sets how far to look
        beside = search_from(self.controller, state, run.problem._replace(p0=elsewhere), is_level)
        beside = searched(objective, beside, state.smoothing, run.problem)
        beside = beside._replace(has_left=beside.has_left & ~_creeps(beside, state, run.problem))
        is_kept = _kept_by_cusps(beside, state, tally.is_kept, problem)
        resumes = beside.has_left | xp.any(is_kept != tally.is_kept, axis=0)
        state = state._replace(converged=state.converged & ~resumes, stalled=state.stalled & ~resumes)
        # In the unit of a vast start the data may have underflowed, so a later attempt must finish.
        is_void, is_last = (state.converged | state.stalled) & (unit != 1), number == 2
        state = state._replace(converged=state.converged & ~is_void, stalled=xp.where(is_void, is_last, state.stalled))
        is_curved = objective.relations is not None
        # On a curved constraint, the nearest point to the start may be the worst one.
        found = outcome_of(
            self.controller.at(problem.rcond), state, feasible, origin.reference, problem, start if is_curved else None
        )
        better = (number == 0) | _is_better(found, tally.best, problem)
        went_on = is_last & (tally.best.status == int(Status.MAX_ITER))
        better = better | (went_on & (found.cost <= tally.best.cost))
        best = tree_map(lambda new, old: xp.where(better, new, old), found, tally.best)
        restarts = (number == 0) & _earns_a_restart(found, tally, origin, is_curved)
        is_lost = _lost(objective, best, origin) & (number == 1)
        goes_on = ((number < 2) & (best.status == int(Status.MAX_ITER))) | xp.any(is_lost, axis=0)
        active = (restarts | goes_on | resumes) & (state.iterations < origin.limit)
        start = xp.where(resumes, state.params, xp.where((number == 0) | is_lost, origin.restart, best.params))
        start = xp.where(beside.has_left, beside.params, start)
        return _Tally(active, xp.where(resumes, number, number + 1), state.iterations, start, is_kept & resumes, best)


def _keeping(is_kept: Array, start: Array, run: Run) -> Run:
    if (bounds := run.problem.bounds) is None:
        return run
    narrowed = Bounds(*(namespace(start).where(is_kept, start, side) for side in bounds))
    return run._replace(problem=run.problem._replace(bounds=narrowed))


def _creeps(beside: Search, state: State, problem: Problem) -> Array:
    """A column whose slopes overflow looks level, so each search would gain a trifle, and each run stall again."""
    assert state.plateau is not None
    return is_smothered(state.plateau) & (state.point.cost - beside.cost < noticeable(beside.cost, problem))


def _kept_by_cusps(beside: Search, state: State, were_kept: Array, problem: Problem) -> Array:
    """Those that may have stalled this run; and those that it kept still, unless the others' moves have freed them."""
    if problem.bounds is None:
        return were_kept
    return beside.holds & problem.bounds.touches(state.params) & (were_kept | state.stalled) & ~beside.has_left


def _earns_a_restart(found: Outcome, tally: _Tally, origin: Origin, is_curved: bool) -> Array:
    xp = namespace(tally.start)
    is_open = ~_is_settled(found, origin) | (is_curved and found.status == int(Status.INFEASIBLE))
    # Stored as a result, an earlier stage's point may overflow or be rounded onto a pole, though the input is good.
    is_handed_on = tally.active & (tally.iterations > 0) & ~xp.any(xp.isnan(tally.start), axis=0)
    is_spoilt = is_handed_on & (found.status == int(Status.INVALID_INPUT))
    # Where normal equations have met their limit, the restart is left to QR.
    return is_spoilt | (is_open & (found.inverse.is_sure | found.fits_noise))


def _lost(objective: Objective, best: Outcome, origin: Origin) -> Array:
    xp, problem = namespace(best.params), origin.problem
    is_lost = xp.any(best.inverse.null_space != 0, axis=1) & is_unsized(objective, problem.p0, problem)
    return is_lost & is_minimum(best.status) & (best.inverse.rank < origin.reference.generic_rank)


def _is_settled(found: Outcome, origin: Origin) -> Array:
    """A direction that is free everywhere, such as a phase, is no sign that the run went astray."""
    is_generic = (found.inverse.rank >= origin.reference.generic_rank) & ~found.may_be_saddle
    is_final = is_minimum(found.status) & (is_generic | is_perfect(found.cost, origin.problem))
    return is_final | (found.status == int(Status.ILL_CONDITIONED)) | (found.status > int(Status.STALLED))


def _run_for(objective: Objective, tally: _Tally, origin: Origin, start: Array, unit: Array) -> Run:
    xp, number = namespace(tally.number), tally.number
    rcond, is_resumed = origin.problem.rcond, (number == 0) & (tally.iterations > 0)
    return Run(
        in_unit(origin.problem, unit),
        origin.tol,
        limit=xp.where(number < 2, xp.minimum(tally.iterations + _MOST_STEPS, origin.limit), origin.limit),
        is_resumed=is_resumed,
        is_weak=None if rcond is None else is_resumed & (rcond < rcond_for(objective, start)),
        sizes=origin.sizes._replace(curve=origin.sizes.curve / unit),
        is_restart=number == 1,
        first_scale=xp.where(number == 0, origin.first_norms / unit, 0.0),
        to_beat=xp.where(number == 1, tally.best.cost / unit / unit, xp.inf),
        generic_rank=origin.reference.generic_rank,
    )


def _is_better(new: Outcome, old: Outcome, problem: Problem) -> Array:
    """A clearly lower cost, or the same cost with a better status."""
    margin = epsilon(old.cost) ** 0.5 * problem.size_of(old.cost) + epsilon(old.cost) ** 1.5 * problem.y_squares
    is_as_low = (new.cost <= old.cost + margin) & (_precedence(new) < _precedence(old))
    is_lower = (new.cost < old.cost - margin) | (old.status > int(Status.STALLED))
    return (new.status <= int(Status.STALLED)) & (is_lower | is_as_low)


def _precedence(outcome: Outcome) -> Array:
    """The status, except that a runaway comes next after a success, since it explains the others."""
    xp = namespace(outcome.status)
    return xp.where(xp.any(outcome.running_away, axis=0), xp.ones_like(outcome.status), 2 * outcome.status)
