"""Profile limits. Each unknown in turn is held at trial values, by equal bounds, while the others are fitted again.
A tied parameter is held by its row of the constraints.

The search is for the distance at which the *height*, the root of the cost's rise over the allowed rise, is 1. For a
linear model that height is proportional to the distance, so a secant needs few trials.
"""

from dataclasses import dataclass
from typing import NamedTuple

from ..._backend import Array, Tile, backend_of, namespace, tree_map
from ..._inputs.constraints import Bounds, Constraints, within
from ..._linalg.stacks import epsilon, join, nonzero_or_one, spread
from ..careful.scales import in_unit, unit_of_data
from ..diagnosis import NEEDS_CARE
from ..iteration.controller import Controller
from ..iteration.damping import Method
from ..iteration.devices.updates import is_at_its_limit
from ..iteration.policy import PLAIN, careful_policy
from ..iteration.rounding import COST_ULPS
from ..iteration.state import Run
from ..iteration.systems import Normal, Orthogonal
from ..known.constraints import constraint_values
from ..known.feasibility import made_feasible
from ..objective import Objective
from ..problem import Inputs, Problem
from ..rank import rcond_for
from ..scatter import known_noise, pulls_of, scatter
from ..weak import rcond_at

_QUICK_STEPS, _CAREFUL_STEPS = 25, 200  # of one trial's fit
_QUICK_TRIALS, _CAREFUL_TRIALS = 25, 60  # for one limit
LIMITS = ("lower_limit", "upper_limit")
MOST_STEPS = _CAREFUL_STEPS * _CAREFUL_TRIALS
_CLOSE = 1e-3  # a height this near to 1 ends the search, and a last secant step improves on it
_UNGAINED = 1e-4  # of the allowed rise: what a trial's fit may leave
_GROWTH = 4  # of the distance in one trial, so that the other unknowns can follow
_OPEN_POWER = -1 / 3  # of the precision, in first distances: further out, rounding alone might close a profile
_BEFORE_ZERO = 0.9  # of the way there
_NARROW = 1e-4  # of the distance: a bracket that has closed without a crossing
_NEAR = 0.5  # of the height: a first trial that overshoots by less is the next one's start. Later ones may be lost.


class _Refit(NamedTuple):
    distance: Array
    height: Array  # inf if the fit failed or was infeasible


class _Bracket(NamedTuple):
    """The distances between which one limit of an interval is known to lie."""

    active: Array
    trials: Array
    distance: Array  # to try next
    inside: _Refit  # the farthest that is
    outside: _Refit  # the nearest, or an infinite distance
    is_walled: Array  # `outside` breaks the constraints
    inner_params: Array
    start: Array
    found: Array  # the distance of the limit, or NaN


class _Limits(NamedTuple):
    active: Array
    number: Array  # of the limit in hand: two for each unknown
    lower: Array
    upper: Array


class _Minimum(NamedTuple):
    problem: Problem
    params: Array
    values: Array  # of what is profiled
    edges: Bounds  # of those
    widths: Array  # of the intervals, on one side, were the model linear
    cost: Array
    rise: Array

    @property
    def blur(self) -> Array:
        """The cost's rounding, over the allowed rise."""
        size = namespace(self.cost).sqrt(self.problem.size_of(self.cost) * self.problem.y_squares)
        size = size if self.problem.usual_cost is None else size + namespace(size).abs(self.cost)
        return COST_ULPS * epsilon(size) * size / self.rise


class _Axis(NamedTuple):
    """The line from the minimum along one unknown."""

    chosen: Array
    origin: Array
    sign: Array
    edge: Array  # the bound on that side
    width: Array  # the first distance to try

    def short_of_zero(self, distance: Array, reached: Array) -> Array:
        """Rates and widths have poles near zero, with good fits again beyond. So look before crossing it."""
        stop = -self.sign * self.origin * _BEFORE_ZERO
        is_due = (stop > reached) & (stop > (1 - _BEFORE_ZERO) ** 2 * self.width) & (distance > stop)
        return namespace(stop).where(is_due, stop, distance)

    def at(self, distance: Array) -> Array:
        is_beyond = distance >= self.sign * (self.edge - self.origin)
        return namespace(distance).where(is_beyond, self.edge, self.origin + self.sign * distance)


@dataclass(frozen=True)
class Profile:
    """`start` holds the fit, `errors` its standard errors or NaN, and `quantile` how many of them a limit would be.
    Only those `LIMITS` that come in as NaN are looked for."""

    objective: Objective
    method: Method
    is_careful: bool
    ties: int = 0  # so many last rows of the constraints are profiled, in place of the unknowns

    def __call__(self, tile: Tile) -> Tile:
        objective, inputs = self.objective, Inputs.of(tile)
        backend, (problem, _) = backend_of(inputs.p0), objective.prepare(inputs)
        xp, params = backend.xp, spread(inputs.start, inputs.problems)
        errors, quantile = spread(tile["errors"], inputs.problems), tile["quantile"]
        values = spread(objective.values(params, problem), inputs.problems)
        unit = unit_of_data(objective, values, problem)
        problem = objective.with_y_squares(in_unit(problem, unit))
        cost, is_wanted = objective.cost(params, problem), ~xp.any(xp.isnan(errors * quantile), axis=0)
        known = known_noise(objective, inputs.weighting.is_absolute, cost, unit)
        variance = scatter(pulls_of(objective, values, problem, known), cost, tile["dof"], known) ** 2
        is_wanted = is_wanted if inputs.filled is None else is_wanted & inputs.filled
        if self.is_careful:
            point = Orthogonal(rcond_for(objective, params)).evaluate(objective, params, problem, None)
            problem = problem._replace(rcond=rcond_at(objective, params, point, problem))
        minimum = _Minimum(
            problem, params, *self._profiled(params, problem), errors * quantile, cost, quantile * quantile * variance
        )
        lower, upper = (spread(tile[key], inputs.problems) for key in LIMITS)
        sweep = backend.iterate(self._next_limit, _Limits(is_wanted, xp.zeros_like(cost), lower, upper), minimum)
        has_failed = is_wanted & xp.any(xp.isnan(sweep.lower) | xp.isnan(sweep.upper), axis=0)
        pending = xp.astype(has_failed, xp.int8) * (0 if self.is_careful else NEEDS_CARE)
        return {"lower_limit": sweep.lower, "upper_limit": sweep.upper, "pending": pending}

    def _profiled(self, params: Array, problem: Problem) -> tuple[Array, Bounds]:
        xp, column, rows, k = namespace(params), params[:, :1], problem.constraints, self.ties
        if rows is None or not k:
            return params, problem.bounds or Bounds(xp.full_like(column, -xp.inf), xp.full_like(column, xp.inf))
        edges = Bounds(rows.d[-k:, :], rows.top[-k:, :])
        return within(edges, constraint_values(self.objective, params, problem)[-k:, :]), edges

    def _holding(self, value: Array, start: Array, minimum: _Minimum, line: _Axis) -> tuple[Array, Problem]:
        """A start, and the problem in which the chosen one has this value."""
        xp, problem, rows = namespace(value), minimum.problem, minimum.problem.constraints
        edges = Bounds(*(xp.where(line.chosen, value, side) for side in minimum.edges))
        if rows is None or not self.ties:
            return xp.where(line.chosen, value, start), problem._replace(bounds=edges)
        lower, upper = (join([own[: -self.ties, :], side]) for own, side in zip((rows.d, rows.top), edges))
        return start, problem._replace(constraints=Constraints(rows.C, lower, upper))

    def _next_limit(self, sweep: _Limits, minimum: _Minimum) -> _Limits:
        backend, n, bounds = backend_of(sweep.lower), sweep.lower.shape[0], minimum.edges
        xp, place = backend.xp, backend.xp.floor(sweep.number / 2)
        chosen = backend.constant([[i] for i in range(n)], place) == place
        is_upper, zeros = sweep.number > 2 * place, xp.zeros_like(place)

        def own(values: Array) -> Array:
            return xp.sum(xp.where(chosen, values, 0.0), axis=0)

        origin, width = own(minimum.values), own(minimum.widths)
        first = xp.where(width < xp.inf, width, nonzero_or_one(xp.abs(origin)))
        edge = xp.where(is_upper, own(bounds.upper), own(bounds.lower))
        line = _Axis(chosen, origin, xp.where(is_upper, zeros + 1, -1.0), edge, first)
        is_plain = (width == 0) | (edge == origin) | ((width < xp.inf) & self._is_lost_in_rounding(minimum, line))
        is_missing = xp.isnan(xp.where(is_upper, own(sweep.upper), own(sweep.lower)))
        search = _Bracket(
            active=sweep.active & is_missing & ~is_plain,
            trials=zeros,
            distance=first,
            inside=_Refit(zeros, zeros),
            outside=_Refit(zeros + xp.inf, zeros + xp.inf),
            is_walled=zeros > 0,
            inner_params=minimum.params,
            start=minimum.params,
            found=xp.where(is_plain, width, xp.nan),
        )
        limit = line.at(backend.iterate(self._try, search, (minimum, line)).found)
        return _Limits(
            sweep.number < 2 * n - 1,
            sweep.number + 1,
            xp.where(chosen & is_missing & ~is_upper, limit, sweep.lower),
            xp.where(chosen & is_missing & is_upper, limit, sweep.upper),
        )

    def _is_lost_in_rounding(self, minimum: _Minimum, line: _Axis) -> Array:
        """Then the linear limit is the best there is: the data are exact, or the constraints pin this unknown."""
        xp, is_lost = namespace(line.width), ~(minimum.blur < _NEAR)  # NaN at a cost of 0
        if minimum.problem.constraints is None:
            return is_lost
        if self.ties:
            return is_lost | (line.width <= COST_ULPS * epsilon(line.width) * xp.abs(line.origin))
        moved = self.objective.cost(xp.where(line.chosen, line.at(line.width), minimum.params), minimum.problem)
        return is_lost | (xp.abs(moved - minimum.cost) <= (minimum.blur + epsilon(moved) ** 0.5) * minimum.rise)

    def _try(self, search: _Bracket, given: tuple[_Minimum, _Axis]) -> _Bracket:
        (minimum, line), xp = given, namespace(search.start)
        room = line.sign * (line.edge - line.origin)
        distance = xp.minimum(line.short_of_zero(search.distance, search.inside.distance), room)
        params, height, is_feasible, is_least = self._refitted(line.at(distance), search, minimum, line)
        trial, is_inside = _Refit(distance, height), height < 1
        inside = tree_map(lambda new, old: xp.where(is_inside, new, old), trial, search.inside)
        outside = tree_map(lambda new, old: xp.where(is_inside, old, new), trial, search.outside)
        is_walled = xp.where(is_inside, search.is_walled, ~is_feasible)
        is_narrow = inside.distance > (1 - _NARROW) * outside.distance
        # Short of a wall, a bracket closes on a jump only if its far end was fitted to a worse minimum.
        outside = tree_map(lambda old: xp.where(is_narrow, xp.inf, old), outside)
        following = _next_distance(search.inside, trial, inside, outside)
        blur = minimum.blur
        is_close = is_least & (xp.abs(height - 1) < xp.minimum(_CLOSE + blur, xp.full_like(blur, _NEAR)))
        found = xp.where(
            is_inside & ((distance >= room) | (distance > line.width * epsilon(room) ** _OPEN_POWER)),
            xp.inf,
            search.found,
        )
        found = xp.where(is_narrow & is_walled, inside.distance, found)
        # Only a trial that is as steep as a parabola's gives a last step that is small.
        found = xp.where(is_close & (xp.abs(following - distance) < 10 * (_CLOSE + blur) * distance), following, found)
        inner_params = xp.where(is_inside, params, search.inner_params)
        return _Bracket(
            active=xp.isnan(found) & (search.trials + 1 < (_CAREFUL_TRIALS if self.is_careful else _QUICK_TRIALS)),
            trials=search.trials + 1,
            distance=following,
            inside=inside,
            outside=outside,
            is_walled=is_walled & ~is_narrow,
            inner_params=inner_params,
            start=xp.where(
                (height < 1 + _NEAR) & (search.outside.distance == xp.inf) & ~is_narrow, params, inner_params
            ),
            found=found,
        )

    def _refitted(self, value: Array, search: _Bracket, minimum: _Minimum, line: _Axis) -> tuple[Array, ...]:
        """The other unknowns, the height, whether the constraints can be met, and whether the fit came to its end."""
        objective, xp = self.objective, namespace(value)
        start, problem = self._holding(value, search.start, minimum, line)
        start, is_feasible = made_feasible(objective, start, problem)
        is_feasible, none = xp.ones_like(search.active) & is_feasible, xp.zeros_like(search.active, dtype=xp.int32)
        system = Orthogonal(rcond_for(objective, start)) if self.is_careful else Normal()
        tol = _UNGAINED * minimum.rise / (problem.size_of(minimum.cost) + minimum.rise)
        run = Run(problem, tol, none + (_CAREFUL_STEPS if self.is_careful else _QUICK_STEPS), is_resumed=none == 0)
        policy = careful_policy(objective, self.method, problem, is_last=True) if self.is_careful else PLAIN
        policy = policy._replace(gives_up=False, projects=False)
        state = Controller(objective, system, self.method, policy).minimise(
            start, none, search.active & is_feasible, run
        )
        cost = state.point.cost if objective.loss == "linear" else objective.cost(state.params, problem)
        height = xp.sqrt(xp.where(cost < minimum.cost, 0.0, cost - minimum.cost) / minimum.rise)
        # Any point below the threshold is inside. One above it is outside only if nothing is left to gain.
        is_least = state.converged & (self.is_careful or ~is_at_its_limit(objective, system, state, problem))
        is_known = is_feasible & ((height < 1) | (is_least & (height < xp.inf)))
        return (
            state.params,
            xp.where(is_known, height, xp.inf),
            is_feasible,
            is_least | (state.stalled & self.is_careful),
        )


def _next_distance(before: _Refit, trial: _Refit, inside: _Refit, outside: _Refit) -> Array:
    """Follows the secant through the last trial and the one that was inside before it, or else the bracket's."""
    xp = namespace(trial.distance)

    def secant(a: _Refit, b: _Refit) -> Array:
        return b.distance + (1 - b.height) * (b.distance - a.distance) / (b.height - a.height)

    farthest = xp.where(outside.distance < xp.inf, outside.distance, _GROWTH * inside.distance)
    fallback = xp.where(outside.distance < xp.inf, (inside.distance + farthest) / 2, farthest)
    # A far end that is steep would hold the secant back, so halve the bracket until the heights are alike.
    guess = xp.where(trial.height < _GROWTH, secant(before, trial), xp.nan)
    return xp.where((guess >= inside.distance) & (guess <= farthest), guess, fallback)
