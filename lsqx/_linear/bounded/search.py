"""Lawson and Hanson's search for the face, for bounds alone.

A step frees or holds one unknown, and updates a root of the free ones' inverse in n² operations where a new
factorisation takes n³. Rounding may lead it astray, so whoever calls it must check its end by the rows.
"""

from typing import NamedTuple

from ..._backend import Array, backend_of, namespace
from ..._inputs.constraints import Bounds, within
from ..._linalg.stacks import (
    apply,
    apply_transposed,
    as_number,
    dot,
    epsilon,
    first_of,
    nonzero_or_one,
    norms,
    outer,
)
from .region import forces_on

_ULPS = 4  # of the terms of a slope or a pivot, below which it is rounding
# Of a projection. Each leaves the precision over the least sine, and what is left must be less than that sine.
_PASSES = 3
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


class Normal(NamedTuple):
    """The quick form of the problem. It sees no sine, and no share of the data, below the root of the precision."""

    gram: Array
    rhs: Array  # times the design

    def slope(self, params: Array) -> Array:
        return self.rhs - apply(self.gram, params)

    def pulls(self, params: Array, root: Array) -> tuple[Array, Array, Array]:
        """The slope; the same, for the unknowns that are held; and its rounding."""
        slope, xp = self.slope(params), namespace(params)
        return slope, slope, _ULPS * epsilon(slope) * xp.sum(xp.abs(params), axis=0)

    def parted(self, root: Array, unit: Array, is_leaving: Array) -> tuple[Array, Array]:
        """One column's parts along the free ones, or else its row of the root; and the square of what is left of it,
        or zero if that is rounding."""
        xp = namespace(root)
        column = xp.where(is_leaving, unit, apply(self.gram, unit))
        along, own = apply_transposed(root, column), dot(column, unit)
        rest = own - dot(along, along)
        return along, xp.where(rest > _ULPS * unit.shape[0] * epsilon(own) * own, rest, 0.0)


class ByRows(NamedTuple):
    """The form that keeps all the digits, at some three times the cost."""

    design: Array
    rhs: Array

    def slope(self, params: Array) -> Array:
        return apply_transposed(self.design, self.rhs - apply(self.design, params))

    def pulls(self, params: Array, root: Array) -> tuple[Array, Array, Array]:
        """What the free unknowns could take up is rounding, and would hide the pull of a nearly dependent column."""
        xp, residual, eps = namespace(params), self.rhs - apply(self.design, params), _ULPS * epsilon(params)
        slope = pull = apply_transposed(self.design, residual)
        for _ in range(_PASSES):
            residual = residual - apply(self.design, apply(root, apply_transposed(root, pull)))
            pull = apply_transposed(self.design, residual)
        is_exact = norms(residual) <= eps * xp.sum(xp.abs(params), axis=0)
        return slope, pull, xp.where(is_exact, xp.inf, eps * norms(residual))

    def parted(self, root: Array, unit: Array, is_leaving: Array) -> tuple[Array, Array]:
        xp, move, along = namespace(root), unit, 0.0
        for _ in range(_PASSES):
            along = along + apply_transposed(root, apply_transposed(self.design, apply(self.design, move)))
            move = unit - apply(root, along)
        sine = norms(apply(self.design, move))
        rest = xp.where(sine > _ULPS * epsilon(sine) * norms(move), sine * sine, 0.0)
        return xp.where(is_leaving, apply_transposed(root, unit), along), rest


def find_face(problem: Normal | ByRows, bounds: Bounds, slots: int, is_wanted: Array) -> Face:
    """For columns whose lengths are near 1. No more unknowns can be free than there are `slots`."""
    backend, like, n, batch = backend_of(problem.rhs), problem.rhs, problem[0].shape[1], is_wanted.shape[0]
    start, root = within(bounds, backend.full((n, batch), 0.0, like)), backend.full((n, slots, batch), 0.0, like)
    zero = backend.xp.zeros_like(start[0, :])
    first = Face(is_wanted, start, problem.slope(start), start > start, root, zero, zero, zero > 0)
    return backend.iterate(_step, first, (problem, bounds), brief=True)


def _step(face: Face, given: tuple[Normal | ByRows, Bounds]) -> Face:
    (problem, bounds), backend, (n, slots, _) = given, backend_of(face.params), face.root.shape
    params, met = _advanced(face, bounds)
    xp, (slope, pull, noise) = backend.xp, problem.pulls(params, face.root)
    is_blocked = xp.any(met, axis=0)
    pull = xp.where(face.free | (bounds.lower == bounds.upper), 0.0, -forces_on(pull, params, bounds))
    strongest = xp.max(pull, axis=0)
    is_wanting = ~is_blocked & ((strongest > noise) | (strongest == xp.inf))
    chosen = xp.where(is_blocked, met, first_of(pull >= strongest))
    unit = as_number(chosen, slope)
    along, rest = problem.parted(face.root, unit, is_blocked)
    squares = dot(along, along)
    is_freed = is_wanting & (face.used < slots) & (rest > 0)

    # A freed unknown brings a new column. For one that is held, a reflection gathers its row in the last, which goes.
    place = as_number(backend.arange(slots, slope), slope)[:, None] == xp.where(is_blocked, face.used - 1, face.used)
    slot = as_number(place, slope)
    mirror = along + slot * xp.where(dot(along, slot) < 0, -xp.sqrt(squares), xp.sqrt(squares))
    image = apply(face.root, xp.where(is_blocked, mirror, along))
    new = xp.where(is_freed, slot / xp.sqrt(nonzero_or_one(rest)), 0.0)
    weights = xp.where(is_blocked, 2 * mirror / nonzero_or_one(dot(mirror, mirror)), new)
    root = face.root + outer(xp.where(is_blocked, -image, unit - image), weights)
    if backend.compiles or not backend.surely_all(~is_blocked):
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
