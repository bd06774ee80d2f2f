"""Lawson and Hanson's search for the face, on the normal matrix, for bounds alone.

A step frees or holds one unknown, and updates a root of the free ones' inverse in n² operations where a new
factorisation takes n³. Rounding may lead it astray, so whoever calls it must check its end by the rows.
"""

from typing import NamedTuple

from ..._backend import Array, backend_of, namespace
from ..._inputs.constraints import Bounds, within
from ..._linalg.stacks import apply, apply_transposed, as_number, dot, epsilon, first_of, nonzero_or_one, outer, spread

_ULPS = 4  # of the terms of a slope or a pivot, below which it is rounding
_STEPS_PER_UNKNOWN = 6  # Lawson and Hanson allow each to be freed three times


class Face(NamedTuple):
    active: Array
    params: Array
    slope: Array  # of descent, there
    free: Array
    root: Array  # (n, slots, B): times its transpose, the inverse for the free unknowns
    used: Array  # the number of its first columns that are not zero
    steps: Array
    is_full: Array  # it stopped for want of a slot


def find_face(gram: Array, moment: Array, bounds: Bounds, slots: int, is_wanted: Array) -> Face:
    """For columns whose lengths are near 1. No more unknowns can be free than there are `slots`."""
    backend, (n, batch) = backend_of(moment), moment.shape
    start, zero = spread(within(bounds, backend.xp.zeros_like(moment)), batch), backend.xp.zeros_like(moment[0, :])
    root = backend.full((n, slots, batch), 0.0, moment)
    first = Face(is_wanted, start, moment - apply(gram, start), start > start, root, zero, zero, zero > 0)
    return backend.iterate(_step, first, (gram, moment, bounds), brief=True)


def _step(face: Face, given: tuple[Array, Array, Bounds]) -> Face:
    (gram, moment, bounds), backend, (n, slots, _) = given, backend_of(face.params), face.root.shape
    params, met = _advanced(face, bounds)
    xp, slope = backend.xp, moment - apply(gram, params)
    is_blocked = xp.any(met, axis=0)
    noise = _ULPS * epsilon(slope) * xp.sum(xp.abs(params), axis=0)
    pull = xp.where(params <= bounds.lower, slope, xp.where(params >= bounds.upper, -slope, xp.inf))
    pull = xp.where(face.free | (bounds.lower == bounds.upper), 0.0, pull)
    strongest = xp.max(pull, axis=0)
    is_wanting = ~is_blocked & (strongest > noise)
    chosen = xp.where(is_blocked, met, first_of(pull >= strongest))
    unit = as_number(chosen, slope)
    column = xp.where(is_blocked, unit, apply(gram, unit))
    along, own = apply_transposed(face.root, column), dot(column, unit)
    squares = dot(along, along)
    is_freed = is_wanting & (face.used < slots) & (own - squares > _ULPS * n * epsilon(slope) * own)

    # A freed unknown brings a new column. For one that is held, a reflection gathers its row in the last, which goes.
    place = backend.constant([[i] for i in range(slots)], slope) == xp.where(is_blocked, face.used - 1, face.used)
    slot = as_number(place, slope)
    mirror = along + slot * xp.where(dot(along, slot) < 0, -xp.sqrt(squares), xp.sqrt(squares))
    image = apply(face.root, xp.where(is_blocked, mirror, along))
    new = xp.where(is_freed, slot / xp.sqrt(nonzero_or_one(own - squares)), 0.0)
    weights = xp.where(is_blocked, 2 * mirror / nonzero_or_one(dot(mirror, mirror)), new)
    root = face.root + outer(xp.where(is_blocked, -image, unit - image), weights)
    root = root * outer(as_number(~met, slope), as_number(~(place & is_blocked), slope))
    return Face(
        active=(is_blocked | is_freed) & (face.steps < _STEPS_PER_UNKNOWN * n),
        params=params,
        slope=slope,
        free=(face.free | (chosen & is_freed)) & ~met,
        root=root,
        used=face.used + as_number(is_freed, slope) - as_number(is_blocked, slope),
        steps=face.steps + 1,
        is_full=is_wanting & (face.used >= slots),
    )


def _advanced(face: Face, bounds: Bounds) -> tuple[Array, Array]:
    """Toward the minimum on this face, as far as the first bound; and a mask of the unknown that meets it."""
    xp, change = namespace(face.params), apply(face.root, apply_transposed(face.root, face.slope))
    aim = face.params + change
    target = within(bounds, aim)
    outside = (aim < bounds.lower) | (aim > bounds.upper)
    reach = xp.where(outside, (target - face.params) / xp.where(outside, change, 1.0), 1.0)
    fraction = xp.min(reach, axis=0)
    met = first_of(outside & (reach <= fraction))
    return xp.where(met, target, within(bounds, face.params + fraction * change)), met
