"""What an unknown that rests on a cusp adds to the others' errors.

At zero, the column of `sqrt(D)` or `s**2` is lost, and the others would have the errors of a fit in which it is
fixed. Just inside, that column has a direction. It is added to the covariance's root by a step of Gram and Schmidt's.
"""

from functools import partial
from typing import NamedTuple

from ..._backend import Array, backend_of, namespace
from ..._inputs.constraints import Bounds, within
from ..._linalg.stacks import apply, apply_transposed, as_number, dot, epsilon, first_of, nonzero_or_one, norms
from ..iteration.cusps import inward_from
from ..objective import Objective
from ..problem import Problem
from ..rank import Inverse, loose_rcond
from ..scatter import for_errors

# Of the precision: the share of the way to the start. Nearer, the slope of `sin(w) / w` would be lost in rounding.
_INSIDE_POWER = 1 / 3
_OF_NUDGE = 1e-2  # the same share, of a nudge
_ULPS = 16  # of a bound that is far from the origin
_NEAR = 0.02  # of that way. In float32, a term such as `s**2` is lost so far from its bound
# Times the start, which may itself be tiny: a column that is lost within it is taken for that of a power.
_NEAR_ZERO = 2
_ALONE = 0.99  # of its square, that lies in the null space: an unknown that is free by itself, and not in a trade


class _Adding(NamedTuple):
    active: Array
    waiting: Array
    root: Array


def root_with_edges(
    objective: Objective, inverse: Inverse, params: Array, known: Array | None, problem: Problem
) -> Array:
    if objective.linear == objective.free:
        return inverse.root
    xp = namespace(params)
    is_lost = xp.sum(inverse.null_space * inverse.null_space, axis=1) > _ALONE
    inside, is_lost = just_inside(params, is_lost & ~objective.linear_mask(params), problem.p0, problem.bounds)
    first = _Adding(xp.any(is_lost, axis=0), is_lost, inverse.root)
    last = backend_of(params).iterate(partial(_added, objective), first, (inside, known, problem), brief=True)
    return xp.where(is_lost[:, None, :], 0.0, last.root)


def just_inside(params: Array, is_wanted: Array, start: Array, bounds: Bounds | None) -> tuple[Array, Array]:
    """With those of these unknowns that rest on a bound, or at zero, moved a little off it; and which they are. The
    start gives their units."""
    xp, endless = namespace(params), namespace(params).full_like(params, float("inf"))
    bounds = Bounds(-endless, endless) if bounds is None else bounds
    inward, size = inward_from(params, start, bounds, _NEAR), nonzero_or_one(xp.abs(start))
    inward = xp.where((inward == 0) & (xp.abs(params) < _NEAR_ZERO * size), xp.where(params < 0, -size, size), inward)
    eps, side, is_moved = epsilon(params), inward / nonzero_or_one(xp.abs(inward)), is_wanted & (inward != 0)
    step = eps**_INSIDE_POWER * inward + _ULPS * eps * side * xp.abs(params)
    return within(bounds, params + xp.where(is_moved, step, 0.0)), is_moved


def as_start(nudged: Array) -> Array:
    """A start for `just_inside`, in place of one of zero. A nudge changes the cost so little that, much nearer still, a
    differenced column would be rounding."""
    return nudged * (_OF_NUDGE / epsilon(nudged) ** _INSIDE_POWER)


def _added(objective: Objective, before: _Adding, given: tuple[Array, Array | None, Problem]) -> _Adding:
    (params, known, problem), root, xp = given, before.root, namespace(before.root)
    linear, chosen = for_errors(objective, params, problem, known)[0], first_of(before.waiting)
    unit = as_number(chosen, params)
    direction = unit / nonzero_or_one(norms(linear.change(unit)))
    for _ in range(2):  # the root is that of the bound itself, where the other columns differ a little
        pull = sum(part.descent(part.change(direction)) for part in linear.parts)
        direction = direction - apply(root, apply_transposed(root, pull))
    sine = xp.sqrt(sum(dot(rows, rows) for rows in (part.change(direction) for part in linear.parts)))
    # One that only repeats the others, as a doublet's splitting does the width, leaves them as they were.
    place = first_of(xp.all(root == 0, axis=0)) & (sine > loose_rcond(objective, params)) & (sine < xp.inf)
    waiting = before.waiting & ~chosen
    return _Adding(xp.any(waiting, axis=0), waiting, xp.where(place[None, ...], (direction / sine)[:, None, :], root))
