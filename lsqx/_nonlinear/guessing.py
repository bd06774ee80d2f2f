"""The start that a model guesses for itself when `p0` is left out."""

from typing import Any

from .._backend import Array, backend_of, find_site
from .._inputs.arrays import like_kind
from .predictors import Predictors, pack


def guess_start(
    model: Any, predictors: Predictors, y: Array, weighting: dict[str, Array], backend: str | None, workers: int | None
) -> Any:
    if not hasattr(model, "guess"):
        raise TypeError("p0 is needed: only a basis, or a model with a guess(x, y) method, can do without a start")
    x = pack("tuple" if predictors.form == "stacked" else predictors.form, list(predictors.arrays.values()))
    y, guess = _with_gaps_as_nan(y, weighting), model.guess
    start = guess._run(x, y, backend, workers) if hasattr(guess, "_run") else guess(x, y)
    return backend_of(start).stop_gradient(start) if hasattr(start, "shape") else start


def _with_gaps_as_nan(y: Array, weighting: dict[str, Array]) -> Array:
    for name, array in weighting.items():
        site = find_site([y, array])
        with site.entered():
            xp, values = site.backend.xp, site.place(array, site.widest_float)
            present = xp.isfinite(values) if name == "sigma" else values > 0
            if not site.backend.surely_all(present):
                y = xp.where(present, site.place(y, like_kind(site.widest_float, y)), xp.nan)
    return y
