"""The stages for bounds alone. They hand on each problem whose answer the rows do not confirm."""

from dataclasses import dataclass

from ..._backend import Array, Tile, as_tile, named, namespace
from ..._inputs.constraints import Bounds, within
from ..._inputs.observations import Weights
from ..._linalg.normal import in_safe_range
from ..._linalg.qr import triangular_factor
from ..._linalg.stacks import (
    apply_transposed,
    count,
    norms,
    spread,
    times,
    transpose,
    with_column,
)
from ..._result.outputs import factored, scatter_of, summarise
from ..._result.status import Status, first_status
from ..kernels import NEEDS_FACE, NEEDS_FEW_COLUMNS, NEEDS_OWN_MASK, NEEDS_ROWS, NEEDS_SLOTS, SHARED, Form
from ..rows import LinearInputs, real_design, real_equations, real_rhs, weigh_rows
from ..solution import with_residual
from .confirmation import Reduced, is_confirmed, is_confirmed_by_rows, reduced_form, refined
from .region import Region
from .search import ByRows, Normal, find_face

_STEEP = 1e3  # the condition of a face, beyond which the normal matrix may have hidden the way on


@dataclass(frozen=True)
class ReduceShared:
    """Runs once, for a design that all the right-hand sides share."""

    form: Form

    def __call__(self, tile: Tile) -> Tile:
        inputs = self.form.inputs(tile)
        weights = weigh_rows(inputs, in_design=True, in_rhs=False)
        reduced = reduced_form(real_design(inputs, weights, self.form.as_complex), inputs.rcond)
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
        end = refined(face, reduced, rhs)
        root, params, residual = end.root, end.params, end.residual
        if self.by_rows:
            is_minimum = is_confirmed_by_rows(end, reduced, bounds, inputs.rcond)
        else:
            is_minimum = is_confirmed(end, reduced, bounds)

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
            (~is_sound & ~reduced.is_determined & (2 * face.used < n), NEEDS_FEW_COLUMNS),
            (~is_sound, NEEDS_FACE),
        ]
        return self.form.finish(outputs | {"pending": first_status(cases, squares)}, inputs, weights)

    def _rows(self, tile: Tile) -> tuple[LinearInputs, Reduced, Array, Weights]:
        as_complex = self.form.as_complex
        if not self.is_shared:
            design, rhs, weights = real_equations(inputs := self.form.inputs(tile), as_complex)
            return inputs, reduced_form(design, inputs.rcond), rhs, weights
        inputs, weights = named(LinearInputs, tile), named(Weights, tile, SHARED)
        rhs = real_rhs(inputs, weights, as_complex)
        return inputs, named(Reduced, tile, SHARED), rhs, weights.twice() if as_complex else weights


def _by_rows(design: Array, rhs: Array) -> ByRows:
    rows = with_column(design, rhs)
    rows = triangular_factor(rows) if rows.shape[0] > rows.shape[1] else rows
    return ByRows(rows[:, :-1, :], rows[:, -1, :])
