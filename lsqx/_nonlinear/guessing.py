"""The start that a model guesses for itself when `p0` is left out."""

from .._backend import Array, backend_of
from .._driver import find_placement
from .._inputs.arrays import ArrayLike, like_kind
from .._inputs.calls import Execution, Model
from .._inputs.predictors import Predictors, pack


def guess_start(
    model: Model, predictors: Predictors, y: Array, weighting: dict[str, Array], execution: Execution
) -> ArrayLike:
    if not hasattr(model, "guess"):
        raise TypeError("p0 is needed: only a basis, or a model with a guess(x, y) method, can do without a start")
    x = pack("tuple" if predictors.form == "stacked" else predictors.form, list(predictors.arrays.values()))
    y, guess = _with_gaps_as_nan(y, weighting), model.guess
    start = guess._run(x, y, execution.backend, execution.workers) if hasattr(guess, "_run") else guess(x, y)
    return backend_of(start).stop_gradient(start) if hasattr(start, "shape") else start


def _with_gaps_as_nan(y: Array, weighting: dict[str, Array]) -> Array:
    for name, array in weighting.items():
        placement = find_placement([y, array])
        with placement.entered():
            xp, values = placement.backend.xp, placement.place(array, placement.widest_float)
            present = xp.isfinite(values) if name == "sigma" else values > 0
            if not placement.backend.surely_all(present):
                y = xp.where(present, placement.place(y, like_kind(placement.widest_float, y)), xp.nan)
    return y
