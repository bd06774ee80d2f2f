"""The stage that settles ordinary problems, by normal equations. It hands on any result that is in doubt."""

from dataclasses import dataclass, replace

from .._backend import Array, Tile, backend_of, namespace
from .._linalg.normal import in_safe_range, invert_normal, most_inflation
from .._linalg.stacks import as_number, count, diagonal, diagonal_matrix, dot, outer, spread
from .._result.outputs import factored, summarise
from .._result.status import Status, first_status, has_no_answer
from .columns import faint_change, is_faint
from .diagnosis import (
    NEEDS_CARE,
    NEEDS_MORE_STEPS,
    NEEDS_QR,
    extras,
    is_solvable,
    may_be_saddle,
    starting_point,
)
from .iteration.controller import Controller, last_point
from .iteration.cusps import search_from, searched
from .iteration.damping import Method
from .iteration.devices.projection import can_project, with_heights_solved
from .iteration.dropped import lacks_slopes
from .iteration.rounding import squared_size
from .iteration.state import Run, State
from .iteration.systems import Normal
from .known.densities import Density
from .objective import Objective
from .problem import Inputs, Problem
from .scatter import for_errors, known_noise, scatter

_PLAIN_STEPS = 2  # before a likelihood's. They come about as near to its minimum as least squares can
_ALL_WENT_WELL = 2e-9  # the damping after a first round in which every step gained what it promised


@dataclass(frozen=True)
class Quick:
    objective: Objective
    method: Method

    def __call__(self, tile: Tile) -> Tile:
        objective, inputs = self.objective, Inputs.of(tile)
        xp, (problem, weights) = namespace(inputs.p0), objective.prepare(inputs)
        problem = objective.with_y_squares(problem)
        # A problem with gaps that nothing masks goes to the next round as it came.
        postponed = objective.overlooks_gaps(inputs) | xp.zeros_like(weights.invalid)
        has_data = is_solvable(weights, inputs) & ~postponed
        run = Run(problem, inputs.tol, xp.minimum(inputs.limit, inputs.max_iter), is_resumed=inputs.iterations > 0)
        start = starting_point(objective, inputs, problem)
        is_fresh, is_named = (
            (inputs.iterations == 0) & (inputs.max_iter > 0),
            getattr(objective.loss, "is_named", False),
        )
        if is_named and not objective.guarded:
            nearer, run = self._by_least_squares(start, is_fresh & has_data, run), run._replace(is_resumed=has_data)
        else:
            nearer = _with_heights(objective, start, is_fresh, problem)
        controller = Controller(objective, Normal(), self.method)
        state = controller.minimise(nearer, inputs.iterations, has_data, run)

        params, cost = last_point(state)
        params = xp.where(state.point.cost < xp.inf, params, start) if is_named else params
        gram, chi2, held = state.point.matrix[:, :-1, :], cost, objective.held(problem)
        known, pulls = known_noise(objective, inputs.weighting.is_absolute, cost), None
        if objective.loss != "linear" and not is_named:
            linear, pulls = for_errors(objective, params, problem, known)
            gram, chi2 = Normal().point(linear).matrix[:, :-1, :], objective.chi2(params, problem, linear)
        cov, reliable = _invert(gram, held, objective.rounding(cost).jacobian)
        cases = [
            (postponed, Status.MAX_ITER),
            (weights.invalid, Status.INVALID_INPUT),
            (~has_data, Status.NO_DATA),
            (~state.converged, Status.MAX_ITER),
        ]
        status, rank = first_status(cases, cost), xp.full_like(state.iterations, params.shape[0])
        outputs = summarise(
            status, weights.fault, params, chi2, weights.n_obs, rank, 0 if held is None else count(held)
        )
        outputs |= factored(cov) | {"scatter": scatter(pulls, cost, outputs["dof"], known)}
        outputs["running_away"] = xp.zeros_like(params, dtype=xp.bool)
        is_sound = reliable & self._is_sound(state, params, cov, problem)
        is_sound = is_sound & ~lacks_slopes(objective, state.params, state.converged, problem)
        if problem.bounds is not None:
            beside = searched(objective, search_from(controller, state, problem), state.smoothing, problem)
            is_sound = is_sound & ~beside.has_left
        outputs["pending"] = self._pending(state, has_no_answer(status), is_sound, reliable, inputs.max_iter)
        return outputs | extras(objective, inputs, weights, outputs["params"], state.iterations)

    def _by_least_squares(self, start: Array, is_wanted: Array, run: Run) -> Array:
        """A likelihood's steps cost several times as much, so plain ones go most of the way."""
        loss, problem, xp = self.objective.loss, run.problem, namespace(start)
        assert isinstance(loss, Density)
        values = spread(self.objective.values(start, problem), start.shape[-1])
        y, root = loss.as_gaussian(problem.y, values, *(problem.model[key] for key in loss.keys))
        if problem.root is not None:
            y, root = (xp.where(problem.root > 0, array, 0.0) for array in (y, root * problem.root))
        plain = replace(self.objective, loss="linear")
        problem = plain.with_y_squares(problem._replace(y=y, root=root, usual_cost=None))
        rough = run._replace(problem=problem, limit=xp.minimum(run.limit, xp.full_like(run.limit, _PLAIN_STEPS)))
        start, none = _with_heights(plain, start, is_wanted, problem), xp.zeros_like(is_wanted, dtype=xp.int32)
        state = Controller(plain, Normal(), self.method).minimise(start, none, is_wanted, rough)
        return xp.where(is_wanted & (state.damping.value < state.trial.pivot), state.trial.params, state.params)

    def _is_sound(self, state: State, params: Array, cov: Array, problem: Problem) -> Array:
        xp, point = namespace(params), state.point
        undamped = self.method.was_harmless(state.damping.value, dot(diagonal(cov), state.scale * state.scale))
        change = faint_change(self.objective, point.norms, params, problem)
        faint = is_faint(self.objective, point.norms, params, change, problem)
        faint = faint if problem.bounds is None else faint & ~(problem.bounds.touches(params) & (params == 0))
        suspect = xp.any(faint, axis=0) | may_be_saddle(self.objective, point.norms, params, point.cost, problem)
        in_range = in_safe_range(squared_size(point.norms, params, problem) + problem.size_of(point.cost))
        return in_range & (~state.converged | (undamped & ~suspect))

    def _pending(self, state: State, no_answer: Array, is_sound: Array, reliable: Array, max_iter: Array) -> Array:
        xp, unfinished = namespace(is_sound), ~state.converged & ~state.stalled
        exhausted = unfinished & (state.iterations >= max_iter)
        # Without guards, NaN where it does not count spoils the start.
        retry = False if self.objective.guarded else state.point.cost == xp.inf
        cases = [
            (no_answer | (is_sound & (state.converged | exhausted)), 0),
            ((unfinished & ~exhausted) | retry, NEEDS_MORE_STEPS),
            (~no_answer, NEEDS_CARE),
        ]
        if self.objective.curve.accuracy.jacobian > 0 and self.method.is_damped:
            # Differences cost far more than QR does, so none is spent on crawling along a weak direction.
            crawls = ~reliable & (state.damping.value < _ALL_WENT_WELL) & xp.all(state.scale > 0, axis=0)
            cases.insert(1, (unfinished & crawls, NEEDS_QR))
        return first_status(cases, is_sound)


def _with_heights(objective: Objective, start: Array, is_wanted: Array, problem: Problem) -> Array:
    if not can_project(objective, problem) or backend_of(start).surely_all(~is_wanted):
        return start
    return namespace(start).where(is_wanted, with_heights_solved(objective, start, problem), start)


def _invert(gram: Array, held: Array | None, jacobian_eps: float) -> tuple[Array, Array]:
    """The inverse over the unknowns that may move, and whether it is reliable."""
    inflation = most_inflation(jacobian_eps)
    if held is None:
        return invert_normal(gram, inflation)
    free = as_number(~held, gram)
    cov, reliable = invert_normal(gram * outer(free, free) + diagonal_matrix(1 - free), inflation)
    return cov * outer(free, free), reliable
