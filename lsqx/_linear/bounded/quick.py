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
    epsilon,
    norms,
    power_of_two,
    spread,
    times,
    transpose,
)
from ..._result.outputs import factored, scatter_of, summarise
from ..._result.status import Status, first_status
from ..kernels import NEEDS_FACE, NEEDS_OWN_MASK, NEEDS_SLOTS, SHARED, Form
from ..rows import LinearInputs, real_design, real_equations, real_rhs, weigh_rows
from ..solution import with_residual
from .region import Region, inverse_if_determined
from .search import Face, find_face

_ULPS = 8  # of the terms of the residuals, below which a slope is rounding
_MOST_LOSS = 1e-4  # of a root from the normal matrix, which one pass of Cholesky QR then mends


class _Reduced(NamedTuple):
    """A design, in units of `scale`."""

    design: Array
    scale: Array
    upper: Array
    gram: Array
    inverse: Array  # of that, if it `is_determined`
    is_determined: Array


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
        face = find_face(reduced.gram, moment, bounds, self.slots, is_finite & (status == 0))
        root, params, residual, is_minimum = _confirmed(face, reduced, rhs, bounds)

        n, cov = params.shape[0], times(root, transpose(root))
        cov = cov if reduced.inverse is None else xp.where(reduced.is_determined, reduced.inverse, cov)
        held = xp.where(reduced.is_determined, 0, n - count(face.free))
        params = within(region.bounds, params / scale)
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
        cases = [
            (may_have_gaps, NEEDS_OWN_MASK),
            (status != 0, 0),
            (face.is_full, NEEDS_SLOTS),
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


def _confirmed(face: Face, reduced: _Reduced, rhs: Array, bounds: Bounds) -> tuple[Array, Array, Array, Array]:
    """The root and the unknowns, refined by the rows; the residuals; and whether Karush, Kuhn and Tucker's conditions
    hold. Where the design does not determine the unknowns, each bound must also clearly bear a force."""
    xp, design, eps = namespace(rhs), reduced.design, epsilon(rhs)
    images = times(design if reduced.upper is None else reduced.upper, face.root)
    empty = as_number(norms(face.root) == 0, rhs)
    root, params = times(face.root, invert_upper(cholesky_upper(times(transpose(images), images), empty))), face.params
    for _ in range(2):
        params = params + apply(root, apply_transposed(root, apply_transposed(design, rhs - apply(design, params))))
    residual = rhs - apply(design, params)
    slope, condition = apply_transposed(design, residual), xp.max(xp.abs(root), axis=(0, 1))
    size = norms(rhs) + xp.sum(xp.abs(params), axis=0)
    noise = _ULPS * eps * (size + condition * norms(residual))
    force = xp.where(params <= bounds.lower, -slope, xp.where(params >= bounds.upper, slope, -xp.inf))
    is_held = xp.where(reduced.is_determined, force >= -_ULPS * eps * size, force > noise)
    is_inside = (params >= bounds.lower) & (params <= bounds.upper)
    is_level = norms(apply_transposed(root, slope)) <= noise
    is_minimum = xp.all(xp.where(face.free, is_inside, is_held), axis=0) & is_level & (eps * condition**2 < _MOST_LOSS)
    # With no unknown free, as for data that are all zero, none can stand in for another.
    is_corner = (face.used == 0) & xp.all((force >= 0) & (norms(design) > 0), axis=0)
    return root, params, residual, is_minimum | is_corner
