"""Starts in the forms of other libraries, and those in a model's signature."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..._backend import backend_of
from ..._inputs.arrays import ArrayLike, as_array, to_numpy
from ..._inputs.calls import FitCall, Model
from ..._inputs.constraints import bounds_as_pair
from ..._inputs.containers.kinds import is_dask, is_labelled, library_of
from ..._inputs.containers.quantities import quantity, stripped, unit_of
from ..._inputs.intake.per_parameter import as_mapping
from ..._inputs.limits import check_unknown_count
from ..._inputs.warn import warn
from ..._model.signature import Signature
from ..._nonlinear.unknowns import is_list_of_starts


def with_plain_start(call: FitCall) -> FitCall:
    """`p0` becomes None, a dict, a list with an entry for each parameter, or an array."""
    p0, signature = call.p0, Signature.of(call.model)
    if p0 is None:
        is_complete = not signature.required and not hasattr(call.model, "guess")
        return replace(call, p0=dict(signature.defaults) or None) if is_complete else call
    if isinstance(p0, list | tuple):
        is_array = is_list_of_starts(p0, signature)
        check_unknown_count(0 if is_array else len(p0))
        return replace(call, p0=quantity(as_array(p0, "p0"), unit_of(p0))) if is_array else call
    named = None if is_labelled(p0) or library_of(p0) == "xarray" else as_mapping(p0)
    if named is None:
        return call
    left_out = [name for name, _ in signature.defaults if name not in named]
    if left_out and not signature.required:
        warn(f"p0 leaves out {left_out[0]!r}, which keeps its default and is not fitted. To fit it, name it in p0")
    return replace(call, p0=dict(named))


def with_plain_bounds(call: FitCall) -> FitCall:
    """A side that pandas has labelled becomes a dict."""
    bounds = call.options.bounds
    if bounds is None or not any(library_of(side) == "pandas" for side in bounds_as_pair(bounds)):
        return call
    sides = tuple(as_mapping(side) or side for side in bounds_as_pair(bounds))
    return replace(call, options=replace(call.options, bounds=sides))


def parameter_count(call: FitCall) -> int | None:
    if isinstance(p0 := call.p0, list | tuple):
        return len(p0)
    if p0 is None or isinstance(p0, Mapping):
        return len(Signature.of(call.model).required | set(p0 or ())) or None
    return (np.shape(p0) or (1,))[-1]


def first_entry(value: ArrayLike, core: int, name: str) -> np.ndarray:
    """The first problem's share, on the host. Ones stand for what is not known yet."""
    array = stripped(value, name)
    array = array if is_dask(array) or hasattr(array, "chunk_shape") else as_array(array, name)
    lead = max(array.ndim - core, 0)
    if backend_of(array).is_traced(array) or 0 in array.shape:
        return np.ones(array.shape[lead:])
    part = array[(slice(0, 1),) * lead + (slice(None),) * (array.ndim - lead)] if lead else array
    return to_numpy(as_array(part, name)).reshape(array.shape[lead:])


def trial_arguments(call: FitCall) -> tuple[Model, list[ArrayLike]]:
    """The model, taking its parameters by position, and the first problem's start with its units."""
    signature, p0 = Signature.of(call.model), call.p0
    if p0 is None or isinstance(p0, Mapping):
        named = dict.fromkeys(signature.required, 1.0) | dict(p0 or {})
        names = signature.in_order(list(named))
        entries = [named[name] for name in names]
    else:
        is_list = isinstance(p0, list | tuple)
        entries = list(p0) if is_list else [quantity(v, unit_of(p0)) for v in np.ravel(first_entry(p0, 1, "p0"))]
        names = signature.names_for_count(len(entries))
    start = [first_entry(entry, 0, "p0")[()] * 1.0 for entry in entries]
    if call.options.bounds is not None:
        for limit, side in zip((np.fmax, np.fmin), bounds_as_pair(call.options.bounds)):
            pairs = zip(start, _first_bounds(side, names))
            start = [value if np.iscomplexobj(value) else limit(value, np.real(bound)) for value, bound in pairs]
    return signature.bind(call.model, names), [quantity(value, unit_of(e)) for value, e in zip(start, entries)]


def _first_bounds(side: ArrayLike, names: Sequence[str]) -> Sequence[ArrayLike]:
    """The first problem's, with NaN for one that is open, or that is a mistake which the fit will report."""
    side = [side.get(name) for name in names] if isinstance(side, Mapping) else side
    if isinstance(side, list | tuple) and len(side) == len(names):
        return [np.nan if entry is None else first_entry(entry, 0, "bounds")[()] for entry in side]
    first = np.ravel(np.nan if side is None else first_entry(side, 1, "bounds"))
    return list(np.broadcast_to(first if len(first) in (1, len(names)) else np.nan, len(names)))
