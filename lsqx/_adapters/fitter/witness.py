"""A model's values at one start. They tell whether it has changed through something of which a `Fitter` has no copy."""

from typing import Any

import numpy as np

from ..._backend import backend_of, replace
from ..._inputs.arrays import ArrayLike
from ..._inputs.calls import FitCall
from ..._inputs.predictors import is_several, like, members_of
from ..._model.called import agree, rounding_of
from ..starts import first_entry, trial_arguments

Witness = tuple[ArrayLike, np.ndarray]  # a start, and the values there. It is pickled with its fitter
_LARGEST_X = 1 << 16  # entries. A larger array has a row for each problem


def witness_of(call: FitCall) -> Witness | None:
    """None if it has no start, does not take `x` as that was given, or never gives the same values twice."""
    if call.p0 is None or (values := _values(call, call.p0)) is None:
        return None
    return (call.p0, values) if holds((call.p0, values), call) else None


def holds(witness: Witness, call: FitCall) -> bool:
    values, earlier = _values(call, witness[0]), witness[1]
    if values is None:  # JAX is tracing it, or else it will raise in the fit too
        return True
    with np.errstate(all="ignore"):
        return values.shape == earlier.shape and agree(values, earlier, rounding_of([earlier, values]))


def _values(call: FitCall, start: ArrayLike) -> np.ndarray | None:
    try:
        with np.errstate(all="ignore"):
            model, params = trial_arguments(replace(call, p0=start))
            parts = [first_entry(x, np.ndim(x) if np.size(x) <= _LARGEST_X else 1, "x") for x in members_of(call.x)]
            parts = [part * 1.0 for part in parts]  # which also keeps the model from writing to x
            values: Any = model(like(call.x, parts) if is_several(call.x) else parts[0], *params)
            return np.array(backend_of(values).to_host(values)).ravel() * 1.0
    except Exception:
        return None
