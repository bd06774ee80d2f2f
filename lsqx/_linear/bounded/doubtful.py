"""The general search, on the few columns that an earlier one left free or in doubt.

A spectrum on a wide grid has some columns that are alike to rounding, so only the general search can judge it. But
nearly all its unknowns are clearly held, and that search costs the cube of their number.
"""

from dataclasses import dataclass

from ..._backend import Array, Tile, backend_of, namespace
from ..._inputs.constraints import Bounds, within
from ..._linalg.stacks import (
    apply,
    apply_transposed,
    as_number,
    count,
    dot,
    epsilon,
    finite_or_zero,
    join,
    nonzero_or_one,
    norms,
    times,
    transpose,
)
from ..._result.status import Status, first_status
from ..kernels import NEEDS_FACE, NEEDS_FEW_COLUMNS, Form
from ..rows import real_equations
from ..solution import Facts
from .general import Rows, solve_within
from .looseness import is_determined
from .region import Region, forces_on

# For the few unknowns that a spectrum has free, and their nearest rivals; and for more, at 15 times the cost.
DOUBTFUL_SLOTS = (16, 40)
_ULPS = 16  # of the terms of the residuals, below which a force is rounding


@dataclass(frozen=True)
class AmongDoubtful:
    """For bounds alone. It hands on a problem unless each unknown that it left out is still clearly held."""

    form: Form
    slots: int

    def __call__(self, tile: Tile) -> Tile:
        inputs = self.form.inputs(tile)
        design, rhs, weights = real_equations(inputs, self.form.as_complex)
        xp, region, lengths = namespace(rhs), Region.of(tile, None, []), norms(design)
        assert region.bounds is not None
        bounds, start = region.bounds, within(region.bounds, finite_or_zero(tile["start"]))
        facts = Facts(weights.n_obs, weights.with_faults(region.faults).fault, inputs.weighting.is_absolute)

        def forces(params: Array) -> tuple[Array, Array]:
            """On columns of length 1; and the least that is clear."""
            residual, eps = rhs - apply(design, params), epsilon(rhs)
            noise = _ULPS * eps * (norms(rhs) + dot(xp.abs(params), lengths))
            noise = noise + (inputs.rcond + eps**0.5) * norms(residual)
            return forces_on(apply_transposed(design, residual) / nonzero_or_one(lengths), params, bounds), noise

        is_picked = _least(forces(start)[0], self.slots)
        picks, is_left_out = as_number(is_picked, start), ~xp.any(is_picked, axis=1)
        base = xp.where(is_left_out, start, 0.0)
        own = Bounds(*(xp.sum(xp.where(is_picked, side[:, None, :], 0.0), axis=0) for side in bounds))
        rows = Rows(times(design, picks), rhs - apply(design, base), facts, inputs.rcond, is_part=True)
        found = solve_within(rows, Region(own, None, []), {"start": apply_transposed(picks, start)})
        outputs = _among_all(found, picks, base)
        outputs["at_bound"], (force, noise) = bounds.touches(outputs["params"]), forces(outputs["params"])
        is_sound = xp.all(~is_left_out | (force > noise), axis=0) & (found["status"] <= int(Status.ILL_CONDITIONED))
        has_all_errors = is_determined(design, lengths, None, bounds.lower == bounds.upper, inputs.rcond)
        pending = first_status([(has_all_errors, NEEDS_FACE), (~is_sound, NEEDS_FEW_COLUMNS)], noise)
        return self.form.finish(outputs | {"pending": pending}, inputs, weights)


def _least(values: Array, slots: int) -> Array:
    """A mask (n, slots, B), whose columns each pick one of the least of these (n, B)."""
    backend = backend_of(values)
    index, others = backend.arange(values.shape[0], values), values[:, None, :]
    is_earlier = (index[:, None] < index[None, :])[..., None]
    places = count((others < values) | ((others == values) & is_earlier))
    return places[:, None, :] == backend.arange(slots, values)[None, :, None]


def _among_all(found: Tile, picks: Array, base: Array) -> Tile:
    """Each that was left out adds to the rank as a constraint does, and takes no degree of freedom."""
    n, slots, _ = picks.shape
    blank = backend_of(base).full((n, n - slots, 1), 0.0, base)
    return found | {
        "params": base + apply(picks, found["params"]),
        "cov": times(times(picks, found["cov"]), transpose(picks)),
        "cov_units": apply(picks, found["cov_units"]),
        "null_space": join([times(picks, found["null_space"]), blank], axis=1),
        "rank": found["rank"] + (n - slots),
    }
