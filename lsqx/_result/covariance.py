"""Reading the stored covariance.

Variances are squares, and leave float32's range at errors of 1e-19. So three factors are stored: `cov`, the correlation
matrix; `cov_units`, the errors if the data's scatter were 1; and `scatter`. Problems may share the first two. Where
the variances are in range, a kernel may leave the whole covariance as `cov`, with factors of 1. A pickle may hold it
with a factor in `cov_scale` or `noise`.
"""

import numpy as np

from .._backend import Array, backend_of, namespace
from .._linalg.stacks import epsilon, nonzero_or_one
from .outputs import root_of_variance
from .status import has_no_answer
from .storage import Stored, stored

_LEAST_ULPS = 10  # of a variance's terms: its root is then right to about a tenth


def scatter(data: Stored) -> Array:
    if "scatter" in data:
        return data["scatter"]
    return root_of_variance(data.get("cov_scale", data.get("noise", namespace(data["chi2"]).ones_like(data["chi2"]))))


def without_scatter(data: Stored) -> Stored:
    return data | {"scatter": namespace(data["chi2"]).ones_like(data["chi2"])}


def _known_scatter(data: Stored) -> Array:
    """With 1 for NaN, which would flow back into derivatives."""
    xp, values = namespace(data["chi2"]), scatter(data)
    return xp.where(xp.isnan(values), 1.0, values)


def _nan_if_unknown(data: Stored, values: Array, core: int) -> Array:
    """An exact zero belongs to something held, whatever the noise."""
    xp, lined_up = namespace(values), (..., *[None] * core)
    is_unknown, is_blank = xp.isnan(scatter(data)), has_no_answer(data["status"])
    if backend_of(values).surely_all(~(is_unknown | is_blank)):
        return values
    return xp.where((is_unknown[lined_up] & (values != 0)) | is_blank[lined_up], xp.nan, values)


def _units(data: Stored) -> Array:
    return stored(data, "cov_units") if "cov_units" in data else namespace(data["params"]).ones_like(data["params"])


def times_scatter(data: Stored, errors: Array) -> Array:
    """`errors` (..., m) are those for a scatter of 1."""
    return _nan_if_unknown(data, errors * _known_scatter(data)[..., None], 1)


def scaled_covariance(data: Stored, matrix: Array, units: Array) -> Array:
    errors = units * _known_scatter(data)[..., None]
    return _nan_if_unknown(data, backend_of(matrix).scaled_on_both_sides(matrix, errors), 2)


def is_folded(data: Stored) -> bool:
    """Whether every problem is a success whose whole covariance is in `cov`, as a kernel leaves an ordinary one. That
    is quick to tell only on the host."""
    matrix, units, level = data["cov"], data.get("cov_units"), data.get("scatter")
    if type(matrix) is not np.ndarray or type(units) is not np.ndarray or type(level) is not np.ndarray:
        return False
    is_own = matrix.shape[:-2] == units.shape[:-1] == level.shape
    return is_own and not any(map(np.count_nonzero, (data["status"], level != 1, units != 1)))


def covariance(data: Stored) -> Array:
    if is_folded(data):
        return data["cov"]
    matrix, units = stored(data, "cov"), _units(data)
    if all(backend_of(matrix).surely_all(factor == 1) for factor in (scatter(data), units)):
        return _nan_if_unknown(data, matrix, 2)
    return scaled_covariance(data, matrix, units)


def standard_errors(data: Stored) -> Array:
    matrix = stored(data, "cov")
    return times_scatter(data, root_of_variance(namespace(matrix).linalg.diagonal(matrix)) * _units(data))


def propagated_errors(data: Stored, gradients: Array, may_be_exact: bool = True) -> Array:
    """Of quantities with these gradients, (..., m, real unknowns). A variance that cancels down to rounding is NaN,
    unless a constraint or a tie could truly have made it zero."""
    backend, terms = backend_of(gradients), gradients * _units(data)[..., None, :]
    xp, size = backend.xp, nonzero_or_one(backend.xp.max(backend.xp.abs(backend.stop_gradient(terms)), axis=-1))
    terms = terms / size[..., None]
    matrix = stored(data, "cov")
    variances = xp.sum(backend.matmul(terms, matrix) * terms, axis=-1)
    errors = times_scatter(data, root_of_variance(variances) * size)
    if may_be_exact:
        return errors
    uncancelled = xp.sum(terms * terms * xp.linalg.diagonal(matrix)[..., None, :], axis=-1)
    return xp.where(variances < _LEAST_ULPS * epsilon(matrix) * uncancelled, xp.nan, errors)
