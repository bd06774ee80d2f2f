"""Correlated noise. Multiplying by L⁻¹, where LLᵀ is the covariance, makes the observations independent."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from .._backend import NUMPY, Array, backend_of, namespace
from .._driver import Operand, read
from .._linalg.cholesky import cholesky_upper, invert_upper
from .._linalg.stacks import diagonal, epsilon, identity, outer, times, transpose
from .limits import check_dense

COPIES = 4  # of the matrix, that its factorisation holds at once
NOT_FUSED = "noise_cov mixes the observations"
_ASYMMETRY = 1e-5  # of a correlation: what rounding in float32 may leave
_SAMPLE = 64  # problems that are searched for an observation that none has


def whitening_for(covariance: Array, present: Array) -> tuple[Array, Array]:
    """L⁻¹, (m, m, B or 1), for the observations that are present; and whether their matrix is positive definite."""
    backend, m = backend_of(covariance), covariance.shape[0]
    xp, unit = backend.xp, identity(m, covariance)
    if present.shape[-1] > 1 and backend.surely_all(present == present[:, :1]):
        present = present[:, :1]
    kept = xp.where(present[:, None, :] & present[None, ...], covariance, unit)
    upper, deviations = cholesky_upper(kept), xp.sqrt(diagonal(backend.stop_gradient(kept)))
    is_symmetric = xp.all(xp.abs(kept - transpose(kept)) <= _ASYMMETRY * outer(deviations, deviations), axis=(0, 1))
    is_definite = is_symmetric & xp.all(diagonal(upper) > math.sqrt(m * epsilon(kept)) * deviations, axis=0)
    return transpose(invert_upper(xp.where(is_definite, upper, unit))), is_definite


def whitened(whitening: Array | None, values: Array, parts: int = 1) -> Array:
    """`values` is (rows or 1, ..., B). Complex observations are two `parts`, each with the same covariance."""
    if whitening is None:
        return values
    xp, m = namespace(values), whitening.shape[0]
    columns = values if values.ndim == 3 else values[:, None, :]
    columns = xp.broadcast_to(columns, (parts * m, *columns.shape[1:]))
    done = [times(whitening, columns[i * m : (i + 1) * m, ...]) for i in range(parts)]
    joined = xp.concat(done) if parts > 1 else done[0]
    return joined if values.ndim == 3 else joined[:, 0, :]


def check_noise_cov(covariance: Array, observed: Array, where: Array | None, xs: Sequence[Array]) -> dict[str, Array]:
    """One matrix for all the problems is checked and factorised here, if its values are known. Observations that they
    all lack are left out of its `whitening`, and named by a `where`."""
    backend, m, shape = backend_of(covariance), observed.shape[-1], tuple(covariance.shape)
    if shape[-2:] != (m, m):
        hint = "; standard deviations go in sigma" * (shape[-1:] == (m,))
        raise ValueError(f"noise_cov has shape {shape}, but {m} observations call for (..., {m}, {m}){hint}")
    check_dense("the number of rows in noise_cov", m)
    if math.prod(shape) != m * m or backend.is_traced(covariance):
        return {"noise_cov": covariance}
    matrix = NUMPY.cast(covariance if backend is NUMPY else backend.to_host(covariance), np.dtype(float))
    matrix = matrix.reshape(m, m, 1)
    present = diagonal(matrix) < np.inf
    has_one_mask = where is None or (math.prod(where.shape[:-1]) == 1 and not backend_of(where).is_traced(where))
    with np.errstate(all="ignore"):
        if has_one_mask:
            present = present & (True if where is None else _seen(where, np.abs))
            present = functools.reduce(np.logical_and, (~_never_seen(array) for array in (observed, *xs)), present)
        whitening, is_definite = whitening_for(matrix, present)
        if is_definite[0] and has_one_mask:
            mask = {} if where is None and present.all() else {"where": present[:, 0]}
            return {"noise_cov": covariance, "whitening": whitening[..., 0] * present} | mask
        if is_definite[0]:
            return {"noise_cov": covariance}
        present = present & _seen(observed, np.isfinite) & (True if where is None else _seen(where, np.abs))
        if whitening_for(matrix, present)[1][0]:
            return {"noise_cov": covariance}
    raise ValueError("noise_cov must be symmetric and positive definite, but it is not")


def _seen(array: Array, counts: Callable[[np.ndarray], np.ndarray]) -> np.ndarray | bool:
    """Which observations some problem has, (m, 1). A dead channel's variance does not matter."""
    backend, batch = backend_of(array), tuple(array.shape[:-1])
    if backend.is_traced(array) or 0 in batch:
        return True
    operand = Operand(array, 1, np.result_type(backend.numpy_dtype(array.dtype), np.float32))
    sample = read(operand, batch, np.linspace(0, math.prod(batch) - 1, _SAMPLE).astype(int))
    return np.any(counts(backend.to_host(sample)) > 0, axis=0)[:, None]


def _never_seen(array: Array) -> np.ndarray:
    """Which observations are NaN in every problem, (m or 1, 1). Only those that a sample lacks are read whole."""
    backend, suspects = backend_of(array), ~np.atleast_2d(_seen(array, lambda values: ~np.isnan(values)))
    if suspects.any():
        columns = backend.take(array, np.flatnonzero(suspects), array.ndim - 1)
        values = backend.to_host(backend.cast(columns, np.result_type(backend.numpy_dtype(array.dtype), np.float32)))
        suspects[suspects] = np.isnan(values).reshape(-1, values.shape[-1]).all(axis=0)
    return suspects
