"""`curve_fit`: SciPy's interface over `fit`."""

import math
from functools import partial
from typing import Any

import numpy as np

from .._backend import Array, backend_of, namespace, on_its_device, replace
from .._inputs.arrays import ArrayLike, as_array, as_real, as_unread, check_choice, is_complex, like_kind, shape_of
from .._inputs.calls import Execution, FitCall, Model, SolverOptions
from .._inputs.constraints import bounds_as_pair
from .._inputs.containers.kinds import derives_from, is_bare_array, is_file, is_labelled, is_list_of_reals
from .._inputs.containers.quantities import stripped
from .._inputs.intake.ragged import with_equal_lengths
from .._inputs.intake.slabs import has_unread
from .._inputs.likelihoods import Noise
from .._inputs.observations import Weighting
from .._inputs.predictors import Whole, as_member, is_several, like
from .._model.signature import Signature
from .._nonlinear.fit import fit_model
from .._nonlinear.plan import DEFAULT_TOL
from .._record.running.world import inside
from .._result.fit import Result
from .intake import (
    has_bare_vectors,
    is_bare_call,
    with_bare_names,
    with_plain_arrays,
    with_plain_names,
    with_settled_stack,
    with_table,
)
from .parameters.starts import trial_arguments
from .scipy_results import details, results
from .walks.files import InFiles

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
    call = _plain_call(FitCall(f, xdata, ydata, p0, Weighting(sigma), _options(bounds, kwargs), _execution(kwargs)))
    is_bounded = any(_has_finite(side) for side in bounds_as_pair(call.options.bounds))
    if method == "lm" and is_bounded:
        raise ValueError("method 'lm' only works for unconstrained problems; use 'trf' or 'dogbox' with bounds")
    method, single = method or ("trf" if is_bounded else "lm"), call.y.ndim == 1
    check = partial(
        _checked, check_finite=nan_policy is None if check_finite is None else check_finite, policy=nan_policy
    )
    call = replace(call, options=replace(call.options, bounds=call.options.bounds if is_bounded else None))
    xdata = None
    if single:
        call = _one_curve(check(call), nan_policy, method)
        xdata, call = call.x, replace(call, x=np.zeros(call.y.shape[0]))
    slopes = _Adapted(jac, xdata, "rows" if kwargs.get("col_deriv") else "columns") if callable(jac) else None
    limit = _most_iterations(kwargs, len(call.p0) if single and method == "lm" and slopes is None else 0)
    call = replace(
        call, model=_Adapted(f, xdata) if single else f, options=replace(call.options, jac=slopes, max_iter=limit)
    )

    def solve(part: FitCall) -> Result:
        return fit_model(replace(part if single else check(part), weighting=_weighting(part.weighting, absolute_sigma)))

    fit = InFiles.each(with_settled_stack(call), solve) if not single and has_unread(call) else solve(call)
    found = results(fit, single, method)
    return (*found, *details(fit, call, single and method == "lm")) if full_output else found


def _options(bounds: ArrayLike, kwargs: dict[str, Any]) -> SolverOptions:
    ftol = kwargs.get("ftol")
    tol = ftol if ftol is not None and ftol < DEFAULT_TOL["float64"] else None
    loss, scale = kwargs.get("loss", "linear"), kwargs.get("f_scale", 1.0)
    if isinstance(loss, Noise):
        raise TypeError(f"curve_fit takes SciPy's losses, by name; lsqx.fit takes {loss!r}")
    return SolverOptions(bounds, None, None, loss, scale, None, "lm", tol, None, has_scipys_errors=True)


def _execution(kwargs: dict[str, Any]) -> Execution:
    workers = kwargs["workers"] if isinstance(kwargs.get("workers"), int) else None
    return Execution(None, kwargs.get("backend"), kwargs.get("compile"), workers)


def _plain_call(call: FitCall) -> FitCall:
    """SciPy starts from ones, whatever the model's defaults."""
    start = _default_start(call.model, *bounds_as_pair(call.options.bounds)) if call.p0 is None else call.p0
    call, sigma = replace(call, p0=start), call.weighting.sigma
    if is_bare_call(call) and (sigma is None or np.shape(sigma) in ((), call.y.shape)):
        is_stack = call.y.ndim == 1 and is_bare_array(call.x) and call.x.shape[1:] == call.y.shape
        if is_stack or has_bare_vectors(call):
            return with_bare_names(call)
    call = with_plain_names(call)
    call = call.map_arrays(lambda name, value, axes: value.data if is_labelled(value) and name != "x" else value)
    shape = shape_of(with_equal_lengths(call).y, "ydata")
    if shape == ():  # SciPy fits the model to this one number everywhere
        model, first = trial_arguments(call)
        shape = (int(np.size(model(_check_xdata(stripped(call.x, "xdata")), *(stripped(p, "p0") for p in first)))),)
        call = replace(call, y=call.y * np.ones(shape))
    if shape[-1] == 0:
        raise ValueError("ydata must not be empty")
    sigma = call.weighting.sigma
    own = () if sigma is None else shape_of(with_equal_lengths(call).weighting.sigma, "sigma")
    if own == shape[-1:] * 2 != shape[-2:] and shape[-1] > 1:
        call = replace(call, weighting=Weighting(noise_cov=sigma))
    elif own[-1:] not in ((), (1,), shape[-1:]) or (len(shape) == 1 and len(own) > 1):
        raise ValueError(f"sigma has incorrect shape {own}, where ydata has shape {shape}")
    is_foreign = len(shape) == 1 and not _is_array(call.x)
    plain = with_plain_arrays(
        replace(call, x=None) if is_foreign else with_table(call) if shape[1:] else call,
        None,
        () if shape[1:] else None,
    )[0]
    return replace(
        plain,
        x=call.x if is_foreign else plain.x,
        y=as_unread(plain.y, "ydata") if shape[1:] and is_file(plain.y) else as_array(plain.y, "ydata"),
    )


def _check_options(method: object, nan_policy: object, kwargs: dict[str, Any]) -> None:
    check_choice("method", method or "lm", ("lm", "trf", "dogbox"))
    check_choice("nan_policy", nan_policy or "raise", ("raise", "omit"))
    if "args" in kwargs:
        raise ValueError("'args' is not a supported keyword argument")
    for name in kwargs:
        if name not in _IGNORED and name not in _USED:
            raise TypeError(f"curve_fit() got an unexpected keyword argument {name!r}")


def _widened(array: Array) -> Array:
    if type(array) is np.ndarray and array.dtype == np.float64:
        return array
    backend = backend_of(array)
    return backend.cast(array, like_kind(backend.widest_float(backend.device_of(array)), array))


def _has_finite(side: ArrayLike) -> bool:
    if isinstance(side, float):
        return not math.isinf(side)
    if isinstance(side, list | tuple | dict):
        return any(map(_has_finite, side.values() if isinstance(side, dict) else side))
    array = as_array(np.inf if side is None else side, "bounds")
    return not backend_of(array).surely_all(namespace(array).isinf(array))


def _is_array(xdata: ArrayLike) -> bool:
    """For one curve, SciPy makes floats of lists, tuples and arrays, and passes anything else on as it is."""
    if isinstance(xdata, list | tuple | range | np.ndarray):
        return True
    is_container = is_file(xdata) or derives_from(xdata, "NDDataBase") or derives_from(xdata, "Quantity")
    return is_container or backend_of(xdata).is_gpu


def _check_xdata(xdata: ArrayLike) -> Array:
    return _widened(as_array(xdata, "xdata")) if _is_array(xdata) else xdata


def _checked(call: FitCall, check_finite: bool, policy: str | None) -> FitCall:
    """What is masked is missing, whatever the policy for NaN."""
    x, single = call.x, call.y.ndim == 1
    if not single and is_several(x):
        x = like(x, [as_member(part, "xdata") for part in x])
    elif not single or _is_array(x):
        x = as_member(x, "xdata")
    for member in (*(x if isinstance(x, tuple) else [x]), call.y):
        array = member.array if isinstance(member, Whole) else member
        backend = backend_of(array)
        if not hasattr(array, "device") or backend.is_traced(array):
            continue
        array = array.filled(0) if isinstance(array, np.ma.MaskedArray) else array
        if check_finite and not backend.surely_all(backend.xp.isfinite(array)):
            raise ValueError("xdata and ydata must not contain infs or NaNs; nan_policy='omit' leaves NaN out")
        if policy == "raise" and not backend.surely_all(~backend.xp.isnan(array)):
            raise ValueError("the input contains nan values")
    return replace(call, x=x)


def _one_curve(call: FitCall, nan_policy: str | None, method: str) -> FitCall:
    """In float64, and without the points that the model must not see."""
    p0 = call.p0 if isinstance(call.p0, dict) or is_list_of_reals(call.p0) else as_array(call.p0, "p0")
    p0 = p0.ravel() if isinstance(p0, np.ndarray) else p0
    x, y, weighting = _check_xdata(call.x), _widened(call.y), call.weighting
    if (nan_policy == "omit" or np.ma.is_masked(call.x)) and isinstance(x, np.ndarray) and isinstance(y, np.ndarray):
        kept = ~np.isnan(y) & ~np.isnan(x).reshape(-1, x.shape[-1]).any(axis=0)
        sigma, covariance = (a if a is None else as_real(a, "sigma") for a in (weighting.sigma, weighting.noise_cov))
        sigma = sigma if sigma is None or sigma.size == 1 else sigma[kept]
        weighting = Weighting(sigma, noise_cov=None if covariance is None else covariance[np.ix_(kept, kept)])
        x, y = x[..., kept], y[kept]
    if method == "lm" and len(p0) > y.shape[0] * (1 + is_complex(y)):
        raise TypeError(f"the number of parameters, {len(p0)}, must not exceed the number of data points, {y.shape[0]}")
    return replace(call, x=x, y=y, p0=p0, weighting=weighting)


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


def _weighting(given: Weighting, absolute: bool) -> Weighting:
    if given.noise_cov is not None:
        return given if absolute else given._replace(weights=1.0)
    sigma = None if given.sigma is None else abs(_widened(as_real(given.sigma, "sigma")))
    if sigma is None:
        return Weighting(sigma=1.0 if absolute else None)
    with np.errstate(all="ignore"):
        return Weighting(sigma=sigma) if absolute else Weighting(weights=1 / (sigma * sigma))


def _most_iterations(kwargs: dict[str, Any], differences: int) -> int | None:
    """MINPACK counts the evaluations that it spends on differences, so a limit written for it allows for them."""
    limit = kwargs.get("max_nfev") or kwargs.get("maxfev")
    return max(int(limit) // (differences + 1), 1) if limit else None


class _Adapted:
    """A model or Jacobian that gets SciPy's `xdata`, whatever that is."""

    def __init__(self, function: Model, xdata: ArrayLike, derivatives_in: str | None = None) -> None:
        self.__wrapped__, self.xdata, self._derivatives_in = function, xdata, derivatives_in

    def __call__(self, x: ArrayLike, *params: Array, **named: Array) -> Array:
        if self.xdata is not None:
            x = inside(self.xdata.copy() if isinstance(self.xdata, np.ndarray) else self.xdata)
        result = inside(self.__wrapped__)(x, *params, **named)
        if self._derivatives_in is None:
            return result
        result = as_array(result, "jac's result")
        return namespace(result).matrix_transpose(result) if self._derivatives_in == "rows" else result
