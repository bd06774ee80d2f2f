"""The outputs that every kernel gives, under the conventions that `Fit` reads."""

import functools
from dataclasses import dataclass

import numpy as np

from .._backend import Array, Kernel, Tile, namespace, replace
from .._driver import Placement, Plan
from .._linalg.stacks import (
    diagonal,
    finite_or_zero,
    limits,
    nonzero_or_one,
    norms,
    outer,
    spread,
    times,
    transpose,
)
from .status import has_no_answer, is_minimum


def summarise(
    status: Array, fault: Array, params: Array, chi2: Array, n_obs: Array, rank: Array, constraint_rank: Array | int = 0
) -> Tile:
    """Constraints count in the rank, but take no degree of freedom from the observations."""
    xp, batch = namespace(params), status.shape[0]
    blank = has_no_answer(status)
    none = xp.zeros_like(status, dtype=xp.int32)
    return {
        "status": status,
        "fault": spread(fault, batch),
        "params": xp.where(blank, xp.nan, params),
        "chi2": xp.where(blank, xp.nan, chi2),
        "n_obs": spread(n_obs, batch),
        "rank": xp.where(blank, none, rank),
        "dof": xp.where(blank, none, n_obs - rank + constraint_rank),
    }


def root_of_variance(variance: Array) -> Array:
    """The square root, with a derivative of 0 at 0."""
    xp = namespace(variance)
    is_zero = variance <= 0
    return xp.where(is_zero, 0.0, xp.sqrt(xp.where(is_zero, 1.0, variance)))


def scatter_of(chi2: Array, dof: Array, absolute: Array | bool, unit: Array | float = 1.0) -> Array:
    """What multiplies the errors, given `chi2` in the square of some unit. NaN when nothing tells the noise."""
    xp = namespace(chi2)
    dof = xp.astype(dof, chi2.dtype)
    estimated = xp.where(dof > 0, root_of_variance(chi2 / nonzero_or_one(dof)) * unit, xp.nan)
    return estimated if absolute is False else xp.where(~xp.isnan(chi2) & absolute, 1.0, estimated)


def factored(inverse: Array, units: Array | float = 1.0) -> Tile:
    """The inverse normal matrix, given in some units of the unknowns, as it is stored."""
    errors = root_of_variance(diagonal(inverse))
    reciprocals = 1 / nonzero_or_one(errors)
    return {"cov": inverse * outer(reciprocals, reciprocals), "cov_units": errors * units}


def factored_from_root(root: Array, unit: Array | float = 1.0) -> Tile:
    """The same for (unit · root)(unit · root)ᵀ."""
    sizes = nonzero_or_one(finite_or_zero(norms(transpose(root))))
    root = root / sizes[:, None, :]
    return factored(times(root, transpose(root)), sizes * unit)


@dataclass(frozen=True)
class Folded:
    """Multiplies the covariance's factors out wherever that loses nothing. A kernel does it at no cost."""

    kernel: Kernel
    result: np.dtype

    def __call__(self, tile: Tile) -> Tile:
        outputs = self.kernel(tile)
        matrix, units, scatter = outputs["cov"], outputs["cov_units"], outputs["scatter"]
        xp, errors = namespace(matrix), units * scatter
        least, most = _range_of_errors(limits(matrix).dtype, self.result)
        in_range = (errors > least) & (errors < most)
        fits = xp.all(in_range | (units == 0), axis=0) & (scatter > 0) & (scatter < xp.inf)
        errors = xp.where(fits, errors, 1.0)
        return outputs | {
            "cov": matrix * outer(errors, errors),
            "cov_units": xp.where(fits, 1.0, units),
            "scatter": xp.where(fits, 1.0, scatter),
        }


@functools.cache
def _range_of_errors(*dtypes: np.dtype) -> tuple[float, float]:
    """Within which their products keep their digits in all these types."""
    bounds = min(map(np.finfo, dtypes), key=lambda info: info.bits)
    return float(bounds.tiny) ** 0.5 / float(bounds.eps), float(bounds.max) ** 0.5 / 2


def folded(plan: Plan, placement: Placement) -> Plan:
    """A matrix that problems share must stay apart from their scatters, and JAX differentiates the factors."""
    if "cov" in plan.shared or placement.backend.compiles or placement.traced:
        return plan
    stages = (replace(stage, kernel=Folded(stage.kernel, plan.result_dtype)) for stage in plan.stages)
    return replace(plan, stages=tuple(stages))


def has_derivatives(solved: Tile) -> Array:
    return is_minimum(solved["status"])
