"""What points close by tell of a cost that rises faster than the linear problem knows: the bundle method.

At a kink the linear problem promises a gain that no step can make. A point on the far side shows why. Its cost and
slope give a *cut*, a plane under the cost that the step must respect. The step then follows a blend of the slopes,
which runs along the kink and vanishes at a minimum.
"""

from collections.abc import Callable
from typing import NamedTuple

from ...._backend import Array, backend_of, namespace
from ...._linalg.stacks import apply, apply_transposed, dot, epsilon, nonzero_or_one, times, transpose
from ..systems import Point, Subproblem, System

_NEAR = 1e-3  # of the cost, that the slope's change may amount to: over a longer way the cost need not be convex
_DOUBT = 0.1  # of the squared distance to a point, by which its cut is lowered, so that only near ones prove a minimum
_DECISIVE = 0.01  # of the linear problem's promise, that is left where cuts decide the step
_KINK_ULPS = 4  # parameters this close to a kink are on it. With none, 5% of broken lines stall in float32


class Bundle(NamedTuple):
    """Two points other than the best, which is enough for two kinks at once."""

    params: Array  # (n, 2, B)
    descents: Array  # (n, 2, B)
    costs: Array  # (2, B)
    weights: Array  # (2, B): of each in the last blend


class Cuts(NamedTuple):
    """Each adds `2 jump · step − gap` to the linear problem's cost, where that is positive."""

    jumps: Array  # (n, 2, B): the change in slope that the linear problem does not explain
    gaps: Array  # (2, B)
    is_valid: Array  # (2, B)


def empty_bundle(params: Array) -> Bundle:
    xp = namespace(params)
    zeros = xp.stack([xp.zeros_like(params)] * 2, axis=1)
    return Bundle(zeros, zeros, zeros[0, ...] + xp.inf, zeros[0, ...])


def with_point(bundle: Bundle, params: Array, descent: Array, cost: Array, scale: Array) -> Bundle:
    """It replaces a point that was not used, or else the one on the same side of the kinks, whose slope is nearest."""
    xp = namespace(cost)
    apart = (bundle.descents - descent[:, None, :]) / scale[:, None, :]
    worth = xp.where(bundle.weights > 0, dot(apart, apart), -bundle.costs)
    is_first = worth[0, :] <= worth[1, :]
    place = xp.stack([is_first, ~is_first])
    new = (params[:, None, :], descent[:, None, :], xp.where(xp.isfinite(cost), cost, xp.inf), 0.0)
    return Bundle(*(xp.where(place, *pair) for pair in zip(new, bundle)))


def cuts_of(system: System, bundle: Bundle, params: Array, point: Point, misfit: Array, noise: Array) -> Cuts:
    """`point` is the linear problem at `params`, and `noise` the rounding of its cost."""
    xp, moves = namespace(params), bundle.params - params[:, None, :]

    def for_both(function: Callable[[Array, Array], Array]) -> Array:
        return xp.stack([function(point.matrix, moves[:, i, :]) for i in range(2)], axis=-2)

    jumps, changes = for_both(system.descent) - bundle.descents, for_both(system.squared_change)
    turn, above = 2 * dot(jumps, moves), bundle.costs - point.cost + for_both(system.predicted_reduction)
    # How far the cost lies above the linear problem's. Where rounding hides that, the kink is taken to be halfway.
    excess = xp.where(xp.abs(turn) > noise, above, turn / 2)
    sharpness = jumps / nonzero_or_one(point.norms)[:, None, :]
    is_valid = (xp.abs(turn) + xp.abs(excess) < _NEAR * misfit) & (bundle.costs < xp.inf)
    # The linear problem copes by itself with a bend that is no sharper than its own.
    is_valid = is_valid & (dot(sharpness, sharpness) > changes)
    resolution = _KINK_ULPS * epsilon(params) * dot(xp.abs(jumps), xp.abs(params)[:, None, :])
    gaps = xp.maximum(xp.abs(turn - excess) - resolution, _DOUBT * changes)
    return Cuts(xp.where(is_valid, jumps, 0.0), xp.where(is_valid, gaps, 0.0), is_valid)


def rule_out(cuts: Cuts, step: Array, predicted: Array) -> Array:
    """Whether they take away most of the reduction that was predicted for a step."""
    return namespace(step).any(2 * dot(cuts.jumps, step[:, None, :]) - cuts.gaps > predicted / 2, axis=0)


class Blend(NamedTuple):
    active: Array
    weights: Array  # (2, B); the best point's own slope has the rest
    matrix: Array  # of the linear problem with the blended slope
    gap: Array  # what that problem's predicted reduction lacks
    matters: Array  # the cuts take away most of the reduction


def blended(system: System, subproblem: Subproblem, point: Point, cuts: Cuts) -> Blend:
    """The blend that promises least. Any blend's promise bounds the gain that remains."""
    backend, zeros = backend_of(cuts.gaps), namespace(cuts.gaps).zeros_like(cuts.gaps)
    wanted = backend.xp.any(cuts.is_valid, axis=0)

    def blend(_: Blend, given: tuple[Subproblem, Point, Cuts]) -> Blend:
        subproblem, point, (jumps, gaps, is_valid) = given
        xp, root = backend.xp, system.at(subproblem.rcond).inverse_root(subproblem)
        slope, whitened = apply_transposed(root, system.descent(point.matrix)), times(transpose(root), jumps)
        weights, promise = least_on_triangle(slope, whitened, gaps)
        weights = xp.where(is_valid, weights, 0.0)
        along = point.matrix[:, -1, :] - system.at(subproblem.rcond).right_side(point, apply(jumps, weights))
        matrix = xp.concat([point.matrix[:, :-1, :], along[:, None, :]], axis=1)
        matters = promise < _DECISIVE * dot(slope, slope)
        return Blend(xp.zeros_like(matters), weights, matrix, dot(weights, gaps), matters)

    unblended = Blend(wanted, zeros, subproblem.matrix, zeros[0, :], backend.xp.zeros_like(wanted))
    return backend.iterate(blend, unblended, (subproblem, point, cuts), brief=True)


def least_on_triangle(slope: Array, jumps: Array, gaps: Array) -> tuple[Array, Array]:
    """The two weights, positive with a sum of at most 1, that minimise |slope − jumps · weights|² + gaps · weights; and
    that minimum. It is on one of the three edges, or else where the gradient vanishes."""
    xp, (first, second), (gap, other_gap) = namespace(slope), (jumps[:, 0, :], jumps[:, 1, :]), (gaps[0, :], gaps[1, :])

    def unit_interval(value: Array) -> Array:
        return xp.where(value > 0, xp.where(value < 1, value, 1.0), 0.0)

    def along(start: Array, direction: Array, price: Array) -> Array:
        return unit_interval((dot(start, direction) - price / 2) / nonzero_or_one(dot(direction, direction)))

    across = along(slope - first, second - first, other_gap - gap)
    overlap = dot(first, second) / nonzero_or_one(dot(first, first))
    inner = along(slope, second - overlap * first, other_gap - overlap * gap)
    rest = xp.minimum(along(slope - inner * second, first, gap), 1 - inner)
    zeros = xp.zeros_like(across)
    candidates = xp.stack(
        [
            xp.stack([along(slope, first, gap), zeros, 1 - across, rest]),
            xp.stack([zeros, along(slope, second, other_gap), across, inner]),
        ]
    )
    left = slope[:, None, :] - times(jumps, candidates)
    values = dot(left, left) + dot(gaps[:, None, :], candidates)
    chosen = backend_of(slope).arange(4, slope)[:, None] == xp.astype(xp.argmax(-values, axis=0), xp.int32)
    return xp.sum(xp.where(chosen, candidates, 0.0), axis=1), xp.min(values, axis=0)
