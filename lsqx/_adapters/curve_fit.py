"""`curve_fit`: SciPy's interface over `fit`."""

import importlib
from typing import Any

import numpy as np

from .._backend import NUMPY, Array, backend_of, namespace, on_its_device
from .._inputs.arrays import ArrayLike, as_array, as_real, beside, check_choice, is_complex, like_kind
from .._inputs.calls import Execution, FitCall, Model, SolverOptions
from .._inputs.constraints import bounds_as_pair
from .._inputs.observations import Weighting
from .._inputs.predictors import is_several
from .._inputs.warn import warn
from .._model.signature import Signature
from .._nonlinear.fit import fit_model
from .._nonlinear.plan import DEFAULT_TOL
from .._result.fit import Fit
from .._result.status import Status

# These tune SciPy's own methods, and have no counterpart here.
_IGNORED = (
    "xtol",
    "gtol",
    "x_scale",
    "diag",
    "factor",
    "epsfcn",
    "diff_step",
    "tr_solver",
    "tr_options",
    "jac_sparsity",
    "verbose",
)
_USED = ("maxfev", "max_nfev", "ftol", "loss", "f_scale", "col_deriv", "backend", "compile", "workers")


@on_its_device
def curve_fit(
    f: Model,
    xdata: ArrayLike,
    ydata: ArrayLike,
    p0: ArrayLike = None,
    sigma: ArrayLike = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: ArrayLike = (-np.inf, np.inf),
    method: str | None = None,
    jac: Model | str | None = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> tuple[Array, ...]:
    """`scipy.optimize.curve_fit`, with the same arguments and return values, and with batches.

    For one curve it returns `(popt, pcov)`, and raises `RuntimeError` if no minimum is found. For `ydata` of shape
    `(..., m)` it returns stacks, with NaN for the fits that failed. `backend`, `compile` and `workers` are those of
    `fit`.
    """
    _check_options(method, nan_policy, kwargs)
    y = as_array(ydata, "ydata")
    if y.ndim == 0 or y.shape[-1] == 0:
        raise ValueError("ydata must not be empty")
    single = y.ndim == 1
    x, y = _check_xdata(xdata, single), _widened(y) if single else y
    _check_values(x, y, nan_policy is None if check_finite is None else check_finite, nan_policy)
    lower, upper = bounds_as_pair(bounds)
    is_bounded = any(_has_finite(side) for side in (lower, upper))
    if method == "lm" and is_bounded:
        raise ValueError("method 'lm' only works for unconstrained problems; use 'trf' or 'dogbox' with bounds")
    method = method or ("trf" if is_bounded else "lm")
    p0 = _default_start(f, lower, upper) if p0 is None else p0
    p0 = np.ravel(p0) if single and backend_of(p0) is NUMPY and not isinstance(p0, dict) else p0
    sigma = None if sigma is None else as_real(sigma, "sigma")
    if single and nan_policy == "omit" and isinstance(x, np.ndarray) and isinstance(y, np.ndarray):
        x, y, sigma = _without_nan(x, y, sigma)
    if single and method == "lm" and len(p0) > y.shape[0] * (1 + is_complex(y)):
        raise TypeError(f"the number of parameters, {len(p0)}, must not exceed the number of data points, {y.shape[0]}")

    sigma, whiten = _check_sigma(sigma, y)
    model = _Adapted(f, x if single else None, whiten)
    slopes = (
        _Adapted(jac, model.xdata, whiten, "rows" if kwargs.get("col_deriv") else "columns") if callable(jac) else None
    )
    given = (np.zeros(y.shape[-1]) if single else x, y if whiten is None else model.whitened(_widened(y)))
    ftol = kwargs.get("ftol")
    options = SolverOptions(
        bounds=(lower, upper) if is_bounded else None,
        fixed=None,
        constraints=None,
        loss=kwargs.get("loss", "linear"),
        loss_scale=kwargs.get("f_scale", 1.0),
        jac=slopes,
        method="lm",
        tol=ftol if ftol is not None and ftol < DEFAULT_TOL["float64"] else None,
        max_iter=_most_iterations(kwargs, len(p0) if single and method == "lm" and slopes is None else 0),
    )
    workers = kwargs["workers"] if isinstance(kwargs.get("workers"), int) else None
    execution = Execution(None, kwargs.get("backend"), kwargs.get("compile"), workers)
    function = model if single or whiten is not None else f
    fit = fit_model(FitCall(function, *given, p0, _weighting(sigma, absolute_sigma), options, execution))
    results = _results(fit, single, method)
    return (*results, *_details(fit, *given, sigma, single and method == "lm")) if full_output else results


def _check_options(method: object, nan_policy: object, kwargs: dict[str, Any]) -> None:
    check_choice("method", method or "lm", ("lm", "trf", "dogbox"))
    check_choice("nan_policy", nan_policy or "raise", ("raise", "omit"))
    if "args" in kwargs:
        raise ValueError("'args' is not a supported keyword argument")
    for name in kwargs:
        if name not in _IGNORED and name not in _USED:
            raise TypeError(f"curve_fit() got an unexpected keyword argument {name!r}")


def _widened(array: Array) -> Array:
    backend = backend_of(array)
    return backend.cast(array, like_kind(backend.widest_float(backend.device_of(array)), array))


def _has_finite(side: ArrayLike) -> bool:
    if isinstance(side, list | tuple | dict):
        return any(map(_has_finite, side.values() if isinstance(side, dict) else side))
    array = as_array(np.inf if side is None else side, "bounds")
    return not backend_of(array).surely_all(namespace(array).isinf(array))


def _check_xdata(xdata: ArrayLike, single: bool) -> Array:
    """For one curve, SciPy makes floats of lists, tuples and arrays, and passes anything else on as it is."""
    if not single:
        return tuple(as_array(part, "xdata") for part in xdata) if is_several(xdata) else as_array(xdata, "xdata")
    is_array = isinstance(xdata, list | tuple | range | np.ndarray) or backend_of(xdata).is_gpu
    return _widened(as_array(xdata, "xdata")) if is_array else xdata


def _check_values(x: ArrayLike, y: Array, check_finite: bool, nan_policy: str | None) -> None:
    for array in (*(x if isinstance(x, tuple) else [x]), y):
        backend = backend_of(array)
        if not hasattr(array, "device") or backend.is_traced(array):
            continue
        if check_finite and not backend.surely_all(backend.xp.isfinite(array)):
            raise ValueError("xdata and ydata must not contain infs or NaNs; nan_policy='omit' leaves NaN out")
        if nan_policy == "raise" and not backend.surely_all(~backend.xp.isnan(array)):
            raise ValueError("the input contains nan values")


def _default_start(f: Model, lower: ArrayLike, upper: ArrayLike) -> np.ndarray:
    """Ones, or SciPy's choice within the bounds."""
    count = len(Signature.of(f).positional)
    if count == 0:
        raise ValueError("Unable to determine number of fit parameters: give p0")
    sides = (as_array(side, "bounds") for side in (lower, upper))
    low, high, _ = np.broadcast_arrays(*(backend_of(side).to_host(side) for side in sides), np.ones(count))
    with np.errstate(invalid="ignore"):
        below, above = np.isfinite(low), np.isfinite(high)
        return np.select([below & above, below, above], [(low + high) / 2, low + 1, high - 1], 1.0)


def _without_nan(x: np.ndarray, y: np.ndarray, sigma: ArrayLike) -> tuple[np.ndarray, np.ndarray, Array]:
    kept = ~np.isnan(y) & ~np.isnan(x).reshape(-1, x.shape[-1]).any(axis=0)
    if sigma is not None and sigma.size > 1:
        sigma = sigma[kept] if sigma.ndim == 1 else sigma[np.ix_(kept, kept)]
    return x[..., kept], y[kept], sigma


def _check_sigma(sigma: ArrayLike, y: Array) -> tuple[Array, np.ndarray | None]:
    """Standard deviations, or for a covariance matrix the matrix that makes the errors independent."""
    if sigma is None:
        return None, None
    m, shape = y.shape[-1], tuple(sigma.shape)
    if shape == (m, m) and tuple(y.shape[-2:]) != shape and m > 1:
        try:
            return None, np.linalg.inv(np.linalg.cholesky(backend_of(sigma).to_host(sigma).astype(float)))
        except np.linalg.LinAlgError:
            raise ValueError("sigma must be positive definite") from None
    if shape[-1:] not in ((), (1,), (m,)) or (y.ndim == 1 and len(shape) > 1):
        raise ValueError(f"sigma has incorrect shape {shape}, where ydata has shape {tuple(y.shape)}")
    return namespace(sigma).abs(_widened(sigma)), None


def _weighting(sigma: ArrayLike, absolute: bool) -> Weighting:
    if absolute:
        return Weighting(sigma=1.0 if sigma is None else sigma)
    with np.errstate(all="ignore"):
        return Weighting(weights=None if sigma is None else 1 / (sigma * sigma))


def _most_iterations(kwargs: dict[str, Any], differences: int) -> int | None:
    """MINPACK counts the evaluations that it spends on differences, so a limit written for it allows for them."""
    limit = kwargs.get("max_nfev") or kwargs.get("maxfev")
    return max(int(limit) // (differences + 1), 1) if limit else None


class _Adapted:
    """A model or Jacobian that gets SciPy's `xdata`, whatever that is, and whose errors are made independent."""

    def __init__(self, function: Model, xdata: ArrayLike, whiten: Array, derivatives_in: str | None = None) -> None:
        self.__wrapped__, self.xdata, self._whiten, self._derivatives_in = (
            function,
            xdata,
            whiten,
            derivatives_in,
        )

    def __call__(self, x: ArrayLike, *params: Array, **named: Array) -> Array:
        if self.xdata is not None:
            x = self.xdata.copy() if isinstance(self.xdata, np.ndarray) else self.xdata
        result = self.__wrapped__(x, *params, **named)
        if self._derivatives_in is None:
            return result if self._whiten is None else self.whitened(as_array(result, "the model's result"))
        result = as_array(result, "jac's result")
        transposed = namespace(result).matrix_transpose
        rows = result if self._derivatives_in == "rows" else transposed(result)
        return transposed(rows if self._whiten is None else self.whitened(rows))

    def whitened(self, values: Array) -> Array:
        values = values.__jax_array__() if hasattr(values, "__jax_array__") else values
        backend = backend_of(values)
        values = backend.xp.broadcast_to(values, (*values.shape[:-1], len(self._whiten)))
        return backend.matmul(values, backend.constant(self._whiten.T, values))


def _results(fit: Fit, single: bool, method: str) -> tuple[Array, Array]:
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
        notes = ["Covariance of the parameters could not be estimated"] * bool(unknown) + [fit.message] * is_doubtful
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


def _details(
    fit: Fit, x: ArrayLike, y: Array, sigma: ArrayLike, with_factor: bool
) -> tuple[dict[str, Array], Array, Array]:
    residual = fit.predict(x) - y
    info = {
        "nfev": fit.iterations + 1,
        "fvec": residual if sigma is None else residual / beside(sigma, residual),
    }
    codes = np.where(backend_of(fit.status).to_host(fit.status) <= Status.RANK_DEFICIENT, 1, 5)
    if with_factor and backend_of(y) is NUMPY and not np.iscomplexobj(residual):
        reader: Any = fit._reader
        design = reader.slopes(fit._data, x)[0] / (1 if sigma is None else np.reshape(sigma, (-1, 1)))
        q, upper = np.linalg.qr(design)
        factor = np.pad(upper.T, ((0, 0), (0, len(y) - len(upper))))
        info |= {"fjac": factor, "ipvt": np.arange(len(factor), dtype=np.int32), "qtf": q.T @ info["fvec"]}
    if codes.ndim == 0:
        return info | {"nfev": int(info["nfev"])}, fit.message, int(codes)
    return info, fit.message, codes
