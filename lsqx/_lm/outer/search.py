"""The search among several starts. Each is followed for a few steps at a time, for as long as it might still win."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._backend import Array, Tile, backend_of, namespace
from ..._inputs.constraints import within
from ..._linalg.stacks import nonzero_or_one
from ..diagnosis import is_solvable, starting_point
from ..iteration.controller import Controller
from ..iteration.damping import Method
from ..iteration.smoothing import first_smoothing
from ..iteration.state import Run
from ..iteration.systems import Normal, Orthogonal
from ..known.feasibility import made_feasible
from ..objective import Objective
from ..problem import Inputs, Problem
from ..rank import rcond_for

STEPS, MOST_TURNS = 3, 10  # in one turn, and the turns that one start may have
_HOPE = 10  # times the gain that the next step predicts: a start that would lose even then is dropped
_TOLERANCE = 1e-5  # enough to rank the minima; the winner is then fitted in full
_CLEARLY = 1e-6  # of the cost, by which a start must beat the caller's
_WIDE = 100  # the ratio of two bounds from which starts are spread by their logarithm
_REACH = 10  # the factor by which starts lie around p0, where a bound is open
_AROUND_ZERO = np.pi  # for a start of 0, which has no size: a phase's range


def _increments(n: int) -> np.ndarray:
    """The steps of Roberts's sequence, which fills a cube evenly at any length: powers of 1/φ, for φⁿ⁺¹ = φ + 1."""
    ratio = 2.0
    for _ in range(60):
        ratio = (1 + ratio) ** (1 / (n + 1))
    return ratio ** -np.arange(1.0, n + 1)


def nth_start(number: Array, objective: Objective, problem: Problem) -> Array:
    backend, p0 = backend_of(number), within(problem.bounds, problem.p0)
    xp, free, increments = backend.xp, np.array(objective.free), np.zeros(len(objective.free))
    increments[free] = _increments(int(free.sum()))
    share = 0.5 + number * backend.constant(increments[:, None], p0)
    share = share - xp.floor(share)
    factor = xp.exp((2 * share - 1) * float(np.log(_REACH)))
    start = xp.where(p0 == 0, (2 * share - 1) * _AROUND_ZERO, p0 * factor)
    if problem.bounds is not None:
        lower, upper = problem.bounds
        start = xp.where(lower > -xp.inf, lower + nonzero_or_one(p0 - lower) * factor, start)
        start = xp.where(upper < xp.inf, upper - nonzero_or_one(upper - p0) * factor, start)
        ratio = xp.where(lower == 0, 1.0, upper / lower)
        is_wide = (ratio >= _WIDE) | ((ratio > 0) & (ratio <= 1 / _WIDE))
        between = xp.where(is_wide, lower * xp.exp(share * xp.log(xp.abs(ratio))), lower + share * (upper - lower))
        start = within(problem.bounds, xp.where(upper - lower < xp.inf, between, start))
    held = objective.held(problem)
    return start if held is None else xp.where(held, p0, start)


class _Tournament(NamedTuple):
    active: Array
    number: Array  # of the start in hand
    turns: Array  # that it has had
    params: Array
    best: Array
    least: Array  # the cost to beat


@dataclass(frozen=True)
class Search:
    """`start` holds the fit from `p0`, and `limit` the number of starts. It gives the best point that it finds."""

    objective: Objective
    method: Method

    def __call__(self, tile: Tile) -> Tile:
        objective, inputs = self.objective, Inputs.of(tile)
        backend, (problem, weights) = backend_of(inputs.p0), objective.prepare(inputs)
        xp, problem = backend.xp, objective.with_y_squares(problem)
        fitted = starting_point(objective, inputs, problem)
        cost, zeros = self._cost(fitted, problem), xp.zeros_like(fitted[0, :])
        to_beat = xp.where(cost < xp.inf, cost - _CLEARLY * problem.size_of(cost), cost)
        first = _Tournament(is_solvable(weights, inputs), zeros + 1, zeros, fitted, fitted, to_beat)
        best = backend.iterate(self._turn, first, (problem, xp.astype(inputs.limit, cost.dtype))).best
        return {"params": xp.where(xp.isnan(best), inputs.p0, best)}

    def _cost(self, params: Array, problem: Problem) -> Array:
        xp, smoothing = namespace(params), first_smoothing(self.objective.loss, params[0, :])
        cost = self.objective.cost(params, problem, smoothing)
        return xp.where(cost < xp.inf, cost, xp.inf)

    def _turn(self, search: _Tournament, given: tuple[Problem, Array]) -> _Tournament:
        objective, (problem, count), xp = self.objective, given, namespace(search.params)
        start = xp.where(search.turns == 0, nth_start(search.number, objective, problem), search.params)
        start, feasible = made_feasible(objective, start, problem)
        system = Normal() if problem.constraints is None else Orthogonal(rcond_for(objective, start))
        none = xp.zeros_like(search.active, dtype=xp.int32)
        run = Run(problem, xp.full_like(count, _TOLERANCE), none + STEPS, is_resumed=search.turns > 0)
        state = Controller(objective, system, self.method).minimise(start, none, search.active & feasible, run)
        cost = state.point.cost if objective.loss == "linear" else self._cost(state.params, problem)
        wins = (cost < search.least) & feasible
        may_win = (cost < xp.inf) & ~(cost - _HOPE * state.trial.predicted > search.least) & feasible
        goes_on = may_win & ~state.converged & ~state.stalled & (search.turns + 1 < MOST_TURNS)
        number = xp.where(goes_on, search.number, search.number + 1)
        return _Tournament(
            active=number < count,
            number=number,
            turns=xp.where(goes_on, search.turns + 1, 0.0),
            params=state.params,
            best=xp.where(wins, state.params, search.best),
            least=xp.where(wins, cost, search.least),
        )
