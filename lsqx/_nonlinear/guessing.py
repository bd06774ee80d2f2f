"""The start that a model guesses for itself where `p0` gives none."""

from collections.abc import Mapping

from .._backend import Array, backend_of
from .._driver import find_placement
from .._inputs.arrays import ArrayLike, like_kind
from .._inputs.calls import FitCall
from .._inputs.containers.masks import masked_as_nan
from .._inputs.predictors import Predictors, Whole, pack
from .._model.signature import Signature
from .unknowns import check_start


def is_guessed(call: FitCall) -> bool:
    p0 = call.p0
    is_partial = isinstance(p0, Mapping) and not Signature.of(call.model).required <= set(p0)
    return hasattr(call.model, "guess") and (p0 is None or is_partial)


def completed_start(
    call: FitCall, signature: Signature, predictors: Predictors, y: Array, weighting: dict[str, Array]
) -> ArrayLike:
    p0, execution = call.p0, call.execution
    guess = getattr(call.model, "guess", None)
    if p0 is None and guess is None:
        raise TypeError(
            "p0 is needed: only a basis, a model with a guess(x, y) method, or one with a default for every parameter "
            "can do without a start"
        )
    if guess is None or not is_guessed(call):
        return p0
    parts = [masked_as_nan(m.array if isinstance(m, Whole) else m) for m in predictors.members.values()]
    x, y = pack("tuple" if predictors.form == "stacked" else predictors.form, parts), _with_gaps_as_nan(y, weighting)
    is_ours = hasattr(guess, "_run")
    start = guess._run(x, y, execution.backend, execution.workers) if is_ours else guess(x, masked_as_nan(y))
    start = backend_of(start).stop_gradient(start) if hasattr(start, "shape") else start
    if p0 is None:
        return start
    if isinstance(start, Mapping):
        return {**start, **p0}
    names, entries = check_start(start, signature)
    return {name: entries[i] if isinstance(entries, list) else entries[..., i] for i, name in enumerate(names)} | p0


def _with_gaps_as_nan(y: Array, weighting: dict[str, Array]) -> Array:
    for name in weighting.keys() & {"sigma", "weights", "where"}:
        array = weighting[name]
        placement = find_placement([y, array])
        with placement.entered():
            xp, values = placement.backend.xp, placement.place(array, placement.widest_float)
            present = xp.isfinite(values) if name == "sigma" else values > 0
            if not placement.backend.surely_all(present):
                y = xp.where(present, placement.place(y, like_kind(placement.widest_float, y)), xp.nan)
    return y
