"""The stage that settles ordinary problems, by normal equations. It hands on any result that is in doubt."""

from dataclasses import dataclass

from .._backend import Array, Tile, backend_of, namespace
from .._linalg.normal import in_safe_range, invert_normal, most_inflation
from .._linalg.stacks import as_number, count, diagonal, diagonal_matrix, dot, outer
from .._result.outputs import factored, summarise
from .._result.status import Status, first_status, has_no_answer
from .columns import faint_change, is_faint
from .diagnosis import (
    NEEDS_CARE,
    NEEDS_MORE_STEPS,
    extras,
    is_solvable,
    may_be_saddle,
    starting_point,
)
from .iteration.controller import Controller, last_point
from .iteration.damping import Method
from .iteration.devices.projection import can_project, with_heights_solved
from .iteration.rounding import squared_size
from .iteration.state import Run, State
from .iteration.systems import Normal
from .objective import Objective
from .problem import Inputs, Problem
from .scatter import for_errors, known_noise, scatter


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
        if can_project(objective, problem) and not backend_of(start).surely_all(inputs.iterations > 0):
            is_fresh = (inputs.iterations == 0) & (inputs.max_iter > 0)
            start = xp.where(is_fresh, with_heights_solved(objective, start, problem), start)
        state = Controller(objective, Normal(), self.method).minimise(start, inputs.iterations, has_data, run)

        params, cost = last_point(state)
        gram, chi2, held = state.point.matrix[:, :-1, :], cost, objective.held(problem)
        known, pulls = known_noise(objective, inputs.weighting.is_absolute, cost), None
        if objective.loss != "linear":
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
        outputs["pending"] = self._pending(state, has_no_answer(status), is_sound, inputs.max_iter)
        return outputs | extras(objective, inputs, weights, outputs["params"], state.iterations)

    def _is_sound(self, state: State, params: Array, cov: Array, problem: Problem) -> Array:
        xp, point = namespace(params), state.point
        undamped = self.method.was_harmless(state.damping.value, dot(diagonal(cov), state.scale * state.scale))
        faint = is_faint(self.objective, point.norms, params, faint_change(point.norms, params, problem), problem)
        faint = faint if problem.bounds is None else faint & ~(problem.bounds.touches(params) & (params == 0))
        suspect = xp.any(faint, axis=0) | may_be_saddle(self.objective, point.norms, params, point.cost, problem)
        in_range = in_safe_range(squared_size(point.norms, params, problem) + problem.size_of(point.cost))
        return in_range & (~state.converged | (undamped & ~suspect))

    def _pending(self, state: State, no_answer: Array, is_sound: Array, max_iter: Array) -> Array:
        xp, unfinished = namespace(is_sound), ~state.converged & ~state.stalled
        exhausted = unfinished & (state.iterations >= max_iter)
        # Without guards, NaN where it does not count spoils the start.
        retry = False if self.objective.guarded else state.point.cost == xp.inf
        cases = [
            (no_answer | (is_sound & (state.converged | exhausted)), 0),
            ((unfinished & ~exhausted) | retry, NEEDS_MORE_STEPS),
            (~no_answer, NEEDS_CARE),
        ]
        return first_status(cases, is_sound)


def _invert(gram: Array, held: Array | None, jacobian_eps: float) -> tuple[Array, Array]:
    """The inverse over the unknowns that may move, and whether it is reliable."""
    inflation = most_inflation(jacobian_eps)
    if held is None:
        return invert_normal(gram, inflation)
    free = as_number(~held, gram)
    cov, reliable = invert_normal(gram * outer(free, free) + diagonal_matrix(1 - free), inflation)
    return cov * outer(free, free), reliable
