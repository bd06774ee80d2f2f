"""The outputs that every kernel gives, under the conventions that `Fit` reads."""

from .._backend import Array, Tile, backend_of, namespace
from .._linalg.stacks import spread
from .status import has_no_answer, is_minimum


def summarise(
    status: Array, params: Array, chi2: Array, n_obs: Array, rank: Array, constraint_rank: Array | int = 0
) -> Tile:
    """Constraints count in the rank, but take no degree of freedom from the observations."""
    xp, batch = namespace(params), status.shape[0]
    blank = has_no_answer(status)
    none = xp.zeros_like(status, dtype=xp.int32)
    return {
        "status": status,
        "params": xp.where(blank, xp.nan, params),
        "chi2": xp.where(blank, xp.nan, chi2),
        "n_obs": spread(n_obs, batch),
        "rank": xp.where(blank, none, rank),
        "dof": xp.where(blank, none, n_obs - rank + constraint_rank),
    }


def variance_factor(chi2: Array, dof: Array, absolute: Array | bool) -> Array:
    """What multiplies the inverse normal matrix to give the covariance. NaN when nothing tells the noise."""
    xp = namespace(chi2)
    dof = xp.astype(dof, chi2.dtype)
    estimated = xp.where(dof > 0, chi2 / xp.where(dof > 0, dof, 1.0), xp.nan)
    return estimated if absolute is False else xp.where(~xp.isnan(chi2) & absolute, 1.0, estimated)


def with_scaled_cov(outputs: Tile) -> Tile:
    """Multiplies `cov` by `cov_scale`. An exact zero belongs to something held, whatever the noise."""
    xp, cov, scale = namespace(outputs["cov"]), outputs["cov"], outputs["cov_scale"]
    unknown = xp.isnan(scale)
    scaled = cov * xp.where(unknown, 0.0, scale)
    if not backend_of(cov).surely_all(~unknown):
        scaled = xp.where(unknown & ((cov != 0) | xp.isnan(outputs["chi2"])), xp.nan, scaled)
    return {key: value for key, value in outputs.items() if key != "cov_scale"} | {"cov": scaled}


def has_derivatives(solved: Tile) -> Array:
    return is_minimum(solved["status"])
