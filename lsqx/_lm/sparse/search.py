"""The iteration of a sparse problem: from a feasible start, by a restart and off saddles and cusps, to its verdict."""

from dataclasses import replace

import numpy as np

from ..._backend import NUMPY, Array
from ..._linalg.sparse.faces import face_of
from ..._linalg.sparse.factor import in_own_units
from ..._linalg.sparse.matrices import EPS, scipy, with_entries
from ..._linalg.stacks import finite_or_zero, uneven
from ..._model.sparse.curves import SparseCurve
from ..._result.status import Status
from ..careful.nudges import nudged_together, turned_inward
from ..careful.starts import sizes_at
from ..columns import MOST_DEPARTURE
from ..iteration.controller import Controller
from ..iteration.cusps import Search, among, search_from, searched
from ..iteration.damping import Method
from ..iteration.devices.plateau import have_grown, noticeable
from ..iteration.rounding import COST_ULPS, squared_size
from ..iteration.state import Run, State
from ..objective import Objective
from ..problem import Problem
from .edges import with_edges
from .heights import with_heights_solved
from .outcome import Ending, vanished, verdict
from .system import Memory, Sparse, rows_in

_NUDGE = 1e-2  # of a parameter that has never moved, which may sit on a saddle of symmetry
_FEASIBLE_ROUNDS = 200
_ATTEMPT = 50  # steps, before the better of two runs goes on. From a fair start, ten are usually enough
_ROUND = 15  # steps, after which a run that has gained nothing of note, with every direction damped, has stalled


def minimised(objective: Objective, system: Sparse, method: Method, run: Run) -> Ending:
    problem, controller = run.problem, Controller(objective, system, method, stepper=system.bounded_step)
    (start, is_feasible), iterations = _feasible(system, problem.p0), np.zeros(1, np.int32)
    if not is_feasible:
        return Ending(start, Status.INFEASIBLE, iterations, objective.cost(start, problem))
    state = _settled(controller, start, iterations, _for_steps(_ATTEMPT, iterations, run))
    if not state.point.cost < np.inf:
        return Ending(start, Status.INVALID_INPUT, iterations)
    state = _beyond_saddles(controller, system, state, start, _for_steps(_ATTEMPT, state.iterations, run))
    ending = _ending(controller, system, state, run) if _is_settled(objective, system, state, start, problem) else None
    if ending is None or np.any(ending.running_away):
        ending = _ending(controller, system, _after_a_restart(controller, system, state, start, run), run)
    return with_edges(objective, system, ending, problem)


def _ending(controller: Controller, system: Sparse, state: State, run: Run) -> Ending:
    objective, method, problem = controller.objective, controller.method, run.problem
    while (beside := _beside_the_bounds(controller, state, problem)).has_left:
        state = _settled(controller, beside.params, state.iterations, run)
    state = _checked(controller, system.curve, state, run)
    ending = verdict(objective, system, state, run)
    if ending.status == Status.ILL_CONDITIONED and ending.inverse and ending.inverse.nullity:
        # What was taken for free may be only weak, as the smoothest mode of a fine mesh is.
        bold = replace(system, follows_weak=True)
        controller = Controller(objective, bold, method, stepper=bold.bounded_step)
        other = _settled(controller, state.params, state.iterations, run)
        if _is_lower(other, state):
            ending = verdict(objective, bold, _checked(controller, bold.curve, other, run), run)
    return ending


def _for_steps(count: int, done: Array, run: Run) -> Run:
    return run._replace(limit=np.minimum(done + count, run.limit))


def _settled(controller: Controller, start: Array, iterations: Array, run: Run) -> State:
    state = controller.minimise(start, iterations, np.ones(1, bool), _for_steps(_ROUND, iterations, run))
    return _continued(controller, state, run)


def _continued(controller: Controller, state: State, run: Run) -> State:
    """Among many kinks, as a table's are, each short step gains a little for ever. So does a parameter that runs away.
    The verdict tells what is left."""
    problem, level, first, since = run.problem, state.point.cost, state.params, state.iterations  # of the plateau
    while not (state.converged or state.stalled or state.iterations >= run.limit):
        before, state = state.point.cost, state._replace(active=np.ones(1, bool))
        state = NUMPY.iterate(controller.step, state, _for_steps(_ROUND, state.iterations, run))
        crawls = (np.abs(before - state.point.cost) < noticeable(before, problem)) & (state.damping.value > 1)
        if level - state.point.cost > noticeable(level, problem):
            level, first, since = state.point.cost, state.params, state.iterations
        grows = have_grown(first, state.params, state.point, state.scale, problem).any()
        runs_away = grows & (state.iterations - since >= _ATTEMPT)
        state = state._replace(stalled=state.stalled | ((crawls | runs_away) & ~state.converged))
    return state


def _is_settled(objective: Objective, system: Sparse, state: State, start: Array, problem: Problem) -> bool:
    """Whether a run has converged, and has taken no unknown to where it has no effect."""
    if not state.converged:
        return False
    is_lost = vanished(objective, system.curve, state.point, state.params, problem) | (state.point.norms[:, 0] == 0)
    return not np.any(is_lost & (state.params != start)[:, 0])


def _after_a_restart(controller: Controller, system: Sparse, state: State, start: Array, run: Run) -> State:
    """As for a dense problem: near the start, with the heights solved for, and with damping on relative changes. The
    better run then goes on."""
    objective, problem, yes = controller.objective, run.problem, np.ones(1, bool)
    if state.iterations >= run.limit:
        return state
    first = state._replace(params=start, point=system.evaluate(objective, start, problem, None))
    nudged = _off_any_saddle(objective, first, start, problem)
    nudged = start if nudged is None else _feasible(system, nudged)[0]
    restart = _feasible(system, with_heights_solved(objective, system, nudged, problem))[0]
    relative = run._replace(is_resumed=~yes, is_restart=yes, sizes=sizes_at(restart, start, first.point.cost, problem))
    other = _settled(controller, restart, state.iterations, _for_steps(_ATTEMPT, state.iterations, relative))
    state, own = (other, relative) if _is_lower(other, state) else (state._replace(iterations=other.iterations), run)
    if state.converged or state.stalled:
        return state
    return _beyond_saddles(controller, system, _continued(controller, state, own), start, run)


def _beyond_saddles(controller: Controller, system: Sparse, state: State, start: Array, run: Run) -> State:
    """While the other unknowns are still far off, one that was nudged off its saddle may be drawn back to it."""
    while state.iterations < run.limit:
        if (nudged := _off_any_saddle(controller.objective, state, start, run.problem)) is None:
            break
        other = _settled(controller, _feasible(system, nudged)[0], state.iterations, run)
        if not _is_lower(other, state):
            return state._replace(iterations=other.iterations)
        gain, state = state.point.cost - other.point.cost, other
        if gain < noticeable(state.point.cost, run.problem):
            break
    return state


def _checked(controller: Controller, curve: SparseCurve, state: State, run: Run) -> State:
    """The test of the pattern may find hidden rounding or better steps. The fit then goes on with the new slopes."""
    return _settled(controller, state.params, state.iterations, run) if curve.check(state.params[:, 0]) else state


def _beside_the_bounds(controller: Controller, state: State, problem: Problem) -> Search:
    """Thousands may rest there, so only those are tried whose columns are different when all are moved at once."""
    if not (first := search_from(controller, state, problem)).active:
        return first
    inside = controller.system.evaluate(
        controller.objective, first.params + first.inward * first.waiting, problem, state.smoothing
    )
    is_steady = np.abs(inside.norms - state.point.norms) <= MOST_DEPARTURE * state.point.norms
    return searched(controller.objective, among(first, first.waiting & ~is_steady), state.smoothing, problem)


def _is_lower(state: State, other: State) -> bool:
    return bool(state.point.cost < other.point.cost * (1 - EPS**0.5))


def _feasible(system: Sparse, start: Array) -> tuple[Array, bool]:
    """The point within the limits that changes the residuals least, by the lengths of the Jacobian's columns; and
    whether there is one. Where that search fails, the constraints' own columns are the measure."""
    (C, lower, upper), n = system.limits, len(start)
    start = np.clip(start[:, 0], lower[:n], upper[:n])
    if not C.shape[0]:
        return start[:, None], True
    slopes = system.curve.jacobian(start, system.curve.residual.values(start))
    for rows in (with_entries(slopes, finite_or_zero(slopes.data)), C):
        scale = in_own_units(rows, C).scale
        measure, zeros = scipy().diags_array(scale, format="csr"), np.zeros(n)
        face = face_of(measure, zeros, system.limits.about(start), zeros, Memory().order(measure, C), _FEASIBLE_ROUNDS)
        found = np.clip(start + face.step, lower[:n], upper[:n])
        if is_met := system.limits.are_met(found, scale, float(np.linalg.norm(face.step * scale))):
            break
    return found[:, None], is_met


def _off_any_saddle(objective: Objective, state: State, start: Array, problem: Problem) -> Array | None:
    params, (cost, _, norms, *_), rows = state.params, state.point, rows_in(state.point.matrix)
    assert rows is not None and problem.bounds is not None
    is_unmoved = np.abs(params - start) * norms <= COST_ULPS * EPS * np.sqrt(cost)
    is_unmoved &= (problem.bounds.lower < problem.bounds.upper) & (~problem.bounds.touches(params) | (norms == 0))
    if not is_unmoved.any() or cost <= EPS * squared_size(norms, params, problem) * EPS**0.5:
        return None
    natural = np.sqrt(objective.misfit(cost, problem) / len(rows.residual)) / norms
    is_zero = (params == 0) | ((start == 0) & (norms == 0))  # as far as its slope can tell
    sizes = np.where(is_zero | (natural < np.abs(params)), natural, params)
    change = is_unmoved * _NUDGE * uneven(params) * np.where(np.isfinite(sizes), sizes, _NUDGE)
    change = turned_inward(change, params, problem.bounds)
    is_unsized = is_unmoved & is_zero & (norms == 0)
    return nudged_together(objective, params + ~is_unsized * change, is_unsized * change, problem)
