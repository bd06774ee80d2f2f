"""The stages for bounds alone. They hand on each problem whose answer the rows do not confirm."""

from dataclasses import dataclass
from typing import NamedTuple

from ..._backend import Array, Tile, as_tile, named, namespace
from ..._inputs.constraints import Bounds, within
from ..._inputs.observations import Weights
from ..._linalg.cholesky import cholesky_upper, invert_upper
from ..._linalg.normal import in_safe_range
from ..._linalg.qr import triangular_factor
from ..._linalg.stacks import (
    apply,
    apply_transposed,
    as_number,
    count,
    diagonal,
    dot,
    epsilon,
    norms,
    power_of_two,
    spread,
    times,
    transpose,
    with_column,
)
from ..._result.outputs import factored, scatter_of, summarise
from ..._result.status import Status, first_status
from ..kernels import NEEDS_FACE, NEEDS_FEW_COLUMNS, NEEDS_OWN_MASK, NEEDS_ROWS, NEEDS_SLOTS, SHARED, Form
from ..rows import LinearInputs, real_design, real_equations, real_rhs, weigh_rows
from ..solution import MOST_LOSS, with_residual
from .doubtful import DOUBTFUL_SLOTS
from .region import Region, forces_on, inverse_if_determined
from .search import ByRows, Face, Normal, find_face

_ULPS = 8  # of the terms of the residuals, below which a slope is rounding
_STEEP = 1e3  # the condition of a face, beyond which the normal matrix may have hidden the way on
_NEGLIGIBLE = 1e-8  # of chi2: what an unknown may have left to gain
_MOST_LOSS = 1e-4  # of a root from the normal matrix, which one pass of Cholesky QR then mends


class _Reduced(NamedTuple):
    """A design, in units of `scale`."""

    design: Array
    scale: Array
    upper: Array
    gram: Array
    inverse: Array  # of that, if it `is_determined`
    is_determined: Array


class _End(NamedTuple):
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


def _reduced(design: Array, rcond: Array) -> _Reduced:
    xp, (rows, n, _), scale = namespace(design), design.shape, power_of_two(norms(design))
    design = design / scale
    if rows < n:
        gram = times(transpose(design), design)
        return _Reduced(design, scale, None, gram, None, xp.zeros_like(scale[0, :]) > 0)
    upper = triangular_factor(design)
    root, is_determined = inverse_if_determined(upper, rcond)
    root = xp.where(is_determined, root, 0.0)
    return _Reduced(design, scale, upper, times(transpose(upper), upper), times(root, transpose(root)), is_determined)


@dataclass(frozen=True)
class ReduceShared:
    """Runs once, for a design that all the right-hand sides share."""

    form: Form

    def __call__(self, tile: Tile) -> Tile:
        inputs = self.form.inputs(tile)
        weights = weigh_rows(inputs, in_design=True, in_rhs=False)
        reduced = _reduced(real_design(inputs, weights, self.form.as_complex), inputs.rcond)
        return as_tile(weights, SHARED) | as_tile(reduced, SHARED)


@dataclass(frozen=True)
class WithinBounds:
    form: Form
    slots: int  # the most unknowns that may be free. The work is in proportion
    is_shared: bool
    by_rows: bool = False

    def __call__(self, tile: Tile) -> Tile:
        inputs, reduced, rhs, weights = self._rows(tile)
        xp, region, scale = namespace(rhs), Region.of(tile, None, []), reduced.scale
        assert region.bounds is not None
        problems = max(array.shape[-1] for array in (rhs, scale, *region.bounds))
        weights, moment = weights.with_faults(region.faults), spread(apply_transposed(reduced.design, rhs), problems)
        bounds, is_finite = Bounds(*(side * scale for side in region.bounds)), xp.all(xp.isfinite(moment), axis=0)
        status = first_status(
            [(weights.invalid, Status.INVALID_INPUT), (weights.n_obs == 0, Status.NO_DATA)], moment[0, :]
        )
        problem = _by_rows(reduced.design, rhs) if self.by_rows else Normal(reduced.gram, moment)
        face = find_face(problem, bounds, self.slots, is_finite & (status == 0))
        end = _refined(face, reduced, rhs)
        root, params, residual = end.root, end.params, end.residual
        if self.by_rows:
            is_minimum = _is_confirmed_by_rows(end, reduced, bounds, inputs.rcond)
        else:
            is_minimum = _is_confirmed(end, reduced, bounds)

        n, cov = params.shape[0], times(root, transpose(root))
        cov = cov if reduced.inverse is None else xp.where(reduced.is_determined, reduced.inverse, cov)
        held = xp.where(reduced.is_determined, 0, n - count(face.free))
        # Refined and then cut back to the bounds, an end that is no minimum would be a poor start for the next stage.
        params = within(region.bounds, xp.where(is_minimum, params, face.params) / scale)
        _, squares, _, unit = with_residual(params, reduced.design, residual, None)
        outputs = summarise(
            status, weights.fault, params, squares * unit * unit, weights.n_obs, xp.full_like(held, n), held
        )
        outputs |= factored(cov, 1 / scale) | {"at_bound": region.bounds.touches(outputs["params"])}
        outputs["scatter"] = scatter_of(squares, outputs["dof"], inputs.weighting.is_absolute, unit)
        is_sound = (
            is_minimum & xp.all(in_safe_range(scale * scale), axis=0) & ~xp.any(bounds.lower == bounds.upper, axis=0)
        )
        may_have_gaps = self.is_shared & (weights.invalid | ~is_finite)
        may_be_hidden = (end.condition > _STEEP) & (norms(residual) > end.rounding)
        cases = [
            (may_have_gaps, NEEDS_OWN_MASK),
            (status != 0, 0),
            (face.is_full, NEEDS_SLOTS),
            (~is_sound & may_be_hidden & (not self.by_rows), NEEDS_ROWS),
            (~is_sound & ~reduced.is_determined & (face.used < DOUBTFUL_SLOTS), NEEDS_FEW_COLUMNS),
            (~is_sound, NEEDS_FACE),
        ]
        return self.form.finish(outputs | {"pending": first_status(cases, squares)}, inputs, weights)

    def _rows(self, tile: Tile) -> tuple[LinearInputs, _Reduced, Array, Weights]:
        as_complex = self.form.as_complex
        if not self.is_shared:
            design, rhs, weights = real_equations(inputs := self.form.inputs(tile), as_complex)
            return inputs, _reduced(design, inputs.rcond), rhs, weights
        inputs, weights = named(LinearInputs, tile), named(Weights, tile, SHARED)
        rhs = real_rhs(inputs, weights, as_complex)
        return inputs, named(_Reduced, tile, SHARED), rhs, weights.twice() if as_complex else weights


def _by_rows(design: Array, rhs: Array) -> ByRows:
    rows = with_column(design, rhs)
    rows = triangular_factor(rows) if rows.shape[0] > rows.shape[1] else rows
    return ByRows(rows[:, :-1, :], rows[:, -1, :])


def _refined(face: Face, reduced: _Reduced, rhs: Array) -> _End:
    xp, design = namespace(rhs), reduced.design
    images = times(design if reduced.upper is None else reduced.upper, face.root)
    empty = as_number(norms(face.root) == 0, rhs)
    root, params = times(face.root, invert_upper(cholesky_upper(times(transpose(images), images), empty))), face.params
    for _ in range(2):
        params = params + apply(root, apply_transposed(root, apply_transposed(design, rhs - apply(design, params))))
    rounding = _ULPS * epsilon(rhs) * (norms(rhs) + xp.sum(xp.abs(params), axis=0))
    return _End(face.free, root, params, rhs - apply(design, params), rounding, xp.max(xp.abs(root), axis=(0, 1)))


def _is_minimum(end: _End, slope: Array, is_held: Array, bounds: Bounds) -> Array:
    """Whether Karush, Kuhn and Tucker's conditions hold."""
    xp, is_inside = namespace(slope), (end.params >= bounds.lower) & (end.params <= bounds.upper)
    is_level = norms(apply_transposed(end.root, slope)) <= end.noise
    return xp.all(xp.where(end.free, is_inside, is_held), axis=0) & is_level


def _is_confirmed(end: _End, reduced: _Reduced, bounds: Bounds) -> Array:
    """Where the design does not determine the unknowns, each bound must clearly bear a force."""
    xp, slope = namespace(end.params), apply_transposed(reduced.design, end.residual)
    force = forces_on(slope, end.params, bounds)
    is_held = force > end.noise
    if reduced.inverse is not None:
        # A force that may be rounding may still have much to gain, if its column is nearly dependent.
        most_gain = (end.noise - force) ** 2 * diagonal(reduced.inverse)
        is_slight = most_gain <= _NEGLIGIBLE * dot(end.residual, end.residual) + (_STEEP * end.rounding) ** 2
        is_held = is_held | (reduced.is_determined & (force >= -end.rounding) & is_slight)
    # With no unknown free, as for data that are all zero, none can stand in for another.
    is_corner = xp.all(~end.free & (force >= 0) & (norms(reduced.design) > 0), axis=0)
    return (_is_minimum(end, slope, is_held, bounds) & (epsilon(slope) * end.condition**2 < _MOST_LOSS)) | is_corner


def _is_confirmed_by_rows(end: _End, reduced: _Reduced, bounds: Bounds, rcond: Array) -> Array:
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
