"""Derivatives by differences, for a model that cannot be recorded.

No step suits all units, so each is searched for: long enough for the change to stand clear of rounding, and short
enough for the model to be nearly straight over it. No point lies outside the bounds.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from .._backend import Array, Tile, backend_of, namespace
from .._inputs.constraints import Bounds
from .._linalg.stacks import finite_or_zero, nonzero_or_one, norms, spread
from .curve import Accuracy, Curve, Evaluate, Linearised

_MOST_TRIES = 8  # each may change the step by the cube root of the precision, so these span any unit
_SLACK = 30  # times the least error that a central difference can have: near enough, and what is claimed
_USABLE = 0.1  # the relative error above which a slope is no better than the first one tried
_BROKEN = 1e3  # the curvature ascribed to a step that leaves the model's domain, which shortens the next
LOPSIDED = 0.5**0.5  # one side's step over the other's. With equal ones, stairs from rounding can look straight
_CUT_SHORT = 0.4  # of the step: the bounds leave no room for a longer one
_FORWARD_STEP = 4  # times the square root of the precision: most parameters make only part of the model
_FORWARD_SLACK = 300  # times that root: the most error that a forward difference may have
_FORWARD_EPS = 1e-14  # the coarsest rounding at which a forward difference has enough digits


class _Around(NamedTuple):
    params: Array
    values: Array
    tile: Tile
    bounds: Bounds | None


class _StepSearch(NamedTuple):
    active: Array
    tries: Array
    step: Array
    slope: Array
    error: Array  # of that slope, relative
    its_step: Array
    its_curvature: Array
    short: Array  # the longest step that was too short
    long: Array  # and the shortest that was too long


@dataclass(frozen=True, eq=False)
class DifferencedCurve(Curve):
    function: Evaluate
    free: Sequence[bool]
    eps: float
    may_go_forward: bool = False  # it is costly, and smooth enough for such short steps
    is_forward: bool = False

    @property
    def accuracy(self) -> Accuracy:  # type: ignore[override]
        return Accuracy(self.eps, _FORWARD_SLACK * self.eps**0.5 if self.is_forward else _SLACK * self.eps ** (2 / 3))

    def cheaper(self) -> Curve:
        return replace(self, is_forward=self.may_go_forward and self.eps < _FORWARD_EPS)

    def values(self, params: Array, tile: Tile) -> Array:
        return self.function(params, tile)

    def linearise(self, params: Array, tile: Tile, bounds: Bounds | None) -> Linearised:
        place = _Around(params, spread(self.values(params, tile), params.shape[-1]), tile, bounds)
        zeros = namespace(params).zeros_like(place.values)
        return Linearised(place.values, [self._column(i, place) if free else zeros for i, free in enumerate(self.free)])

    def _column(self, i: int, place: _Around) -> Array:
        backend, size = backend_of(place.params), nonzero_or_one(namespace(place.params).abs(place.params[i, :]))
        xp, zeros = backend.xp, backend.xp.zeros_like(size)
        wanted = xp.any(xp.isfinite(place.values), axis=0)
        step = _FORWARD_STEP * self.eps**0.5 * size
        slope, unknown = xp.zeros_like(place.values), zeros + xp.inf
        search = _StepSearch(wanted, zeros, step, slope, unknown, zeros, zeros, zeros, unknown)
        if self.is_forward:
            search = backend.iterate(partial(self._forward, i), search, place, brief=True)
        search = search._replace(active=wanted & (search.error == xp.inf), tries=zeros, step=self.eps ** (1 / 3) * size)
        return backend.iterate(partial(self._central, i), search, place, brief=True).slope

    def _forward(self, i: int, search: _StepSearch, place: _Around) -> _StepSearch:
        """Two tries, for a change that is near the square root of the precision. The model's own size is all that
        tells how far it stays straight."""
        xp, here, ideal = namespace(place.params), place.params[i, :], self.eps**0.5
        point = here + search.step
        if place.bounds is not None:
            point = xp.where(
                point <= place.bounds.upper[i, :], point, xp.maximum(here - search.step, place.bounds.lower[i, :])
            )
        slope = self._slope_to(i, point, place)
        share = _length(slope) * xp.abs(point - here) / (ideal * _length(place.values))
        is_good = (share < _FORWARD_SLACK) & (_FORWARD_SLACK * share > 1)
        is_good = is_good & xp.all(xp.isfinite(slope) | ~xp.isfinite(place.values), axis=0)
        again = ~is_good & (search.tries == 0) & (share > ideal * _SLACK) & (share < 1 / ideal)
        slope, error = xp.where(is_good, finite_or_zero(slope), search.slope), xp.where(is_good, ideal, search.error)
        step = search.step / nonzero_or_one(share)
        return search._replace(active=again, tries=search.tries + 1, step=step, slope=slope, error=error)

    def _central(self, i: int, search: _StepSearch, place: _Around) -> _StepSearch:
        xp, ideal, step = namespace(place.params), self.eps ** (1 / 3), search.step
        slope, bend, used, broken = self._three_points(i, place, step)
        change, bent, rounding = _length(slope) * used, _length(bend) * used * used, self.eps * _length(place.values)
        blur = xp.where(change > 0, rounding / nonzero_or_one(change), 1.0)
        is_level = ~broken & shows_symmetry(blur, bent, rounding, search.error)
        curvature = xp.where(broken, _BROKEN, xp.where(change > 0, bent / nonzero_or_one(change), 0.0))
        # A curvature that does not shrink with the step is a kink or hidden rounding, and counts in full.
        is_rough = (curvature * search.its_step > _SLACK * search.its_curvature * used) & (curvature < 1)
        error = xp.where(change > 0, blur + xp.where(is_rough, curvature, curvature * curvature), xp.inf)
        is_usable = xp.where(search.tries == 0, shows_a_slope(blur, curvature), error < _USABLE)
        better = ~broken & (error < search.error) & is_usable
        too_short = ~broken & ((blur >= curvature * curvature) | (curvature < _SLACK * blur))
        done = (error < _SLACK * ideal * ideal) | (too_short & (used < _CUT_SHORT * step) & (used > 0))
        longer = xp.minimum(blur / (ideal * ideal), xp.full_like(blur, 1 / ideal))
        shorter = xp.maximum(ideal / nonzero_or_one(curvature), xp.full_like(blur, ideal))
        tried, is_still = xp.where(used > 0, used, step), (change == 0) & ~broken
        # If a shorter step changes nothing, the curvature was that of stairs, and a longer one is needed.
        over_stairs = search.its_step * xp.clip(search.its_curvature / ideal, _SLACK, 1 / ideal)
        step = xp.where(is_still & (used < search.its_step), over_stairs, tried * xp.where(too_short, longer, shorter))
        short = xp.where(too_short, xp.maximum(tried, search.short), search.short)
        long = xp.where(too_short, search.long, xp.minimum(tried, search.long))
        long = xp.where(is_still & (long <= xp.maximum(search.its_step, _SLACK * tried)), xp.inf, long)
        return _StepSearch(
            active=~done & ~is_level & (search.tries + 1 < _MOST_TRIES),
            tries=search.tries + 1,
            step=between(step, short, long),
            slope=xp.where(is_level, 0.0, xp.where(better, slope, search.slope)),
            error=xp.where(better, error, search.error),
            its_step=xp.where(better, used, search.its_step),
            its_curvature=xp.where(better, curvature, search.its_curvature),
            short=short,
            long=long,
        )

    def _three_points(self, i: int, place: _Around, step: Array) -> tuple[Array, Array, Array, Array]:
        """Slope and bend of the parabola through three points, the step taken, and whether the model broke."""
        xp, here = namespace(place.params), place.params[i, :]
        near, far = here + step, here - LOPSIDED * step
        if place.bounds is not None:
            lower, upper = place.bounds.lower[i, :], place.bounds.upper[i, :]
            room = xp.where(
                upper - here >= here - lower,
                xp.minimum(upper - here, 2 * step),
                xp.maximum(lower - here, -2 * step),
            )
            central = (far >= lower) & (near <= upper)
            near, far = xp.where(central, near, here + room / 2), xp.where(central, far, here + room)
            near, far = (xp.minimum(xp.maximum(point, lower), upper) for point in (near, far))
        first, second = self._slope_to(i, near, place), self._slope_to(i, far, place)
        bend = (first - second) / (near - far)
        broken = xp.any(xp.isfinite(place.values) & ~xp.isfinite(bend), axis=0) & (near != here)
        return finite_or_zero(first - bend * (near - here)), bend, xp.abs(near - here), broken

    def _slope_to(self, i: int, point: Array, place: _Around) -> Array:
        backend, params = backend_of(point), place.params
        moved = backend.xp.where(backend.arange(params.shape[0], params)[:, None] == i, point, params)
        return (self.values(moved, place.tile) - place.values) / (point - params[i, :])


def shows_a_slope(blur: Array, curvature: Array) -> Array:
    """However roughly, as beside a kink. Otherwise zero is the better estimate."""
    return (blur < _USABLE) & (curvature < _SLACK)


def shows_symmetry(blur: Array, bent: Array, rounding: Array, least_error: Array) -> Array:
    """A bend with no slope, whatever an earlier step that was far too long made of it."""
    return (blur >= _USABLE) & (bent > _SLACK * rounding) & (least_error >= _USABLE)


def between(step: Array, short: Array, long: Array) -> Array:
    """The step; or, if it would only repeat one that was too short or too long, the geometric mean of those."""
    xp, is_bracketed = namespace(step), (short > 0) & (long < float("inf"))
    return xp.where(is_bracketed & ((step < 2 * short) | (2 * step > long)), xp.sqrt(short) * xp.sqrt(long), step)


def _length(values: Array) -> Array:
    return norms(namespace(values).abs(finite_or_zero(values)))
