"""A model's values near its start. They tell whether a `Fitter`'s copy of it is a true one, and whether it has changed
through something of which there is no copy."""

from typing import Any

import numpy as np

from ..._backend import backend_of, replace
from ..._inputs.arrays import ArrayLike
from ..._inputs.calls import FitCall
from ..._inputs.predictors import is_several, like, members_of
from ..._model.called import agree, rounding_of
from ..._model.signature import Signature
from ..libraries.call import for_trial, is_of_library
from ..parameters.starts import first_entry, trial_arguments

Witness = tuple[ArrayLike, np.ndarray]  # a start, and the values there. It is pickled with its fitter
_STEP = 1e-3  # of the start: enough to show in float32
_LARGEST_X = 1 << 16  # entries. A larger array has a row for each problem


def witness_of(call: FitCall) -> Witness | None:
    """None if it has no start, does not take `x` as that was given, or never gives the same values twice."""
    call = replace(call, p0={}) if call.p0 is None and is_of_library(call.model) else call
    if call.p0 is None or (values := _values(call, call.p0)) is None:
        return None
    return (call.p0, values) if holds((call.p0, values), call) else None


def holds(witness: Witness, call: FitCall) -> bool:
    values = _values(call, witness[0])
    return values is None or _agree(values, witness[1])  # without any, JAX is tracing it or it will raise in the fit


def are_alike(copies: list[Any], originals: list[Any], call: FitCall) -> bool:
    """Of a model and any Jacobian. A copy that writes to one place and reads another lags as its parameters move, so
    all the copies' calls come first. False if there is no telling."""

    def moved(step: float) -> ArrayLike:
        start = for_trial(call).p0
        start = dict.fromkeys(Signature.of(call.model).required, 1.0) if start is None else start
        only = replace(call, x=None, p0=start)
        return only.map_arrays(lambda name, a, _: a + step * (a + (a == 0)) if name == "p0" else a).p0

    try:
        starts = [moved(_STEP), moved(-_STEP)]
    except Exception:
        return False
    found, expected = (
        [_values(replace(call, model=function), start) for start in starts for function in side if function is not None]
        for side in (copies, originals)
    )
    pairs = zip(found, expected)
    return all(a is not None and b is not None and np.isfinite(b).any() and _agree(a, b) for a, b in pairs)


def _agree(values: np.ndarray, expected: np.ndarray) -> bool:
    with np.errstate(all="ignore"):
        return values.shape == expected.shape and agree(values, expected, rounding_of([expected, values]))


def _values(call: FitCall, start: ArrayLike) -> np.ndarray | None:
    try:
        with np.errstate(all="ignore"):
            model, params = trial_arguments(for_trial(replace(call, p0=start)))
            parts = [first_entry(x, np.ndim(x) if np.size(x) <= _LARGEST_X else 1, "x") for x in members_of(call.x)]
            parts = [part * 1.0 for part in parts]  # which also keeps the model from writing to x
            values: Any = model(like(call.x, parts) if is_several(call.x) else parts[0], *params)
            return np.array(backend_of(values).to_host(values)).ravel() * 1.0
    except Exception:
        return None
