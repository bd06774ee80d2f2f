"""Checking the end of a search among bounds by the design's own rows."""

from typing import NamedTuple

from ..._backend import Array, namespace
from ..._inputs.constraints import Bounds
from ..._linalg.cholesky import cholesky_upper, invert_upper
from ..._linalg.qr import triangular_factor
from ..._linalg.stacks import (
    apply,
    apply_transposed,
    as_number,
    diagonal,
    dot,
    epsilon,
    norms,
    power_of_two,
    times,
    transpose,
)
from ..solution import MOST_LOSS
from .region import forces_on, inverse_if_determined
from .search import Face

_ULPS = 8  # of the terms of the residuals, below which a slope is rounding
_BLUR = 1e3  # times the rounding of the residuals: what an exact fit may have left to gain
_NEGLIGIBLE = 1e-8  # of chi2: what an unknown may have left to gain
_MOST_LOSS = 1e-4  # of a root from the normal matrix, which one pass of Cholesky QR then mends


class Reduced(NamedTuple):
    """A design, in units of `scale`."""

    design: Array
    scale: Array
    upper: Array
    gram: Array
    inverse: Array  # of that, if it `is_determined`
    is_determined: Array


def reduced_form(design: Array, rcond: Array) -> Reduced:
    xp, (rows, n, _), scale = namespace(design), design.shape, power_of_two(norms(design))
    design = design / scale
    if rows < n:
        gram = times(transpose(design), design)
        return Reduced(design, scale, None, gram, None, xp.zeros_like(scale[0, :]) > 0)
    upper = triangular_factor(design)
    root, is_determined = inverse_if_determined(upper, rcond)
    root = xp.where(is_determined, root, 0.0)
    return Reduced(design, scale, upper, times(transpose(upper), upper), times(root, transpose(root)), is_determined)


class End(NamedTuple):
    """Of a search, refined by the rows."""

    free: Array
    root: Array
    params: Array
    residual: Array
    rounding: Array  # of the residuals
    condition: Array

    @property
    def noise(self) -> Array:
        """Of a slope."""
        return self.rounding + _ULPS * epsilon(self.root) * self.condition * norms(self.residual)


def refined(face: Face, reduced: Reduced, rhs: Array) -> End:
    xp, design = namespace(rhs), reduced.design
    images = times(design if reduced.upper is None else reduced.upper, face.root)
    empty = as_number(norms(face.root) == 0, rhs)
    root, params = times(face.root, invert_upper(cholesky_upper(times(transpose(images), images), empty))), face.params
    for _ in range(2):
        params = params + apply(root, apply_transposed(root, apply_transposed(design, rhs - apply(design, params))))
    rounding = _ULPS * epsilon(rhs) * (norms(rhs) + xp.sum(xp.abs(params), axis=0))
    return End(face.free, root, params, rhs - apply(design, params), rounding, xp.max(xp.abs(root), axis=(0, 1)))


def _is_minimum(end: End, slope: Array, is_held: Array, bounds: Bounds) -> Array:
    """Whether Karush, Kuhn and Tucker's conditions hold."""
    xp, is_inside = namespace(slope), (end.params >= bounds.lower) & (end.params <= bounds.upper)
    is_level = norms(apply_transposed(end.root, slope)) <= end.noise
    return xp.all(xp.where(end.free, is_inside, is_held), axis=0) & is_level


def is_confirmed(end: End, reduced: Reduced, bounds: Bounds) -> Array:
    """Where the design does not determine the unknowns, each bound must clearly bear a force."""
    xp, slope = namespace(end.params), apply_transposed(reduced.design, end.residual)
    force = forces_on(slope, end.params, bounds)
    is_held = force > end.noise
    if reduced.inverse is not None:
        # A force that may be rounding may still have much to gain, if its column is nearly dependent.
        most_gain = (end.noise - force) ** 2 * diagonal(reduced.inverse)
        is_slight = most_gain <= _NEGLIGIBLE * dot(end.residual, end.residual) + (_BLUR * end.rounding) ** 2
        is_held = is_held | (reduced.is_determined & (force >= -end.rounding) & is_slight)
    # With no unknown free, as for data that are all zero, none can stand in for another.
    is_corner = xp.all(~end.free & (force >= 0) & (norms(reduced.design) > 0), axis=0)
    return (_is_minimum(end, slope, is_held, bounds) & (epsilon(slope) * end.condition**2 < _MOST_LOSS)) | is_corner


def is_confirmed_by_rows(end: End, reduced: Reduced, bounds: Bounds, rcond: Array) -> Array:
    """Each force is that on the part of its column which the free ones cannot make up for."""
    xp, design, eps = namespace(end.params), reduced.design, epsilon(end.params)
    images = times(design, end.root)
    rest = end.residual - apply(images, apply_transposed(images, end.residual))
    force = forces_on(apply_transposed(design, rest), end.params, bounds)
    noise = (rcond + _ULPS * eps) * norms(rest) * (1 + norms(times(end.root, times(transpose(images), design))))
    is_exact = norms(rest) <= end.rounding
    is_held = xp.where(
        reduced.is_determined, (force > -noise) | (is_exact & (force > -xp.inf)), (force > noise) & ~is_exact
    )
    condition = xp.max(norms(transpose(end.root)), axis=0)
    has_digits = (condition * eps < MOST_LOSS) & (condition * rcond < 1)
    return _is_minimum(end, apply_transposed(design, end.residual), is_held, bounds) & has_digits
