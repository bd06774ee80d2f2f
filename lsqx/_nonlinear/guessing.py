"""The start that a model guesses for itself when `p0` is left out."""

from typing import Any

from .._backend import NUMPY, Array, backend_of, namespace
from .._inputs.arrays import beside, first_device_array, like_kind
from .predictors import Predictors, pack


def guess_start(model: Any, predictors: Predictors, y: Array, weighting: dict[str, Array]) -> Any:
    if not hasattr(model, "guess"):
        raise TypeError(
            "p0 is needed: only a basis, or a model with a guess(x, y) method, can do without a start"
        )
    x = pack("tuple" if predictors.form == "stacked" else predictors.form, list(predictors.arrays.values()))
    start = model.guess(x, _with_gaps_as_nan(y, weighting))
    return backend_of(start).stop_gradient(start) if hasattr(start, "shape") else start


def _with_gaps_as_nan(y: Array, weighting: dict[str, Array]) -> Array:
    for name, array in weighting.items():
        if backend_of(array) is NUMPY:
            array = NUMPY.cast(array, NUMPY.widest_float(None))
        xp = namespace(array)
        present = xp.isfinite(array) if name == "sigma" else xp.astype(array, xp.float32) > 0
        if not backend_of(present).surely_all(present):
            like = first_device_array([y, present])
            y, present = (y, present) if like is None else (beside(y, like), beside(present, like))
            backend = backend_of(y)
            y = backend.cast(
                y, like_kind(backend.widest_float(None if like is None else backend.device_of(y)), y)
            )
            y = backend.xp.where(present != 0 if like is not None else present, y, backend.xp.nan)
    return y
