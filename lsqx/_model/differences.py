"""Derivatives by differences, for a model that cannot be recorded.

No step suits all units, so each is searched for: long enough for the change to stand clear of rounding, and short
enough for the model to be nearly straight over it. No point lies outside the bounds.
"""

from collections.abc import Sequence

from .._backend import Array, Tile, backend_of, namespace
from .._inputs.constraints import Bounds
from .._linalg.stacks import finite_or_zero, nonzero_or_one, norms
from .curve import Accuracy, Curve, Evaluate, Linearised

_MOST_TRIES = 8  # each may change the step by the cube root of the precision, so these span any unit
_SLACK = 30  # times the least error that a central difference can have: near enough, and what is claimed
_USABLE = 0.1  # the relative error above which a slope is no better than the first one tried
_BROKEN = 1e3  # the curvature ascribed to a step that leaves the model's domain, which shortens the next
_CUT_SHORT = 0.4  # of the step: the bounds leave no room for a longer one


class DifferencedCurve(Curve):
    def __init__(self, function: Evaluate, free: Sequence[bool], eps: float) -> None:
        self._function, self._free, self._eps = function, free, eps
        self.accuracy = Accuracy(eps, _SLACK * eps ** (2 / 3))

    def values(self, params: Array, tile: Tile) -> Array:
        return self._function(params, tile)

    def linearise(self, params: Array, tile: Tile, bounds: Bounds | None) -> Linearised:
        xp = namespace(params)
        values = self.values(params, tile)
        columns = [
            self._column(i, params, values, tile, bounds) if free else xp.zeros_like(values)
            for i, free in enumerate(self._free)
        ]
        return Linearised(values, columns)

    def _column(self, i: int, params: Array, values: Array, tile: Tile, bounds: Bounds | None) -> Array:
        backend, eps = backend_of(params), self._eps
        xp, ideal = backend.xp, eps ** (1 / 3)
        step = ideal * nonzero_or_one(xp.abs(params[i, :]))
        size = _length(values)
        best, least_error = xp.zeros_like(values), xp.full_like(step, xp.inf)
        done = ~xp.any(xp.isfinite(values), axis=0)
        for attempt in range(_MOST_TRIES):
            slope, bend, used, broken = self._three_points(i, params, values, tile, bounds, step)
            change = _length(slope) * used
            blur = xp.where(change > 0, eps * size / nonzero_or_one(change), 1.0)
            curvature = xp.where(broken, _BROKEN, _length(bend) * used * used / nonzero_or_one(change))
            error = xp.where(change > 0, blur + curvature * curvature, xp.inf)
            better = ~done & ~broken & (error < least_error) & ((error < _USABLE) | (attempt == 0))
            best, least_error = xp.where(better, slope, best), xp.where(better, error, least_error)
            too_short = (blur >= curvature * curvature) | (curvature < _SLACK * blur)
            done = done | (error < _SLACK * ideal * ideal) | (too_short & (used < _CUT_SHORT * step) & (used > 0))
            if backend.surely_all(done):
                break
            longer = xp.minimum(blur / (ideal * ideal), xp.full_like(blur, 1 / ideal))
            shorter = xp.maximum(ideal / nonzero_or_one(curvature), xp.full_like(blur, ideal))
            step = xp.where(done, step, xp.where(used > 0, used, step) * xp.where(too_short & ~broken, longer, shorter))
        return best

    def _three_points(
        self, i: int, params: Array, values: Array, tile: Tile, bounds: Bounds | None, step: Array
    ) -> tuple[Array, Array, Array, Array]:
        """Slope and bend of the parabola through three points, the step taken, and whether the model broke."""
        xp, here = namespace(params), params[i, :]
        near, far = here + step, here - step
        if bounds is not None:
            lower, upper = bounds.lower[i, :], bounds.upper[i, :]
            room = xp.where(
                upper - here >= here - lower,
                xp.minimum(upper - here, 2 * step),
                xp.maximum(lower - here, -2 * step),
            )
            central = (far >= lower) & (near <= upper)
            near, far = xp.where(central, near, here + room / 2), xp.where(central, far, here + room)
            near, far = (xp.minimum(xp.maximum(point, lower), upper) for point in (near, far))

        def slope_to(point: Array) -> Array:
            moved = xp.where(backend_of(params).arange(params.shape[0], params)[:, None] == i, point, params)
            return (self.values(moved, tile) - values) / (point - here)

        first, second = slope_to(near), slope_to(far)
        bend = (first - second) / (near - far)
        broken = xp.any(xp.isfinite(values) & ~xp.isfinite(bend), axis=0) & (near != here)
        return finite_or_zero(first - bend * (near - here)), bend, xp.abs(near - here), broken


def _length(values: Array) -> Array:
    return norms(namespace(values).abs(finite_or_zero(values)))
