"""The public fields of a `Fit`, each derived from what the solver stored."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._backend import Array, DType, backend_of, namespace
from .outputs import root_of_variance
from .reader import Reader
from .status import FAULTS, MESSAGES, Status, has_no_answer, runaway_message
from .storage import Stored


class Field(NamedTuple):
    derive: Callable[[Reader, Stored], Array]
    axes: tuple[str, ...] = ()  # the names of the axes that follow the batch


def _as_stored(key: str) -> Field:
    return Field(lambda reader, data: data[key])


def _zeros(data: Stored, core: tuple[int, ...], dtype: DType) -> Array:
    status, backend = data["status"], backend_of(data["status"])
    return backend.xp.broadcast_to(backend.full(core, 0, status, dtype), tuple(status.shape) + core)


def _stderr(reader: Reader, data: Stored) -> Array:
    xp = namespace(data["status"])
    errors = reader.stderr(data)
    undetermined = reader.undetermined(data)
    if undetermined is not None:
        errors = xp.where(undetermined, xp.inf, errors)
    return reader.per_parameter(xp.where(has_no_answer(data["status"])[..., None], xp.nan, errors))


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
    if not any(reader.complex_params):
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
    return messages[0]


FIELDS = {
    "params": Field(lambda reader, data: reader.per_parameter(reader.params(data)), ("param",)),
    "stderr": Field(_stderr, ("param",)),
    "cov": Field(lambda reader, data: reader.cov(data), ("cov_i", "cov_j")),
    "chi2": _as_stored("chi2"),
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
}
