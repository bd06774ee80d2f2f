"""A `Fit` as what SciPy's `curve_fit` returns, raises and warns."""

import importlib
from typing import Any

import numpy as np

from .._backend import NUMPY, Array, backend_of, namespace
from .._inputs.arrays import as_array, beside, to_numpy
from .._inputs.calls import FitCall
from .._inputs.containers.masks import masked_as_nan
from .._inputs.observations import Weighting
from .._inputs.warn import warn
from .._result.covariance import is_folded
from .._result.fit import Result
from .._result.status import Status


def results(fit: Result, single: bool, method: str) -> tuple[Array, Array]:
    if single and is_folded(fit._data) and not any(fit._reader.complex_params):
        return fit._data["params"].copy(), fit._data["cov"].copy()
    backend = backend_of(fit.params)
    xp, status = backend.xp, fit.status
    failed = status > int(Status.RANK_DEFICIENT)
    unknown = xp.any(xp.isnan(fit.cov), axis=(-2, -1)) | ((status == int(Status.RANK_DEFICIENT)) & (method == "lm"))
    if single and not backend.is_traced(status):
        runs_away = bool(xp.any(fit._data["running_away"])) and int(status) != Status.MAX_ITER
        # SciPy returns from these too.
        is_doubtful = runs_away or (int(status) == Status.STALLED and int(fit.rank) == fit.cov.shape[-1])
        failed, unknown = failed & (not is_doubtful), unknown | (runs_away and method == "lm")
        if int(status) == Status.INVALID_INPUT and method != "lm":
            raise ValueError(f"Residuals are not finite in the initial point. {fit.message}")
        if bool(failed):
            limit = "the number of calls has reached maxfev. " * (int(status) == Status.MAX_ITER)
            raise RuntimeError(f"Optimal parameters not found: {limit}{fit.message}")
        notes = ["Covariance of the parameters could not be estimated"] * bool(unknown)
        notes += [fit.message] if is_doubtful else []
        if notes:
            warn(". ".join(notes), _optimize_warning())
    failed, unknown = xp.asarray(failed)[..., None], xp.asarray(unknown)[..., None, None]
    return xp.where(failed, xp.nan, fit.params), xp.where(failed[..., None], xp.nan, xp.where(unknown, xp.inf, fit.cov))


def _optimize_warning() -> type[Warning]:
    """SciPy's own class where there is one, so that a program's filters still work."""
    try:
        return importlib.import_module("scipy.optimize").OptimizeWarning
    except ImportError:
        return UserWarning


def details(fit: Result, call: FitCall, with_factor: bool) -> tuple[dict[str, Array], Array, Array]:
    """For `full_output`."""
    fitted = fit.predict(call.x)
    residual = _weighted(fitted - beside(masked_as_nan(as_array(call.y, "ydata")), fitted), call.weighting)
    info = {"nfev": fit.iterations + 1, "fvec": residual}
    codes = np.where(backend_of(fit.status).to_host(fit.status) <= Status.RANK_DEFICIENT, 1, 5)
    if with_factor and backend_of(residual) is NUMPY and not np.iscomplexobj(residual):
        reader: Any = fit._reader
        counts = ~np.isnan(residual)
        q, upper = np.linalg.qr(_weighted(reader.slopes(fit._data, call.x)[0].T, call.weighting).T[counts])
        factor = np.pad(upper.T, ((0, 0), (0, len(residual) - len(upper))))
        info |= {"fjac": factor, "ipvt": np.arange(len(factor), dtype=np.int32), "qtf": q.T @ residual[counts]}
    if codes.ndim == 0:
        return info | {"nfev": int(info["nfev"])}, fit.message, int(codes)
    return info, fit.message, codes


def _weighted(values: Array, weighting: Weighting) -> Array:
    """Of (..., m)."""
    if weighting.noise_cov is not None:
        whitening = np.linalg.inv(np.linalg.cholesky(to_numpy(as_array(weighting.noise_cov, "sigma")).astype(float)))
        return backend_of(values).matmul(values, backend_of(values).constant(whitening.T, values))
    if weighting.sigma is None:
        return values
    return values / namespace(values).abs(beside(masked_as_nan(as_array(weighting.sigma, "sigma")), values))
