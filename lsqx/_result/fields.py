"""The public fields of a `Fit`, each derived from what the solver stored."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .._backend import Array, DType, backend_of, namespace
from .._linalg.stacks import nonzero_or_one
from .covariance import is_folded, scatter, without_scatter
from .outputs import root_of_variance
from .reader import Reader
from .status import FAULTS, MESSAGES, PROFILE_FAILED, PROFILE_OPEN, Status, has_no_answer, is_minimum, runaway_message
from .storage import Stored, stored


class Field(NamedTuple):
    derive: Callable[[Reader, Stored], Array]
    axes: tuple[str, ...] = ()  # the names of the axes that follow the batch


def _as_stored(key: str) -> Field:
    return Field(lambda reader, data: data[key])


def _zeros(data: Stored, core: tuple[int, ...], dtype: DType) -> Array:
    status, backend = data["status"], backend_of(data["status"])
    return backend.xp.broadcast_to(backend.full(core, 0, status, dtype), tuple(status.shape) + core)


def real_errors(reader: Reader, data: Stored) -> Array:
    if type(reader).stderr is Reader.stderr and is_folded(data):
        return np.sqrt(data["cov"].diagonal(0, -2, -1), order="C")
    xp = namespace(data["status"])
    errors = reader.stderr(data)
    undetermined = reader.undetermined(data)
    if undetermined is not None:
        errors = xp.where(undetermined, xp.inf, errors)
    return xp.where(has_no_answer(data["status"])[..., None], xp.nan, errors)


def _corr(reader: Reader, data: Stored) -> Array:
    backend, matrix = backend_of(data["status"]), stored(reader.as_reported(data), "cov")
    xp, sizes = backend.xp, nonzero_or_one(root_of_variance(backend.xp.linalg.diagonal(matrix)))
    matrix = xp.clip(matrix / sizes[..., :, None] / sizes[..., None, :], -1.0, 1.0)
    matrix = xp.where(backend.constant(np.eye(matrix.shape[-1]), matrix, xp.bool), 1.0, matrix)
    unknown, undetermined = has_no_answer(data["status"])[..., None], reader.undetermined(data)
    unknown = unknown if undetermined is None else unknown | undetermined
    return xp.where(unknown[..., :, None] | unknown[..., None, :], xp.nan, matrix)


def _criterion(reader: Reader, data: Stored, is_bayesian: bool) -> Array:
    xp, chi2 = namespace(data["chi2"]), data["chi2"]
    count, free = (xp.astype(a, chi2.dtype) for a in (data["n_obs"], data["n_obs"] - data["dof"]))
    count = nonzero_or_one(count)
    misfit = chi2 if reader.is_poisson else count * xp.log(chi2 / count)
    return misfit + free * (xp.log(count) if is_bayesian else 2)


def has_intervals(data: Stored) -> bool:
    return "lower_limit" in data or "quantile" in data


def _intervals(reader: Reader, data: Stored) -> Array:
    if not has_intervals(data):
        raise AttributeError("this fit has no intervals: ask for them with fit(..., intervals=0.95)")
    xp = namespace(data["status"])
    if "quantile" in data:  # the profile of a linear fit is a parabola
        params, width = reader.params(data), real_errors(reader, data) * data["quantile"][..., None]
        limits = [xp.where(is_minimum(data["status"])[..., None], params + sign * width, xp.nan) for sign in (-1, 1)]
    else:
        limits = [data["lower_limit"], data["upper_limit"]]
    return xp.stack([reader.per_parameter(side) for side in limits], axis=-1)


def _null_space(reader: Reader, data: Stored) -> Array:
    params = data["params"]
    backend, n = backend_of(params), params.shape[-1]
    vectors = reader.null_vectors(data)
    if vectors is None:
        vectors = _zeros(data, (n, n), params.dtype)
    nothing_known = data["rank"] == 0
    if backend.surely_all(~nothing_known):
        return vectors
    return backend.xp.where(nothing_known[..., None, None], backend.constant(np.eye(n), params), vectors)


def _reduced_chi2(data: Stored) -> Array:
    xp, chi2 = namespace(data["chi2"]), data["chi2"]
    dof = xp.astype(data["dof"], chi2.dtype)
    return xp.where(dof > 0, chi2 / xp.where(dof > 0, dof, 1.0), xp.nan)


def _sigma_unit(reader: Reader, data: Stored) -> Array:
    xp, variance = namespace(data["chi2"]), _reduced_chi2(data)
    if "weight_sum" not in data:
        return root_of_variance(variance)
    total = xp.where(data["weight_sum"] > 0, data["weight_sum"], 1.0)
    return root_of_variance(variance * xp.astype(data["n_obs"], variance.dtype) / total)


def _multipliers(reader: Reader, data: Stored) -> Array:
    if "multipliers" not in data:
        return _zeros(data, (0,), data["chi2"].dtype)
    values = data["multipliers"]
    if not any(reader.complex_params) or reader.has_real_multipliers:
        return values
    return Reader((), (True,) * (values.shape[-1] // 2)).per_parameter(values)


def _at_bound(reader: Reader, data: Stored) -> Array:
    xp = namespace(data["status"])
    if "at_bound" not in data:
        return _zeros(data, (len(reader.names),), xp.bool)
    return reader.per_parameter(xp.astype(data["at_bound"], xp.float32)) != 0


def _iterations(reader: Reader, data: Stored) -> Array:
    return data["iterations"] if "iterations" in data else _zeros(data, (), data["dof"].dtype)


def running_away(reader: Reader, data: Stored) -> np.ndarray | None:
    """Which parameters do so, (..., parameters), on the host. None for a linear fit."""
    if "running_away" not in data:
        return None
    backend = backend_of(data["status"])
    return reader.per_parameter(backend.to_host(data["running_away"]).astype(np.float32)) != 0


def _message(reader: Reader, data: Stored) -> str | np.ndarray:
    status, running = backend_of(data["status"]).to_host(data["status"]), running_away(reader, data)
    messages = np.array([MESSAGES[code] for code in Status], dtype=object)[status[None]]
    if "fault" in data and np.any(status == Status.INVALID_INPUT):
        faults = backend_of(data["status"]).to_host(data["fault"])[None]
        for fault, text in FAULTS.items():
            messages[(faults == fault) & (status == Status.INVALID_INPUT)] = text
    if running is not None and running.any():
        which = running[None].any(axis=-1)
        kinds, kind = np.unique(running[None][which], axis=0, return_inverse=True)
        texts = [runaway_message([name for name, runs in zip(reader.names, flags) if runs]) for flags in kinds]
        messages[which] = np.array(texts, dtype=object)[kind.ravel()]
    if "lower_limit" in data:
        lower, upper = (backend_of(data["status"]).to_host(data[key])[None] for key in ("lower_limit", "upper_limit"))
        messages[(np.isnan(lower) | np.isnan(upper)).any(axis=-1) & is_minimum(status)] += PROFILE_FAILED
        messages[(np.isinf(lower) | np.isinf(upper)).any(axis=-1)] += PROFILE_OPEN
    return messages[0]


_AS_STORED = Reader((), ())
# A polynomial as it is stored. Far from the origin, its reported coefficients and their covariance cancel.
SERIES = {
    "series": Field(lambda reader, data: data["params"], ("cov_i",)),
    "series_stderr": Field(lambda reader, data: real_errors(_AS_STORED, without_scatter(data)), ("cov_i",)),
    "series_cov": Field(lambda reader, data: _AS_STORED.cov(without_scatter(data)), ("cov_i", "cov_j")),
    "series_scatter": Field(lambda reader, data: scatter(data)),
    "series_middle": _as_stored("middle"),
    "series_reach": _as_stored("reach"),
}
FIELDS = {
    "params": Field(lambda reader, data: reader.per_parameter(reader.params(data)), ("param",)),
    "stderr": Field(lambda reader, data: reader.per_parameter(real_errors(reader, data)), ("param",)),
    "cov": Field(lambda reader, data: reader.cov(data), ("cov_i", "cov_j")),
    "corr": Field(_corr, ("cov_i", "cov_j")),
    "intervals": Field(_intervals, ("param", "limit")),
    "chi2": _as_stored("chi2"),
    "reduced_chi2": Field(lambda reader, data: _reduced_chi2(data)),
    "aic": Field(partial(_criterion, is_bayesian=False)),
    "bic": Field(partial(_criterion, is_bayesian=True)),
    "dof": _as_stored("dof"),
    "n_obs": _as_stored("n_obs"),
    "sigma_obs": Field(lambda reader, data: root_of_variance(_reduced_chi2(data))),
    "sigma_unit": Field(_sigma_unit),
    "rank": _as_stored("rank"),
    "null_space": Field(_null_space, ("cov_i", "null_vector")),
    "multipliers": Field(_multipliers, ("constraint",)),
    "at_bound": Field(_at_bound, ("param",)),
    "iterations": Field(_iterations),
    "status": _as_stored("status"),
    "success": Field(lambda reader, data: data["status"] == int(Status.SUCCESS)),
    "message": Field(_message),
    # What a message says beyond the status. They are saved, but are not public.
    "fault": _as_stored("fault"),
    "running_away": Field(lambda reader, data: data["running_away"], ("cov_i",)),
    **SERIES,
}
